"""A run as a table with one row for each entry. Rows and columns are named as ArviZ names them.

References:
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization".
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.compiling import rule
from jaxent._base.trees import entry_names
from jaxent.engine.diagnostics.convergence import judge_series
from jaxent.engine.diagnostics.report import Report

if TYPE_CHECKING:
    import pandas as pd

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def summary_table(draws: PyTree[Array], weights: Float[Array, "chains draws"] | None, report: Report) -> "pd.DataFrame":
    import pandas as pd
    from scipy import special

    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(draws)]
    shape = leaves[0].shape[:2]
    count = shape[0] * shape[1]
    shares = np.full(count, 1 / count) if weights is None else np.asarray(weights, float).ravel()
    shares = shares / shares.sum()
    kish = 1 / (count * np.sum(shares**2))
    scores = special.ndtri((np.arange(count) + 5 / 8) / (count + 1 / 4)).astype(np.float32)

    def describe(values: Float[np.ndarray, " count"]) -> list[float]:
        order = np.argsort(values)
        ordered = values[order].astype(float)
        weight = shares[order]
        mean = ordered[0] + weight @ (ordered - ordered[0])
        variance = weight @ (ordered - mean) ** 2 * (count / (count - 1) if count > 1 else np.nan)
        below = np.cumsum(weight) - weight / 2
        if values.dtype.kind in "biu":  # A quantile of whole numbers is one of them.
            quantiles = ordered[np.searchsorted(np.cumsum(weight), list(_QUANTILES.values()))]
        else:
            quantiles = np.interp(list(_QUANTILES.values()), below[weight > 0], ordered[weight > 0])
        normal = np.empty(count, np.float32)
        normal[order] = scores[np.searchsorted(ordered, ordered)]  # Equal values get equal scores.
        return [
            mean,
            np.sqrt(variance),
            *quantiles,
            kish * float(_effective_size(normal.reshape(shape))),
        ]

    with np.errstate(invalid="ignore"):  # A deterministic site may hold infinities.
        rows = [describe(column) for leaf in leaves for column in leaf.reshape(count, -1).T]
    names = entry_names(jax.tree.map(lambda leaf: np.empty(leaf.shape[2:], bool), draws), "x", ", ")
    table = pd.DataFrame(rows, names, ["mean", "sd", *_QUANTILES, "ess_bulk"])
    joined = lambda tree: np.concatenate(
        [np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))], dtype=float
    )
    table.insert(len(table.columns) - 1, "mcse_mean", table["sd"] / np.sqrt(joined(report.ess)))
    table["r_hat"] = joined(report.rhat)
    return table


@rule()
def _effective_size(values: Float[Array, "chains draws"]) -> Float[Array, ""]:
    return judge_series(values[..., None], 1).ess[0]
