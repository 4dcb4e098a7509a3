"""The derivative of an unadjusted run's draws, with its noise held fixed.

References:
    Griewank and Walther (2008), "Evaluating derivatives", chapter 12: checkpointing in reverse mode.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxent._base.compiling import compiled
from jaxent._base.gradients import Moving, with_derivative
from jaxent.engine.adaptation.plans import plain_stage
from jaxent.engine.kernels.base import Method
from jaxent.engine.kernels.langevin import AdaptiveVerlet, Langevin
from jaxent.engine.random import seed_from
from jaxent.engine.sizes import FEWEST_PILOT_CHAINS
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.window import Walk, advance


def is_smooth(target: Target, method: Method, warmup: int | None, thin: int | None) -> bool:
    """Whether no decision of the run depends on what may be differentiated."""
    plain = isinstance(method, Langevin) and not isinstance(method, AdaptiveVerlet) and method.is_complete
    return plain and None not in (warmup, thin) and not (target.space.has_walls or target.space.is_weighted)


def _march(target: Target, walk: Walk, transitions: int) -> Walk:
    """Going backwards keeps about 2 √transitions states, and takes each transition once more."""
    block = max(math.isqrt(transitions), 1)
    some = jax.checkpoint(lambda walk, _: (advance(target, walk, block), None))
    return advance(target, jax.lax.scan(some, walk, length=transitions // block)[0], transitions % block)


def _replay(
    target: Target, method: Method, key: PRNGKeyArray, chains: int, draws: int, warmup: int, thin: int
) -> PyTree[Array]:
    walk = _march(target, plain_stage(method, target, seed_from(key), max(chains, FEWEST_PILOT_CHAINS))[0].walk, warmup)

    @jax.checkpoint
    def draw(walk: Walk, _: None) -> tuple[Walk, PyTree[Array]]:
        walk = _march(target, walk, thin)
        return walk, over_chains(target.space.point)(walk.chains.position)

    walk = Walk.start(walk.kernel, walk.chains.take(jnp.arange(chains)))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jax.lax.scan(draw, walk, length=draws)[1])


@compiled("wide", "sizes")
def _change(sizes: tuple[int, int, int, int], key: PRNGKeyArray, moving: Moving, change: Array) -> PyTree[Array]:
    def replay(vector: Float[Array, " parameters"]) -> PyTree[Array]:
        target, method = moving.at(vector)
        return _replay(target, method, key, *sizes)

    return jax.jvp(replay, (moving.vector,), (change,))[1]


def follow_paths(
    draws: PyTree[Array], target: Target, method: Method, key: PRNGKeyArray, sizes: tuple[int, int, int, int]
) -> PyTree[Array]:
    """`sizes` are the numbers of chains, of draws, and of transitions before and between these."""
    return with_derivative(draws, (target, method), key, functools.partial(_change, sizes))
