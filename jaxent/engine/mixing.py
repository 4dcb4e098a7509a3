"""How fast an ensemble forgets, and whether it has stopped drifting, from a few snapshots of it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SOFT_LIMIT = 8.0


def standardise(x: Array, axes: int | tuple[int, ...]) -> tuple[Array, Array]:
    """Deviations in units of their mean size, levelled off so that no far chain rules a sum; and their slope in x."""
    deviation = x - x.mean(axes, keepdims=True)
    size = jnp.abs(deviation).mean(axes, keepdims=True)
    inverse = jnp.where(size > 0, 1 / size, 0)
    damping = 1 / (1 + jnp.abs(deviation) * inverse / _SOFT_LIMIT)
    return deviation * inverse * damping, inverse * damping**2


class Mixing(NamedTuple):
    drifting: Array
    slow: Array
    """The last snapshot still remembers the first."""
    memory: Array
    """The snapshots over which the slowest correlation falls by a factor e."""


def measure_mixing(positions: Array, energies: Array) -> Mixing:
    """Judge evenly spaced (snapshots, coordinates, chains) by each coordinate, its square and the energy."""
    lags, size, chains = positions.shape[0] - 1, positions.shape[1], positions.shape[2]
    y = standardise(positions, (0, 2))[0]
    # An energy that is constant but for rounding says nothing.
    varies = energies.std(-1).mean() > 1e-3
    features = jnp.concatenate([y, y * y, jnp.where(varies, standardise(energies[:, None], (0, 2))[0], 0)], axis=1)
    means = features.mean(-1)
    features = features - means[..., None]
    variance = jnp.mean(features**2, axis=(0, 2))
    moving = variance > 0

    def correlation(jumps: Array) -> Array:
        return jnp.max(jnp.where(moving, 1 - jnp.mean(jumps**2, axis=(0, 2)) / (2 * variance), 0))

    # The largest of this many standard normal errors is about `extreme`.
    extreme = math.sqrt(2 * math.log(2 * size + 1))
    steady = jnp.abs(means[-1] - means[0]) <= (extreme + 1.2) * jnp.sqrt(2 * variance / chains)
    ends = features[0] * features[-1]
    first, last = jnp.mean(features[0] ** 2, -1), jnp.mean(features[-1] ** 2, -1)
    far = jnp.max(jnp.where(moving, ends.mean(-1) / ((first + last) / 2), 0)) - extreme / math.sqrt(chains)
    near = correlation(features[1:] - features[:-1])
    near = near - (1 - near) * 0.7 * extreme * math.sqrt(2 / (lags * chains))
    memory = -1 / jnp.log(jnp.clip(near, 0.02, 0.9999))
    frozen = ~jnp.all(moving[:size])
    return Mixing(~jnp.all(steady), frozen | ~(far < 0.12) | ~(memory < 0.6 * lags), jnp.nan_to_num(memory, nan=1.0))
