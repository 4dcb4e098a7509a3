"""NumPyro models as targets.

The chains move in NumPyro's own unconstrained coordinates, under its own potential. The user sees the sites.
"""

import dataclasses
import importlib.util
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool

from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled
from jaxent._base.data import check_conversions, trace_with, widened
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.trees import flatten
from jaxent.engine.targets.calls import Call, over_draws
from jaxent.engine.targets.laws import Law
from jaxent.engine.targets.plates import Plated, plated_sites
from jaxent.engine.targets.space import Space, make_space
from jaxent.engine.targets.supports import Region
from jaxent.engine.targets.target import Target, with_finite_start
from jaxent.engine.targets.transforms import Clipped

Sites: TypeAlias = dict[str, Array]
Site: TypeAlias = dict[str, Any]
"""NumPyro's record of one site. Its keys and their types depend on the kind of site."""
Trace: TypeAlias = dict[str, Site]
"""NumPyro's record of each site of one run of a model."""


class Observed(NamedTuple):
    """The observed sites at one draw."""

    values: Sites
    log_likelihood: Sites
    """Of each observation."""
    counted: Sites
    """For each site that has a mask, the observations that it lets in."""


class Summed(NamedTuple):
    """The discrete latent sites, which are summed out, and what cannot be done without their draws."""

    names: tuple[str, ...] = ()
    coupled: tuple[str, ...] = ()
    """The observed sites whose observations depend on one another, or on other sites, through them."""
    lasting: tuple[str, ...] = ()
    """Those of `names` that new observations would share with the fit, so that their prior cannot stand in for them."""


class Posterior(Law):
    """A NumPyro model with its data, from `jaxent.from_numpyro`."""

    _target: Target
    _unconstrain: Frozen
    """From all sites, as the draws hold them, to the chains' coordinates."""
    _observed: Frozen
    """From all sites to `Observed`."""
    _integers: Frozen | None
    """From all sites to those that are integers or truth values, if there are any."""
    _call: Call
    _plated: tuple[Plated, ...] = eqx.field(static=True)
    _summed: Summed = eqx.field(static=True)

    def _with_integers(self, draws: Sites) -> Sites:
        """The chains record all sites as floats, which would round large integers. So these are computed again."""
        if self._integers is None:
            return draws
        return eqx.combine(over_draws(self._integers, draws, "The integer sites", "Ask for fewer draws."), draws)

    def _as_target(self, init: Mapping[str, ArrayLike] | None) -> Target:
        space = self._target.space
        if init is None:
            return self._target
        if not (isinstance(init, Mapping) and init.keys() <= space.like.keys() and init.keys() & space.start.keys()):
            raise InputError(f"`init` must be a dictionary with values for some of the sites {', '.join(space.start)}.")
        given = {}
        for name in sorted(init.keys() & space.start.keys()):  # A draw holds the deterministic sites too.
            shape = space.like[name].shape
            try:
                given[name] = jnp.broadcast_to(jnp.asarray(init[name], space.dtype), shape)
            except (TypeError, ValueError):
                raise InputError(
                    f"`init[{name!r}]` must be numbers of the shape {shape}. To give each chain a value of its own, "
                    "along a leading axis, pass the dictionary to `jaxent.sample` as `starts=`."
                ) from None
        if self._target.has_free_start and given.keys() != space.start.keys():
            space = with_finite_start(self._target).space
        start, inside = _start_at(space, self._unconstrain, given)
        if not is_traced(inside) and (outside := [name for name, holds in jax.device_get(inside).items() if not holds]):
            raise InputError(f"`init[{outside[0]!r}]` is outside that site's support, or on its boundary.")
        return Target(self._target.potential, space.starting_at(start))

    def __repr__(self) -> str:
        space = self._target.space
        latent = ", ".join(f"{name}{list(space.like[name].shape) or ''}" for name in space.start)
        return f"The posterior of a NumPyro model, with the latent sites {latent}"


def from_numpyro(model: Callable[..., object], /, *args: object, **kwargs: object) -> Posterior:
    """The posterior of `model(*args, **kwargs)`, for `sample`, `expect` and `rare.probability`.

    A point is a dictionary by site name, of the latent sites in their own supports and the deterministic sites.
    Chains start at zero in the unconstrained coordinates, or near it if the density vanishes there. An `init` that is
    passed beside the posterior gives other values for any of the latent sites. Discrete latent sites are summed out by
    NumPyro's enumeration, and are no part of a point.

    Args:
        model: a NumPyro model.
        *args: its arguments.
        **kwargs: its keyword arguments, such as the observations.

    Returns:
        A target that brings its own `init` and `support`.

    Raises:
        InputError: if the model has no continuous latent site, a discrete one that cannot be enumerated, a `Delta` or
            a complex site. Or if it subsamples its data, or their shape does not fit their law's.

    References:
        Phan, Pradhan and Jankowiak (2019), "Composable effects for flexible and accelerated probabilistic programming
        in NumPyro".

    Examples:
        >>> import jax, jaxent, numpyro
        >>> from numpyro.distributions import Normal
        >>> def model(y):
        ...     mean = numpyro.sample("mean", Normal(0, 1))
        ...     numpyro.sample("y", Normal(mean, 1), obs=y)
        >>> run = jaxent.sample(jaxent.from_numpyro(model, y=3.0), key=jax.random.key(0))
        >>> print(f"{run.draws['mean'].mean():.1f}")
        1.5
    """
    if importlib.util.find_spec("numpyro") is None:
        raise ImportError("`from_numpyro` needs NumPyro. Install jaxent with its `numpyro` extra.")
    if not callable(model):
        raise InputError(f"`model` must be a NumPyro model, which is a function, not {type(model).__name__}.")
    posterior = trace_with(lambda data: _posterior(model, *data), (args, kwargs), "model")
    check_conversions((model, args, kwargs), jax.tree.leaves(posterior._target.potential))
    return posterior


def _posterior(model: Callable[..., object], args: tuple, kwargs: dict[str, object]) -> Posterior:
    from numpyro import distributions, handlers
    from numpyro.infer import init_to_feasible, util

    from jaxent.engine.targets.enumeration import Enumerated
    from jaxent.engine.targets.sites import (
        Visited,
        check_site,
        distances_to_bounds,
        is_latent,
        is_summed,
        margins,
        observe,
        trace_at,
    )

    args, kwargs = widened((args, kwargs))
    # The seed only serves sites that a model needs one for, such as the first values of a network's parameters.
    seeded = lambda: handlers.seed(Visited(model, check_site), 0)(*args, **kwargs)
    bijection = lambda site: distributions.biject_to(site["fn"].support)

    def coordinates(trace: Trace) -> Sites:
        return {name: bijection(site).inv(site["value"]) for name, site in trace.items() if is_latent(site)}

    reaches: dict[str, tuple[float, float] | None] = {}
    plated: list[Plated] = []

    def first_run() -> tuple[Sites, Sites, Sites]:
        trace = handlers.trace(handlers.substitute(seeded, None, init_to_feasible)).get_trace()
        reaches.update({name: distances_to_bounds(site) for name, site in trace.items() if is_latent(site)})
        plated.extend(plated_sites(trace))
        discrete = {name: site["value"] for name, site in trace.items() if is_summed(site)}
        return coordinates(trace), margins(trace), discrete

    like, bounded, discrete = jax.eval_shape(first_run)
    if not sum(leaf.size for leaf in like.values()):
        raise InputError(
            "The model has no latent site that the chains can move: every `numpyro.sample` in it is observed"
            + (" or discrete." if discrete else ".")
        )
    dtype = np.result_type(np.float32, *(leaf.dtype for leaf in like.values()))
    like = {name: jax.ShapeDtypeStruct(leaf.shape, dtype) for name, leaf in like.items()}
    enumerated = Enumerated(lambda: model(*args, **kwargs), like, discrete) if discrete else None
    run_at = lambda sites: trace_at(seeded, {name: sites[name] for name in like})

    def all_sites(free: Sites) -> Sites:
        sites = util.constrain_fn(seeded, (), {}, free, return_deterministic=True)
        typed = lambda value: value.astype(value.dtype if _is_whole(value) else dtype)
        return jax.tree.map(lambda value: typed(jnp.asarray(value)), sites)

    def integers(sites: Sites) -> Sites:
        trace = run_at(sites)
        return eqx.filter(jax.tree.map(jnp.asarray, {name: trace[name]["value"] for name in sites}), _is_whole)

    def unconstrain(sites: Sites) -> tuple[Sites, dict[str, Bool[Array, ""]]]:
        trace = run_at(sites)
        free = coordinates(trace)
        inside = lambda name: jnp.all(trace[name]["fn"].support(sites[name])) & jnp.all(jnp.isfinite(free[name]))
        return free, {name: inside(name) for name in free}

    def observed(sites: Sites) -> Observed:
        values, scores, counted = observe(run_at(sites))
        return Observed(values, scores | enumerated.log_likelihood(sites) if enumerated else scores, counted)

    def gaps(free: Sites, names: Collection[str]) -> Sites:
        found = margins(run_at(util.constrain_fn(seeded, (), {}, free)))
        return {name: found[name].astype(dtype) for name in names}

    # An observation can confine the parameters, as the least value confines the bound of Pareto's law.
    results = freeze(gaps, like, (list(bounded),), name="model").nodes()[1] if bounded else []
    moving = [name for name, result in zip(sorted(bounded), results, strict=True) if result.moves]

    def energy(free: Sites) -> Array:
        value = enumerated.energy(free) if enumerated else util.potential_energy(seeded, (), {}, free)
        return jnp.where(jnp.all(flatten(gaps(free, moving)) > 0), value, jnp.inf) if moving else value

    potential = freeze(energy, like, name="model")
    view = freeze(all_sites, like, name="model")
    zeros = {name: np.zeros(leaf.shape, dtype) for name, leaf in like.items()}
    space = make_space(zeros, Region(lambda free: gaps(free, moving)) if moving else None)
    pairs = zip(space.transforms, map(reaches.get, sorted(like)), strict=True)
    transforms = tuple(Clipped(plain.start, reach) if reach else plain for plain, reach in pairs)
    target = Target(potential, dataclasses.replace(space, transforms=transforms, view=view), has_free_start=True)
    of_a_draw = lambda function: freeze(function, view.output, name="model")
    return Posterior(
        # Looking for a finite start compiles the model once more, so it is left to the run unless the data look wrong.
        with_finite_start(target) if _holds_nan(potential) else target,
        of_a_draw(unconstrain),
        of_a_draw(observed),
        of_a_draw(integers) if any(map(_is_whole, jax.tree.leaves(view.output))) else None,
        Call.of(model, args, kwargs),
        tuple(plated),
        enumerated.summed if enumerated else Summed(),
    )


def _is_whole(leaf: Array) -> bool:
    return not jnp.issubdtype(leaf.dtype, jnp.inexact)


def _holds_nan(function: Frozen) -> bool:
    numbers = [atom.val for step in function.program.jaxpr.eqns for atom in step.invars if hasattr(atom, "val")]
    data = [part for part in (*function.constants, *numbers) if jnp.issubdtype(jnp.result_type(part), jnp.inexact)]
    return not is_traced(data) and any(np.isnan(np.asarray(part)).any() for part in jax.device_get(data))


@compiled("small")
def _start_at(space: Space, unconstrain: Frozen, given: Sites) -> tuple[Sites, dict[str, Bool[Array, ""]]]:
    """The coordinates of a start that has the given sites, and whether each of those is inside its support."""
    free, inside = unconstrain(space.point(space.origin()) | given)
    return space.start | {name: free[name] for name in given}, {name: inside[name] for name in given}
