"""The linear map that makes the target look like a standard normal law to the trajectories.

It is estimated from positions and gradients together, as the map under which both have the same covariance. For a
Gaussian target that is exact from any ensemble, settled or not, which is why a few transitions are enough to find it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.precision import matmul
from jaxent.engine.noise import gaussian, key_at

LARGEST_DENSE = 256
RANK = 32


class Scales(eqx.Module):
    """x = diagonal · C z, where C is `matrix`, or I + `matrix` `basis`ᵀ, or I while not `coupled`."""

    diagonal: Array
    coupled: Array
    matrix: Array | None
    basis: Array | None

    def push(self, z: Array, coupled: bool) -> Array:
        """From a whitened velocity to a velocity of the coordinates."""
        if coupled and self.matrix is not None:
            z = matmul(self.matrix, z) if self.basis is None else z + matmul(self.matrix, matmul(self.basis.T, z))
        return self.diagonal[:, None] * z

    def pull(self, gradient: Array, coupled: bool) -> Array:
        """From a gradient to a whitened one: the transpose of `push`."""
        g = self.diagonal[:, None] * gradient
        if coupled and self.matrix is not None:
            return matmul(self.matrix.T, g) if self.basis is None else g + matmul(self.basis, matmul(self.matrix.T, g))
        return g


def diagonal_scales(diagonal: Array, kind: str) -> Scales:
    """Scales that start uncoupled, with room for the coupling that `kind` allows."""
    size, dtype, off = diagonal.size, diagonal.dtype, jnp.zeros((), bool)
    if kind == "diagonal" or size == 1:
        return Scales(diagonal, off, None, None)
    if kind == "dense" or (kind == "auto" and size <= LARGEST_DENSE):
        return Scales(diagonal, off, jnp.eye(size, dtype=dtype), None)
    zeros = jnp.zeros((size, min(RANK, size - 1)), dtype)
    return Scales(diagonal, off, zeros, zeros)


class Fit(NamedTuple):
    scales: Scales
    curvature: Array
    """The mean second derivative of the potential in whitened coordinates; zero while far from equilibrium."""


def fit_scales(old: Scales, positions: Array, gradients: Array, *, walls: bool, forced: bool) -> Fit:
    """Estimate the scales from (snapshots, coordinates, chains). Couple them if that pays, or is `forced`."""
    size = positions.shape[1]

    def centred(snapshots: Array) -> Array:
        return jnp.moveaxis(snapshots - snapshots.mean(-1, keepdims=True), 0, 1).reshape(size, -1)

    x, g = centred(positions) / old.diagonal[:, None], centred(gradients) * old.diagonal[:, None]
    # Var(x) Var(g) ≥ 1 for a smooth law. Walls exert a force that the gradient does not show, so they need that floor.
    # Elsewhere a low floor lets the scale run ahead of an ensemble that has yet to spread.
    floor = 1.0 if walls else 1e-4
    spread, force = jnp.mean(x * x, axis=1), jnp.mean(g * g, axis=1)
    change = jnp.sqrt(spread / jnp.sqrt(jnp.maximum(spread * force, floor)))
    change = jnp.where(jnp.isfinite(change) & (change > 0), change, 1)
    x, g = x / change[:, None], g * change[:, None]
    scales = eqx.tree_at(lambda s: s.diagonal, old, old.diagonal * change)
    curvature = jnp.mean(g * g)
    if old.matrix is not None:
        coupled, gain, whitened_curvature = (_dense if old.basis is None else _low_rank)(scales, x, g, floor)
        # A product with the matrix costs more as it grows, and a choice once made is not dropped lightly.
        worth = (1.6 + old.matrix.shape[1] / 100) * jnp.where(old.coupled, 0.8, 1.0)
        pays = jnp.isfinite(gain) & ((gain > worth.astype(gain.dtype)) | forced)
        uncoupled = eqx.tree_at(lambda s: s.coupled, scales, jnp.zeros((), bool))
        scales = jax.tree.map(lambda a, b: jnp.where(pays, a, b), coupled, uncoupled)
        curvature = jnp.where(pays, whitened_curvature, curvature)
    virial = jnp.mean(x * g)  # 1 in equilibrium, where the mean gradient is zero too.
    pull = jnp.mean((gradients.mean(-1) * scales.diagonal[None]) ** 2)
    settled = (virial > 0.5) & (virial < 2) & (pull < 0.2 * jnp.mean(g * g)) & jnp.isfinite(curvature)
    return Fit(scales, jnp.where(settled, curvature, 0))


def _balance(x: Array, g: Array, floor: float) -> tuple[Array, Array]:
    """The matrix B for which B⁻¹x and Bᵀg share one diagonal covariance, and that diagonal."""

    def covariance(rows: Array) -> Array:
        product = matmul(rows, rows.T) / rows.shape[1]
        ridge = 8 * jnp.finfo(rows.dtype).eps * jnp.trace(product)
        return product + ridge * jnp.eye(len(rows), dtype=rows.dtype)

    root = jnp.linalg.cholesky(covariance(x))
    values, vectors = jnp.linalg.eigh(matmul(root.T, matmul(covariance(g), root)))
    variances = jnp.sqrt(jnp.maximum(values, floor))
    return matmul(root, vectors) / jnp.sqrt(variances)[None], variances


def _gain(matrix: Array, others: int = 0) -> Array:
    """How many times fewer steps a trajectory needs with `matrix`, beside `others` directions that it leaves alone."""
    squares = jnp.linalg.eigvalsh(matmul(matrix.T, matrix))
    squares = jnp.maximum(squares, jnp.finfo(matrix.dtype).eps * squares[-1])
    widest = jnp.maximum(squares[-1], 1) if others else squares[-1]
    return ((jnp.sum((widest / squares) ** 2) + others * widest**2) / (len(matrix) + others)) ** 0.25


def _dense(scales: Scales, x: Array, g: Array, floor: float) -> tuple[Scales, Array, Array]:
    matrix, variances = _balance(x, g, floor)
    return Scales(scales.diagonal, jnp.ones((), bool), matrix, None), _gain(matrix), variances.mean()


def _low_rank(scales: Scales, x: Array, g: Array, floor: float) -> tuple[Scales, Array, Array]:
    # Where the diagonal is right, g = x. What is left of x − g spans the directions that are too wide or too narrow.
    assert scales.basis is not None
    size, rank = scales.basis.shape
    residual = x - g
    basis = gaussian(key_at(jnp.zeros(2, jnp.uint32), 0), (size, rank), x.dtype)
    basis = jax.lax.fori_loop(0, 3, lambda _, q: jnp.linalg.qr(matmul(residual, matmul(residual.T, q)))[0], basis)
    x_in, g_in = matmul(basis.T, x), matmul(basis.T, g)
    spread, force = (
        jnp.mean((rows - matmul(basis, inner)) ** 2) * size / (size - rank) for rows, inner in ((x, x_in), (g, g_in))
    )
    rest_variance = jnp.sqrt(jnp.maximum(spread * force, floor))
    rest = jnp.sqrt(spread / rest_variance)
    core, variances = _balance(x_in, g_in, floor)
    matrix = matmul(basis, core / rest - jnp.eye(rank, dtype=x.dtype))
    curvature = (variances.sum() + (size - rank) * rest_variance) / size
    return Scales(scales.diagonal * rest, jnp.ones((), bool), matrix, basis), _gain(core / rest, size - rank), curvature
