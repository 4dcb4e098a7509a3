"""One Newton step on the dual, log Z(λ) + ⟨λ, targets⟩, bounded so that the density stays proper.

The potential is linear in λ. So "it must still rise towards that far point" is a linear inequality, a cut, and the step
is a small quadratic programme. A step that meets the edge of the admissible set slides along it, instead of stopping.

References:
    Kelley (1960), "The cutting-plane method for solving convex programs".
    Beck and Teboulle (2009), "A fast iterative shrinkage-thresholding algorithm for linear inverse problems".
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
from jax import Array
from jaxtyping import Float

from jaxent._base.control import branch, iterate, select, until
from jaxent._base.host import xp
from jaxent._base.precision import matmul
from jaxent._base.types import Count, Flag, Scalar
from jaxent.maxent.constraints import Constraints
from jaxent.maxent.curvature import Dense, Factored, Inverse, Moments
from jaxent.maxent.shapes import Columns, FeatureMask, FeatureMatrix, PerFeature

CUTS = 32
_ROUNDS = 5
"""So many cuts are collected in each of at most so many rounds."""
_FARTHEST = 1e6
"""Residuals are scaled down to this many standard deviations, so that their squares stay finite."""
_FORESIGHT_ITERATIONS = 1500
_PROJECTION_ITERATIONS = 400
"""Of accelerated gradients on the two small quadratic programmes. Each costs one product with a small matrix."""
_FORESIGHT_RESTART = 500
_PROJECTION_RESTART = 100
"""Their momentum starts again at these intervals, which stops it from oscillating."""
_PROJECTION_RIDGE = 1e-4
"""It keeps the multipliers of contradictory cuts finite."""
_NEGLIGIBLE_LENGTH = 1e-6
"""In standard deviations of the potential. A cut that no step can move by more is ignored."""
_MARGIN = 2e-3
"""Of the step's length. A projection aims so far inside the cuts, since it is not solved exactly."""
_LONGEST_DETOUR = 1.5
"""The most by which a projection may lengthen a step."""
_LARGEST_SLACK = 0.02
"""In standard deviations. A round target such as 100 need not have been rounded at all."""


class Cuts(NamedTuple):
    """A change of the multipliers should keep `rowsᵀ change ≥ aim`, and must keep it above `least`."""

    rows: Float[Array, "features cuts"]
    aim: Float[Array, " cuts"]
    least: Float[Array, " cuts"]


class Step(NamedTuple):
    change: PerFeature
    length: Scalar
    """The standard deviation of the change of the potential."""
    slope: Scalar
    """How fast the dual falls along the step, at its start."""
    wanted: Scalar
    """The squared length of the step without any bound: the Newton decrement."""
    allowed: Scalar
    """Its squared length within the cuts."""
    residual: PerFeature
    """Mean less target, in standard deviations."""
    free: FeatureMask
    unseen: PerFeature
    """The part of the residual that no multiplier can change."""
    proper: Flag
    """The present multipliers are within the cuts."""
    excused: Scalar
    """The largest part of a residual that was put down to the rounding of the targets, and left out."""


_Vector: TypeAlias = Float[Array, " unknowns"]


def _accelerated(update: Callable[[_Vector], _Vector], start: _Vector, iterations: int, restart: int) -> _Vector:
    """Iterate a proximal gradient `update` with Nesterov's momentum."""

    def advance(index: Count, state: tuple[_Vector, _Vector]) -> tuple[_Vector, _Vector]:
        present, previous = state
        count = (index % restart).astype(start.dtype)
        return update(present + count / (count + 3) * (present - previous)), present

    return iterate(advance, (start, start), iterations)[0]


def _foreseen_sides(constraints: Constraints, moments: Moments, matrix: FeatureMatrix, now: PerFeature) -> PerFeature:
    """The signs of the multipliers at the minimum of the dual's quadratic model, by accelerated proximal gradients."""
    lower, upper = ((bound - moments.mean) / moments.unit for bound in (constraints.lower, constraints.upper))
    rate = 1 / xp.maximum(xp.abs(matrix).sum(1), 1)

    def update(ahead: PerFeature) -> PerFeature:
        moved = ahead - rate * matmul(matrix, ahead - now)
        moved = moved - xp.clip(moved, rate * lower, rate * upper)
        return xp.where(constraints.fixed, constraints.value * moments.unit, moved)

    return xp.sign(xp.nan_to_num(_accelerated(update, now, _FORESIGHT_ITERATIONS, _FORESIGHT_RESTART)))


def _unbounded(
    constraints: Constraints,
    moments: Moments,
    multipliers: PerFeature,
    residual: PerFeature,
    free: FeatureMask,
    inequalities: bool,
) -> tuple[PerFeature, FeatureMask, PerFeature]:
    """The Newton step in units; which multipliers it left free; and the side of zero that each must keep to."""
    equal = constraints.lower == constraints.upper
    side = xp.where(equal, 0, xp.sign(xp.where(multipliers == 0, residual, multipliers)))
    now = multipliers * moments.unit
    goal = constraints.value * moments.unit
    if inequalities and isinstance(moments.curvature, Dense | Factored):
        # A step that meets some bounds breaks others. Finding that out from the next sample would cost an iteration.
        foreseen = _foreseen_sides(constraints, moments, moments.curvature.matrix, now)
        loose = ~equal & ~constraints.fixed
        bound = xp.where(foreseen > 0, constraints.upper, constraints.lower)
        joins = loose & (foreseen != 0) & (foreseen != side)
        residual = xp.where(joins, (moments.mean - bound) / moments.unit, residual)
        side = xp.where(joins, foreseen, side)
        free = xp.where(loose, foreseen != 0, free)

    def solve(free: FeatureMask) -> PerFeature:
        pinned = xp.where(free, 0, goal - now)[:, None]
        change = pinned + moments.curvature.inverse(free).solve(residual[:, None] - moments.curvature.times(pinned))
        return change[:, 0]

    def crossing(state: tuple[PerFeature, FeatureMask]) -> FeatureMask:
        step, free = state
        return free & (side * (now + step) < 0)

    def pin(state: tuple[PerFeature, FeatureMask]) -> tuple[PerFeature, FeatureMask]:
        """An inequality that stops binding has no multiplier."""
        free = state[1] & ~crossing(state)
        return solve(free), free

    step = solve(free)
    if inequalities:
        step, free = until(lambda state: ~crossing(state).any(), pin, (step, free))
    return step, free, side


def _project(
    newton: PerFeature, inverse: Inverse, rows: Columns, aim: Float[Array, " columns"], margin: Scalar
) -> PerFeature:
    """The step nearest to `newton` that meets the cuts, by accelerated projected gradients on their multipliers."""
    pushes = inverse.solve(rows)
    norm = xp.sqrt(xp.sum(rows * pushes, axis=0))
    scale = xp.where(norm > _NEGLIGIBLE_LENGTH, 1 / norm, 0)
    gram = scale[:, None] * matmul(rows.T, pushes) * scale[None]
    shortfall = xp.where(scale > 0, scale * (aim - matmul(rows.T, newton)) + margin, 0)
    # Dividing by a row's sum of magnitudes bounds the curvature.
    rate = 1 / xp.maximum(xp.abs(gram).sum(1), 1)

    def update(ahead: _Vector) -> _Vector:
        return xp.maximum(ahead + rate * (shortfall - matmul(gram, ahead) - _PROJECTION_RIDGE * ahead), 0)

    force = _accelerated(update, xp.zeros_like(aim), _PROJECTION_ITERATIONS, _PROJECTION_RESTART)
    return newton + matmul(pushes, scale * force)


def newton_step(
    constraints: Constraints,
    moments: Moments,
    multipliers: PerFeature,
    radius: Scalar,
    worst_cuts: Callable[[PerFeature], Cuts] | None,
    inequalities: bool,
) -> Step:
    """`worst_cuts(change)` gives the `CUTS` cuts that a change breaks most. The step is no longer than `radius`."""
    unit = moments.unit
    curvature = moments.curvature
    target, binding = constraints.binding(multipliers, moments.mean)
    residual = (moments.mean - target + xp.where(binding, moments.remainder - constraints.remainder, 0)) / unit
    tamed = residual / xp.maximum(xp.abs(residual).max() / _FARTHEST, 1)
    newton, free, side = _unbounded(constraints, moments, multipliers, tamed, binding, inequalities)
    inverse = curvature.inverse(free)
    # Shares that sum to 0.999 cannot be met, but rounding explains that.
    unseen = inverse.unseen(residual[:, None])[:, 0]
    slack = xp.minimum(constraints.slack / unit, _LARGEST_SLACK)
    excused = xp.where(xp.sum(unseen**2) <= xp.sum(xp.abs(unseen) * slack), unseen, 0)
    excused = xp.where(moments.is_constant, 0, excused)

    def squared(step: PerFeature) -> Scalar:
        return xp.maximum(xp.sum(step * curvature.times(step[:, None])[:, 0]), 0)

    wanted = squared(newton)
    share = xp.minimum(radius / xp.sqrt(wanted), 1)
    step = share * newton
    proper = xp.ones((), bool)
    if worst_cuts is not None:
        shorter, cuts = _within_cuts(
            step, inverse, unit, share * xp.sqrt(wanted), worst_cuts, isinstance(curvature, Dense | Factored)
        )
        # If lowering the regulariser breaks a cut, making up for it can call for a far longer step. Take part of that.
        part = xp.minimum(_LONGEST_DETOUR * share * xp.sqrt(wanted / xp.maximum(squared(shorter), 1)), 1)
        part = xp.where(squared(shorter) > 1, part, 1)
        shorter = part * shorter
        fits, plain = (_share_within(cuts, candidate) for candidate in (shorter, step))
        # Or no step can make up for it. Then the plain step, as far as it may go, is the better one.
        step, share = select(plain > fits * part, (plain * step, plain * share), (fits * shorter, fits * part * share))
        proper = xp.all(cuts.least <= 0)
    after = multipliers + step / unit
    strayed = (side * after < 0) & (side * multipliers >= 0)
    after = xp.where(free, xp.where(strayed, 0, after), xp.where(share == 1, constraints.value, after))
    length = squared(step)
    return Step(
        change=after - multipliers,
        length=xp.sqrt(length),
        slope=xp.sum(step * residual),
        wanted=wanted,
        allowed=xp.where(wanted > radius**2, wanted, length),
        residual=residual - excused,
        free=binding,
        unseen=xp.where(moments.is_constant, residual, unseen - excused),
        proper=proper,
        excused=xp.abs(excused).max(),
    )


def _share_within(cuts: Cuts, step: PerFeature) -> Scalar:
    """The share of the step that can be taken before a cut is broken."""
    reach = matmul(cuts.rows.T, step)
    return xp.min(xp.where((cuts.least < 0) & (reach < cuts.least), cuts.least / reach, 1))


def _within_cuts(
    newton: PerFeature,
    inverse: Inverse,
    unit: PerFeature,
    length: Scalar,
    worst_cuts: Callable[[PerFeature], Cuts],
    slides: bool,
) -> tuple[PerFeature, Cuts]:
    """Collect the cuts that the step breaks and project it onto them, in turns. The last step has been checked."""
    rounds = _ROUNDS if slides else 1

    def turn(state: tuple[Count, PerFeature, Cuts, Flag]) -> tuple[Count, PerFeature, Cuts, Flag]:
        index, step, cuts, _ = state
        new = worst_cuts(step / unit)
        rows = new.rows / unit[:, None]
        size = xp.maximum(xp.abs(rows).max(0), 1)
        usable = xp.isfinite(size) & xp.isfinite(new.aim)
        new = Cuts(
            xp.where(usable[None], rows / size[None], 0),
            *(xp.where(usable, bound / size, -1) for bound in (new.aim, new.least)),
        )
        cuts = jax.tree.map(lambda part, old: xp.concatenate([part, old[..., :-CUTS]], axis=-1), new, cuts)
        again = xp.any(matmul(new.rows.T, step) < new.aim) & (index + 1 < rounds)
        if slides:
            margin = _MARGIN * length + _NEGLIGIBLE_LENGTH
            step = branch(again, lambda: _project(newton, inverse, cuts.rows, cuts.aim, margin), lambda: step)
        return index + 1, step, cuts, again

    slack = xp.full(rounds * CUTS, -1, unit.dtype)
    start = xp.int32(0), newton, Cuts(xp.zeros((len(unit), len(slack)), unit.dtype), slack, slack), xp.ones((), bool)
    return until(lambda state: ~state[3], turn, start)[1:3]
