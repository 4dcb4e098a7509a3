"""Choosing by weight."""

import jax
import jax.numpy as jnp
from jax import Array


def systematic(key: Array, weights: Array, count: int) -> Array:
    """Rising indices. Each occurs as often as its weight says, rounded up or down at random."""
    edges = jnp.cumsum(weights)
    marks = (jnp.arange(count, dtype=edges.dtype) + jax.random.uniform(key, (), edges.dtype)) / count * edges[-1]
    last = len(weights) - 1 - jnp.argmax(weights[::-1] > 0)  # Rounding can put a mark on the last edge.
    return jnp.minimum(jnp.searchsorted(edges, marks, side="right").astype(last.dtype), last)
