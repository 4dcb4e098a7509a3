"""A probability, and what stands behind it."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxent._base.arrays import to_device
from jaxent._base.checks import is_traced
from jaxent._base.costly import Study

_ADVICE = {
    "undefined": "The limit state returned NaN.",
    "law": "The chains did not settle under the potential, or its normaliser was not found. `jaxent.sample` says why.",
    "unseen": "No failure was seen, so the value is an upper bound. Check the sign of the limit state; to look "
    "further, raise `max_evaluations`{other}.",
    "uneven": "A few samples carry most of the estimate. Raise `max_evaluations`{other}.",
    "tolerance": "`rtol` was not met within `max_evaluations`. Raise either.",
    "tails": "A tabulated law, such as SciPy's, ends where 6e-16 is left on each side, and that matters here. "
    "`marginals.normal`, `lognormal`, `gumbel` and `weibull` go further.",
    "inputs": "There are too many random inputs for a surrogate, so nothing was run. Make the unimportant ones "
    'constants (`rare.design_point` ranks them), or use method="importance".',
    "jump": "The margin seems to jump where it changes sign, and a surrogate cannot follow that. Return a continuous "
    'margin, or use method="monte-carlo".',
    "doubt": "The surrogate is still in doubt. Raise `max_evaluations`; with a log, no run is repeated. If the doubt "
    "does not fall, a surrogate cannot serve: the margin has a jump or noise, or too many inputs.",
    "assumed": "Much of the value rests on failed runs, which count as failures, so it may be too high. Mend the "
    "solver, or return a negative margin where it does mean failure.",
}


class Report(eqx.Module):
    """The diagnostics of a probability. Print it.

    Attributes:
        is_bound: no failure was seen. The value is then an upper bound at 95% confidence, and has no error.
        replicates: the independent estimates, whose spread gives the error.
        evaluations: of the limit state. For a costly model they include the runs that came from its log.
        levels: the thresholds of subset simulation, falling; NaN beyond the last.
        design_points: for importance sampling, likeliest first; NaN beyond the last. Otherwise None.
        failed_runs: those of a costly model that raised or gave NaN. None for a JAX function.
        doubt: the part of the standard error that comes from a surrogate. Otherwise None.
    """

    converged: Array
    is_bound: Array
    replicates: Array
    evaluations: Array
    levels: Array | None
    design_points: Any
    _faults: dict[str, Array]
    method: str = eqx.field(static=True)
    failed_runs: Array | None = None
    doubt: Array | None = None
    _history: Array | None = None
    """A row for each round of learning, among rows of NaN: the runs, a rough value, and its relative doubt."""

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        other = "" if self.method == "subset" or self.failed_runs is not None else ' or use method="subset"'
        notes = [
            f"  - {text.format(other=other)}" for name, text in _ADVICE.items() if np.any(self._faults.get(name, 0))
        ]
        if self.converged.ndim:
            return "\n".join([f"{int(self.converged.sum())} of {self.converged.size} estimates converged", *notes])
        verdict = "Converged" if self.converged else "NOT converged"
        how = "plain Monte Carlo"
        if self.failed_runs is not None:
            how = {"surrogate": "active learning", "importance": "importance sampling"}.get(self.method, how)
            head = f"{verdict}: {how}; {int(self.evaluations):,} runs"
            if self.failed_runs:
                head += f", of which {int(self.failed_runs):,} failed and were not counted as safe"
            if self.doubt is not None and np.isfinite(self.doubt):
                head += f"; the surrogate's doubt is ± {self.doubt:.2g}"
            return "\n".join([head, *notes])
        if self.design_points is not None:
            first = np.asarray(jax.tree.leaves(self.design_points)[0])
            how = f"importance sampling about {np.isfinite(first.reshape(len(first), -1)[:, 0]).sum()} design points"
        elif self.method == "subset":
            how = f"subset simulation in {np.isfinite(np.asarray(self.levels)).sum() + 1} levels"
        head = f"{verdict}: {how}; {int(self.replicates):,} replicates"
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
        if np.isnan(self.value):
            return f"P is not known\n{self.report}"
        details = f"{self.variation:.1%}; reliability index {self.reliability_index:.3f}"
        return f"P = {self.value:.4g} ± {self.stderr:.2g} ({details})\n{self.report}"


def from_runs(
    value: float,
    stderr: float,
    method: str,
    study: Study,
    faults: dict[str, bool],
    *,
    doubt: float | None = None,
    history: np.ndarray | None = None,
) -> Probability:
    """The result for a costly model."""
    flags = {name: jax.device_put(np.bool_(faults.get(name, False))) for name in _ADVICE}
    report = Report(
        converged=jax.device_put(np.bool_(not any(faults.values()))),
        is_bound=flags["unseen"],
        replicates=jax.device_put(np.int32(1)),
        evaluations=jax.device_put(np.int32(study.evaluations)),
        levels=None,
        design_points=None,
        _faults=flags,
        method=method,
        failed_runs=jax.device_put(np.int32(len(study.failures))),
        doubt=None if doubt is None else to_device(doubt),
        _history=None if history is None else to_device(history),
    )
    return Probability(to_device(value), to_device(stderr), report)
