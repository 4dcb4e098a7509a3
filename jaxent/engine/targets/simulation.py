"""One forward run of a NumPyro model at a draw of its latent sites. This module imports NumPyro."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jaxtyping import PRNGKeyArray
from numpyro import handlers

from jaxent._base.errors import InputError
from jaxent.engine.targets.numpyro import Observed, Site, Sites, Summed, Trace
from jaxent.engine.targets.sites import InBodies, Visited, convert_observations, is_data, is_in_scan, observe, trace_at

_REPLICATE = " (replicate)"
"""Ends the name of the site that holds new values for an observed one."""


class _Reseeded(handlers.seed):
    """Gives new keys to the draws alone. A network's fixed parameters must get the keys that they had in the fit."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] in ("sample", "control_flow"):
            msg["kwargs"]["rng_key"] = None
            super().process_message(msg)


def observed_at(model: Callable[[], object], latent: Sites) -> Observed:
    return Observed(*observe(trace_at(handlers.seed(Visited(model, convert_observations), 0), latent)))


def simulate(model: Callable[[], object], latent: Sites, key: PRNGKeyArray, summed: Summed) -> Sites:
    """All sites that the draw does not hold, and the deterministic ones."""
    seeded = handlers.seed(_replicating(Visited(model, convert_observations)), 0)
    try:
        with handlers.trace() as trace, _Reseeded(rng_seed=key):
            handlers.substitute(seeded, substitute_fn=lambda site: _drawn(site, latent))()
    except NotImplementedError as error:
        raise InputError(
            "Predictions draw from the law of each observed site, and one of those cannot be drawn from. Give its "
            "distribution a `sample` method."
        ) from error
    except RuntimeError as error:
        if "scan length" not in str(error):
            raise
        raise InputError(
            "These arguments make a `scan` shorter than the draws of its latent sites. Keep its length, or make it "
            f"longer to forecast. NumPyro said: {error}"
        ) from None
    _check_summed(trace, summed)
    found = {}
    for name, site in trace.items():
        is_drawn = site["type"] == "sample" and not site["is_observed"]
        is_held = is_drawn and name in latent and latent[name].shape == jnp.shape(site["value"])
        if site["type"] == "deterministic" or (is_drawn and not is_held):
            found[name.removesuffix(_REPLICATE)] = jax.tree.map(jnp.asarray, site["value"])
    if any(map(is_data, trace.values())):  # Discrete sites from the prior would be mistaken for those of the data.
        return {name: value for name, value in found.items() if name not in summed.names}
    return found


def _replicating(model: Callable) -> Callable:
    """The model, followed by a second site for each observed one, which is drawn from the same law."""

    def run(*args: object) -> object:
        with handlers.trace() as trace, InBodies(_replicating):
            result = model(*args)
        for name, site in trace.items():
            if is_data(site) and not site.get("_control_flow_done"):
                # A `scan` that runs past its observations has drawn the rest with this key, so they come out the same.
                numpyro.sample(name + _REPLICATE, _for_each_observation(site), rng_key=site["kwargs"]["rng_key"])
        return result

    return run


def _for_each_observation(site: Site) -> numpyro.distributions.Distribution:
    """Without a plate, one law may serve many observations."""
    law, shape = site["fn"], np.shape(site["value"])
    try:
        return law.expand(np.broadcast_shapes(law.batch_shape, shape[: len(shape) - law.event_dim]))
    except ValueError:  # The old observations beside new rows.
        return law


def _drawn(site: Site, latent: Sites) -> Array | None:
    if site["type"] != "sample" or site["is_observed"] or site["name"] not in latent:
        return None
    value = latent[site["name"]]
    given = value.shape[1:] if is_in_scan(site) else value.shape
    wanted = site["fn"].shape(site["kwargs"]["sample_shape"])
    if given != wanted:
        raise InputError(
            f"The latent site {site['name']!r} was fitted with the shape {given}, and these arguments give it "
            f"{wanted}. Keep the size of its plate, and index the fitted values. Or give the values for new rows or "
            "groups a site of another name, which is then drawn from its prior."
        )
    return value


def _check_summed(trace: Trace, summed: Summed) -> None:
    """A site that was summed out is drawn from its prior, which is right only if the data say nothing of it."""
    if lasting := [name for name in summed.lasting if name in trace and not trace[name]["is_observed"]]:
        raise InputError(
            f"Predictions need draws of the discrete site {lasting[0]!r}, which was summed out. NumPyro can infer "
            "them from `run.draws`, with `Predictive(model, draws, infer_discrete=True, batch_ndims=2)`."
        )
    if given := [name for name in summed.coupled if name in trace and is_data(trace[name])]:
        raise InputError(
            f"Predictions cannot be conditioned on the observations of {given[0]!r}, because the discrete sites that "
            "link them were summed out. To simulate new ones, call `run.predict` with None for those observations."
        )
