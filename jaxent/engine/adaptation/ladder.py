"""Tuning parallel tempering: the rungs move until all pairs refuse swaps equally often.

References:
    Syed, Bouchard-Côté, Deligiannidis and Doucet (2022), section 5.
"""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxent._base.host import xp
from jaxent._base.trees import pytree
from jaxent._base.types import Flag, Scalar
from jaxent.engine.adaptation.tuner import Seen, Tuner
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import QUARTER_PERIOD, GeneralisedHMC
from jaxent.engine.kernels.tempering import LOCAL_STEPS, Ladder, Replicas, Tempered
from jaxent.engine.targets.bridge import fit_reference
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.window import Walk, Window

_HOTTEST = 60.0
"""β = e⁻⁶⁰ is still a float32 number."""
_GROWTH_LIMITS = (-1, 0.3)
"""Of the logarithm of a rung's width, in one update. Shrinking is safe, so it may be faster."""
_LONGEST_SEGMENT = 1.2
"""In quarter periods of a Gaussian mode at the rung's temperature."""
_ABOVE_ONE = 1.01
"""Refusal rates are counted from here, so that their running sum rises strictly and can be inverted."""
_STABLE_CHANGE = 0.2
"""An update counts as stable if it changes the logarithms of the temperatures and widths by less."""
_ACCEPTANCE = 0.88
"""Of the moves on each rung. It is met through that rung's width."""
_GAIN = 0.7
"""The share of the way to an even ladder that one update goes, since the swap rates lag behind the rungs."""
_LEAST_RENEWED = 0.97
"""The warm-up goes on until this share of the chains descends from the hottest law."""


def first_ladder(method: Tempered, target: Target, walk: Walk) -> Walk:
    """A first ladder, about the mode in which `walk` has settled."""
    chains = walk.chains
    dtype = target.space.dtype
    rungs = method.replicas(target.space.size) - 1
    assert isinstance(walk.kernel, GeneralisedHMC)
    # Drift and kick that are balanced for one curvature would defeat the tuning of each rung's width.
    step = jnp.minimum(walk.kernel.step, QUARTER_PERIOD / LOCAL_STEPS)
    local = dataclasses.replace(walk.kernel, step=step, curvature=0 * step, length_in_steps=LOCAL_STEPS)
    reference = fit_reference(chains.position, method.reach)
    # For a Gaussian mode, these rungs reach the hottest law in even steps, and have these widths.
    heats = jnp.linspace(0, 2 * math.log(method.reach) + 0.5, rungs, dtype=dtype)
    widths = (jnp.exp(-heats) - jnp.expm1(-heats) / method.reach**2) ** -0.5
    offset = jnp.median(chains.energy - over_chains(reference)(chains.position))
    positions = jnp.broadcast_to(chains.position, (rungs - 1, *chains.position.shape))
    zeros = jnp.zeros((rungs, chains.count), dtype)
    replicas = Replicas(positions, jnp.zeros_like(positions), zeros > 0, zeros, zeros, zeros, zeros[0])
    return Walk.start(Ladder(local, reference, heats, widths, offset), chains._replace(extra=replicas))


@pytree
class LadderTuner(Tuner):
    def measure(self, window: Window) -> tuple[Float[Array, " rungs"], Float[Array, " rungs"], Scalar]:
        """Each rung's share of accepted moves and of swaps, and the share of the chains that are renewed."""
        replicas = window.walk.chains.extra
        acceptance, swaps = (sums.mean(1) / replicas.visits[0] for sums in (replicas.acceptance, replicas.swaps))
        return acceptance, swaps, xp.mean(replicas.renewed[0].astype(swaps.dtype))

    def update(self, kernel: Kernel, seen: Seen, window: Window) -> tuple[Self, Ladder, Flag]:
        old = kernel
        assert isinstance(old, Ladder)
        acceptance, swaps, _ = seen.own
        # Refusals go as the width squared. No law on a rung is wider than a Gaussian mode would be there.
        growth = xp.clip(xp.log((1 - _ACCEPTANCE) / (1 - acceptance)) / 3, *_GROWTH_LIMITS)
        widest = xp.log(_LONGEST_SEGMENT * QUARTER_PERIOD / old.local.length) + old.heats / 2
        logs = xp.minimum(xp.log(old.widths) + growth, widest)
        barrier = xp.pad(xp.cumsum(_ABOVE_ONE - swaps), (1, 0))
        even = xp.linspace(0, barrier[-1], len(barrier), dtype=barrier.dtype)[:-1]
        wanted = xp.interp(even, barrier, xp.append(old.heats, old.heats[-1] + 4))
        heats = xp.minimum(old.heats + _GAIN * (wanted - old.heats), _HOTTEST)
        stable = xp.all(xp.abs(heats - old.heats) < _STABLE_CHANGE) & xp.all(growth > -_STABLE_CHANGE)
        return self, dataclasses.replace(old, heats=heats, widths=xp.exp(xp.interp(heats, old.heats, logs))), stable

    def is_ready(self, seen: Seen) -> Flag:
        return seen.own[2] > _LEAST_RENEWED
