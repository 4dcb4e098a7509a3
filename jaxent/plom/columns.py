"""Between a table's columns and the latent ones in which the method works.

A number's latent value is its normal score, and it comes back through the column's own quantiles. So bounds hold with
no clipping, and a value that is often repeated, such as zero, keeps its share. A category has one indicator for each
level. Everything here is in float64 on the host, or in JAX under `jit`.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError
from jaxent.plom.table import Layout


def normal_scores(count: int) -> np.ndarray:
    return ndtri((np.arange(count) + 0.5) / count)


def _spaced_scores(values: np.ndarray) -> np.ndarray:
    """Normal scores of sorted values, opened up at gaps. Ranks alone would let rows hop between clusters."""
    steps = np.maximum(np.diff(normal_scores(len(values))), np.minimum(np.diff(values) / values.std(), 1))
    return np.concatenate([[0], np.cumsum(steps)]) - steps.sum() / 2


class Column(eqx.Module):
    """`kind` is "scored", "linear" (the latent value itself), "category", "constant" or "derived"."""

    kind: str = eqx.field(static=True)
    latent: tuple[int, ...] = eqx.field(static=True)
    """Its places among the latent columns."""
    whole: bool = eqx.field(static=True)
    values: Any
    """The given values, sorted."""
    bounds: Any
    knots: Any = None
    """If scored, the latent value that gives each of `values`. If derived, a coefficient for each column, then 1."""
    reach: Any = 1.0
    """Scales the tails beyond the data."""

    def decode(self, latent: Any, xp: Any) -> Any:
        if self.kind == "category":
            return self.knots[xp.argmax(latent[:, np.array(self.latent)], axis=1)]
        if self.kind in ("constant", "derived"):
            return xp.full(len(latent), self.values[0])
        h = latent[:, self.latent[0]]
        if self.kind == "linear":
            return h
        x, outer = xp.interp(h, self.knots, self.values), max(len(self.values) // 20, 2)
        for end, inner, sign, bound in ((0, outer, -1, self.bounds[0]), (-1, -1 - outer, 1, self.bounds[1])):
            # Beyond the data, go on at the outer slope, and approach a bound without ever reaching it.
            slope = self.reach * (self.values[end] - self.values[inner]) / (self.knots[end] - self.knots[inner])
            excess, room = slope * xp.maximum(sign * (h - self.knots[end]), 0), sign * (bound - self.values[end])
            x = x + sign * xp.where(room > 0, excess / (1 + excess / xp.where(room > 0, room, 1)), 0)
        return xp.round(x) if self.whole else x


def decode(columns: tuple[Column, ...], latent: Any, given: dict[int, float] | None = None) -> tuple[Any, Any]:
    """The rows, and whether each is possible. Only a derived column can leave its bounds."""
    xp, given = jnp if is_traced((columns, latent)) else np, given or {}
    parts = [xp.full(len(latent), given[j]) if j in given else c.decode(latent, xp) for j, c in enumerate(columns)]
    possible = xp.ones(len(latent), bool)
    for j, column in enumerate(columns):
        if column.kind == "derived" and j not in given:
            x = sum(weight * part for weight, part in zip(column.knots, [*parts, 1], strict=True))
            slack = 1e-9 * (column.values[-1] - column.values[0])
            possible &= (x >= column.bounds[0] - slack) & (x <= column.bounds[1] + slack)
            parts[j] = xp.clip(xp.round(x) if column.whole else x, *column.bounds)
    return xp.stack(parts, axis=1), possible


def calibrate(columns: tuple[Column, ...], latent: np.ndarray) -> tuple[Column, ...]:
    """Move the knots to the quantiles of generated latent rows, so that those have the data's marginals."""

    def moved(column: Column) -> Column:
        pool, count = np.sort(latent[:, column.latent[0]]), len(column.values)
        places = (np.arange(count) + 0.5) * len(pool) / count - 0.5
        column = dataclasses.replace(column, knots=np.interp(places, np.arange(len(pool)), pool))
        # With very few rows, full tails would widen the column.
        while column.reach > 0.1 and column.decode(latent, np).std() > 1.03 * column.values.std():
            column = dataclasses.replace(column, reach=column.reach / 2)
        return column

    return tuple(moved(column) if column.kind == "scored" else column for column in columns)


def _natural_bounds(values: np.ndarray) -> list[float]:
    """A sign that all values share; 1 for shares that come near it; an extreme on which values pile up."""
    lower, upper = 0.0 if values[0] >= 0 else -np.inf, 0.0 if values[-1] <= 0 else np.inf
    for whole in (1.0, 100.0):
        upper = whole if lower == 0 and 0.97 * whole <= values[-1] <= whole else upper
    pile = max(3, len(values) // 100)
    return [values[0] if values[pile - 1] == values[0] else lower, values[-1] if values[-pile] == values[-1] else upper]


def _read_bounds(bounds: Any, rows: np.ndarray, layout: Layout) -> list[np.ndarray]:
    if bounds is None:
        return [np.array([-np.inf, np.inf])] * rows.shape[1]
    if not isinstance(bounds, dict) and not (isinstance(bounds, str) and bounds == "auto"):
        raise InputError('`bounds` must be "auto", None, or a dictionary such as {"share": (0, 1)}.')
    found = [np.array(_natural_bounds(np.sort(values))) for values in rows.T]
    for j, dtype in enumerate(map(str.lower, layout.dtypes)):
        if dtype.lstrip("u") in ("int8", "int16", "int32"):
            found[j] = np.clip(found[j], np.iinfo(dtype).min, np.iinfo(dtype).max)
    for name, pair in bounds.items() if isinstance(bounds, dict) else ():
        j = layout.index(name)
        try:
            found[j] = np.array(
                [default if b is None else b for b, default in zip(pair, (-np.inf, np.inf), strict=True)], float
            )
        except (TypeError, ValueError):
            raise InputError(f"The bounds of {name!r} must be (lower, upper), with None for an open side.") from None
        if not found[j][0] <= rows[:, j].min() <= rows[:, j].max() <= found[j][1]:
            raise InputError(
                f"The column {name!r} runs from {rows[:, j].min():g} to {rows[:, j].max():g}, outside its bounds."
            )
        if np.all(rows[:, j] == np.round(rows[:, j])):
            found[j] = np.array([np.ceil(found[j][0]), np.floor(found[j][1])])
    return found


def _linear_relations(rows: np.ndarray, numeric: list[int]) -> dict[int, np.ndarray]:
    """Columns that are sums of others. Columns with piles of equal values are the last to be taken for such sums."""
    centre, scale = rows.mean(0), np.where(np.ptp(rows, axis=0) > 0, rows.std(0), 1)
    z, distinct = (rows - centre) / scale, len(np.unique(rows, axis=0))
    kept: list[int] = []
    span, relations = np.zeros((len(rows), 0)), {}
    for j in sorted(numeric, key=lambda j: np.mean(rows[:, j] == 0) < 0.02):
        rest = z[:, j] - span @ (span.T @ z[:, j])
        if rest.std() < 1e-5 and len(kept) < distinct / 2:
            weights = np.zeros(rows.shape[1])
            solution = np.linalg.lstsq(z[:, kept], z[:, j], rcond=None)[0]
            weights[kept] = np.where(np.abs(solution) > 1e-5, solution, 0) * scale[j] / scale[kept]
            if np.count_nonzero(weights) > 1 or weights.min() < 0:  # A rising function of one column shares its scores.
                relations[j] = np.append(weights, centre[j] - weights @ centre)
        elif rest.std() >= 1e-5:
            kept.append(j)
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
    return relations


def encode(rows: np.ndarray, layout: Layout, bounds: Any, order: np.ndarray) -> tuple[tuple[Column, ...], np.ndarray]:
    """The columns and the latent rows. Equal values get their scores in the random `order`. No `bounds`, no scores."""
    limits, varies = _read_bounds(bounds, rows, layout), np.ptp(rows, axis=0) > 0
    numeric = [j for j, levels in enumerate(layout.categories) if levels is None and varies[j]]
    relations = {} if bounds is None else _linear_relations(rows, numeric)
    columns: list[Column] = []
    latent: list[np.ndarray] = []
    for j, values in enumerate(rows.T):
        whole, knots = bool(np.all(values == np.round(values)) and (bounds is not None)), None
        if not varies[j] or j in relations:
            kind, parts, knots = "derived" if varies[j] else "constant", [], relations.get(j)
        elif j not in numeric:
            kind, knots = "category", np.unique(values)
            parts = [(values == level).astype(float) for level in knots]
        elif bounds is None:
            kind, parts = "linear", [values]
        else:
            kind, knots = "scored", _spaced_scores(np.sort(values))
            parts = [knots[np.argsort(np.lexsort((order, values)))]]
        places = tuple(range(len(latent), len(latent) + len(parts)))
        columns.append(Column(kind, places, whole, np.sort(values), limits[j], knots))
        latent += parts
    return tuple(columns), np.column_stack(latent)
