"""The exponential family as a target of the engine (Soize 2008, eqs. 7 and 14)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxent._base.compiling import compiled
from jaxent._base.frozen import Frozen
from jaxent._base.host import is_numpy
from jaxent._base.trees import flatten, unflatten
from jaxent._base.types import Scalar
from jaxent.engine.cpu.tiles import tile_width
from jaxent.engine.state import PerChain, Vectors
from jaxent.engine.targets.target import Target, over_chains, with_gradient
from jaxent.maxent.shapes import PerFeature

T = TypeVar("T")

_VALUES_A_CALL = 2**14
_PULLED_POINTS = 128
"""As many as the search for the regulariser needs."""


class Tilted(Target):
    """`potential` (the base) + ⟨multipliers, features⟩.

    The last multiplier belongs to the regulariser: a Gaussian in the chains' coordinates, of the given `centre` and
    `width`. At 1 it makes the start proper whatever the features are. The solver takes it down to exactly 0.
    """

    features: Frozen
    multipliers: PerFeature
    centre: Float[Array, " coordinates"]
    width: Float[Array, " coordinates"]
    has_jumps: bool = eqx.field(static=True, default=False)
    """Whether a feature may jump, as the indicator of an event does."""

    def at(self, multipliers: PerFeature) -> "Tilted":
        """The member of the family that has these multipliers."""
        return dataclasses.replace(self, multipliers=multipliers)

    def named(self, vector: PerFeature) -> PyTree[Array]:
        """A vector with an entry for each multiplier, as a pytree like the features, without the regulariser's."""
        return unflatten(vector[:-1], self.features.output)

    def real_features(self, x: PyTree[Array]) -> PyTree[Array]:
        """The features, with indicators and counts as floats."""
        return jax.tree.map(lambda leaf: leaf.astype(self.space.dtype), self.features(x))

    def density_potential(self, x: PyTree[Array]) -> Scalar:
        """The potential of the user's point, without the regulariser."""
        terms = jax.tree.map(lambda a, b: jnp.sum(a * b), self.named(self.multipliers), self.real_features(x))
        return self.potential(x).astype(self.space.dtype) + sum(jax.tree.leaves(terms))

    def _regulariser(self, u: Float[Array, " coordinates"], correction: Scalar | float) -> Scalar:
        """It cancels the Jacobian of the change of variables, so that the start is Gaussian in the coordinates."""
        return jnp.sum(((u - self.centre) / self.width) ** 2) / 2 - correction

    def energy(self, u: Float[Array, " coordinates"]) -> Scalar:
        x, correction = self.space.place(u)
        return self.density_potential(x) + correction + self.multipliers[-1] * self._regulariser(u, correction)

    def _values_and_base(self, u: Float[Array, " coordinates"]) -> tuple[PerFeature, Scalar]:
        x, correction = self.space.place(u)
        values = flatten((self.real_features(x), self._regulariser(u, correction)))
        return values, self.potential(x).astype(u.dtype) + correction

    def look(self, position: Vectors) -> "Sight":
        if is_numpy():  # A call takes about as long as so many numbers do.
            width = max(_VALUES_A_CALL // (len(self.multipliers) + self.space.size), _PULLED_POINTS)
            return _in_pieces(functools.partial(_look, self), tile_width(width), position)
        return Sight(*over_chains(self._values_and_base)(position), self.inside(position))

    def values(self, position: Vectors) -> Float[Array, "features chains"]:
        return self.look(position).values

    def pull(self, position: Vectors, weights: Float[Array, "features+1 chains"]) -> Vectors:
        """The gradient of each chain's weighted sum of the values, and of the base's energy, which comes last."""
        if is_numpy():
            return _in_pieces(functools.partial(_pull, self), _PULLED_POINTS, position, weights)
        size = len(position)

        def weighted(both: Float[Array, " coordinates+features+1"]) -> Scalar:
            return jnp.sum(jax.lax.stop_gradient(both[size:]) * flatten(self._values_and_base(both[:size])))

        return with_gradient(weighted, jnp.concatenate([position, weights]))[1][:size]


class Sight(NamedTuple):
    """Of some points."""

    values: Float[Array, "features chains"]
    """What each multiplier multiplies."""
    base: PerChain
    """The energy without the multipliers' part."""
    inside: Bool[Array, " chains"]


_look = compiled("setup")(Tilted.look)
_pull = compiled("setup")(Tilted.pull)


def _in_pieces(program: Callable[..., T], width: int, *arrays: Float[Array, "rows chains"]) -> T:
    """For a solver that runs in NumPy. Its points go through a program of one width, however many they are."""
    count = arrays[0].shape[1]
    padded = [np.concatenate([array, array[:, :1].repeat(-count % width, 1)], axis=1) for array in arrays]
    results = [program(*(array[:, start : start + width] for array in padded)) for start in range(0, count, width)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *results)
