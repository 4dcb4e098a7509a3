"""Generated rows beside the given ones."""

import textwrap
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxent._base.checks import is_traced
from jaxent.plom.grades import Grades
from jaxent.plom.lifts import Lift
from jaxent.plom.manifold import Summary
from jaxent.plom.neighbours import Nearness
from jaxent.plom.table import Layout

_MOST_SHOWN = 12  # Columns in the printed table.
_FEW_ROWS = 30
_ROWS_A_DIMENSION = 5


class Report(eqx.Module):
    """Print it. The arrays have an entry for each numeric column that varies.

    Attributes:
        columns: the names of those columns.
        mean_shift: generated less given mean, in given standard deviations.
        deviation_ratio: generated over given standard deviation.
        distance: the Kolmogorov-Smirnov distance between the marginals.
        covariance_error: the relative Frobenius error of the standardised columns' covariance.
        nearness: the median distance from a generated row to the nearest given one, over the same for given rows that
            are held out in turn. Well below 1, generated rows are near copies.
        groups: the settings and diagnostics of each group of columns.
        notes: what was left out, and other warnings.
        rules: those that every given row obeys, and so every generated one.
        equations: the columns that the others determine.
        held_out: how well each column is predicted from the others, in rows that were held out: `.columns`, `.error`
            and `.coverage`, with `.error_stderr` and `.coverage_stderr`. None under the paper's settings.
    """

    converged: Any
    mean_shift: Any
    deviation_ratio: Any
    distance: Any
    covariance_error: Any
    nearness: Any
    groups: tuple[Summary, ...]
    columns: tuple[Any, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    _sizes: tuple[int, int] = eqx.field(static=True)
    rules: tuple[str, ...] = eqx.field(static=True, default=())
    equations: tuple[Any, ...] = eqx.field(static=True, default=())
    held_out: Grades | None = None

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        lines = [
            "{}: {:,} given rows against {:,} generated".format(
                "Converged" if self.converged else "NOT converged", *self._sizes
            )
        ]
        lines += [line for group in self.groups[:4] for line in _settings(group)]
        lines += [f"  ... and {len(self.groups) - 4} more groups"] if len(self.groups) > 4 else []
        lines += self._table() if self.columns else []
        remarks = [f"Determined by the other columns: {', '.join(map(str, self.equations))}."] * bool(self.equations)
        remarks += [f"Rules that every row obeys: {'; '.join(self.rules)}."] * bool(self.rules)
        remarks += self.notes
        return "\n".join(
            lines + [textwrap.fill(r, 110, initial_indent="  - ", subsequent_indent="    ") for r in remarks]
        )

    def _table(self) -> list[str]:
        shown = np.sort(np.argsort(-np.abs(self.deviation_ratio - 1))[:_MOST_SHOWN])
        width = max(8, *(len(str(self.columns[j])) for j in shown))
        grades = self.held_out if self.held_out is not None and self.held_out.columns else None
        lines = [f"  {'column':{width}}{'mean shift':>12}{'std. ratio':>12}{'KS distance':>13}"]
        lines[0] += f"{'held-out error':>18}{'90% coverage':>14}" if grades else ""
        for j in shown:
            name = self.columns[j]
            line = (
                f"  {name!s:{width}}{self.mean_shift[j]:12.3f}{self.deviation_ratio[j]:12.3f}{self.distance[j]:13.3f}"
            )
            if grades and name in grades.columns:
                k = grades.columns.index(name)
                line += f"{grades.error[k]:10.3f} ± {grades.error_stderr[k]:.3f}"
                line += f"{grades.coverage[k]:8.0%} ± {grades.coverage_stderr[k]:3.0%}"
            lines.append(line)
        if len(self.columns) > _MOST_SHOWN:
            lines.append(f"  ... and {len(self.columns) - _MOST_SHOWN} whose spread is nearer")
        lines.append(f"  covariance error {self.covariance_error:.1%}; nearness to the given rows {self.nearness:.2f}")
        if grades:
            lines.append(
                f"  {grades.rows.max():.0f} rows were held out, and each column was predicted from the others. "
                "An error of 1 is that of guessing its mean."
            )
        return lines

    __repr__ = __str__


def _settings(group: Summary) -> list[str]:
    start = f"  {group.dimension} dimensions; bandwidth {group.bandwidth:.4f}"
    if not group.warmup:
        return [f"{start} of the neighbours' spread"]
    eigenvalues = group.eigenvalues[: group.basis + 2]
    return [
        f"{start}; ε {group.epsilon:.3g}; basis {group.basis}; e_red {group.e_red:.1e}; "
        f"concentration {group.concentration:.2g}",
        f"    step {group.step:.4f}; damping {group.damping:.3g}; warm-up {group.warmup}; eigenvalues "
        + np.array2string(eigenvalues, formatter={"float_kind": "{:.2g}".format}, threshold=6),
    ]


def marginal_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Kolmogorov-Smirnov, column by column, without the blanks."""

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        a = a[np.isfinite(a)]
        b = b[np.isfinite(b)]
        if not len(a) or not len(b):
            return 1.0
        at = np.concatenate([a, b])
        return float(np.abs(np.searchsorted(a, at, "right") / len(a) - np.searchsorted(b, at, "right") / len(b)).max())

    return np.array([distance(a, b) for a, b in zip(np.sort(first, 0).T, np.sort(second, 0).T, strict=True)])


def compare(
    given: np.ndarray,
    generated: np.ndarray,
    layout: Layout,
    groups: tuple[Summary, ...],
    notes: list[str],
    faithful: bool,
    lifts: Sequence[Lift],
) -> Report:
    """`faithful` says that the spread was meant to be kept, so that losing it is a failure."""
    centre = np.nanmean(given, axis=0)
    varies = np.nanmax(given, axis=0) > np.nanmin(given, axis=0)
    numeric = [j for j, levels in enumerate(layout.categories) if levels is None and varies[j]]
    names = tuple(layout.names[j] for j in numeric)
    old, new = ((rows - centre)[:, numeric] / np.nanstd(given[:, numeric], axis=0) for rows in (given, generated))
    ratio = np.ma.masked_invalid(new).std(0).filled(0)
    shift = np.ma.masked_invalid(new).mean(0).filled(np.nan)
    error = 0.0
    nearness = np.nan
    if numeric:
        wanted, found = (_covariance(rows) for rows in (old, new))
        error = float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
        nearness = Nearness(old)(new)
    converged = all(group.converged for group in groups)
    if not converged:
        notes = [*notes, "The basis or the multipliers did not converge. Try the default `epsilon` and `basis`."]
    exact = tuple(layout.names[lift.target] for lift in lifts if lift.is_exact)
    for j in np.flatnonzero(np.abs(ratio - 1) > 0.15 + np.isfinite(old).sum(0) ** -0.5)[:3]:
        notes = [*notes, f"The spread of {names[j]!r} is {ratio[j]:.2f} of the data's. Do not trust its tails."]
        converged &= not faithful or names[j] in exact  # An equation decides its column's spread.
    dimension = max(group.dimension for group in groups) - len(exact)
    if len(given) < (needed := max(_FEW_ROWS, _ROWS_A_DIMENSION * dimension)):
        notes = [
            *notes,
            f"The table is too small to learn from: it has {len(given)} rows, and {dimension} dimensions need about "
            f"{needed}. New rows keep the marginals and the correlations, and intervals are rough.",
        ]
    distance = marginal_distances(old, new)
    sizes = (len(given), len(generated))
    return Report(converged, shift, ratio, distance, error, nearness, groups, names, tuple(notes), sizes, (), exact)


def _covariance(rows: np.ndarray) -> np.ndarray:
    """Each entry from the rows that have both columns."""
    filled = np.isfinite(rows).astype(float)
    centred = np.nan_to_num(rows - np.nansum(rows, axis=0) / np.maximum(filled.sum(0), 1))
    return centred.T @ centred / np.maximum(filled.T @ filled, 1)
