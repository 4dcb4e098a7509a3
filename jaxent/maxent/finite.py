"""The solver's source for a law on finitely many points, whose moments are exact."""

import dataclasses

import equinox as eqx
from jax import Array
from jaxtyping import Float

from jaxent._base.compiling import reduction
from jaxent._base.gradients import constant
from jaxent._base.host import as_rounded, xp
from jaxent._base.precision import matmul, root_mean_square
from jaxent._base.types import Flag, Scalar
from jaxent.maxent.constraints import Constraints
from jaxent.maxent.curvature import (
    LARGEST_DENSE,
    LARGEST_FACTORED,
    Curvature,
    Dense,
    Factored,
    Moments,
    Stored,
    is_constant,
    principal_axes,
    unit_of,
)
from jaxent.maxent.shapes import PerFeature

_LARGEST_LEAP = 3.0
"""In nats: the most that one Newton step should change the odds of an event."""


class Finite(eqx.Module):
    """Points with prior weights, tilted by the multipliers."""

    values: Float[Array, "features points"]
    """Less `centre`."""
    centre: PerFeature
    log_prior: Float[Array, " points"]
    multipliers: PerFeature
    constraints: Constraints
    leaps: PerFeature
    """Between the two values of a feature that has just two, as an indicator does. It is zero for the others."""
    size = 1
    worst_cuts = None

    @classmethod
    def of(
        cls,
        values: Float[Array, "features points"],
        centre: PerFeature,
        log_prior: Float[Array, " points"],
        constraints: Constraints,
    ) -> "Finite":
        """At the multipliers that are fixed, and zero for the others."""
        counts = log_prior[None] > -xp.inf
        values = xp.where(counts, values - centre[:, None], 0)
        low = values.min(1, where=counts, initial=xp.inf, keepdims=True)
        high = values.max(1, where=counts, initial=-xp.inf, keepdims=True)
        has_two = xp.all((values == low) | (values == high) | ~counts, axis=1)
        return cls(values, centre, log_prior, constraints.value, constraints, xp.where(has_two, (high - low)[:, 0], 0))

    @property
    def settled(self) -> Flag:
        return xp.ones((), bool)

    def log_weights(self, multipliers: PerFeature) -> Float[Array, " points"]:
        """Not normalised."""
        return self.log_prior - matmul(multipliers, self.values)

    def weights(self, multipliers: PerFeature) -> Float[Array, " points"]:
        logs = self.log_weights(multipliers)
        weights = xp.exp(logs - constant(logs.max()))
        return weights / weights.sum()

    def lowest(
        self, directions: Float[Array, "directions features"], origin: PerFeature
    ) -> Float[Array, " directions"]:
        heights = matmul(directions, self.values + (self.centre - origin)[:, None])
        return heights.min(1, where=self.log_prior[None] > -xp.inf, initial=xp.inf)

    def measure(self, multipliers: PerFeature, effort: Scalar | None = None) -> tuple["Finite", Moments]:
        return _measure(self, multipliers)


@reduction()
def _measure(source: Finite, multipliers: PerFeature) -> tuple[Finite, Moments]:
    weights = source.weights(multipliers)[None]
    mean = as_rounded(source.centre + xp.sum(weights * source.values, axis=1))
    deviations = source.values - (mean - source.centre)[:, None]
    remainder = xp.sum(weights * deviations, axis=1)
    rows = xp.sqrt(weights) * (deviations - remainder[:, None])
    # The variance of a rare event grows with its probability, so a plain Newton step would overshoot by far.
    missing = xp.where(source.constraints.fixed, 0, xp.abs(mean - source.constraints.nearest(mean)))
    spread = root_mean_square(rows, axis=1) * rows.shape[1] ** 0.5
    least = xp.sqrt(missing) * xp.sqrt(source.leaps / _LARGEST_LEAP)
    unit = unit_of(mean, xp.maximum(spread, least))
    padding = xp.sqrt(xp.maximum((least / unit) ** 2 - (spread / unit) ** 2, 0))
    rows = rows / unit[:, None]
    curvature: Curvature
    if len(rows) <= LARGEST_FACTORED:
        rows = xp.concatenate([rows, xp.diag(padding)], axis=1)
        axes = principal_axes(rows)
        rows = matmul(axes, rows)
        curvature = Factored.along(axes, matmul(rows, rows.T), mean, unit)
    elif len(rows) <= LARGEST_DENSE:
        curvature = Dense(matmul(rows, rows.T) + xp.diag(padding**2))
    else:
        curvature = Stored(rows)
    zeros = xp.zeros_like(unit)
    is_fixed = is_constant(mean, xp.maximum(spread, least))
    moments = Moments(mean, unit, zeros, zeros[:, None], curvature, remainder, source.leaps / unit, is_fixed)
    return dataclasses.replace(source, multipliers=multipliers), moments
