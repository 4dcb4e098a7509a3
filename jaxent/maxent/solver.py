"""The one multiplier solver: damped Newton steps on a sample that grows as the residual falls.

References:
    Soize (2008), eq. 10: the equation for the multipliers.
    Boyd and Vandenberghe (2004), "Convex optimization", section 9.5: Newton's method and its decrement.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxent._base.compiling import rule, to_host
from jaxent._base.control import Status, branch, drive, not_started, select
from jaxent._base.gradients import derivative_only
from jaxent._base.host import xp
from jaxent._base.types import Count, Flag, Scalar
from jaxent.maxent.constraints import Constraints
from jaxent.maxent.curvature import Moments
from jaxent.maxent.newton import Cuts, Step, newton_step
from jaxent.maxent.shapes import FeatureMask, PerFeature

MOST_ITERATIONS = 80
"""A fit that can be met takes about ten, and one near the edge of what can be met takes several dozen."""
_FALSE_ALARM = 0.02
"""The chance that noise alone takes some residual beyond the tolerance, and so costs another sample."""
_NOISE_LEVELS = (3.0, 8.0, 51)
"""The first, the last and the number of the multiples of the largest error among which that size is sought."""
_NEGLIGIBLE = 1e-3
"""Of the tolerance. Exact moments count as having this error."""
_NOTEWORTHY = 3e-5
"""In standard deviations. Targets that disagree by less do so through the floating-point type."""
_NOISE_MULTIPLE = 4
"""A figure is taken for more than noise when it is so many times what noise alone would give."""
_HARMLESS_RISE = 0.05
"""Of the dual, in nats. So small a rise is no reason to take a step back."""
_RADIUS_FACTORS = (0.3, 3)
"""The trust region shrinks by the first after a step that failed, and grows by the second after one that it cut."""
_SMALLEST_RADIUS = 1e-3
"""Of the tolerance. A trust region that has shrunk to this allows no more progress."""
_IMPLAUSIBLE_GAP = (20, 5)
"""Nats, and nats for each coordinate. Beyond this ⟨multipliers, residuals⟩, a proof of infeasibility is sought."""
_BLOCKED_STEP = 0.02
_BLOCKED_SHARE = 3
_BLOCKED_NOISE = 30
"""A fit is at the edge if the cuts allow a squared step below the first figure, while Newton's own exceeds
that by the second as a factor, and by the third in variances of the noise."""
_REPEATS = 3
PATIENCE = 7
"""Iterations in a row in which a symptom must show. Chains that do not settle get twice the time at each."""
_EARLY = 3
"""Iterations. Features that look dependent only later do so because the law has collapsed."""
_VANISHED = 1e-12
"""The regulariser's multiplier has fallen this low without reaching zero only if the law needs it to be proper."""
_SIGNAL_TO_NOISE = 12
"""The squared residual that a step will leave, over the variance at which the next sample aims."""
_LAST_SAMPLE = (5, 0.8)
"""If that variance is within the first multiple of the one that ends the fit, aim at the second multiple at once."""
_FASTEST_GROWTH = 64
"""Of the sample from one iteration to the next."""
_BAR_DECAY = 0.8
"""The number of iterations is not known, so each fills a fifth of what is left of the progress bar."""


class Verdict(enum.IntEnum):
    """Why the solver stopped. `maxent.report` has the advice for each. The numbers are part of the file format."""

    RUNNING = 0
    CONVERGED = 1
    START = 2
    DEPENDENT = 3
    INFEASIBLE = 4
    EDGE = 5
    SPREADING = 6
    MIXING = 7
    PRECISION = 8
    BUDGET = 9
    STALLED = 10
    ROUNDED = 11
    """Converged, to targets that disagree by their rounding."""
    UNREACHED = 12


class Source(Protocol):
    """A family of laws ∝ exp(−⟨multipliers, features⟩), at one of its members."""

    @property
    def multipliers(self) -> PerFeature: ...

    @property
    def size(self) -> int:
        """The number of coordinates that vary."""

    @property
    def settled(self) -> Flag:
        """Whether its moments can be trusted."""

    @property
    def worst_cuts(self) -> Callable[[PerFeature], Cuts] | None:
        """None if every member is proper."""

    def lowest(
        self, directions: Float[Array, "directions features"], origin: PerFeature
    ) -> Float[Array, " directions"]:
        """For each direction, the least known ⟨direction, features − origin⟩, over near and far points."""

    def measure(self, multipliers: PerFeature, effort: Scalar) -> tuple[Self, Moments]:
        """Move to another member. The variance of its moments falls as 1 / `effort`."""


class Settings(NamedTuple):
    tolerance: float | Scalar
    """For each residual, in standard deviations of its feature."""
    effort: float | Scalar
    most_effort: float | Scalar
    patience: int | Count = PATIENCE
    """Iterations in a row in which the source may fail to settle."""
    reach: float | Scalar = math.inf
    """The largest residual at the start that is worth pursuing."""


class Solution(NamedTuple):
    source: Source
    moments: Moments
    step: Step
    """The one that would come next."""
    verdict: Count
    status: Status
    iterations: Count
    radius: Scalar
    """Of the trust region, in standard deviations of the change of the potential."""
    effort: Scalar
    next_effort: Scalar
    streaks: Int[Array, " symptoms"]
    """For how many iterations in a row each slow failure has shown."""
    trace: Float[Array, " iterations"]
    """The paper's convALG: the squared norm of the residuals at each iteration."""

    @property
    def is_met(self) -> Flag:
        return (self.verdict == Verdict.CONVERGED) | (self.verdict == Verdict.ROUNDED)


def _largest_noise(errors: PerFeature) -> Scalar:
    """The size that the largest residual seldom exceeds, if each carries the noise of two samples with these errors."""
    levels = errors.max() * np.linspace(*_NOISE_LEVELS, dtype=errors.dtype)
    x = levels[:, None] / (2 * errors[None])
    exceeding = xp.sum(2 / math.sqrt(math.pi) * xp.exp(-x * x) / (x + xp.sqrt(x * x + 2)), axis=1)  # erfc, to 2%.
    return xp.where(exceeding > _FALSE_ALARM, levels[-1], levels).min()


@rule(accelerator=0)
def _open(source: Source, moments: Moments, settings: Settings) -> Solution:
    zero = xp.zeros((), moments.mean.dtype)
    zeros = xp.zeros_like(moments.mean)
    yes = xp.ones((), bool)
    step = Step(zeros, zero, zero, zero, zero, zeros, zeros > 0, zeros, yes, zero)
    effort = xp.asarray(settings.effort, xp.float32)
    trace = xp.full(MOST_ITERATIONS + 1, xp.nan, zero.dtype)
    radius = zero + 1 + math.sqrt(source.size)
    streaks = xp.zeros(4, xp.int32)
    return Solution(
        source, moments, step, xp.int32(0), not_started(), xp.int32(-1), radius, effort, effort, streaks, trace
    )


def _is_improvement(old: Solution, seen: Moments) -> Flag:
    """Whether the dual fell along the last step, after which these moments were seen."""
    last = old.step
    change = xp.where(last.free, last.change, 0)
    moved = (seen.mean - old.moments.mean) + (seen.remainder - old.moments.remainder)
    missed = moved + last.residual * old.moments.unit
    end_slope = -xp.sum(change * missed)
    noise = xp.linalg.norm(xp.sum((change * seen.unit)[:, None] * seen.scatter, axis=0))
    # The dual is convex, so it fell if its slope at the end of the step is no steeper than at the start.
    fell = end_slope <= xp.maximum(last.slope, last.length**2) + _NOISE_MULTIPLE * noise + _HARMLESS_RISE
    # Among many coordinates, the gains of most can hide that a few have dropped into a far well.
    farthest = xp.abs(xp.where(last.free, missed, 0) / old.moments.unit).max()
    return fell & (farthest <= 2 * xp.abs(last.residual).max() + 1)


def _impossible(source: Source, moments: Moments, step: Step, tolerance: Scalar) -> tuple[Flag, Flag]:
    """Whether no law can meet the targets, and whether the targets of dependent features disagree.

    Either is proved by a direction whose product with (features − targets) is positive at every point.
    """
    target = moments.mean - step.residual * moments.unit
    direction = xp.where(step.free, source.multipliers, 0)
    gap = xp.sum(direction * (moments.mean - target))
    is_far = gap > _IMPLAUSIBLE_GAP[0] + _IMPLAUSIBLE_GAP[1] * source.size
    suspected = xp.stack([is_far, xp.abs(step.unseen * moments.strictness).max() > tolerance])

    def is_positive() -> Bool[Array, " 2"]:
        return source.lowest(xp.stack([direction, step.unseen / moments.unit]), target) > 0

    infeasible, contradictory = suspected & branch(suspected.any(), is_positive, lambda: suspected)
    return infeasible, contradictory


def _growth(step: Step, count: Scalar, variance: Scalar, enough: Scalar, surplus: Scalar | None) -> Scalar:
    """Of the sample, so that its noise is well below the residual that this step will leave."""
    # Newton's method squares a small residual, and at least halves a large one.
    left = step.allowed * xp.minimum(step.allowed, 0.25) / count + variance
    aim = left / _SIGNAL_TO_NOISE
    aim = xp.where(aim < _LAST_SAMPLE[0] * enough, _LAST_SAMPLE[1] * enough, aim)
    return xp.clip(variance / aim * (1 if surplus is None else surplus.astype(aim.dtype)), 1, _FASTEST_GROWTH)


@rule("inequalities", accelerator=0)
def _decide(
    constraints: Constraints, settings: Settings, old: Solution, trial: tuple[Source, Moments], *, inequalities: bool
) -> Solution:
    """Keep the trial if the dual fell, judge the point that results, and propose the next step."""
    last = old.step
    seen = trial[1]
    first = old.iterations < 0
    finite = xp.all(xp.isfinite(seen.mean + seen.stderr + seen.unit))
    kept = first | (finite & _is_improvement(old, seen))
    source, moments, effort = select(kept, (*trial, old.next_effort), (old.source, old.moments, old.effort))
    wider = xp.where(last.wanted > old.radius**2, _RADIUS_FACTORS[1] * old.radius, old.radius)
    radius = xp.where(kept, wider, _RADIUS_FACTORS[0] * last.length)
    multipliers = source.multipliers
    step = newton_step(constraints, moments, multipliers, radius, source.worst_cuts, inequalities)

    tolerance = xp.asarray(settings.tolerance, radius.dtype)
    count = xp.maximum(step.free.sum(), 1).astype(radius.dtype)
    worst = xp.abs(step.residual * moments.strictness).max()
    errors = xp.where(constraints.fixed | moments.is_constant, 0, moments.strictness * moments.stderr / moments.unit)
    errors = xp.maximum(errors, _NEGLIGIBLE * tolerance)
    variance = errors.max() ** 2
    enough = variance * (tolerance / _largest_noise(errors)) ** 2
    unpinned = constraints.fixed & (multipliers != constraints.value)
    # Nearly dependent features can each be close while the law is far off. The decrement sees that.
    small = (count + 4) * tolerance**2 / 2
    is_close = (worst <= tolerance) & (step.wanted <= small) & (variance <= enough)
    met = is_close & ~unpinned.any() & step.proper & source.settled

    # Among many features, that bound leaves room for a large error along one direction. So go on while the decrement
    # is well above what the noise of two samples explains, and still falls.
    is_above_noise = step.wanted > 2 * tolerance**2 + _NOISE_MULTIPLE * count * variance
    gaining = is_above_noise & (first | (2 * step.wanted < last.wanted))
    # An earlier fit's multipliers may pass as they are. In a loop they would then lag by the whole tolerance.
    gaining |= first & (moments.surplus is not None)

    infeasible, contradictory = _impossible(source, moments, step, tolerance)
    is_blocked = step.allowed < _BLOCKED_STEP + _BLOCKED_SHARE * count * variance
    wants_more = step.wanted - _BLOCKED_SHARE * step.allowed > small + _BLOCKED_NOISE * count * variance
    symptoms = {
        Verdict.INFEASIBLE: (infeasible, _REPEATS),
        Verdict.EDGE: (is_blocked & wants_more, _REPEATS),
        Verdict.MIXING: (~source.settled, settings.patience),
        Verdict.BUDGET: ((effort >= settings.most_effort) & ~met, _REPEATS),
    }
    streaks = xp.where(xp.stack([shows for shows, _ in symptoms.values()]), old.streaks + 1, 0)
    iterations = old.iterations + 1
    is_late = iterations >= MOST_ITERATIONS
    done = met & (~gaining | is_late)
    verdicts = {
        Verdict.START: first & ~finite,
        Verdict.ROUNDED: done & (step.excused > _NOTEWORTHY),
        Verdict.CONVERGED: done,
        Verdict.DEPENDENT: contradictory & (iterations < _EARLY),
        **{verdict: streak >= limit for (verdict, (_, limit)), streak in zip(symptoms.items(), streaks, strict=True)},
        Verdict.SPREADING: xp.any(unpinned & (xp.abs(multipliers) < _VANISHED)),
        Verdict.STALLED: is_late | ~xp.isfinite(step.length) | (radius < _SMALLEST_RADIUS * tolerance),
    }
    verdicts[Verdict.INFEASIBLE] |= contradictory
    verdicts[Verdict.STALLED] |= first & (worst > xp.asarray(settings.reach, radius.dtype))
    verdict = xp.select(list(verdicts.values()), [xp.int32(code) for code in verdicts], xp.int32(0))

    growth = _growth(step, count, variance, enough, moments.surplus)
    growth = xp.where(source.settled & kept, growth, 1).astype(xp.float32)
    next_effort = xp.minimum(xp.nan_to_num(growth, nan=1) * effort, settings.most_effort)
    now = xp.arange(len(old.trace), dtype=jnp.int32) == iterations
    trace = xp.where(now, xp.sum((step.residual * moments.unit) ** 2), old.trace)
    status = Status(verdict != 0, 1 - _BAR_DECAY ** iterations.astype(jnp.float32))
    return Solution(source, moments, step, verdict, status, iterations, radius, effort, next_effort, streaks, trace)


def solve(
    constraints: Constraints,
    start: tuple[Source, Moments],
    settings: Settings,
    *,
    inequalities: bool,
    progress: bool | None = False,
) -> Solution:
    """Iterate from a source that has been measured at `settings.effort`."""
    decide = functools.partial(_decide, constraints, settings, inequalities=inequalities)

    def iterate(state: Solution) -> Solution:
        return decide(state, state.source.measure(_sum(state.source.multipliers, state.step.change), state.next_effort))

    return drive(iterate, decide(_open(*start, settings), start), "fitting", progress, _detail)


def _detail(state: Solution) -> str:
    iterations, residual = to_host((state.iterations, state.step.residual))
    return f"Newton step {iterations + 1}, largest residual {np.abs(residual).max():.2g}"


@rule()
def _sum(multipliers: PerFeature, change: PerFeature) -> PerFeature:
    return (multipliers + change).astype(multipliers.dtype)


def multiplier_errors(solution: Solution) -> PerFeature:
    """The standard errors of the multipliers: the sample's noise, carried through the inverse Hessian.

    The multipliers came from the sample before, whose error shows as the step that this one still proposes.
    """
    moments = solution.moments
    step = solution.step
    noise = xp.linalg.norm(moments.curvature.inverse(step.free).solve(moments.scatter), axis=1) / moments.unit
    return xp.hypot(noise, step.change)


def follow_targets(solution: Solution, constraints: Constraints, mean: PerFeature) -> PerFeature:
    """The multipliers, with their derivative dλ = Cov⁻¹ (d`mean` − d targets).

    `mean` is that of the features, and carries its derivative at fixed multipliers.
    """
    moments = solution.moments
    free = solution.step.free
    multipliers = solution.source.multipliers

    def tangent(value: PerFeature, where: FeatureMask) -> PerFeature:
        return derivative_only(jnp.where(where, value, 0))

    pinned = tangent(constraints.value, constraints.fixed)
    moved = tangent(constraints.binding(multipliers, moments.mean)[0] - mean, free) / moments.unit
    load = moved[:, None] + moments.curvature.times((pinned * moments.unit)[:, None])
    return multipliers + pinned - moments.curvature.inverse(free).solve(load)[:, 0] / moments.unit
