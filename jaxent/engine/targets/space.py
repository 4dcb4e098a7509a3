"""The user's pytree and its supports, seen as one vector of free coordinates."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled, rule
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen
from jaxent._base.host import xp
from jaxent._base.precision import as_floats
from jaxent._base.trees import indexed, leaf_names, subtrees
from jaxent._base.types import Flag, Function, Scalar
from jaxent.engine.targets.supports import Smoothed, Support
from jaxent.engine.targets.transforms import Clipped, Transform

MOVING_SUPPORT = (
    "A support cannot be differentiated: the gradient would miss the probability at its boundary. Sample a variable "
    "whose support is fixed, and shift or scale it inside your functions."
)


class Label(NamedTuple):
    """Of the coordinates of one leaf."""

    name: str
    size: int
    shape: tuple[int, ...]
    """Empty unless each coordinate belongs to one entry."""


def coordinate_name(labels: Sequence[Label], coordinate: int) -> str:
    for label in labels:
        if coordinate < label.size:
            break
        coordinate -= label.size
    return indexed(label.name, np.unravel_index(coordinate, label.shape) if label.shape else (), ", ")


class Held(eqx.Module):
    """The leaves of a point that are not sampled, such as a network's activation function, in the point's structure."""

    leaves: tuple[object, ...] = eqx.field(static=True, default=())
    structure: PyTreeDef | None = eqx.field(static=True, default=None)

    @classmethod
    def split(cls, init: PyTree) -> tuple[PyTree, "Held"]:
        """Of an Equinox module that holds more than numbers, only the floating-point arrays are sampled."""

        def is_sampled(node: PyTree) -> PyTree[bool]:
            others = [leaf for leaf in jax.tree.leaves(node) if isinstance(leaf, bool) or not eqx.is_array_like(leaf)]
            return jax.tree.map(eqx.is_inexact_array, node) if isinstance(node, eqx.Module) and others else True

        chosen = jax.tree.map(is_sampled, init, is_leaf=lambda node: isinstance(node, eqx.Module))
        sampled, rest = eqx.partition(init, chosen)
        leaves, structure = jax.tree.flatten(rest)
        if not leaves:
            return init, cls()
        if any(map(eqx.is_array, leaves)):
            raise InputError(
                "`init` is a module that holds arrays of integers or truth values, which cannot be sampled. Split it "
                "with `eqx.partition(module, eqx.is_inexact_array)`, and call `eqx.combine` inside your functions."
            )
        return sampled, cls(tuple(leaves), structure)

    def restore(self, x: PyTree) -> PyTree:
        return x if self.structure is None else eqx.combine(x, self.structure.unflatten(self.leaves))

    def around(self, function: Function | None) -> Function | None:
        """The user's function of a whole point, as one of its sampled part."""
        if self.structure is None or not callable(function):
            return function
        return jax.tree_util.Partial(lambda function, x, *args: function(self.restore(x), *args), function)


class Space(eqx.Module):
    """`supports[i]` confines, and `parts[i]` is the structure of, the i-th subtree of the point."""

    transforms: tuple[Transform, ...]
    supports: tuple[Support | None, ...]
    parts: tuple[PyTreeDef, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)
    prefix: PyTreeDef = eqx.field(static=True)
    """The structure of the pytree of supports."""
    view: Frozen | None = None
    """From the potential's argument to the point that the user sees, where these differ."""
    held: Held = Held()

    @property
    def like(self) -> PyTree:
        """Has the shapes and the type of a point."""
        return self.start if self.view is None else self.view.output

    @property
    def labels(self) -> tuple[Label, ...]:
        pairs = zip(leaf_names(self.start, "x"), self.transforms, strict=True)
        return tuple(Label(name, t.size, t.start.shape if t.is_entrywise else ()) for name, t in pairs)

    @property
    def start(self) -> PyTree:
        return self.structure.unflatten([transform.start for transform in self.transforms])

    @property
    def size(self) -> int:
        return sum(transform.size for transform in self.transforms)

    @property
    def dtype(self) -> np.dtype:
        return self.transforms[0].start.dtype

    @property
    def is_plain(self) -> bool:
        """Whether the coordinates are the entries of the potential's argument."""
        return all(type(transform) in (Transform, Clipped) for transform in self.transforms)

    @property
    def has_walls(self) -> bool:
        return any(support is not None and support.is_wall for support in self.supports)

    @property
    def is_weighted(self) -> bool:
        return any(isinstance(support, Smoothed) and support.reweight for support in self.supports)

    def starting_at(self, start: PyTree) -> "Space":
        """For a plain space."""
        pairs = zip(self.transforms, jax.tree.leaves(start), strict=True)
        return dataclasses.replace(self, transforms=tuple(dataclasses.replace(t, start=leaf) for t, leaf in pairs))

    def origin(self) -> Float[Array, " coordinates"]:
        return _origin(self.transforms)

    def place(self, u: Float[Array, " coordinates"]) -> tuple[PyTree, Scalar | float]:
        """The potential's argument at coordinates `u`, and what transforms and smoothed supports add to its value."""
        pieces = jnp.split(u, np.cumsum([transform.size for transform in self.transforms])[:-1])
        leaves, log_jacobians = zip(
            *(c.place(piece) for c, piece in zip(self.transforms, pieces, strict=True)), strict=True
        )
        x = self.structure.unflatten(leaves)
        barriers = [support.barrier(part) for support, part in self._confined(x) if isinstance(support, Smoothed)]
        return x, sum(barriers) - sum(log_jacobians)

    def locate(self, x: PyTree) -> Float[Array, " coordinates"]:
        """The coordinates of the potential's argument."""
        return jnp.concatenate([t.locate(leaf) for t, leaf in zip(self.transforms, jax.tree.leaves(x), strict=True)])

    def point(self, u: Float[Array, " coordinates"]) -> PyTree:
        x = self.place(u)[0]
        return x if self.view is None else self.view(x)

    def margins(self, u: Float[Array, " coordinates"]) -> Float[Array, " margins"]:
        """Positive in every component where `u` is on the right side of all walls."""
        walls = [support.margins(part) for support, part in self._confined(self.place(u)[0]) if support.is_wall]
        return jnp.concatenate(walls)

    def weight(self, u: Float[Array, " coordinates"]) -> Scalar:
        """The factor that undoes the smoothing of the supports that ask for it."""
        weight = jnp.ones((), self.dtype)
        for support, part in self._confined(self.point(u)):
            if isinstance(support, Smoothed) and support.reweight:
                inside = jnp.all(support.margins(part) > 0)
                weight = jnp.where(inside, weight * jnp.exp(jnp.asarray(support.barrier(part), self.dtype)), 0)
        return weight

    def confine(self, x: PyTree) -> tuple[Flag, Scalar | float]:
        """Whether the point `x` is in the space, and what smoothed supports add to its potential."""
        pairs = self._confined(x)
        inside = [jnp.all(support.margins(part) > 0) for support, part in pairs if not isinstance(support, Smoothed)]
        barrier = sum(support.barrier(part) for support, part in pairs if isinstance(support, Smoothed))
        return jnp.all(jnp.array(inside, bool)), barrier

    def holds_start(self) -> Flag:
        """Whether the start is inside, leaving out the walls, which any evaluation of the potential looks at."""
        checks = [transform.holds_start() for transform in self.transforms]
        smoothed = [pair for pair in self._confined(self.start) if isinstance(pair[0], Smoothed)]
        return xp.all(xp.stack([*checks, *(_is_inside(*pair) for pair in smoothed)]))

    def _confined(self, x: PyTree) -> list[tuple[Support, PyTree]]:
        leaves = iter(jax.tree.leaves(x))
        pieces = [part.unflatten([next(leaves) for _ in range(part.num_leaves)]) for part in self.parts]
        return [(support, part) for support, part in zip(self.supports, pieces, strict=True) if support is not None]


@rule()
def _origin(transforms: tuple[Transform, ...]) -> Float[Array, " coordinates"]:
    return xp.concatenate([transform.origin() for transform in transforms])


@compiled("small")
def _is_inside(support: Support, x: PyTree) -> Flag:
    return jnp.all(support.margins(x) > 0)


def make_space(init: PyTree, support: PyTree) -> Space:
    """`support` is one support for the whole point, or a pytree of supports and Nones that is a prefix of it."""
    init = as_floats(init, "init")
    if not any(leaf.size for leaf in jax.tree.leaves(init)):
        raise InputError("`init` has no entries. It must be one point of the space to sample.")
    if isinstance(support, dict) and isinstance(init, dict) and support.keys() <= init.keys():
        support = dict.fromkeys(init) | support
    given, prefix = jax.tree.flatten(support, is_leaf=lambda node: node is None or isinstance(node, Support))
    if not all(item is None or isinstance(item, Support) for item in given):
        raise InputError(
            "`support` must be one of jaxent's supports, such as a Box, a Simplex or a Region, or a pytree of them. "
            "Write `jaxent.Box(0, 1)` for bounds, and `jaxent.Positive()` with its parentheses."
        )
    try:
        parts = subtrees(prefix, init)
    except (ValueError, TypeError) as error:
        raise InputError(f"The pytree of supports does not match that of `init`: {error}") from error
    supports = []
    transforms: list[Transform] = []
    for item, subtree in zip(given, parts, strict=True):
        supports.append(None if item is None else item.bind(subtree))
        transforms += map(Transform, jax.tree.leaves(subtree)) if item is None else item.transforms(subtree)
    return Space(
        tuple(transforms), tuple(supports), tuple(map(jax.tree.structure, parts)), jax.tree.structure(init), prefix
    )


def plain_space(start: Float[Array, " coordinates"]) -> Space:
    """All vectors like `start`."""
    structure = jax.tree.structure(0)
    return Space((Transform(start),), (None,), (structure,), structure, structure)


def explain_outside(space: Space) -> str:
    """Why the start is not in the space."""
    for support, part in space._confined(space.start):
        name = type(support).__name__
        if is_traced((support, part)):
            continue
        if support.is_empty():
            return f"The {name} is empty: no point meets all of its conditions strictly. Check their signs."
        margins = np.asarray(support.margins(part))
        if support.requirement and not np.all(margins > 0):
            return f"`init` is outside the support. {name} needs {support.requirement}."
        if not np.all(margins > 0):
            return (
                f"`init` is outside the support or on its boundary: its margin in the {name} is {np.min(margins):g}. "
                "Start strictly inside. If no point is, the support is empty."
            )
    return "`init` is outside the support. A PositiveDefinite start must be symmetric and not nearly singular."
