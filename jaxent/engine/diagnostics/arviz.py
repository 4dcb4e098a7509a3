"""A run as ArviZ holds it: an `InferenceData` up to version 0.x, and an `xarray.DataTree` from 1.0."""

import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxent._base.compiling import compiled
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen
from jaxent._base.trees import leaf_names
from jaxent.engine.draws import Room

if TYPE_CHECKING:
    from xarray import DataTree


def to_arviz(
    draws: PyTree[Array], room: Room, weights: Array | None, observed: Frozen | None, log_likelihood: bool
) -> "DataTree":
    """`observed` maps one draw of a NumPyro model to its observed sites."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
            import arviz
    except ImportError as error:
        raise ImportError("`to_arviz` needs ArviZ. Install jaxent with its `arviz` extra.") from error
    statistics = {
        "diverging": np.diff(np.asarray(room.divergences), axis=1, prepend=0) > 0,
        "energy": np.add(room.potential_energy, room.kinetic_energy),
        "lp": -np.asarray(room.potential_energy),
    }
    groups = {
        "posterior": dict(zip(leaf_names(draws, "x"), jax.tree.leaves(draws), strict=True)),
        "sample_stats": statistics if weights is None else statistics | {"weight": weights},
    }
    if observed is not None and observed.output.values:
        groups["observed_data"] = _observations(observed, draws)
    if log_likelihood:
        groups["log_likelihood"] = _checked_log_likelihood(observed, draws, room.divergences.size)
    groups = jax.tree.map(np.asarray, groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")  # It doubts many short chains.
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


@compiled("small")
def _observations(observed: Frozen, draws: dict[str, Array]) -> dict[str, Array]:
    return observed(jax.tree.map(lambda leaf: leaf[0, 0], draws)).values


def _checked_log_likelihood(observed: Frozen | None, draws: dict[str, Array], count: int) -> dict[str, Array]:
    if observed is None or not observed.output.values:
        raise InputError(
            "The log likelihood needs a model from `jaxent.from_numpyro` that has an observed site, as in "
            "numpyro.sample('y', distribution, obs=y). A `numpyro.factor` is not one."
        )
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in observed.output.log_likelihood.values())
    check_memory(2 * count * size, f"The log likelihoods of {count:,} draws", "Sample with fewer chains or draws.")
    return _log_likelihood(observed, draws)


@compiled("setup")
def _log_likelihood(observed: Frozen, draws: dict[str, Array]) -> dict[str, Array]:
    return jax.lax.map(jax.vmap(lambda sites: observed(sites).log_likelihood), draws)
