"""Sums of Gaussian kernels over all pairs of rows, in tiles, so that no N × N array is ever held."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.devices import per_device
from jaxent._base.precision import matmul


def by_tiles(function: Callable[[Array], Any], rows: Array, others: int) -> Any:
    """Apply a function to tiles of the rows. On a CPU a tile's pairs with `others` points stay in the cache."""
    tiles = math.ceil(len(rows) / max(per_device(2**18, 2**26) // others, 64))
    size = math.ceil(len(rows) / tiles)
    padded = jnp.pad(rows, ((0, tiles * size - len(rows)), (0, 0))).reshape(tiles, size, -1)
    return jax.tree.map(lambda out: out.reshape(-1, *out.shape[2:])[: len(rows)], jax.lax.map(function, padded))


def _beside(rows: Array, column: Array | float) -> Array:
    return jnp.concatenate([rows, jnp.broadcast_to(jnp.asarray(column, rows.dtype), len(rows))[:, None]], axis=1)


def _half_squares(rows: Array) -> Array:
    return jnp.sum(rows * rows, axis=1) / 2


def _log_sum_and_slope(rows: Array, centres: Array) -> tuple[Array, Array]:
    """A softmax attention. The columns of ones make each product yield an offset and a normaliser too."""
    keys, values = _beside(centres, -_half_squares(centres)).T, _beside(centres, 1)

    def attend(tile: Array) -> tuple[Array, Array]:
        logits = matmul(tile, keys)
        top = logits.max(1, keepdims=True)
        return top[:, 0], matmul(jnp.exp(jnp.maximum(logits - top, -60)), values)

    top, sums = by_tiles(attend, _beside(rows, 1), len(centres))
    return top + jnp.log(sums[:, -1]) - _half_squares(rows), sums[:, :-1] / sums[:, -1:] - rows


@jax.custom_jvp
def log_kernel_sum(rows: Array, centres: Array) -> Array:
    """log Σⱼ exp(−‖row − centreⱼ‖² / 2) for each row. It differentiates in the rows only."""
    return _log_sum_and_slope(rows, centres)[0]


@log_kernel_sum.defjvp
def _log_kernel_sum_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, slope = _log_sum_and_slope(*primals)
    return value, jnp.sum(slope * tangents[0], axis=1)


def kernel_times(points: Array, vectors: Array) -> Array:
    """K @ vectors, for Kᵢⱼ = exp(−‖pointᵢ − pointⱼ‖² / 2)."""
    keys = _beside(_beside(points, 1), -_half_squares(points)).T
    queries = _beside(_beside(points, -_half_squares(points)), 1)
    return by_tiles(lambda tile: matmul(jnp.exp(jnp.clip(matmul(tile, keys), -60, 0)), vectors), queries, len(points))
