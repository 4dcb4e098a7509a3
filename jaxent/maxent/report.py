"""What a fit says about each constraint, and why one failed."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.host import xp
from jaxent._base.reports import BaseReport
from jaxent._base.trees import entry_names, host_vector, unflatten
from jaxent._base.types import Count, Flag
from jaxent.maxent.constraints import Constraints
from jaxent.maxent.shapes import PerFeature
from jaxent.maxent.solver import Solution, Verdict

_ROWS = 12
"""Of the printed table. The constraints that are farthest from their targets get them."""
_MOST_NAMED = 8
"""Constraints in one sentence of advice."""
_LEAST_BLAME = 0.1
"""A constraint is named if it has this share of the blame of the worst."""
_UNSTABLE = (
    "If the fit works without `method`, this scheme's step is too long for the law. Shorten it, or leave it out to "
    "have one chosen."
)
_BIASED = (
    "The scheme is biased by its step, and the multipliers make up for that. So `sample` and `expect` meet the "
    "targets, but `potential`, `log_prob` and `entropy` describe a law that misses them by that bias."
)
_ROUNDED = "Some targets disagree by their rounding, as shares that sum to 0.999 do, and were moved."
_ADVICE = {
    Verdict.START: "The features are NaN or overflow near `init`: {}. Declare where they are defined with `support=`, "
    "or use a larger unit.",
    Verdict.DEPENDENT: "These features are constant or depend on each other, and their targets disagree: {}. Correct "
    "the targets, or drop a feature.",
    Verdict.INFEASIBLE: "No law on this support meets these targets together: {}. Look for a negative variance, a mean "
    "outside the support, or a kurtosis below skewness² + 1.",
    Verdict.EDGE: "No law has the largest entropy, because meeting these would make the density improper: {}. Move "
    "them towards the values achieved, bound the support, or add a feature that grows faster.",
    Verdict.SPREADING: "No law has the largest entropy, because it can spread without end under {}. Add a feature that "
    "grows in every direction, such as a second moment, or give a `base` or a bounded `support`.",
    Verdict.MIXING: "The chains could not settle while the fit pursued {}. The targets may be out of reach or nearly "
    "so, which splits the law into separate spikes; or the density is improper.",
    Verdict.PRECISION: "Some of {} are too nearly dependent for this floating-point type, whose rounding hides what "
    "tells them apart. Centre the features, as in (x − mean)ⁿ, or use float64. For the raw moments of one number, "
    "`marginals.from_moments` does that for you.",
    Verdict.UNREACHED: "The chains never came to where these change: {}. For so rare an event, draw from a law that "
    "reaches it, and pass the draws with their importance weights to `maxent.reweight`.",
    Verdict.BUDGET: "The errors of {} stayed above the tolerance within `max_steps`. Raise either. A feature with an "
    "infinite variance never meets it.",
    Verdict.STALLED: "The iteration stalled with {} unmet. The targets may be out of reach, or nearly so.",
}


class Report(BaseReport):
    """The outcome of a fit. Print it.

    Attributes:
        converged: whether every residual and its error are within the tolerance.
        target: what each mean had to be: for an inequality, the bound that binds, or else the mean itself.
        achieved: the means under the returned multipliers, from a sample that did not choose those. A fit from an
            earlier model also uses that one's means.
        stderr: the standard errors of `achieved`.
        iterations: Newton steps.
        trace: the paper's convALG, ‖achieved − target‖² at each iteration; NaN beyond the last.
    """

    converged: Flag
    target: PyTree[Array]
    achieved: PyTree[Array]
    stderr: PyTree[Array]
    iterations: Count
    trace: Float[Array, " iterations"]
    _verdict: Count
    _blame: PerFeature
    _misfit: PerFeature
    _is_exact: bool = eqx.field(static=True, default=True)

    @property
    def at_fault(self) -> list[str]:
        """The constraints that a failure rests on, worst first."""
        if self.converged:
            return []
        blame = np.nan_to_num(np.asarray(self._blame, float), nan=np.finfo(float).max)
        names = entry_names(self.target, "feature")
        return [names[i] for i in np.argsort(-blame, kind="stable") if blame[i] >= _LEAST_BLAME * blame.max()]

    def _headline(self) -> str:
        return f"{int(self.iterations)} Newton steps on {self._misfit.size:,} constraints"

    def _figures(self) -> list[str]:
        names = entry_names(self.target, "feature")
        shown = np.sort(np.argsort(-np.nan_to_num(self._misfit, nan=np.inf))[:_ROWS])
        width = max(len("constraint"), *(len(names[i]) for i in shown))
        target, achieved, stderr = (host_vector(tree) for tree in (self.target, self.achieved, self.stderr))
        lines = [f"{'constraint':{width}}{'target':>14}{'achieved':>14}{'± error':>10}"]
        lines += [f"{names[i]:{width}}{target[i]:14.6g}{achieved[i]:14.6g}{stderr[i]:10.2g}" for i in shown]
        if len(names) > _ROWS:
            lines.append(f"... and {len(names) - _ROWS:,} that are nearer their targets")
        return lines

    def _advice(self) -> list[str]:
        if self.converged:
            return []
        faulty = self.at_fault
        listed = ", ".join(faulty[:_MOST_NAMED])
        if len(faulty) > _MOST_NAMED:
            listed += f" and {len(faulty) - _MOST_NAMED:,} more"
        advice = _ADVICE[Verdict(int(self._verdict))].format(listed)
        return [advice] if self._is_exact else [_UNSTABLE, advice]

    def _remarks(self) -> list[str]:
        remarks = {_ROUNDED: self._verdict == Verdict.ROUNDED, _BIASED: self.converged and not self._is_exact}
        return [remark for remark, applies in remarks.items() if applies]


def make_report(
    solution: Solution, constraints: Constraints, like: PyTree[jax.ShapeDtypeStruct], *, is_exact: bool = True
) -> Report:
    """`like` has the shapes of the features. A multiplier beyond those is the regulariser's, and is left out."""
    moments = solution.moments
    step = solution.step
    verdict = solution.verdict
    count = sum(leaf.size for leaf in jax.tree.leaves(like))
    multipliers = solution.source.multipliers
    misfit = xp.abs(step.residual)
    blames = {
        Verdict.START: 1 + 0 * (moments.mean + moments.unit),
        Verdict.DEPENDENT: xp.abs(step.unseen),
        Verdict.INFEASIBLE: xp.abs(multipliers) * moments.unit * (1 + misfit),
        Verdict.SPREADING: (moments.stderr > 0).astype(misfit.dtype),
        Verdict.PRECISION: step.free.astype(misfit.dtype),
        Verdict.UNREACHED: xp.where(moments.is_constant, xp.sign(misfit), 0),
        Verdict.BUDGET: (moments.strictness * moments.stderr / moments.unit) ** 4,
    }
    blame = xp.select([verdict == code for code in blames], list(blames.values()), misfit**2)
    target = constraints.binding(multipliers, moments.mean)[0]
    return Report(
        converged=solution.is_met,
        target=unflatten(target[:count], like),
        achieved=unflatten(moments.mean[:count], like),
        stderr=unflatten(moments.stderr[:count], like),
        iterations=solution.iterations,
        trace=solution.trace,
        _verdict=verdict,
        _blame=blame[:count],
        _misfit=misfit[:count],
        _is_exact=is_exact,
    )
