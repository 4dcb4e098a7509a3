"""The normalising constant of a law, by annealed importance sampling (Neal 2001) from a Gaussian that resembles it."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxent._base.compiling import compiled
from jaxent._base.precision import matmul
from jaxent.engine.chains import Chains, Walk, advance, finite_or_zero, no_outcome
from jaxent.engine.fresh import Ensemble
from jaxent.engine.noise import gaussian, key_at, seed_from
from jaxent.engine.target import Target, over_chains

_CHAINS = 2048
_MOST_RUNGS = 4096


class Bridge(Target):
    """(1 − β) times the energy of a normalised Gaussian, plus β times that of `goal`."""

    goal: Target
    mean: Array
    whitening: Array
    """A lower-triangular matrix, or a diagonal."""
    beta: Array

    def reference(self, u: Array) -> Array:
        dense = self.whitening.ndim == 2
        z = matmul(self.whitening, u - self.mean) if dense else self.whitening * (u - self.mean)
        diagonal = jnp.diagonal(self.whitening) if dense else self.whitening
        return jnp.sum(z * z / 2 + math.log(2 * math.pi) / 2 - jnp.log(diagonal))

    def energy(self, u: Array) -> Array:
        return (1 - self.beta) * self.reference(u) + self.beta * self.goal.energy(u)


class Normaliser(NamedTuple):
    value: Array
    """log ∫ exp(−potential)."""
    stderr: Array
    converged: Array


def _gaussian_fit(positions: Array) -> tuple[Array, Array]:
    """The mean and a square root of the covariance, which is diagonal if the chains are too few for more."""
    (size, count), mean = positions.shape, positions.mean(1)
    centred = positions - mean[:, None]
    if 5 * size > count:
        return mean, centred.std(1)
    covariance = matmul(centred, centred.T) / count
    return mean, jnp.linalg.cholesky(covariance + 1e-5 * jnp.diag(jnp.diagonal(covariance)))


@compiled("loop")
def log_normaliser(ensemble: Ensemble, key: Array) -> Normaliser:
    """The ladder grows fourfold until the weights are nearly even. Walls cost the Gaussian draws that lie outside."""
    goal, walk, _ = ensemble
    mean, root = _gaussian_fit(walk.chains.position)
    dense, shape, dtype = root.ndim == 2, (len(mean), _CHAINS), mean.dtype
    whitening = solve_triangular(root, jnp.eye(len(mean), dtype=dtype), lower=True) if dense else 1 / root
    bridge = Bridge(goal.potential, goal.space, goal, mean, whitening, jnp.zeros((), dtype))

    def attempt(state: tuple[Array, Normaliser]) -> tuple[Array, Normaliser]:
        rungs = state[0]
        seed = seed_from(jax.random.fold_in(key, rungs))
        z, velocity = (gaussian(key_at(seed, clock), shape, dtype) for clock in (-1, -2))
        position = mean[:, None] + (matmul(root, z) if dense else root[:, None] * z)
        beta = lambda rung: jnp.sin(math.pi / 2 * rung.astype(dtype) / rungs.astype(dtype)) ** 2

        def climb(rung: Array, state: tuple[Walk, Array]) -> tuple[Walk, Array]:
            (kernel, chains, tally), log_weight = state
            here = eqx.tree_at(lambda b: b.beta, bridge, beta(rung + 1))
            excess = over_chains(lambda u: goal.energy(u) - bridge.reference(u))(chains.position)
            energy, gradient = here.evaluate(chains.position)
            chains = chains._replace(energy=energy, gradient=finite_or_zero(gradient))
            return advance(here, Walk(kernel, chains, tally), 1), log_weight - (here.beta - beta(rung)) * excess

        chains = Chains(position, velocity, z[0], z, seed, jnp.zeros((), jnp.int32))
        inside = goal.inside(position)
        start = Walk(walk.kernel.finished(), chains, no_outcome(_CHAINS)), jnp.where(inside, 0 * z[0], -jnp.inf)
        log_weight = jax.lax.fori_loop(0, rungs, climb, start)[1]
        log_weight = jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)
        weight = jnp.exp(log_weight - log_weight.max())
        even = weight.std(where=inside) < 0.5 * weight.mean(where=inside)
        stderr = weight.std() / weight.mean() / math.sqrt(_CHAINS)
        trusted = even | ((rungs >= _MOST_RUNGS) & (stderr < 0.1))
        return 4 * rungs, Normaliser(log_weight.max() + jnp.log(weight.mean()), stderr, trusted & (inside.sum() > 30))

    first = jnp.int32(64), Normaliser(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.zeros((), bool))
    return jax.lax.while_loop(lambda state: ~state[1].converged & (state[0] <= _MOST_RUNGS), attempt, first)[1]
