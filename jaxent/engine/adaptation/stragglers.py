"""Chains that are stranded where the law has no mass. The warm-up puts copies of other chains in their place.

Energy alone does not tell mass: a wide mode holds more than a narrow one that lies as low. So chains are compared by
their free energy, which is the energy less the logarithm of the volume about them. The gradient gives that volume,
since its size along a coordinate is one over the width.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxent._base.host import xp
from jaxent._base.types import Count
from jaxent.engine.state import PerChain
from jaxent.engine.window import Window

NO_MASS = 8.0
"""A place whose free energy is higher by this much holds under 1/3,000 of the mass."""
_NOISE = 4.0
"""Times the root of the number of coordinates: how far apart the energies of chains in equilibrium may lie."""
_PATIENCE = 5.0
"""Windows in which a falling chain must be able to arrive."""
_STUCK_SHARE = 0.02
"""A chain is stuck if it accepts under this share of what the mean chain does."""
_FEWEST_TRANSITIONS = 16
"""To call a chain stuck. The kernel's shortest step, which frees a chain in a stiff tail, comes once in so many."""


def narrowness(window: Window) -> PerChain:
    """Minus the logarithm of the volume about each chain. No place counts as wider than the whole ensemble."""
    extent = window.positions.max((0, 2)) - window.positions.min((0, 2))
    return xp.log1p(xp.mean((window.gradients * extent[None, :, None]) ** 2, axis=0)).sum(0) / 2


class Standing(NamedTuple):
    """Of each chain in a window."""

    energies: Float[Array, "snapshots chains"]
    narrowness: PerChain
    acceptance: PerChain

    def stranded(self, size: int, transitions: Count) -> Bool[Array, " chains"]:
        """Those that lie far above the best one, and are not on their way down."""
        margin = NO_MASS + _NOISE * math.sqrt(size)
        energy = self.energies.mean(0)
        free_energy = xp.fmin(energy + self.narrowness, xp.inf)  # A NaN counts as infinite.
        best = xp.argmin(free_energy)
        height = energy - energy[best]
        is_above = (height > margin) & (height > _PATIENCE * (self.energies[0] - self.energies[-1]))
        # A chain in a narrow spike or neck may lie lower than all others. It shows by refusing every move.
        is_stuck = (self.acceptance < _STUCK_SHARE * self.acceptance.mean()) & (transitions >= _FEWEST_TRANSITIONS)
        return (free_energy > free_energy[best] + margin) & (is_above | is_stuck)


def substitutes(kept: Bool[Array, " items"]) -> Int[Array, " items"]:
    """Each item's own number if it is kept. The others take those of the kept items in turn."""
    numbers = xp.arange(len(kept), dtype=jnp.int32)
    ranks = xp.cumsum(kept, dtype=jnp.int32)
    donors = xp.searchsorted(ranks, (numbers - ranks) % xp.maximum(ranks[-1], 1) + 1).astype(jnp.int32)
    return xp.where(kept | (ranks[-1] == 0), numbers, donors)
