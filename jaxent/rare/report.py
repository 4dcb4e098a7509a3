"""A probability, and what stands behind it."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxent._base.checks import is_traced

_ADVICE = {
    "undefined": "The limit state returned NaN.",
    "law": "The chains did not settle under the potential, or its normaliser was not found. `jaxent.sample` says why.",
    "unseen": "No failure was seen, so the value is an upper bound. Check the sign of the limit state; to look "
    'further, raise `max_evaluations` or use method="subset".',
    "uneven": 'A few samples carry most of the estimate. Use method="subset", or raise `max_evaluations`.',
    "tolerance": "`rtol` was not met within `max_evaluations`. Raise either.",
}


class Report(eqx.Module):
    """The diagnostics of a probability. Print it.

    Attributes:
        is_bound: no failure was seen. The value is then an upper bound at 95% confidence, and has no error.
        replicates: the independent estimates, whose spread gives the error.
        evaluations: of the limit state.
        levels: the thresholds of subset simulation, falling; NaN beyond the last.
        design_points: for importance sampling, likeliest first; NaN beyond the last. Otherwise None.
    """

    converged: Array
    is_bound: Array
    replicates: Array
    evaluations: Array
    levels: Array | None
    design_points: Any
    _faults: dict[str, Array]
    method: str = eqx.field(static=True)

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        notes = [f"  - {text}" for name, text in _ADVICE.items() if np.any(self._faults[name])]
        if self.converged.ndim:
            return "\n".join([f"{int(self.converged.sum())} of {self.converged.size} estimates converged", *notes])
        how = "plain Monte Carlo"
        if self.design_points is not None:
            first = np.asarray(jax.tree.leaves(self.design_points)[0])
            how = f"importance sampling about {np.isfinite(first.reshape(len(first), -1)[:, 0]).sum()} design points"
        elif self.method == "subset":
            how = f"subset simulation in {np.isfinite(np.asarray(self.levels)).sum() + 1} levels"
        head = f"{'Converged' if self.converged else 'NOT converged'}: {how}; {int(self.replicates):,} replicates"
        return "\n".join([f"{head}, {float(self.evaluations):,.0f} evaluations", *notes])

    __repr__ = __str__


class Probability(eqx.Module):
    """P(limit state ≤ 0), with its standard error."""

    value: Array
    stderr: Array
    report: Report

    @property
    def variation(self) -> Array:
        """The coefficient of variation of the estimate."""
        return self.stderr / self.value

    @property
    def reliability_index(self) -> Array:
        """β, with Φ(−β) = `value`."""
        return -jax.scipy.special.ndtri(self.value)

    def __repr__(self) -> str:
        if is_traced(self) or self.value.ndim:
            return f"Probabilities\n{self.report}"
        if self.report.is_bound:
            return f"P < {self.value:.2g}\n{self.report}"
        details = f"{self.variation:.1%}; reliability index {self.reliability_index:.3f}"
        return f"P = {self.value:.4g} ± {self.stderr:.2g} ({details})\n{self.report}"
