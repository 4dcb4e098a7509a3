"""The law of the other columns where some are given."""

from typing import Any

import numpy as np
from jax import Array
from scipy import stats

from jaxent._base.checks import check_count, check_key
from jaxent._base.errors import InputError
from jaxent.plom.generator import host_random, resample
from jaxent.plom.table import Layout


class Conditional:
    """Generated rows that meet a condition. Statistics are by column, over the numeric ones, and ignore blanks.

    Attributes:
        support: about how many of the given rows bear on the condition.
    """

    def __init__(
        self, rows: np.ndarray, weights: np.ndarray, support: float, layout: Layout, errors: np.ndarray | None = None
    ) -> None:
        self.support = support
        self._rows = rows
        self._weights = weights / weights.sum()
        self._layout = layout
        self._errors = errors
        self._numeric = [j for j, levels in enumerate(layout.categories) if levels is None]

    def _label(self, values: np.ndarray, levels: Any = None) -> Any:
        if self._layout.kind != "frame":
            return values
        import pandas as pd

        names = [self._layout.names[j] for j in self._numeric]
        return pd.Series(values, names) if values.ndim == 1 else pd.DataFrame(values, list(levels), names)

    def _filled(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """A column's values and their weights. If it is always blank, that is one NaN."""
        filled = np.isfinite(self._rows[:, column])
        return (self._rows[filled, column], self._weights[filled]) if filled.any() else (np.full(1, np.nan), np.ones(1))

    def mean(self) -> Any:
        """Of each column."""
        return self._label(np.array([np.average(v, weights=w) for v, w in map(self._filled, self._numeric)]))

    def stderr(self) -> Any:
        """Of the mean. It counts the given rows that bear on it: generating more rows adds no knowledge."""
        if self._errors is not None:
            return self._label(self._errors[self._numeric])
        deviations = self._rows[:, self._numeric] - np.asarray(self.mean())
        return self._label(np.sqrt(self._weights @ deviations**2 / max(self.support - 1, 1)))

    def quantile(self, levels: Any) -> Any:
        """For one level between 0 and 1, or a row for each of several."""
        if np.ndim(levels) > 1 or not np.all((np.asarray(levels) >= 0) & (np.asarray(levels) <= 1)):
            raise InputError(f"Quantile levels must lie between 0 and 1, not {levels!r}.")
        found = [np.quantile(v, levels, weights=w, method="inverted_cdf") for v, w in map(self._filled, self._numeric)]
        return self._label(np.array(found).T, levels)

    def density(self, column: Any, at: Any) -> np.ndarray:
        """A kernel estimate of one numeric column's density, mirrored at the column's ends."""
        values, weights = self._filled(self._layout.index(column))
        if self._layout.index(column) not in self._numeric or not np.ptp(values) > 0:
            raise InputError(f"The column {column!r} has no density here: it is given, constant or a category.")
        # Weighted rows cluster about the few given ones, so they need a wider kernel than predicted ones do.
        count = max(self.support, 2) if self._errors is None else len(values)
        kernel = stats.gaussian_kde(values, count**-0.2, weights)
        at = np.asarray(at, float)
        flat = at.ravel()
        low = values.min()
        high = values.max()
        folded = kernel(flat) + kernel(2 * low - flat) + kernel(2 * high - flat)
        return np.where((flat >= low) & (flat <= high), folded, 0).reshape(at.shape)

    def sample(self, key: Array, n: int) -> Any:
        """`n` of the weighted rows. They repeat if `n` is large; `Model.sample` generates as many as it needs."""
        return self._layout.dress(self._rows[resample(self._weights, check_count(n, "n"), host_random(check_key(key)))])
