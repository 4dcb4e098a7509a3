"""Running a NumPyro model again after the fit: the call that is kept for it, and the loop over the draws."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from jaxent._base.compiling import compiled
from jaxent._base.devices import check_memory
from jaxent._base.frozen import Frozen

ROUNDING = 1e-3
"""The relative difference that rounding may make between two ways of computing one log density."""
_BATCH_ENTRIES = 2**22
"""In the largest array of one batch of draws. That is enough to fill a GPU, and takes 16 MB."""


class _Static:
    """Any object as a static field. One that has no hash, such as a table, equals only itself."""

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            hash(value)
            self.key: Hashable = (type(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


class Call(eqx.Module):
    """A model with its arguments. Only arrays and floats are leaves, so that it passes through `jit` and `vmap`."""

    numbers: tuple[ArrayLike | None, ...]
    others: tuple[_Static, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)

    @classmethod
    def of(cls, model: Callable[..., object], args: tuple, kwargs: dict[str, object]) -> "Call":
        leaves, structure = jax.tree.flatten((model, args, kwargs))
        numbers = tuple(leaf if _is_numbers(leaf) else None for leaf in leaves)
        others = (_Static(leaf if number is None else None) for leaf, number in zip(leaves, numbers, strict=True))
        return cls(numbers, tuple(others), structure)

    def parts(self) -> tuple[Callable[..., object], tuple, dict[str, Any]]:
        pairs = zip(self.numbers, self.others, strict=True)
        return self.structure.unflatten([other.value if number is None else number for number, other in pairs])


def _is_numbers(leaf: object) -> bool:
    return isinstance(leaf, Array | float) or (type(leaf) is np.ndarray and leaf.dtype.kind in "biufc")


def over_draws(function: Frozen, draws: PyTree[Array], what: str, cure: str) -> PyTree[Array]:
    """A function of one draw at all the (chains, draws), with the working memory of one batch."""
    count = math.prod(jax.tree.leaves(draws)[0].shape[:2])
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(function.output))
    check_memory(2 * count * size, f"{what} of {count:,} draws", cure)
    largest = max([1, *(math.prod(node.shape) for node in function.nodes()[0] if node.moves)])
    most = min(max(_BATCH_ENTRIES // largest, 1), count)
    # A last, smaller batch would be compiled separately.
    return _in_batches(function, draws, batch=next(batch for batch in range(most, 0, -1) if count % batch == 0))


@compiled("setup", "batch")
def _in_batches(function: Frozen, draws: PyTree[Array], *, batch: int) -> PyTree[Array]:
    shape = jax.tree.leaves(draws)[0].shape[:2]
    split = lambda leaf: leaf.reshape(math.prod(shape) // batch, batch, *leaf.shape[2:])
    found = jax.lax.map(jax.vmap(function), jax.tree.map(split, draws))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[2:]), found)
