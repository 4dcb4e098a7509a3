"""Draws as ArviZ holds them."""

import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

if TYPE_CHECKING:
    from arviz import InferenceData


def to_arviz(draws: PyTree[Array], weights: Float[Array, "chains draws"] | None) -> "InferenceData":
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
            import arviz
    except ImportError as error:
        raise ImportError("`to_arviz` needs ArviZ. Install jaxent with its `arviz` extra.") from error
    posterior = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(draws)
    }
    statistics = None if weights is None else {"weight": np.asarray(weights)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")  # It takes many short chains for a mistake.
        return arviz.from_dict(posterior=posterior, sample_stats=statistics)
