"""The Hessian of the dual, which is the covariance of the features: as a matrix, or as a product with vectors.

Everything here is in units of each feature's standard deviation, so features of any size are alike.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float

from jaxent._base.control import iterate
from jaxent._base.host import is_numpy, xp
from jaxent._base.precision import matmul
from jaxent._base.types import Count, Scalar
from jaxent.engine.state import finite_or_zero
from jaxent.maxent.shapes import Columns, FeatureMask, FeatureMatrix, PerFeature
from jaxent.maxent.tilted import Tilted

LARGEST_DENSE = 2048
"""Features. With more, the matrix is not formed, since its eigenvalues would cost more than the sample."""
LARGEST_FACTORED = 256
"""Features. With more, a second product with the sample, and singular values, would take much of a fit's time."""
_ITERATIONS = 30
_SOLVE_TOLERANCE = 0.01
"""Of conjugate gradients. A Newton step on a noisy Hessian needs no more."""
_RIDGE = 1e-4
"""It keeps their solution finite where features depend on each other."""
_EIGENVALUE_MARGIN = 8
"""Units in the last place, below which an eigenvalue of a matrix with a unit diagonal is rounding."""
_ROUNDING_MARGIN = 4
"""A combination of features varies if its spread is so many times their rounding."""
_ARITHMETIC_MARGIN = 32
"""And also so many units in the last place of the largest spread."""
_SKEWNESS_AT_TOLERANCE = 10
"""A probability p has a skewness of 1 / √p. Its residual may be at most so many tolerances, as a share of p."""
_CONSTANT_STRICTNESS = (1e15, 1e3)
"""A feature that has not varied must equal its target: exactly if it is zero, and otherwise to about five digits."""


class Inverse(NamedTuple):
    """The inverse on the free multipliers. Rows that are not free are ignored, and come out as zero."""

    solve: Callable[[Columns], Columns]
    unseen: Callable[[Columns], Columns]
    """The part that lies along combinations of features that do not vary."""


class Curvature(Protocol):
    def times(self, vectors: Columns) -> Columns: ...

    def inverse(self, free: FeatureMask) -> Inverse: ...


class Moments(NamedTuple):
    """The features under one law."""

    mean: PerFeature
    unit: PerFeature
    """The standard deviation; for a constant feature, any positive number of its size."""
    stderr: PerFeature
    scatter: Float[Array, "features groups"]
    """In units. Its product with its own transpose is the covariance of `mean`."""
    curvature: Curvature
    remainder: PerFeature | float = 0.0
    """What rounding has cut from `mean`."""
    skewness: PerFeature | float = 0.0
    """It is needed only of features that jump."""
    is_constant: FeatureMask | bool = False
    surplus: Scalar | None = None
    """The effort that they are worth over that which was asked for, if the source has more than its sample."""

    @property
    def strictness(self) -> PerFeature:
        """A rare event's standard deviation is far above its probability, so its tolerance is divided by this."""
        by_skewness = xp.fmax(xp.abs(self.skewness) / _SKEWNESS_AT_TOLERANCE, 1).astype(self.mean.dtype)
        return xp.where(
            self.is_constant, xp.where(self.mean == 0, *_CONSTANT_STRICTNESS).astype(self.mean.dtype), by_skewness
        )


def is_constant(mean: PerFeature, deviation: PerFeature) -> FeatureMask:
    return ~(deviation > _ROUNDING_MARGIN * xp.finfo(mean.dtype).eps * xp.abs(mean))


def unit_of(mean: PerFeature, deviation: PerFeature) -> PerFeature:
    return xp.where(is_constant(mean, deviation), xp.where(mean == 0, 1, xp.abs(mean)), deviation)


def principal_axes(rows: Float[Array, "features points"]) -> Float[Array, "axes features"]:
    """Along these, a near-dependence is a small row of its own, and not a small difference of large ones."""
    return xp.linalg.eigh(finite_or_zero(matmul(rows, rows.T)))[1].T


def _filtered_inverse(free: FeatureMask, vectors: FeatureMatrix, values: PerFeature, seen: FeatureMask) -> Inverse:
    """From the eigenvectors and eigenvalues of the matrix in which the rows that are not free are the identity's."""
    mask = free.astype(values.dtype)[:, None]

    def filtered(gains: PerFeature) -> Callable[[Columns], Columns]:
        return lambda columns: mask * matmul(vectors, gains[:, None] * matmul(vectors.T, mask * columns))

    return Inverse(filtered(xp.where(seen, 1 / values, 0)), filtered((~seen).astype(values.dtype)))


class Factored(eqx.Module):
    """The matrix is `root`ᵀ `root`. The matrix itself would have lost half of the digits of a near-dependence.

    References:
        Björck (1996), "Numerical methods for least squares problems", §2.2: the loss in the normal equations.
    """

    root: Float[Array, "axes features"]
    rounding: Float[Array, " features"]
    """Of each feature's values."""

    @classmethod
    def along(cls, axes: FeatureMatrix, covariance: FeatureMatrix, mean: PerFeature, unit: PerFeature) -> "Factored":
        """From the covariance of `axes` times the features, which are in their units."""
        spread = xp.sqrt(xp.maximum(xp.diag(covariance), xp.finfo(unit.dtype).tiny))
        values, vectors = xp.linalg.eigh(covariance / spread[:, None] / spread[None])
        root = xp.sqrt(xp.maximum(values, 0))[:, None] * matmul(vectors.T, spread[:, None] * axes)
        return cls(root, xp.finfo(unit.dtype).eps * xp.abs(mean) / unit)

    @property
    def matrix(self) -> Float[Array, "features features"]:
        return matmul(self.root.T, self.root)

    def times(self, vectors: Columns) -> Columns:
        return matmul(self.root.T, matmul(self.root, vectors))

    def inverse(self, free: FeatureMask) -> Inverse:
        mask = free.astype(self.root.dtype)
        stacked = xp.concatenate([finite_or_zero(self.root) * mask[None], xp.diag(1 - mask)])
        _, spreads, axes = xp.linalg.svd(stacked, full_matrices=False)
        noise = _ROUNDING_MARGIN * xp.linalg.norm(axes * (mask * self.rounding)[None], axis=1)
        seen = spreads > noise + _ARITHMETIC_MARGIN * xp.finfo(spreads.dtype).eps * spreads[0]
        return _filtered_inverse(free, axes.T, spreads**2, seen)


class Dense(eqx.Module):
    """The matrix itself."""

    matrix: FeatureMatrix

    def times(self, vectors: Columns) -> Columns:
        return matmul(self.matrix, vectors)

    def inverse(self, free: FeatureMask) -> Inverse:
        mask = free.astype(self.matrix.dtype)[:, None]
        values, vectors = xp.linalg.eigh(mask * mask.T * self.matrix + xp.diag(1 - mask[:, 0]))
        seen = values > xp.finfo(values.dtype).eps * (_EIGENVALUE_MARGIN + 2 * values[-1])
        return _filtered_inverse(free, vectors, values, seen)


class Identity(eqx.Module):
    """For features that are known to be uncorrelated."""

    def times(self, vectors: Columns) -> Columns:
        return vectors

    def inverse(self, free: FeatureMask) -> Inverse:
        return Inverse(lambda columns: xp.where(free[:, None], columns, 0), xp.zeros_like)


def _conjugate_gradients(times: Callable[[Columns], Columns], columns: Columns) -> Columns:
    if not is_numpy():
        return jax.scipy.sparse.linalg.cg(times, columns, tol=_SOLVE_TOLERANCE, maxiter=_ITERATIONS)[0]
    from scipy.sparse import linalg

    matrix = linalg.LinearOperator(
        (columns.size,) * 2, lambda flat: times(flat.reshape(columns.shape)).ravel(), dtype=columns.dtype
    )
    return linalg.cg(matrix, columns.ravel(), rtol=_SOLVE_TOLERANCE, maxiter=_ITERATIONS)[0].reshape(columns.shape)


class _Implicit(eqx.Module):
    """Never forms the matrix, and solves by conjugate gradients."""

    @abc.abstractmethod
    def times(self, vectors: Columns) -> Columns: ...

    def inverse(self, free: FeatureMask) -> Inverse:
        def solve(columns: Columns) -> Columns:
            mask = free.astype(columns.dtype)[:, None]

            def damped(vectors: Columns) -> Columns:
                return mask * self.times(mask * vectors) + _RIDGE * vectors

            return _conjugate_gradients(damped, mask * columns)

        return Inverse(solve, xp.zeros_like)


class Stored(_Implicit):
    """The matrix is the product of `root` with its transpose."""

    root: Float[Array, "features points"]

    def times(self, vectors: Columns) -> Columns:
        return matmul(self.root, matmul(self.root.T, vectors))


class Recomputed(_Implicit):
    """Keeps points, and evaluates their features again for each product."""

    law: Tilted
    points: Float[Array, "snapshots coordinates chains"]
    mean: PerFeature
    unit: PerFeature

    def times(self, vectors: Columns) -> Columns:
        def add(snapshot: Count, total: Columns) -> Columns:
            z = (self.law.values(self.points[snapshot]) - self.mean[:, None]) / self.unit[:, None]
            return total + matmul(z, matmul(z.T, vectors))

        return iterate(add, xp.zeros_like(vectors), len(self.points)) / (len(self.points) * self.points.shape[2])
