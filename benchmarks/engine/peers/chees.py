"""BlackJAX's ChEES-HMC."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import optax
from blackjax.mcmc.dynamic_hmc import halton_sequence

from benchmarks.engine.peers.interface import Adapt, LogDensity, Step, Tuned


def count_steps(_state: Any, info: Any, _adaptation: Any) -> jax.Array:
    """All that is kept of a warm-up transition: its number of gradients."""
    return jnp.sum(info.num_integration_steps, dtype=jnp.float32)


def chees(
    logdensity: LogDensity, warmup: int, diagonal: bool, acceptance: float, rate: float, most_steps: int = 1000
) -> tuple[Adapt, Step]:
    """ChEES-HMC. Its Halton length is computed once for all chains, which spares the vmapped loop a mask.

    `most_steps` defaults to BlackJAX's limit. A lower one keeps the warm-up affordable in many dimensions.
    """

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        adaptation = blackjax.chees_adaptation(
            logdensity,
            len(positions),
            target_acceptance_rate=acceptance,
            max_leapfrog_steps=most_steps,
            mass_matrix_estimation="diagonal" if diagonal else None,
            adaptation_info_fn=lambda *seen: {"steps": count_steps(*seen)},
        )
        (states, tuned), info = adaptation.run(key, positions, 0.1, optax.adam(rate, b1=0.0, b2=0.95), warmup)
        parameters = (tuned["step_size"], tuned["inverse_mass_matrix"], *tuned["integration_steps_params"])
        return blackjax.mcmc.hmc.HMCState(*states[:3]), parameters, info.get("steps").sum()

    def step(key: jax.Array, state: Any, parameters: Any, index: jax.Array) -> tuple[Any, Any]:
        size, metric, longest = parameters
        length = jnp.ceil(halton_sequence(index, 24) * longest).astype(jnp.int32)
        return blackjax.hmc(logdensity, size, metric, length).step(key, state)[0], length

    return adapt, step
