"""The law of the other columns where some are given."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array
from scipy import stats

from jaxent._base.checks import check_count, check_key
from jaxent._base.errors import InputError, notify
from jaxent.plom.columns import Column, decode, normal_scores
from jaxent.plom.generator import host_random, resample
from jaxent.plom.table import Layout

_LEAST_POOL, _MOST_POOL = 20_000, 400_000


class Conditional:
    """Generated rows, weighted by how well they meet a condition. Statistics are by column, over the numeric ones.

    Attributes:
        support: about how many of the given rows bear on the condition.
    """

    def __init__(self, rows: np.ndarray, weights: np.ndarray, support: float, layout: Layout) -> None:
        self._rows, self._weights, self._layout, self.support = rows, weights / weights.sum(), layout, support
        self._numeric = [j for j, levels in enumerate(layout.categories) if levels is None]

    def _label(self, values: np.ndarray, levels: Any = None) -> Any:
        if self._layout.kind != "frame":
            return values
        import pandas as pd

        names = [self._layout.names[j] for j in self._numeric]
        return pd.Series(values, names) if values.ndim == 1 else pd.DataFrame(values, list(levels), names)

    def mean(self) -> Any:
        return self._label(np.average(self._rows[:, self._numeric], 0, self._weights))

    def stderr(self) -> Any:
        """Of the mean. It counts the given rows that bear on it: generating more rows adds no knowledge."""
        deviations = self._rows[:, self._numeric] - np.asarray(self.mean())
        return self._label(np.sqrt(self._weights @ deviations**2 / max(self.support - 1, 1)))

    def quantile(self, levels: Any) -> Any:
        """For one level between 0 and 1, or a row for each of several."""
        if np.ndim(levels) > 1 or not np.all((np.asarray(levels) >= 0) & (np.asarray(levels) <= 1)):
            raise InputError(f"Quantile levels must lie between 0 and 1, not {levels!r}.")
        found = np.quantile(self._rows[:, self._numeric], levels, 0, weights=self._weights, method="inverted_cdf")
        return self._label(found, levels)

    def density(self, column: Any, at: Any) -> np.ndarray:
        """A kernel estimate of one numeric column's density, mirrored at the column's ends."""
        values = self._rows[:, self._layout.index(column)]
        if self._layout.index(column) not in self._numeric or np.ptp(values) == 0:
            raise InputError(f"The column {column!r} has no density here: it is given, constant or a category.")
        kernel, at = stats.gaussian_kde(values, max(self.support, 2) ** -0.2, self._weights), np.asarray(at, float)
        low, high, flat = values.min(), values.max(), at.ravel()
        folded = kernel(flat) + kernel(2 * low - flat) + kernel(2 * high - flat)
        return np.where((flat >= low) & (flat <= high), folded, 0).reshape(at.shape)

    def sample(self, key: Array, n: int) -> Any:
        """`n` of the weighted rows. They repeat if `n` is large; `Model.sample` generates as many as it needs."""
        return self._layout.dress(self._rows[resample(self._weights, check_count(n, "n"), host_random(check_key(key)))])


def _read_condition(given: Any, columns: tuple[Column, ...], layout: Layout) -> dict[int, float]:
    if not isinstance(given, dict) or not given:
        raise InputError('`given` must be a dictionary from columns to values, such as {"age": 28}.')
    condition = {}
    for name, value in given.items():
        j = layout.index(name)
        column, levels = columns[j], layout.categories[j]
        if levels is not None:
            if value not in levels or levels.index(value) not in column.values:
                seen = ", ".join(repr(levels[int(code)]) for code in np.unique(column.values))
                raise InputError(f"The column {name!r} never has the value {value!r}. It has: {seen}.")
            value = levels.index(value)
        elif isinstance(value, str) or np.ndim(value) or value is None or not math.isfinite(value):
            raise InputError(f"The value given for {name!r} must be one finite number, not {value!r}.")
        elif column.kind == "constant" and value != column.values[0]:
            raise InputError(f"The column {name!r} is always {column.values[0]:g}, so nothing is known at {value:g}.")
        elif not column.values[0] <= value <= column.values[-1]:
            notify(
                f"{name}={value:g} lies outside the data, which run from "
                f"{column.values[0]:g} to {column.values[-1]:g}. "
                "The result is that of the nearest rows, and does not extrapolate."
            )
        elif value != round(value) and layout.dtypes[j].lower().lstrip("u").startswith("int"):
            raise InputError(f"The column {name!r} holds whole numbers, so it cannot be {value:g}.")
        condition[j] = float(value)
    return condition


def _score(column: Column, values: Any) -> Any:
    """Normal scores, with one middle score for a pile of equal values."""
    distinct, inverse = np.unique(column.values, return_inverse=True)
    return np.interp(values, distinct, np.bincount(inverse, normal_scores(len(inverse))) / np.bincount(inverse))


def condition_on(
    given: Any,
    columns: tuple[Column, ...],
    layout: Layout,
    batches: Iterator[np.ndarray],
    weigh: Callable[[np.ndarray], np.ndarray],
    wanted: int,
) -> Conditional:
    """Generate until about `wanted` rows meet the condition. `weigh(rows)` gives their weights before it."""
    condition, count = _read_condition(given, columns, layout), len(columns[0].values)
    # A category, or a value that many rows share, is matched exactly. Other values are matched by a kernel.
    exact = [
        j for j, v in condition.items() if layout.categories[j] or np.sum(columns[j].values == v) >= max(10, count / 50)
    ]
    near = [j for j in condition if j not in exact and columns[j].kind != "constant"]
    width = 0.7 * (4 / (count * (2 + len(near)))) ** (1 / (len(near) + 4))
    pool, size, mass = [], 0, 0.0
    while size < _LEAST_POOL or (mass < wanted and size < max(_MOST_POOL, 10 * wanted)):
        latent = next(batches)
        rows, possible = decode(columns, latent)
        offsets = np.zeros((len(rows), len(near)))
        for k, j in enumerate(near):
            offsets[:, k] = _score(columns[j], rows[:, j]) - _score(columns[j], condition[j])
        logs = -np.sum(offsets**2, 1) / (2 * width**2)
        meets = possible & np.all(rows[:, exact] == [condition[j] for j in exact], 1)
        meets &= logs > logs[meets].max(initial=-np.inf) - 12
        pool.append((latent[meets], offsets[meets], logs[meets], weigh(rows[meets])))
        size, mass = size + len(rows), mass + np.exp(logs[meets]).sum()
    latent, offsets, logs, weights = (np.concatenate(part) for part in zip(*pool, strict=True))
    if not len(latent):
        raise InputError(f"No row has the combination {given}. Give fewer columns.")
    weights, nearness = weights * np.exp(logs - logs.max()), mass * count / size
    support = nearness * np.exp(logs - logs.max()).sum() / np.exp(2 * (logs - logs.max())).sum()
    if nearness < 2:
        notify(
            f"The condition {given} lies outside the data: hardly any given row is near it. Do not trust the result."
        )
    elif near:
        # The kernel's width would blur the result. A local linear fit moves each row to the condition itself.
        centred = (offsets - np.average(offsets, 0, weights)) * np.sqrt(weights / weights.sum())[:, None]
        ridge = np.eye(len(near)) * width**2 / (10 * support)
        slopes = np.linalg.solve(
            centred.T @ centred + ridge, centred.T @ (latent * np.sqrt(weights / weights.sum())[:, None])
        )
        moving = [place for column in columns if column.kind != "category" for place in column.latent]
        latent[:, moving] -= (offsets @ slopes)[:, moving]
    rows, possible = decode(columns, latent, condition)
    if not possible.any():
        raise InputError(f"The condition {given} puts a column that is a sum of others outside its bounds.")
    return Conditional(rows[possible], weights[possible], float(support), layout)
