"""Skewed, flat-topped laws whose first, second and fourth moments are given in each of d coordinates.

The coordinates are independent, so quadrature gives the exact means under any multipliers, and no solver judges itself.
None of the solvers is told of the independence.
"""

import jax
import jax.numpy as jnp
import numpy as np

ACCURACY = 0.01
POWERS = np.array([1, 2, 4])
_X = np.linspace(-12, 12, 4001)


def features(x: jax.Array) -> jax.Array:
    return jnp.stack([x, x * x, (x * x) ** 2])


def exact_means(multipliers: np.ndarray) -> np.ndarray:
    values = _X[None] ** POWERS[:, None]
    energy = np.asarray(multipliers, float).T @ values
    density = np.exp(energy.min(1, keepdims=True) - energy)
    return values @ density.T / density.sum(1)


def targets(size: int) -> np.ndarray:
    random = np.random.default_rng(size)
    return exact_means(random.uniform([[-1.5], [-0.5], [0.1]], [[-0.7], [0.3], [0.3]], (3, size)))


def error(multipliers: np.ndarray, wanted: np.ndarray) -> float:
    """The largest relative error of any constraint."""
    return float(np.nan_to_num(np.abs(exact_means(multipliers) / wanted - 1), nan=np.inf).max())


def gaussian_start(wanted: np.ndarray) -> np.ndarray:
    """What a user would guess for a peer: the Gaussian of the same mean and variance, with a little of x⁴."""
    variance = wanted[1] - wanted[0] ** 2
    return np.stack([-wanted[0] / variance, 0.5 / variance, np.full_like(variance, 0.01)])
