"""A run as ArviZ holds it: an `InferenceData` up to version 0.x, and an `xarray.DataTree` from 1.0."""

import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxent._base.checks import check_count
from jaxent._base.trees import leaf_names
from jaxent.engine.draws import Room
from jaxent.engine.random import key_at
from jaxent.engine.state import Seed
from jaxent.engine.targets import predictive
from jaxent.engine.targets.numpyro import Posterior
from jaxent.engine.targets.plates import Plated

if TYPE_CHECKING:
    from xarray import Dataset, DataTree

_UNUSED_CLOCK = -(2**30)
"""Its key makes the predictions. The chains' clock counts up from about zero, so none of their noise has that key."""


def to_arviz(
    room: Room, model: Posterior | None, seed: Seed, log_likelihood: bool, replicates: bool, thin: int
) -> "DataTree":
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
            import arviz
            import xarray
    except ImportError as error:
        raise ImportError("`to_arviz` needs ArviZ. Install jaxent with its `arviz` extra.") from error
    thin = check_count(thin, "thin")
    room = jax.tree.map(lambda leaf: np.asarray(leaf)[:, ::thin], room)
    draws = room.points
    statistics = {
        "diverging": np.diff(room.divergences, axis=1, prepend=0) > 0,
        "energy": room.potential_energy + room.kinetic_energy,
        "lp": -room.potential_energy,
    }
    if room.weights is not None:
        statistics["weight"] = room.weights / room.weights.sum()
    groups = {"posterior": dict(zip(leaf_names(draws, "x"), jax.tree.leaves(draws), strict=True))}
    counted = {}
    if model is not None and model._observed.output.values:
        groups["observed_data"], _, counted = predictive.at_first_draw(model._observed, draws)
    if log_likelihood:
        fitted = predictive.with_observations(model, "The log likelihood")
        groups["log_likelihood"] = predictive.log_likelihood(fitted, draws)
    if replicates:
        fitted = predictive.with_observations(model, "The posterior predictive")
        groups["posterior_predictive"] = predictive.replicates(fitted, draws, key_at(seed, _UNUSED_CLOCK))
    dims = {group: _dimensions(group, arrays, model._plated if model else ()) for group, arrays in groups.items()}
    is_old = arviz.__version__.startswith("0.")

    def convert(group: str, arrays: Any) -> Any:
        """One group at a time, because a site has other dimensions in its log likelihood than elsewhere."""
        if is_old:
            return arviz.from_dict(**{group: arrays}, dims=dims.get(group))[group]
        return arviz.from_dict({group: arrays}, dims=dims.get(group))[group].to_dataset()

    # ArviZ 1.x cannot summarise truth values.
    groups = jax.tree.map(lambda leaf: np.asarray(leaf, np.int8 if leaf.dtype == bool else None), groups)
    groups["sample_stats"] = statistics
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")  # It doubts many short chains.
        datasets = {group: convert(group, arrays) for group, arrays in groups.items()}
    if log_likelihood:
        datasets["log_likelihood"] = _without_masked(datasets["log_likelihood"], jax.device_get(counted))
    data: Any = arviz.InferenceData(**datasets) if is_old else xarray.DataTree.from_dict(datasets)
    return data


def _without_masked(scores: "Dataset", counted: dict[str, np.ndarray]) -> "Dataset":
    """Leave-one-out fails on an observation that counts for nothing. The rest are labelled by their flat index."""
    for site, mask in counted.items():
        values = scores[site].values
        kept = np.flatnonzero(mask | values.any((0, 1)))  # A mask may differ from draw to draw.
        if 0 < len(kept) < mask.size:
            name = f"{site}_unmasked"
            values = values.reshape(*values.shape[:2], -1)[..., kept]
            scores = scores.assign({site: (("chain", "draw", name), values)}).assign_coords({name: kept})
    used = {dim for array in scores.values() for dim in array.dims}
    return scores.drop_vars([name for name in scores.coords if name not in used])


def _dimensions(group: str, arrays: dict[str, np.ndarray], plated: tuple[Plated, ...]) -> dict[str, list[str]]:
    """An axis that belongs to no plate gets the name that ArviZ would give it."""
    found = {}
    for entry in plated:
        if entry.site in arrays:
            shape = arrays[entry.site].shape[0 if group == "observed_data" else 2 :]
            if names := entry.names(shape, has_events=group != "log_likelihood"):
                found[entry.site] = [names.get(axis, f"{entry.site}_dim_{axis}") for axis in range(len(shape))]
    return found
