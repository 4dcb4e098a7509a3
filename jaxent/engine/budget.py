"""`max_gradients`: how a call shares its budget between the warm-up and the states that it keeps.

Sizes are chosen before anything runs, so that the least which each stage needs is sure to be left for it. Every chain
that is moved counts, also the spare ones that fill a tile.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxent._base.compiling import rule
from jaxent._base.devices import on_cpu
from jaxent._base.errors import InputError
from jaxent._base.host import hp, xp
from jaxent._base.types import Count, Scalar
from jaxent.engine.sizes import GRADIENTS_A_DRAW, WARM_UP_GRADIENTS, held_chains, pilot_size
from jaxent.engine.window import BLOCK_EVALUATIONS

_WARM_UP_SHARE = 0.75
"""The most that the warm-up may take. A small sample from settled chains is worth more than a large one from others."""
_NARROWEST_PILOT = 8
_RELIABLE_PILOT = 32
"""Chains. Fewer than the first cannot explore the start, and fewer than the second cannot show that they have mixed."""
_CHECKS = 3
"""Gradients of each chain that take up a state again, and that check the data's rounding."""
_ROUNDING = 1e-6
"""Of a count of gradients in float32."""
MOST_TRANSITIONS = 2**30
"""Of each chain. Counts up to twice this still fit an int32."""


class Allowance(NamedTuple):
    """What a warm-up may use."""

    pilot: int
    """Its chains."""
    superchain: int
    """The copies of each among the user's."""
    gradients: float = math.inf
    """Of each chain of the pilot."""
    is_reliable: bool = True
    """False if the budget has left too few chains for a verdict."""


class Costs(NamedTuple):
    """In gradients of one chain."""

    transition: int
    least_warm_up: int
    """Of a chain of the pilot, for its start and its first windows."""
    discarded: int
    """For the transitions that the user has asked to discard."""
    block: int
    """Transitions. A run's length is rounded up to a multiple."""


class Budget(NamedTuple):
    total: float
    """Infinite unless the user gave `max_gradients`."""
    costs: Costs
    size: int
    """The coordinates."""
    devices: int

    @property
    def _usable(self) -> float:
        """On a GPU, each window may also probe as many points as there are chains."""
        return self.total if on_cpu() else self.total * BLOCK_EVALUATIONS / (BLOCK_EVALUATIONS + 1)

    def default_chains(self, usual: int, draws: int) -> int:
        """Halved until a usual run fits."""
        each = WARM_UP_GRADIENTS + max(GRADIENTS_A_DRAW, self.costs.transition) * draws + self.costs.discarded
        while usual > _NARROWEST_PILOT and usual * each > self.total:
            usual //= 2
        return usual

    def share(self, chains: int, transitions: int, pilot: int | None = None) -> tuple[Allowance, int]:
        """The warm-up's part, and how many of the wanted `transitions` are sure to be left for each chain after it.

        A `pilot` that is given holds all the chains themselves.
        """
        usual = pilot_size(self.size, chains) if pilot is None else (pilot, 1)
        if self.total == math.inf:
            return Allowance(*usual), transitions
        each = max(WARM_UP_GRADIENTS, 2 * self.costs.least_warm_up)
        chains_at = lambda cost: int(_WARM_UP_SHARE * self.total / cost) // _NARROWEST_PILOT * _NARROWEST_PILOT
        affordable = max(
            chains_at(each), min(chains_at(2 * self.costs.least_warm_up), _RELIABLE_PILOT), _NARROWEST_PILOT
        )
        width, superchain = usual
        if pilot is None and affordable < width:
            width, superchain = affordable, math.ceil(chains / affordable)
        held = held_chains(chains, width, self.devices)
        free = self._usable * (1 - 2 * _ROUNDING) - max(held, width) * _CHECKS - held * self.costs.discarded
        block = held * self.costs.transition * self.costs.block
        least = width * self.costs.least_warm_up + block
        if free < least:
            raise InputError(
                f"`max_gradients` is too small for {chains:,} chains to take a single step. Give at least "
                f"{math.ceil(self.total + (least - free) * self.total / self._usable) + 1:,}, or fewer `chains`."
            )
        for_warm_up = max(min(free / 2, 2 * width * each), width * self.costs.least_warm_up)
        blocks = min(math.ceil(transitions / self.costs.block), max(int((free - for_warm_up) / block), 1))
        allowed = max(min(free - blocks * block, _WARM_UP_SHARE * free) / width, self.costs.least_warm_up)
        allowance = Allowance(width, superchain, allowed, width >= min(usual[0], _RELIABLE_PILOT))
        return allowance, min(transitions, blocks * self.costs.block)

    def transitions_left(self, spent: Scalar, chains: int, allowance: Allowance) -> Count:
        """For each chain, in whole blocks, after a warm-up that has `spent` so much."""
        if self.total == math.inf:
            return hp.int32(MOST_TRANSITIONS)
        held = held_chains(chains, allowance.pilot, self.devices)
        free = self._usable - max(held, allowance.pilot) * _CHECKS - (held - chains) * self.costs.discarded
        prices = hp.float32(free), hp.float32(held * self.costs.transition * self.costs.block)
        return _affordable(spent, *prices, block=self.costs.block)


@rule("block")
def _affordable(spent: Scalar, free: Scalar, price: Scalar, *, block: int) -> Count:
    blocks = (free * (1 - _ROUNDING) - spent) / price
    return xp.clip(blocks, 1, MOST_TRANSITIONS // block).astype(jnp.int32) * block
