"""The normalising constant of a law, by annealed importance sampling from a Gaussian that resembles it.

References:
    Neal (2001), "Annealed importance sampling".
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxent._base.compiling import compiled
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.random import gaussian, key_at, seed_from
from jaxent.engine.state import Chains, PerChain, finite_or_zero
from jaxent.engine.targets.bridge import Bridge, Reference, fit_reference
from jaxent.engine.targets.target import over_chains
from jaxent.engine.window import Walk, advance

_CHAINS = 2040
_FEWEST_RUNGS = 64
"""Also the length of one scan. Every ladder is a multiple of it."""
_MOST_RUNGS = 16384
_EVEN_WEIGHTS = 0.5
"""A coefficient of variation below which the weights' own spread is a reliable error."""
_LARGEST_ERROR = 0.1
"""At the longest ladder, uneven weights are still accepted if they give this standard error."""
_FEWEST_INSIDE = 30


class Normaliser(NamedTuple):
    value: Scalar
    """log ∫ exp(−potential)."""
    stderr: Scalar
    converged: Flag


def _anneal(ensemble: Ensemble, reference: Reference, chains: Chains, rungs: Count) -> PerChain:
    """Each chain's log weight, after one transition at each of so many rungs."""
    goal = ensemble.target
    dtype = goal.space.dtype
    beta = lambda rung: jnp.sin(math.pi / 2 * rung.astype(dtype) / rungs.astype(dtype)) ** 2

    def climb(state: tuple[Walk, PerChain], _: None) -> tuple[tuple[Walk, PerChain], None]:
        walk, log_weight = state
        position = walk.chains.position
        bridge = Bridge(goal.potential, goal.space, goal, reference, beta(walk.transitions + 1))
        excess = over_chains(lambda u: goal.energy(u) - reference(u))(position)
        log_weight = log_weight - (bridge.beta - beta(walk.transitions)) * excess
        energy, gradient = bridge.evaluate(position)
        walk = walk._replace(chains=walk.chains._replace(energy=energy, gradient=finite_or_zero(gradient)))
        return (advance(bridge, walk, 1), log_weight), None

    start = Walk.start(ensemble.walk.kernel, chains), jnp.zeros(chains.count, dtype)
    block = lambda _, state: lax.scan(climb, state, length=_FEWEST_RUNGS)[0]
    return lax.fori_loop(0, rungs // _FEWEST_RUNGS, block, start)[1]


@compiled("brief")
def log_normaliser(ensemble: Ensemble, key: PRNGKeyArray) -> Normaliser:
    """The ladder grows fourfold until the weights are nearly even. Walls cost the Gaussian draws that lie outside."""
    space = ensemble.target.space
    reference = fit_reference(ensemble.walk.chains.position)

    def attempt(state: tuple[Count, Normaliser]) -> tuple[Count, Normaliser]:
        rungs = state[0]
        seed = seed_from(jax.random.fold_in(key, rungs))
        z, velocity = (gaussian(key_at(seed, clock), (space.size, _CHAINS), space.dtype) for clock in (-1, -2))
        chains = Chains(reference.place(z), velocity, z[0], z, seed, jnp.zeros((), jnp.int32))
        inside = ensemble.target.inside(chains.position)
        log_weight = _anneal(ensemble, reference, chains, rungs)
        log_weight = jnp.where(inside & ~jnp.isnan(log_weight), log_weight, -jnp.inf)
        weight = jnp.exp(log_weight - log_weight.max())
        even = weight.std(where=inside) < _EVEN_WEIGHTS * weight.mean(where=inside)
        stderr = weight.std() / weight.mean() / math.sqrt(_CHAINS)
        trusted = (even | ((rungs >= _MOST_RUNGS) & (stderr < _LARGEST_ERROR))) & (inside.sum() > _FEWEST_INSIDE)
        return 4 * rungs, Normaliser(log_weight.max() + jnp.log(weight.mean()), stderr, trusted)

    zero = jnp.zeros((), space.dtype)
    first = jnp.int32(_FEWEST_RUNGS), Normaliser(zero, zero, jnp.zeros((), bool))
    return lax.while_loop(lambda state: ~state[1].converged & (state[0] <= _MOST_RUNGS), attempt, first)[1]
