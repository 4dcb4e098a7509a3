"""The state of an ensemble of Markov chains, and what a transition says about itself."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree, Shaped, UInt32

from jaxent._base.host import xp
from jaxent._base.types import Count

Vectors: TypeAlias = Float[Array, "coordinates chains"]
"""One vector for each chain."""
PerChain: TypeAlias = Float[Array, " chains"]
Seed: TypeAlias = UInt32[Array, " 2"]


class Chains(NamedTuple):
    """An ensemble. The velocity is standard normal in equilibrium, because a mass matrix acts on the drift and kick."""

    position: Vectors
    velocity: Vectors
    energy: PerChain
    """The potential energy: minus the log density of the coordinates."""
    gradient: Vectors
    seed: Seed
    clock: Count
    """The number of transitions so far. With `seed` it fixes all randomness to come."""
    extra: PyTree[Array] = None
    """Whatever else a kernel keeps for each chain, with the chains last."""
    first: Count | None = None
    """In a tile of a larger ensemble, the number of its first chain there. A chain's noise follows its number."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.position.shape[-1]

    @property
    def arrays(self) -> dict[str, PyTree[Array]]:
        """The fields that have an entry for each chain."""
        return {name: getattr(self, name) for name in ("position", "velocity", "energy", "gradient", "extra")}

    def take(self, index: Int[Array, " new_chains"]) -> "Chains":
        return self._replace(**jax.tree.map(lambda array: xp.take(array, index, axis=-1), self.arrays))


def choose(condition: Bool[Array, " chains"], new: Chains, old: Chains) -> Chains:
    """Each chain from `new` where `condition` holds, and from `old` elsewhere."""
    stored = jax.lax.optimization_barrier(condition)  # A GPU would work it out again for each coordinate.
    pick = lambda a, b: jnp.where(jnp.broadcast_to(stored if a.ndim > 1 else condition, a.shape), a, b)
    return old._replace(**jax.tree.map(pick, new.arrays, old.arrays))


class Info(NamedTuple):
    """What one transition did to each chain. Summed over transitions, it is their tally."""

    acceptance: Shaped[Array, " chains"]
    """The probability that the move is accepted."""
    divergent: Shaped[Array, " chains"]
    """The integration blew up."""
    undefined: Shaped[Array, " chains"]
    """The potential was NaN or infinite at a point that was reached without blowing up."""
    trapped: Shaped[Array, " chains"]
    """The integration blew up although the step was far shorter than usual."""
    energy_error: Shaped[Array, " chains"]
    """The square of the gain in total energy if that is large, up to a cap."""

    @classmethod
    def of(cls, acceptance: Shaped[Array, " chains"], **others: Shaped[Array, " chains"]) -> "Info":
        """With zero for whatever a kernel does not report."""
        zeros = xp.zeros(acceptance.shape, xp.float32)
        return cls(acceptance, zeros, zeros, zeros, zeros)._replace(**others)


def finite_or_zero(array: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    return xp.where(xp.isfinite(array), array, 0)
