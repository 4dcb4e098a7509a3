"""Pytrees as vectors."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree, Shaped

from jaxent._base.checks import is_traced
from jaxent._base.host import xp
from jaxent._base.types import Flag

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass whose fields are leaves, unless they are `eqx.field(static=True)`.

    It is made and read twenty times as fast as an `eqx.Module`, which counts for what the host handles at every window.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def flatten(tree: PyTree[ArrayLike]) -> Shaped[Array, " entries"]:
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def host_vector(tree: PyTree[ArrayLike]) -> Shaped[np.ndarray, " entries"]:
    """`flatten` in NumPy, which compiles nothing."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unflatten(vector: Shaped[Array, "*batch entries"], like: PyTree) -> PyTree[Array]:
    """Cut the last axis into the shapes of `like`, keeping the vector's type."""
    leaves, structure = jax.tree.flatten(like)
    pieces = xp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    shapes = [(*vector.shape[:-1], *leaf.shape) for leaf in leaves]
    return jax.tree.unflatten(structure, [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)])


def have_one_structure(first: PyTree, second: PyTree) -> bool:
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1


def are_equal(first: PyTree, second: PyTree) -> Flag | bool:
    """Of two pytrees of numbers, up to the rounding that `jit` may have given either."""
    shapes = lambda tree: [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
    if not have_one_structure(first, second) or shapes(first) != shapes(second):
        return False
    pairs = [pair for pair in zip(*map(jax.tree.leaves, (first, second)), strict=True) if pair[0] is not pair[1]]
    own = jnp if is_traced(pairs) else np
    same = [own.all(own.asarray(a, np.float32) == own.asarray(b, np.float32)) for a, b in pairs]
    return own.all(own.asarray(same, bool))


def subtrees(prefix: PyTreeDef, tree: PyTree) -> list[PyTree]:
    """The parts of `tree` that lie where `prefix` has its leaves. It raises ValueError if the two do not match."""
    parts: list[PyTree] = []
    jax.tree.map(lambda _, part: parts.append(part), jax.tree.unflatten(prefix, range(prefix.num_leaves)), tree)
    return parts


def leaf_names(like: PyTree, root: str) -> list[str]:
    """A name for each leaf, from its place in the pytree. A lone array is called `root`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(like)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or root for path in paths]


def indexed(name: str, index: Sequence[int | np.integer], separator: str = ",") -> str:
    return name + (f"[{separator.join(map(str, index))}]" if index else "")


def entry_names(like: PyTree, root: str, separator: str = ",") -> list[str]:
    """A name for each entry of `flatten(like)`, such as "stress[0,1]"."""
    names = []
    for name, leaf in zip(leaf_names(like, root), jax.tree.leaves(like), strict=True):
        name = name if name[0].isalpha() or name[0] == "_" else f"{root}.{name}"
        names += [indexed(name, index, separator) for index in np.ndindex(leaf.shape)]
    return names
