"""The windows of the warm-up: they tune a kernel, and grow until the ensemble forgets its past within one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.chunks import Status, not_started
from jaxent.engine.chains import Walk, advance
from jaxent.engine.mixing import measure_mixing
from jaxent.engine.scales import LARGEST_DENSE
from jaxent.engine.target import Target

MOST_GRADIENTS = 100_000
"""The warm-up gives up when a chain has spent about this many."""
_MOST_WINDOWS = 80


class Window(NamedTuple):
    """The state between two windows."""

    walk: Walk
    spacing: Array
    """Transitions between two snapshots."""
    number: Array
    unstable: Array
    """Windows in a row that changed the kernel much."""
    memory: Array
    """Transitions over which the slowest correlation falls by a factor e."""
    settled: Array
    budget: Array
    """The tally of gradients at which to give up."""
    status: Status


def snapshots(size: int, chains: int) -> int:
    """Enough for a covariance matrix, which takes a few draws for each coordinate."""
    return min(max(4, math.ceil(4 * min(size, LARGEST_DENSE) / chains)), 16)


def first_window(walk: Walk, spacing: Array | int = 1, budget: Array | float = MOST_GRADIENTS) -> Window:
    zero, memory = jnp.zeros((), jnp.int32), jnp.ones((), jnp.float32)
    spacing, status = jnp.asarray(spacing, jnp.int32), not_started()._replace(work=walk.tally.gradients)
    return Window(walk, spacing, zero, zero, memory, jnp.zeros((), bool), walk.tally.gradients + budget, status)


def run_window(target: Target, state: Window) -> Window:
    def snapshot(walk: Walk, _: None) -> tuple[Walk, tuple[Array, Array, Array]]:
        walk = advance(target, walk, state.spacing, adapt=True)
        return walk, (walk.chains.position, walk.chains.energy, walk.chains.gradient)

    before = state.walk.chains
    walk, (positions, energies, gradients) = jax.lax.scan(
        snapshot, state.walk, length=snapshots(*before.position.shape)
    )
    mixing = measure_mixing(
        jnp.concatenate([before.position[None], positions]), jnp.concatenate([before.energy[None], energies])
    )
    mixing = mixing._replace(slow=mixing.slow | ~walk.kernel.is_ready(walk.chains))
    kernel, stable = walk.kernel.refit(target, positions, gradients)
    unstable = jnp.where(stable, 0, state.unstable + 1)
    # Slow mixing calls for a longer window only once better scales have had their chance. Heavy tails keep the scales
    # moving for ever, so they get a few windows and no more.
    calm = stable | (unstable >= 4)
    settled = calm & ~mixing.slow & ~mixing.drifting
    longer = calm & ~settled & (mixing.slow | (state.number % 4 == 3))
    spent = walk.tally.gradients
    expected = spent + (spent - state.walk.tally.gradients) * jnp.where(longer, 2, 1).astype(spent.dtype)
    done = settled | (expected > state.budget) | (state.number + 1 >= _MOST_WINDOWS)
    count = state.number + 1
    return Window(
        walk._replace(kernel=kernel),
        jnp.where(longer & ~done, 2 * state.spacing, state.spacing),
        count,
        jnp.where(longer & (unstable >= 4), 3, unstable),
        (mixing.memory * state.spacing.astype(mixing.memory.dtype)).astype(jnp.float32),
        settled,
        state.budget,
        Status(done, spent, 1 - 0.85 ** count.astype(jnp.float32)),
    )
