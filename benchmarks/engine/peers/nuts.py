"""NumPyro's NUTS, with vectorised chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from benchmarks.engine.peers.interface import Adapt, LogDensity, Step, Tuned


class Point(NamedTuple):
    """The part of NumPyro's state that differs between chains which share their parameters."""

    position: jax.Array
    potential: jax.Array
    gradient: jax.Array


def nuts(logdensity: LogDensity, warmup: int, dense: bool, acceptance: float) -> tuple[Adapt, Step]:
    """NUTS after its windowed adaptation, with the tuners' mass matrices averaged.

    These are the kernels behind `numpyro.infer.MCMC`, which would itself compile anew for each length of run.
    """
    potential = lambda x: -logdensity(x)

    def tune(key: jax.Array, position: jax.Array) -> tuple[Any, jax.Array]:
        start, move = hmc(potential, algo="NUTS")

        def transition(state: Any, _: None) -> tuple[Any, jax.Array]:
            state = move(state)
            return state, state.num_steps

        state = start(position, warmup, dense_mass=dense, target_accept_prob=acceptance, rng_key=key)
        return jax.lax.scan(transition, state, length=warmup)

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        keys = jax.random.split(key, len(positions))
        if len(positions) == 1:  # vmap would run both sides of every branch of the adaptation.
            states, steps = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tune(keys[0], positions[0]))
        else:
            states, steps = jax.vmap(tune)(keys, positions)
        parameters = (jnp.median(states.adapt_state.step_size), states.adapt_state.inverse_mass_matrix.mean(0))
        return Point(states.z, states.potential_energy, states.z_grad), parameters, steps.sum()

    def step(key: jax.Array, point: Point, parameters: Any, _index: jax.Array) -> tuple[Point, jax.Array]:
        start, move = hmc(potential, algo="NUTS")
        frozen = {"adapt_step_size": False, "adapt_mass_matrix": False}
        state = move(start(ParamInfo(*point), 0, *parameters, dense_mass=dense, rng_key=key, **frozen))
        return Point(state.z, state.potential_energy, state.z_grad), state.num_steps

    return adapt, step
