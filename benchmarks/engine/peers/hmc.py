"""BlackJAX's plain HMC, tuned by hand: it is given its step size, its number of steps and a diagonal mass matrix."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp

from benchmarks.engine.peers.interface import Adapt, LogDensity, Step, Tuned

FIRST_STEP_FRACTION = 0.1  # At the full step, a chain that starts where the potential is steep refuses every move.


def hmc(
    logdensity: LogDensity, step_size: float, length: int, inverse_mass: jax.Array, burn_in: int
) -> tuple[Adapt, Step]:
    """Nothing is adapted. During the `burn_in` transitions, the step grows geometrically to its given size."""

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        def transition(index: jax.Array, states: Any) -> Any:
            size = step_size * FIRST_STEP_FRACTION ** (1 - index / burn_in)
            keys = jax.random.split(jax.random.fold_in(key, index), len(positions))
            return jax.vmap(step, (0, 0, None, None))(keys, states, size, index)[0]

        states = jax.vmap(lambda position: blackjax.hmc.init(position, logdensity))(positions)
        states = jax.lax.fori_loop(0, burn_in, transition, states)
        return states, jnp.float32(step_size), len(positions) * (1.0 + burn_in * length)

    def step(key: jax.Array, state: Any, size: jax.Array, _index: jax.Array) -> tuple[Any, Any]:
        return blackjax.hmc(logdensity, size, inverse_mass, length).step(key, state)[0], length

    return adapt, step
