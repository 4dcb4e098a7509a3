"""The forward differences that Soize (2008), eqs. 42–43, takes in place of the gradient.

They span the step that a chain is about to take, so each coordinate's own stiffness acts at the middle of that step.
On a Gaussian with independent coordinates, that halves the bias of Euler's scheme and doubles its longest stable step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxent.engine.state import Chains, PerChain, Vectors
from jaxent.engine.targets.target import Target, over_chains

_LARGEST_ROUNDING = 1e-3
"""The share of a difference of two energies that may be rounding. Over a shorter move, the gradient is used."""


def difference_quotients(target: Target, chains: Chains, move: Vectors) -> Vectors:
    """The change of the energy when one coordinate alone makes its move, over that move. It costs one energy each."""
    size = len(move)

    def change_along(axis: Float[Array, " coordinates"]) -> PerChain:
        return over_chains(target.energy)(chains.position + axis[:, None] * move) - chains.energy

    changes = jax.lax.map(change_along, jnp.eye(size, dtype=move.dtype))
    rounding = jnp.finfo(move.dtype).eps * jnp.abs(chains.energy)[None]
    return jnp.where(_LARGEST_ROUNDING * jnp.abs(changes) <= rounding, chains.gradient, changes / move)
