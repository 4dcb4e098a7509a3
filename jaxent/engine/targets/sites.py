"""What the sites of a NumPyro model must be like, and the bounds that they set. This module imports NumPyro."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, MaskedDistribution, constraints
from numpyro.primitives import Messenger

from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError

_BODIES = {"scan_wrapper": (0,), "cond_wrapper": (1, 2)}
"""The places of the functions among the arguments of NumPyro's control flow."""


class InBodies(Messenger):
    """Applies `wrap` to the body of each `scan` and `cond`, whose sites the handlers outside see only afterwards."""

    def __init__(self, wrap: Callable[[Callable], Callable]) -> None:
        super().__init__()
        self.wrap = wrap

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow":
            places = _BODIES.get(msg["fn"].__name__, ())
            msg["args"] = tuple(self.wrap(part) if place in places else part for place, part in enumerate(msg["args"]))


class Visited(InBodies):
    """Runs a model, and shows each of its sites to `visit` before it gets a value."""

    def __init__(self, model: Callable, visit: Callable[[dict[str, Any]], None]) -> None:
        super().__init__(lambda body: Visited(body, visit))
        self.fn, self.visit = model, visit

    def process_message(self, msg: dict[str, Any]) -> None:
        super().process_message(msg)
        if msg["type"] == "plate":
            if msg["args"][1] not in (None, msg["args"][0]):
                raise InputError(
                    f"The plate {msg['name']!r} subsamples, so the density would be random. Use all the data."
                )
            msg["stop"] = True  # In a trace it would take the place of a site of the same name.
        elif msg["type"] in ("sample", "deterministic"):
            self.visit(msg)


def check_site(site: dict[str, Any]) -> None:
    """Refuse a site that would give wrong draws."""
    if site["type"] == "sample":
        (_check_observed if site["is_observed"] else _check_latent)(site)
    elif any(map(jnp.iscomplexobj, jax.tree.leaves(site["value"]))):
        raise InputError(f"The site {site['name']!r} is complex. Record its `.real` and its `.imag` as two sites.")


def trace_at(model: Callable[[], object], values: dict[str, Array]) -> dict[str, dict[str, Any]]:
    return handlers.trace(handlers.substitute(model, data=values)).get_trace()


def is_latent(site: dict[str, Any]) -> bool:
    """Whether the chains move it."""
    return site["type"] == "sample" and not site["is_observed"] and not site["fn"].support.is_discrete


def is_in_scan(site: dict[str, Any]) -> bool:
    return "_scan_current_index" in site["infer"]


def is_summed(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete


def is_data(site: dict[str, Any]) -> bool:
    """A `factor` is an observed site too, but of nothing."""
    return site["type"] == "sample" and site["is_observed"] and np.size(site["value"]) > 0


def observe(trace: dict[str, dict[str, Any]]) -> tuple[dict[str, Array], ...]:
    """The fields of `Observed`."""
    seen = {name: site for name, site in trace.items() if is_data(site)}
    scores = {name: site["fn"].log_prob(site["value"]) for name, site in seen.items()}
    counted = {}
    for name, site in seen.items():
        if any(isinstance(layer, MaskedDistribution) for layer in layers(site["fn"])):
            events = site["fn"].event_shape
            entries = jnp.broadcast_to(_counted(site["fn"]), scores[name].shape + events)
            counted[name] = entries.any(tuple(range(-len(events), 0)))
    return {name: jnp.asarray(site["value"]) for name, site in seen.items()}, scores, counted


def _check_latent(site: dict[str, Any]) -> None:
    law = site["fn"]
    if law.support.is_discrete:
        _check_summable(site)
    if any(isinstance(layer, Delta) for layer in layers(law)):
        raise InputError(
            f"The latent site {site['name']!r} is a Delta, which has no density. Write it as `numpyro.deterministic`."
        )


def _check_summable(site: dict[str, Any]) -> None:
    law, name = site["fn"], site["name"]
    if not law.has_enumerate_support or site["infer"].get("enumerate", "parallel") != "parallel":
        raise InputError(
            f"The latent site {name!r} is discrete, and NumPyro cannot enumerate its values in parallel. Sum it out of "
            "the model with `logsumexp` in a `numpyro.factor`, or write it as a `Categorical` with "
            "infer={'enumerate': 'parallel'}. If it is data, pass its values as `obs=`."
        )
    least = getattr(law.support, "lower_bound", 0)
    if not is_traced(least) and np.any(least):
        raise InputError(
            f"NumPyro enumerates from 0, but the values of {name!r} start at {np.min(least)}. Draw it from 0, and add "
            "the first value afterwards."
        )


def convert_observations(site: dict[str, Any]) -> None:
    """NumPyro would compare NumPy's observations with a computed bound in NumPy."""
    if is_data(site) and _computed_bounds(site):
        site["value"] = jnp.asarray(site["value"])


def _check_observed(site: dict[str, Any]) -> None:
    convert_observations(site)
    given, wanted = np.shape(site["value"]), site["fn"].shape()
    try:
        shape = np.broadcast_shapes(given, wanted)
    except ValueError:  # NumPyro will say so.
        return
    padded = (1,) * (len(shape) - len(given)) + given
    plates = {len(shape) + frame.dim - site["fn"].event_dim for frame in site["cond_indep_stack"]}
    # Plates on every axis say that the repeats are meant.
    is_meant = all(size == 1 or axis in plates for axis, size in enumerate(shape))
    if not is_meant and any(own == 1 and size > 1 and size in given for own, size in zip(padded, shape, strict=True)):
        raise InputError(
            f"The observations of {site['name']!r} have the shape {given}, and their law has {wanted}, so each would "
            "be compared with every prediction. Give both one shape, as with `.ravel()`."
        )


def _computed_bounds(site: dict[str, Any]) -> dict[int, Array]:
    """Of the site's law. The key is 1 for the lower bound, and −1 for the upper."""
    support = _entrywise(site["fn"].support)
    bounds: dict[int, Any] = {1: getattr(support, "lower_bound", None), -1: getattr(support, "upper_bound", None)}
    return {sign: bound for sign, bound in bounds.items() if is_traced(bound)}


def margins(trace: dict[str, dict[str, Any]]) -> dict[str, Array]:
    """For each observed site whose law has a computed bound, a number that is positive if the data lie within it."""
    found = {}
    for name, site in trace.items():
        if is_data(site) and not site["fn"].support.is_discrete and (bounds := _computed_bounds(site)):
            sides = (sign * (site["value"] - bound) for sign, bound in bounds.items())
            gaps = jnp.concatenate([jnp.where(_counted(site["fn"]), side, jnp.inf).ravel() for side in sides])
            found[name] = jnp.min(gaps) + jnp.finfo(gaps.dtype).tiny  # An observation may lie on its bound.
    return found


def layers(law: Any) -> Iterator[Any]:
    """The law, and those that it wraps."""
    while law is not None:
        yield law
        law = getattr(law, "base_dist", None)


def _counted(law: Any) -> Array:
    """The observations that no mask leaves out."""
    masked = [layer for layer in layers(law) if isinstance(layer, MaskedDistribution)]
    masks = [jnp.asarray(layer._mask)[..., *[None] * layer.event_dim] for layer in masked]
    return functools.reduce(operator.and_, masks, jnp.ones((), bool))


def _entrywise(support: Any) -> Any:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def distances_to_bounds(site: dict[str, Any]) -> tuple[float, float] | None:
    """In a latent site's coordinates, from zero down and up to where its value is rounded onto a bound."""
    support = _entrywise(site["fn"].support)
    floats = jnp.finfo(jnp.result_type(site["value"], float))
    to_zero, to_one = -math.log(floats.tiny), -math.log(floats.eps)
    if support is constraints.simplex:
        return to_zero, to_one
    if not hasattr(support, "lower_bound"):
        return None
    is_zero = is_traced(support.lower_bound) or not np.any(support.lower_bound)
    return to_zero if is_zero else to_one, to_one if hasattr(support, "upper_bound") else math.inf
