"""Pytrees as vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def flatten(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unflatten(vector: Array, like: Any) -> Any:
    """Cut a vector into the shapes of `like`, keeping the vector's type."""
    leaves, structure = jax.tree.flatten(like)
    pieces = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return structure.unflatten([piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)])
