"""Any peer as a run for `measure`.

A peer adapts on `tuners` chains, then copies them into `chains` vmapped chains that share the tuned parameters.
That is much cheaper than adapting every chain. The first `settle` transitions of the copies count as warm-up.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.engine.measure import Resumable
from benchmarks.engine.peers import PEERS
from benchmarks.engine.peers.interface import Adapt, Step, Tuned
from benchmarks.engine.targets import Target

SCATTER = 0.5  # The standard deviation of the starting points around `init`: ensemble methods need them to differ.


class Program(NamedTuple):
    """All that shapes a peer's compiled code. Its other options are `numbers`, which change without recompiling."""

    target: Target
    peer: str
    options: tuple[tuple[str, Any], ...]

    def build(self, numbers: dict[str, Any]) -> tuple[Adapt, Step]:
        return PEERS[self.peer](lambda x: -self.target.potential(x), **dict(self.options), **numbers)


class Progress(NamedTuple):
    """A run after its adaptation."""

    key: jax.Array
    states: Any
    parameters: Any
    index: jax.Array
    squares: jax.Array  # summed over each chain's draws
    gradients: jax.Array  # those the chains asked for, without the ones that vmap computes and masks


def split_options(
    target: Target, peer: str, options: dict[str, Any], traced: Collection[str] = ()
) -> tuple[Program, dict[str, Any]]:
    """Floats, lists of one value a class of coordinates, and the integers named in `traced` become `numbers`."""
    numbers = {}
    for name, value in options.items():
        if isinstance(value, list):
            numbers[name] = jnp.asarray(target.by_coordinate(np.array(value)), jnp.float32)
        elif isinstance(value, float) or name in traced:
            numbers[name] = value
    return Program(target, peer, tuple(item for item in options.items() if item[0] not in numbers)), numbers


@partial(jax.jit, static_argnums=(0, 2))
def warm_up(program: Program, numbers: dict, tuners: int, key: jax.Array) -> tuple[jax.Array, Tuned]:
    """Scatter the tuners around `init` and adapt; return the key for sampling and what was tuned."""
    scatter_key, adapt_key, key = jax.random.split(key, 3)
    init = program.target.init
    positions = init + SCATTER * jax.random.normal(scatter_key, (tuners, init.size))
    return key, program.build(numbers)[0](adapt_key, positions)


@partial(jax.jit, static_argnums=0)
def fan_out(chains: int, key: jax.Array, tuned: Tuned) -> Progress:
    """Copy the tuners into `chains` chains."""
    states = jax.tree.map(lambda leaf: leaf[jnp.arange(chains) % len(leaf)], tuned[0])
    return Progress(key, states, tuned[1], jnp.int32(0), jnp.zeros_like(states.position), jnp.float32(tuned[2]))


def step_all(step: Step, key: jax.Array, states: Any, parameters: Any, index: jax.Array) -> tuple[Any, jax.Array]:
    """Transition number `index` of every chain."""
    keys = jax.random.split(jax.random.fold_in(key, index), len(states.position))
    return jax.vmap(step, (0, 0, None, None))(keys, states, parameters, index)


@partial(jax.jit, static_argnums=0)
def advance(program: Program, numbers: dict, settle: int, run: Progress, iterations: int) -> Progress:
    """Add `iterations` draws to every chain's sums, after letting the chains settle if they have not yet."""
    step = program.build(numbers)[1]

    def transition(index: jax.Array, carry: tuple) -> tuple:
        states, squares, gradients = carry
        states, used = step_all(step, run.key, states, run.parameters, index)
        return states, squares + jnp.where(index < settle, 0.0, states.position**2), gradients + used

    end = jnp.maximum(run.index, settle) + iterations
    carry = (run.states, run.squares, jnp.zeros(len(run.squares), jnp.int32))
    states, squares, used = jax.lax.fori_loop(run.index, end, transition, carry)
    gradients = run.gradients + used.sum(dtype=jnp.float32)
    return run._replace(states=states, index=end, squares=squares, gradients=gradients)


@jax.jit
def read(settle: int, run: Progress) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The means of x², their standard errors, and the gradients used."""
    means = run.squares / (run.index - settle)
    return means.mean(0), means.std(0, ddof=1) / math.sqrt(len(means)), run.gradients


def prepare(
    target: Target,
    peer: str,
    *,
    chains: int,
    tuners: int | None = None,
    settle: int = 0,
    traced: Collection[str] = (),
    **options: Any,
) -> Resumable:
    """The run of a peer on a target. Without `tuners`, every chain warms up. `options` go to the peer's function."""
    program, numbers = split_options(target, peer, options, traced)
    start = lambda key: fan_out(chains, *warm_up(program, numbers, tuners or chains, key))
    return Resumable(start, partial(advance, program, numbers, settle), partial(read, settle))


def prepare_draws(
    target: Target, peer: str, *, chains: int, draws: int, **options: Any
) -> Callable[[jax.Array], jax.Array]:
    """From a key to an array (draws, chains, coordinates). Every chain warms up, and then keeps all its states."""
    program, numbers = split_options(target, peer, options)

    @jax.jit
    def sample(key: jax.Array) -> jax.Array:
        key, (states, parameters, _) = warm_up(program, numbers, chains, key)
        step = program.build(numbers)[1]

        def transition(states: Any, index: jax.Array) -> tuple[Any, jax.Array]:
            states, _ = step_all(step, key, states, parameters, index)
            return states, states.position

        return jax.lax.scan(transition, states, jnp.arange(draws))[1]

    return sample
