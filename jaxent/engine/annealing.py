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


class Reference(eqx.Module):
    """A normalised Gaussian. `root` and its inverse `whitening` are lower-triangular matrices, or diagonals."""

    mean: Array
    root: Array
    whitening: Array

    def whiten(self, u: Array) -> Array:
        return matmul(self.whitening, u - self.mean) if self.root.ndim == 2 else self.whitening * (u - self.mean)

    def place(self, z: Array) -> Array:
        """From whitened (coordinates, chains)."""
        return self.mean[:, None] + (matmul(self.root, z) if self.root.ndim == 2 else self.root[:, None] * z)

    @property
    def log_volume(self) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(self.root) if self.root.ndim == 2 else self.root))

    def __call__(self, u: Array) -> Array:
        """Minus the log density."""
        return jnp.sum(self.whiten(u) ** 2 + math.log(2 * math.pi)) / 2 + self.log_volume


def fit_reference(positions: Array, widening: float = 1.0) -> Reference:
    """The ensemble's mean and covariance, which is diagonal if the chains are too few for more."""
    (size, count), mean = positions.shape, positions.mean(1)
    centred = widening * (positions - mean[:, None])
    if 5 * size > count:
        return Reference(mean, centred.std(1), 1 / centred.std(1))
    covariance = matmul(centred, centred.T) / count
    root = jnp.linalg.cholesky(covariance + 1e-5 * jnp.diag(jnp.diagonal(covariance)))
    return Reference(mean, root, solve_triangular(root, jnp.eye(size, dtype=mean.dtype), lower=True))


class Bridge(Target):
    """(1 − β) times the energy of a Gaussian, plus β times that of `goal`."""

    goal: Target
    reference: Reference
    beta: Array

    def energy(self, u: Array) -> Array:
        return (1 - self.beta) * self.reference(u) + self.beta * self.goal.energy(u)


class Normaliser(NamedTuple):
    value: Array
    """log ∫ exp(−potential)."""
    stderr: Array
    converged: Array


@compiled("brief")
def log_normaliser(ensemble: Ensemble, key: Array) -> Normaliser:
    """The ladder grows fourfold until the weights are nearly even. Walls cost the Gaussian draws that lie outside."""
    goal, walk, _ = ensemble
    reference, shape, dtype = fit_reference(walk.chains.position), (goal.space.size, _CHAINS), goal.space.dtype
    bridge = Bridge(goal.potential, goal.space, goal, reference, jnp.zeros((), dtype))

    def attempt(state: tuple[Array, Normaliser]) -> tuple[Array, Normaliser]:
        rungs = state[0]
        seed = seed_from(jax.random.fold_in(key, rungs))
        z, velocity = (gaussian(key_at(seed, clock), shape, dtype) for clock in (-1, -2))
        position = reference.place(z)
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
