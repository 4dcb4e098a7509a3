"""The exponential family as a target of the engine."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.trees import flatten, unflatten
from jaxent.engine.targets.layout import over_chains
from jaxent.engine.targets.target import Target


class Tilted(Target):
    """`potential` (the base) + ⟨multipliers, features⟩.

    The last multiplier belongs to the scaffold: a Gaussian in the chains' coordinates, of the given `centre` and
    `width`. At 1 it makes the start proper whatever the features are. The solver takes it down to exactly 0.
    """

    features: Any
    multipliers: Array
    centre: Array
    width: Array
    has_jumps: bool = eqx.field(static=True, default=False)
    """Whether a feature may jump, as the indicator of an event does."""

    def at(self, multipliers: Array) -> "Tilted":
        return eqx.tree_at(lambda law: law.multipliers, self, multipliers)

    def real_features(self, x: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype(self.space.dtype), self.features(x))

    def density_potential(self, x: Any) -> Array:
        features = self.real_features(x)
        terms = jax.tree.map(lambda a, b: jnp.sum(a * b), unflatten(self.multipliers[:-1], features), features)
        return self.potential(x).astype(self.space.dtype) + sum(jax.tree.leaves(terms))

    def _scaffold(self, u: Array, correction: Any) -> Array:
        return jnp.sum(((u - self.centre) / self.width) ** 2) / 2 - correction

    def energy(self, u: Array) -> Array:
        x, correction = self.space.place(u)
        return self.density_potential(x) + correction + self.multipliers[-1] * self._scaffold(u, correction)

    def values(self, position: Array) -> Array:
        """(multipliers, chains)"""

        def one(u: Array) -> Array:
            x, correction = self.space.place(u)
            return flatten((self.real_features(x), self._scaffold(u, correction)))

        return over_chains(one)(position)
