"""Generated rows beside the given ones."""

import textwrap
from typing import Any

import equinox as eqx
import numpy as np
from scipy.spatial.distance import cdist

from jaxent._base.checks import is_traced
from jaxent.plom.manifold import Summary
from jaxent.plom.table import Layout


class Report(eqx.Module):
    """Print it. The arrays have an entry for each numeric column that varies.

    Attributes:
        columns: the names of those columns.
        mean_shift: generated less given mean, in given standard deviations.
        deviation_ratio: generated over given standard deviation.
        distance: the Kolmogorov-Smirnov distance between the marginals.
        covariance_error: the relative Frobenius error of the standardised columns' covariance.
        nearness: the median distance from a generated row to the nearest given one, over that between given rows.
            Well below 1, generated rows are near copies.
        groups: the settings and diagnostics of each group of columns.
        notes: what was left out, and other warnings.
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

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        lines = [
            "{}: {:,} given rows against {:,} generated".format(
                "Converged" if self.converged else "NOT converged", *self._sizes
            )
        ]
        for g in self.groups[:4]:
            lines += [
                f"  {g.dimension} dimensions; bandwidth {g.bandwidth:.4f}; ε {g.epsilon:.3g}; basis {g.basis}; "
                f"e_red {g.e_red:.1e}; concentration {g.concentration:.2g}",
                f"    step {g.step:.4f}; damping {g.damping:.3g}; warm-up {g.warmup}; eigenvalues "
                + (
                    np.array2string(
                        g.eigenvalues[: g.basis + 2], formatter={"float_kind": "{:.2g}".format}, threshold=6
                    )
                ),
            ]
        lines += [f"  ... and {len(self.groups) - 4} more groups"] if len(self.groups) > 4 else []
        if self.columns:
            shown = np.sort(np.argsort(-np.abs(self.deviation_ratio - 1))[:12])
            width = max(8, *(len(str(self.columns[j])) for j in shown))
            lines.append(f"  {'column':{width}}{'mean shift':>12}{'std. ratio':>12}{'KS distance':>13}")
            lines += [
                f"  {self.columns[j]!s:{width}}{self.mean_shift[j]:12.3f}"
                f"{self.deviation_ratio[j]:12.3f}{self.distance[j]:13.3f}"
                for j in shown
            ]
            lines += [f"  ... and {len(self.columns) - 12} whose spread is nearer"] if len(self.columns) > 12 else []
            lines.append(
                f"  covariance error {self.covariance_error:.1%}; nearness to the given rows {self.nearness:.2f}"
            )
        return "\n".join(
            lines + [textwrap.fill(n, 110, initial_indent="  - ", subsequent_indent="    ") for n in self.notes]
        )

    __repr__ = __str__


def marginal_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Kolmogorov-Smirnov, column by column."""

    def distance(a: np.ndarray, b: np.ndarray) -> float:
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
) -> Report:
    """`faithful` says that the spread was meant to be kept, so that losing it is a failure."""
    numeric = [j for j, levels in enumerate(layout.categories) if levels is None and np.ptp(given[:, j]) > 0]
    old, new = (
        (rows[:, numeric] - given[:, numeric].mean(0)) / given[:, numeric].std(0) for rows in (given, generated)
    )
    ratio, error, nearness = new.std(0), 0.0, np.nan
    if numeric:
        error = float(
            np.linalg.norm(np.cov(new.T, ddof=0) - np.cov(old.T, ddof=0)) / np.linalg.norm(np.cov(old.T, ddof=0))
        )
        distinct = np.unique(old, axis=0)
        between = np.partition(cdist(distinct[:: max(len(distinct) // 100, 1)], distinct), 1, axis=1)[:, 1]
        nearness = float(np.median(cdist(new[:100], distinct).min(1)) / np.median(between))
    converged, names = all(group.converged for group in groups), tuple(layout.names[j] for j in numeric)
    if not converged:
        notes = [*notes, "The basis or the multipliers did not converge. Try the default `epsilon` and `basis`."]
    if numeric and np.abs(ratio - 1).max() > 0.15 + len(given) ** -0.5:
        worst = int(np.abs(ratio - 1).argmax())
        notes = [*notes, f"The spread of {names[worst]!r} is {ratio[worst]:.2f} of the data's. Do not trust its tails."]
        converged &= not faithful
    distance, sizes = marginal_distances(old, new), (len(given), len(generated))
    return Report(converged, new.mean(0), ratio, distance, error, nearness, groups, names, tuple(notes), sizes)
