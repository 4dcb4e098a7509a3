"""The Hessian of the dual, which is the covariance of the features: as a matrix, or as a product with vectors.

Everything here is in units of each feature's standard deviation, so features of any size are alike.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.precision import matmul

LARGEST_DENSE = 2048
_ITERATIONS = 30


class Inverse(NamedTuple):
    """Functions of (features, columns). Rows that are not free are ignored, and come out as zero."""

    solve: Callable[[Array], Array]
    unseen: Callable[[Array], Array]
    """The part that lies along combinations of features that do not vary."""


class Curvature(Protocol):
    def times(self, vectors: Array) -> Array: ...

    def inverse(self, free: Array) -> Inverse: ...


class Moments(NamedTuple):
    """The features under one law."""

    mean: Array
    unit: Array
    """The standard deviation; for a constant feature, any positive number of its size."""
    stderr: Array
    scatter: Array
    """(features, groups), in units: its product with its own transpose is the covariance of `mean`."""
    curvature: Curvature


def unit_of(mean: Array, variance: Array) -> Array:
    least = 4 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
    return jnp.where(variance > least**2, jnp.sqrt(variance), jnp.where(mean == 0, 1, jnp.abs(mean)))


class Dense(eqx.Module):
    matrix: Array

    def times(self, vectors: Array) -> Array:
        return matmul(self.matrix, vectors)

    def inverse(self, free: Array) -> Inverse:
        mask = free.astype(self.matrix.dtype)[:, None]
        values, vectors = jnp.linalg.eigh(mask * mask.T * self.matrix + jnp.diag(1 - mask[:, 0]))
        seen = values > jnp.finfo(values.dtype).eps * (8 + 2 * values[-1])

        def filtered(gains: Array) -> Callable[[Array], Array]:
            return lambda columns: mask * matmul(vectors, gains[:, None] * matmul(vectors.T, mask * columns))

        return Inverse(filtered(jnp.where(seen, 1 / values, 0)), filtered((~seen).astype(values.dtype)))


class Identity(eqx.Module):
    """For features that are known to be uncorrelated."""

    def times(self, vectors: Array) -> Array:
        return vectors

    def inverse(self, free: Array) -> Inverse:
        return Inverse(lambda columns: jnp.where(free[:, None], columns, 0), jnp.zeros_like)


class _Implicit(eqx.Module):
    """Never forms the matrix, and solves by conjugate gradients."""

    @abc.abstractmethod
    def times(self, vectors: Array) -> Array: ...

    def inverse(self, free: Array) -> Inverse:
        def solve(columns: Array) -> Array:
            mask = free.astype(columns.dtype)[:, None]
            damped = lambda vectors: mask * self.times(mask * vectors) + 1e-4 * vectors
            return jax.scipy.sparse.linalg.cg(damped, mask * columns, tol=0.01, maxiter=_ITERATIONS)[0]

        return Inverse(solve, jnp.zeros_like)


class Stored(_Implicit):
    root: Array
    """(features, points): the matrix is its product with its transpose."""

    def times(self, vectors: Array) -> Array:
        return matmul(self.root, matmul(self.root.T, vectors))


class Recomputed(_Implicit):
    """Keeps points, and evaluates their features again for each product."""

    law: Any
    """Its `values(points)` are (features, chains)."""
    points: Array
    """(snapshots, coordinates, chains)"""
    mean: Array
    unit: Array

    def times(self, vectors: Array) -> Array:
        def add(total: Array, points: Array) -> tuple[Array, None]:
            z = (self.law.values(points) - self.mean[:, None]) / self.unit[:, None]
            return total + matmul(z, matmul(z.T, vectors)), None

        return jax.lax.scan(add, jnp.zeros_like(vectors), self.points)[0] / (len(self.points) * self.points.shape[2])
