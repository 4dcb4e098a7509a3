"""Discrete latent sites, summed out by NumPyro's parallel enumeration. This module imports NumPyro.

References:
    Obermeyer et al. (2019), "Tensor variable elimination for plated factor graphs".
"""

import importlib.util
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import PRNGKeyArray
from numpyro import handlers
from numpyro.infer import init_to_uniform, util

from jaxent._base.alarms import require
from jaxent._base.compiling import compiled
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.types import Flag, Scalar
from jaxent.engine.targets.calls import ROUNDING
from jaxent.engine.targets.numpyro import Site, Sites, Summed, Trace
from jaxent.engine.targets.sites import (
    Visited,
    convert_observations,
    is_data,
    is_in_scan,
    is_summed,
    layers,
    margins,
    trace_at,
)

_EARLIER = "_PREV_"
"""NumPyro puts this before the names of a `scan`'s first steps, and of the state one step back."""
_PROBES = 8
"""Random points at which the enumeration is compared with the plain model. At one, they might agree by chance."""
_HELD = " (held)"
"""Ends the name of the site that holds a discrete one to a value."""
_CERTAIN = 1e30
"""Log odds that outweigh any density. Infinite ones would give NaN."""
_BY_HAND = "Or sum it out yourself, with `MixtureSameFamily` or with `logsumexp` in a `numpyro.factor`."


class Enumerated:
    """A model whose `discrete` sites are summed out. They and the `latent` coordinates are given by their shapes."""

    def __init__(self, model: Callable[[], object], latent: Sites, discrete: Sites) -> None:
        if importlib.util.find_spec("funsor") is None:
            raise ImportError("Summing out discrete sites needs funsor. Install jaxent with its `numpyro` extra.")
        self.model = Visited(model, convert_observations)
        self.latent, self.discrete = latent, discrete
        jax.eval_shape(self._study_plates, latent)
        self._check_draws_are_free()
        jax.eval_shape(self._study_dependence, latent)
        probe = freeze(self._both_ways, jax.eval_shape(jax.random.key, 0), name="model")
        message = (
            f"The model gives another density when the values of {', '.join(map(repr, discrete))} are enumerated, "
            "each along a new axis on the left. Use them entry by entry: no sum or product across a plate, and "
            f"`Vindex(table)[..., label]` to index on the right. {_BY_HAND}"
        )
        require(_agree(probe), None, message, InputError)

    def energy(self, free: Sites, model: Callable[[], object] | None = None) -> Scalar:
        return util.potential_energy(self._enumerating(model or self.model), (), {}, free, enum=True)

    def log_likelihood(self, sites: Sites) -> Sites:
        """Of the observed sites whose observations each have discrete sites of their own."""
        trace = self._trace(sites)
        found = {}
        for name, labels in self.own_labels.items():
            prior = sum(_log_prob(trace[label]) for label in labels)
            joint = prior + _log_prob(trace[name])
            axes = tuple(range(joint.ndim - self.nesting))
            prior = jnp.broadcast_to(prior, joint.shape)  # Under a mask it does not sum to one.
            found[name] = (logsumexp(joint, axes) - logsumexp(prior, axes)).reshape(self.batch_shapes[name])
        return found

    def _enumerating(self, model: Callable[[], object]) -> Callable[[], object]:
        from numpyro.contrib import funsor

        seeded = handlers.seed(Visited(model, self._as_one_event), 0)
        return funsor.enum(funsor.config_enumerate(seeded), -self.nesting - 1)

    def _as_one_event(self, site: Site) -> None:
        """The enumeration allows no batch axis outside a plate."""
        if site["name"] in self.unplated:
            site["fn"] = site["fn"].expand(self.batch_shapes[site["name"]]).to_event()
            site["kwargs"]["sample_shape"] = ()

    def _trace(self, sites: Sites) -> Trace:
        from numpyro.contrib import funsor

        model = handlers.substitute(self._enumerating(self.model), data={name: sites[name] for name in self.latent})
        with funsor.plate_to_enum_plate():
            return _samples(funsor.trace(model).get_trace())

    def _plain(self, free: Sites) -> Trace:
        seeded = handlers.seed(self.model, 0)
        return _samples(trace_at(seeded, util.constrain_fn(seeded, (), {}, free)))

    def _study_plates(self, free: Sites) -> None:
        plain = self._plain(free)
        self.batch_shapes = {name: _log_prob(site).shape for name, site in plain.items()}
        self.unplated = _unplated(plain, self.batch_shapes)
        self.nesting = max([0, *(-frame.dim for site in plain.values() for frame in site["cond_indep_stack"])])

    def _study_dependence(self, free: Sites) -> None:
        plain = self._plain(free)
        try:
            trace = self._trace({name: site["value"] for name, site in plain.items()})
        except (AssertionError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"NumPyro cannot enumerate {', '.join(map(repr, self.discrete))}. The model must broadcast over their "
                "values, which lie along new axes on the left, and can have no `cond`, nor a deterministic site inside "
                f"a `scan`. {_BY_HAND} NumPyro said: {error!r}"
            ) from None
        self.summed, self.own_labels = _dependence(plain, trace)

    def _check_draws_are_free(self) -> None:
        """No value in a draw, no wall and no law outside the plates may depend on a site that has no draws."""

        def kept(discrete: Sites) -> tuple[Sites, Sites]:
            model = handlers.substitute(handlers.seed(self.model, 0), data=discrete)
            zeros = {name: jnp.zeros(leaf.shape, leaf.dtype) for name, leaf in self.latent.items()}
            sites = util.constrain_fn(model, (), {}, zeros, return_deterministic=True)
            trace = trace_at(model, {name: sites[name] for name in zeros})
            return {name: _log_prob(trace[name]) for name in self.unplated}, sites | margins(trace)

        frozen = freeze(kept, self.discrete, name="model")
        for (path, _), result in zip(jax.tree.leaves_with_path(frozen.output), frozen.nodes()[1], strict=True):
            if result.moves and path[0].idx == 0:
                raise _needs_a_plate(path[1].key, result.shape)
            if result.moves:
                raise InputError(
                    f"The value or the bounds of the site {path[1].key!r} depend on a discrete site, which is summed "
                    "out and has no draws. If it is a `numpyro.deterministic`, make it a plain variable. If not, sum "
                    "the discrete site out yourself, with `logsumexp` in a `numpyro.factor`."
                )

    def _both_ways(self, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        """The energy at random values of all sites: by an enumeration that is held to them, and plainly."""
        somewhere = handlers.substitute(handlers.seed(self.model, key), substitute_fn=init_to_uniform(radius=1))
        trace = handlers.trace(somewhere).get_trace()
        values = {name: trace[name]["value"] for name in self.discrete}
        to_free = lambda site: numpyro.distributions.biject_to(site["fn"].support).inv(site["value"])
        free = {name: to_free(trace[name]) for name in self.latent}
        plain = handlers.substitute(handlers.seed(self.model, 0), data=values)
        return self.energy(free, _Held(self.model, values)), util.potential_energy(plain, (), {}, free)


class _Held(Visited):
    """Gives no weight to the enumerated values that differ from the given ones."""

    def __init__(self, model: Callable, values: Sites) -> None:
        super().__init__(model, convert_observations)
        self.wrap, self.values = lambda body: _Held(body, values), values

    def process_message(self, msg: Site) -> None:
        super().process_message(msg)
        if msg["type"] == "sample" and msg["name"].endswith(_HELD):  # The model's masks must not reach it.
            msg["fn"] = list(layers(msg["fn"]))[-1].expand(msg["fn"].batch_shape)

    def postprocess_message(self, msg: Site) -> None:
        if is_summed(msg) and not (msg.get("is_held") or msg.get("_control_flow_done")):
            msg["is_held"] = True  # The first steps of a `scan` reach the handler outside it too.
            name, step = _present(msg["name"]), msg["infer"].get("_scan_current_index")
            value = self.values[name] if step is None else self.values[name][step]
            # An observation says so, because NumPyro cannot enumerate a `scan` that has a factor.
            differs = numpyro.distributions.Bernoulli(logits=jnp.where(msg["value"] == value, -_CERTAIN, _CERTAIN))
            numpyro.sample(name + _HELD, differs, obs=0)


@compiled("small")
def _agree(probe: Frozen) -> Flag:
    """A point that is so unlikely that the enumeration underflows tells nothing."""
    held, plain = jax.vmap(probe)(jax.random.split(jax.random.key(0), _PROBES))
    return jnp.all(jnp.isclose(held, plain, ROUNDING, ROUNDING) | ~jnp.isfinite(held + plain))


def _samples(trace: Trace) -> Trace:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _log_prob(site: Site) -> Array:
    return jnp.asarray(site["fn"].log_prob(site["value"]))


def _present(name: str) -> str:
    return name.replace(_EARLIER, "")


def _unplated(trace: Trace, batch_shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """The sites that have a batch shape and no plate. The enumeration knows axes by the names of their plates."""
    found = []
    for name, site in trace.items():
        plates = {frame.dim: frame.name for frame in site["cond_indep_stack"]}
        shape = batch_shapes[name][1:] if is_in_scan(site) else batch_shapes[name]
        if any(size > 1 and axis not in plates for axis, size in enumerate(shape, -len(shape))):
            if plates or is_in_scan(site) or is_summed(site):
                raise _needs_a_plate(name, shape)
            found.append(name)
        if clashes := [plate for plate in plates.values() if plate in trace and not trace[plate]["is_observed"]]:
            raise InputError(f"A plate and a site are both named {clashes[0]!r}. To sum sites out, rename one of them.")
    return found


def _needs_a_plate(name: str, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"The site {name!r} has the batch shape {shape}, with an axis that is in no plate. To sum out discrete sites, "
        "put it inside a `numpyro.plate` for each such axis."
    )


def _dependence(plain: Trace, enumerated: Trace) -> tuple[Summed, dict[str, list[str]]]:
    """With the discrete sites of each observed site that has its own for every observation."""
    discrete = {name for name, site in plain.items() if is_summed(site)}
    named = lambda site: set(map(_present, site["infer"]["dim_to_name"].values())) & discrete
    reads = {name: named(site) for name, site in enumerated.items()}
    groups: list[set[str]] = []  # Of the discrete sites that some law links.
    for linked in filter(None, reads.values()):
        groups = [g for g in groups if not g & linked] + [linked.union(*(g for g in groups if g & linked))]

    def axes(name: str) -> set[str | None]:
        """Its plates, and None for time."""
        return {frame.name for frame in plain[name]["cond_indep_stack"]} | (
            {None} if is_in_scan(plain[name]) else set()
        )

    def is_shared(label: str, reader: str) -> bool:
        """Whether a new value of `reader` would depend on the value that `label` had in the fit."""
        if reader not in discrete and not (is_data(plain[reader]) and axes(label)):
            return True
        return not (is_in_scan(plain[label]) or axes(reader) <= axes(label))

    own: dict[str, list[str]] = {}
    coupled = []
    for group in groups:
        readers = {_present(name) for name in reads if reads[name] & group} - group
        data = sorted(name for name in readers if is_data(plain[name]))
        if len(data) == len(readers) == 1 and all(axes(z) == axes(data[0]) and None not in axes(z) for z in group):
            own[data[0]] = sorted(group)
        else:
            coupled += data
    lasting = {label for name in reads.keys() & plain.keys() for label in reads[name] if is_shared(label, name)}
    return Summed(tuple(sorted(discrete)), tuple(coupled), tuple(sorted(lasting))), own
