"""Hermite expansions of quantile maps, and what these do to a Gaussian correlation (Puig, Poirion and Soize 2002)."""

import functools
import math
from typing import Any

import equinox as eqx
import numpy as np

from jaxent._base.arrays import as_array, namespace
from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError
from jaxent.marginals.core import SCORES, WEIGHTS, Marginal

TERMS = 40
_CORRELATIONS = -np.cos(np.linspace(0, np.pi, 4001))


@functools.cache
def _basis() -> np.ndarray:
    """Heₙ / √n! at the scores, times their weights."""
    rows = [np.ones_like(SCORES), SCORES]
    for n in range(1, TERMS):
        rows.append((SCORES * rows[n] - math.sqrt(n) * rows[n - 1]) / math.sqrt(n + 1))
    return np.array(rows) * WEIGHTS


def orthonormal_coefficients(law: Marginal) -> Any:
    """√n! times the paper's fₙ, from n = 0. Their squares, but for the first, sum to the variance."""
    table, xp = law.table(), namespace(law)
    middle = table[len(table) // 2]
    if not is_traced(law) and np.sum((WEIGHTS * (table - middle) ** 2)[np.abs(SCORES) > 7]) > 0.02 * law.std**2:
        raise InputError(
            "The marginal's variance is infinite, or lies beyond reach in its tails, so it has no correlation."
        )
    return (as_array(_basis(), xp) * (table - middle)[None]).sum(1) + middle * as_array(np.arange(TERMS + 1) == 0, xp)


class CorrelationMap(eqx.Module):
    """ρ ↦ Σ `series`[n] ρⁿ: the correlation of two mapped Gaussians whose own is ρ (eq. 12)."""

    series: Any

    def __call__(self, gaussian: Any) -> Any:
        xp, total = namespace(self, gaussian), 0
        for coefficient in as_array(self.series, xp)[::-1]:
            total = total * gaussian + coefficient
        return total

    @property
    def range(self) -> tuple[float, float]:
        values = self(_CORRELATIONS)
        return float(values.min()), float(values.max())

    def inverse(self, wanted: Any) -> Any:
        xp = namespace(self, wanted)
        grid = as_array(_CORRELATIONS, xp)
        return xp.interp(wanted, np.minimum.accumulate(self(grid)[::-1])[::-1] if xp is np else self(grid), grid)


def correlation_map(first: Marginal, second: Marginal | None = None, order: int | None = None) -> CorrelationMap:
    """For the exact maps, or for a map that is cut off after `order`."""
    second, xp = first if second is None else second, namespace(first, second)
    products = orthonormal_coefficients(first) * orthonormal_coefficients(second)
    products = products * as_array((np.arange(TERMS + 1) > 0) & (np.arange(TERMS + 1) <= (order or TERMS)), xp)
    if order is not None:
        return CorrelationMap(products / products.sum())
    # Two more terms take up what the series leaves out, so that it is exact at ρ = ±1.
    a, b = (as_array((law.table() - law.mean) / law.std, xp) for law in (first, second))
    series, weights = products / (first.std * second.std), as_array(WEIGHTS, xp)
    up = (weights * a * b).sum() - series.sum()
    down = (weights * a * b[::-1]).sum() - (series * as_array((-1.0) ** np.arange(TERMS + 1), xp)).sum()
    return CorrelationMap(xp.concatenate([series, xp.stack([up - down, up + down]) / 2]))
