"""BlackJAX's late-adjusted parallel sampler (LAPS).

Its `laps` function reads values back to the host between its phases, so it cannot be compiled whole, and it compiles
again at every call. Here its kernels and its rules of adaptation run in one program, with its defaults. It returns only
the last state of each chain, whereas here the adjusted chains go on and are averaged, which needs far fewer of them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from blackjax.adaptation import laps_burn_in
from blackjax.adaptation.step_size import bisection_monotonic_fn
from blackjax.mcmc import adjusted_mclmc, integrators
from blackjax.mcmc.hmc import HMCState

from benchmarks.engine.peers.interface import Adapt, LogDensity, Step, Tuned

# The values that BlackJAX's `laps` uses.
UNADJUSTED_RULE = {"alpha": 1.9, "C": 0.1, "r_end": 0.01, "bias_type": 3}
HISTORY_FRACTION = 0.2
PROPOSAL_DECOHERENCE = 1.25
HIGH_DIMENSION = 200  # Above it, the integrator is of fourth order.

MOST_BISECTIONS = 12  # With few chains, the noise of the mean acceptance can keep the bisection from ending.


def aligned_states(logdensity: LogDensity, positions: jax.Array) -> integrators.IntegratorState:
    """Unit velocities along the gradient, reversed in the coordinates where the ensemble is too narrow."""
    values, gradients = jax.vmap(jax.value_and_grad(logdensity))(positions)
    signs = jnp.where(jnp.mean(-positions * gradients, 0) < 1, -1.0, 1.0)
    velocities = signs * gradients / jnp.linalg.norm(gradients, axis=1, keepdims=True)
    return integrators.IntegratorState(positions, velocities, values, gradients)


def unadjusted_phase(logdensity: LogDensity, key: jax.Array, positions: jax.Array, most_steps: int) -> tuple[Any, Any]:
    """Move until the ensemble's second moments stand still. Returns the chains' states and the rule's."""
    chains, dimension = positions.shape
    kernel = laps_burn_in.build_kernel(logdensity, dimension)
    history = round(HISTORY_FRACTION * most_steps)
    rule = laps_burn_in.Adaptation(
        dimension, microcanonical=True, save_num=history, observables_for_bias=jnp.square, **UNADJUSTED_RULE
    )

    def transition(carry: tuple) -> tuple:
        states, tuning, _ = carry
        move_key, summary_key = jax.random.split(jax.random.fold_in(key, tuning.step_count))
        states, info = jax.vmap(kernel, (0, 0, None))(jax.random.split(move_key, chains), states, tuning)
        summaries = jax.vmap(rule.summary_statistics_fn, (0, 0, None))(states, info, summary_key)
        means = jax.tree.map(lambda leaf: leaf.mean(0), summaries)
        means["equipartition_fullrank"] = jnp.zeros(1)  # Only a diagnostic, and a costly one.
        updated, seen = rule.update(tuning, means)
        return states, updated, rule.while_cond(seen, tuning.step_count) & (updated.step_count < most_steps)

    start = (aligned_states(logdensity, positions), rule.initial_state, True)
    return jax.lax.while_loop(lambda carry: carry[2], transition, start)[:2]


def laps(logdensity: LogDensity, warmup: int, length: int, acceptance: float) -> tuple[Adapt, Step]:
    """At most `warmup` unadjusted steps, then adjusted trajectories of `length` steps whose size a bisection finds."""

    def scheme(dimension: int) -> tuple[Any, int]:
        """The integrator, and its gradients a step."""
        return (
            (integrators.isokinetic_omelyan, 5) if dimension > HIGH_DIMENSION else (integrators.isokinetic_mclachlan, 2)
        )

    def move(key: jax.Array, state: HMCState, size: jax.Array, inverse_mass: jax.Array) -> tuple[HMCState, Any]:
        kernel = adjusted_mclmc.build_kernel(integrator=scheme(inverse_mass.size)[0])
        return kernel(key, state, logdensity, size, (length,), inverse_mass, PROPOSAL_DECOHERENCE)

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        chains, dimension = positions.shape
        first_key, second_key = jax.random.split(key)
        states, tuning = unadjusted_phase(logdensity, first_key, positions, warmup)
        inverse_mass = tuning.inverse_mass_matrix
        bisect = bisection_monotonic_fn(acceptance)

        def transition(carry: tuple) -> tuple:
            states, size, bracket, count = carry
            keys = jax.random.split(jax.random.fold_in(second_key, count), chains)
            states, info = jax.vmap(move, (0, 0, None, None))(keys, states, size, inverse_mass)
            bracket, next_size = bisect(bracket, size, info.acceptance_rate.mean())
            return states, next_size, bracket, count + 1

        def searching(carry: tuple) -> jax.Array:
            _, _, (_, found), count = carry
            return ~found & (count < MOST_BISECTIONS)

        states = HMCState(states.position, states.logdensity, states.logdensity_grad)
        start = (states, tuning.step_size / jnp.sqrt(inverse_mass.mean()), (jnp.array([-jnp.inf, jnp.inf]), False), 0)
        states, size, _, count = jax.lax.while_loop(searching, transition, start)
        return states, (size, inverse_mass), chains * (1.0 + tuning.step_count + count * length * scheme(dimension)[1])

    def step(key: jax.Array, state: HMCState, parameters: Any, _index: jax.Array) -> tuple[HMCState, Any]:
        return move(key, state, *parameters)[0], length * scheme(state.position.size)[1]

    return adapt, step
