"""Importance sampling about design points: the likeliest points of failure, which autodiff finds from many starts.

References:
    Au, Papadimitriou and Beck (1999), "Reliability of uncertain dynamical systems with multiple design points".
    Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions".
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxent._base.compiling import compiled
from jaxent._base.precision import matmul
from jaxent._base.types import Count, Function, Scalar
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.estimators.annealing import Normaliser
from jaxent.engine.random import white
from jaxent.engine.state import PerChain, Vectors, finite_or_zero
from jaxent.engine.targets.bridge import Reference, fit_reference
from jaxent.engine.targets.target import over_chains, with_gradient
from jaxent.rare.problem import Batch, Problem
from jaxent.rare.replicates import LEAST_REPLICATES

_STARTS = 128
"""Searches that run side by side, so that each mode of failure is likely to attract one."""
_ITERATIONS = 80
"""Of each search. By then its steps down the energy have shrunk to a tenth."""
_KEPT = 16
"""The most design points that are sampled about."""
_WIDEST_START = 3
"""The starts' standard deviations range from zero to this."""
_FIRST_RATE = 0.6
"""The share of the energy's gradient that the first step takes. A whole one would oscillate on a curved surface."""
_RATE_DECAY = 0.97
"""Of that share in each iteration, so that every search comes to rest."""
_ON_SURFACE = 0.05
"""In standard deviations. A search that ends further on the safe side has found no design point."""
_SAME_POINT = 0.5
"""A squared distance. Draws about one point cover any other that is this near."""
_NEGLIGIBLE = 9
"""A point whose energy is this far above the least has about a ten-thousandth of its probability."""
_WIDE_SHARE = 0.25
"""Of the draws. A wider Gaussian bounds the weights, at the cost of this share of the work."""


class Shifted(eqx.Module):
    """Gaussians about the `centres`, in whitened coordinates.

    A share of each has its spread widened, because failure can curve round the origin, and a potential's tails can be
    heavier than a Gaussian's.
    """

    reference: Reference
    centres: Float[Array, "coordinates points"]
    log_shares: Float[Array, " points"]
    log_normaliser: Scalar
    draws: int = eqx.field(static=True)

    def batch(self, problem: Problem, key: PRNGKeyArray) -> Batch:
        keys = jax.random.split(key, 3)
        size = len(self.centres)
        dtype = self.centres.dtype
        wide = 1 + 2 / math.sqrt(size + 3)
        chosen = jax.random.choice(keys[0], len(self.log_shares), (self.draws,), p=jnp.exp(self.log_shares))
        spread = jnp.where(jax.random.uniform(keys[1], (1, self.draws), dtype) < _WIDE_SHARE, wide, 1).astype(dtype)
        z = self.centres[:, chosen] + spread * white(keys[2], size, self.draws, dtype)
        squares = jnp.sum(z * z, 0)[None] - 2 * matmul(self.centres.T, z) + jnp.sum(self.centres**2, 0)[:, None]
        each = jnp.logaddexp(
            math.log(1 - _WIDE_SHARE) - squares / 2,
            math.log(_WIDE_SHARE) - size * math.log(wide) - squares / 2 / wide**2,
        )
        density = jax.nn.logsumexp(each + self.log_shares[:, None], axis=0)
        density = density - size / 2 * math.log(2 * math.pi) - self.reference.log_volume
        position = self.reference.place(z)
        energy = over_chains(problem.target.energy)(position)
        margins = problem.margins(position)
        possible = problem.target.inside(position) & jnp.isfinite(energy)
        weights = jnp.where(possible, jnp.exp(-energy - self.log_normaliser - density), 0) / self.draws
        undefined = jnp.sum(possible & jnp.isnan(margins)).astype(jnp.float32)
        return Batch(
            position[None],
            jnp.where(possible, margins, jnp.inf)[None],
            weights[None],
            jnp.float32(self.draws),
            undefined,
        )


class Sizes(NamedTuple):
    """The search's starts and iterations, and the draws of one replicate."""

    starts: int
    iterations: int
    draws: int

    @classmethod
    def within(cls, budget: int, draws: int) -> "Sizes":
        """A quarter of the budget at most is for the search, and the rest must hold enough replicates."""
        starts = min(max(budget // 4 // _ITERATIONS, 1), _STARTS)
        iterations = min(budget // 4, _ITERATIONS)
        return cls(starts, iterations, min(draws, max((budget - starts * iterations) // (2 * LEAST_REPLICATES), 1)))


@compiled("brief", "sizes")
def find_design_points(
    problem: Problem, ensemble: Ensemble | None, normaliser: Normaliser | None, key: PRNGKeyArray, sizes: Sizes
) -> tuple[Shifted, Batch, PyTree[Float[Array, "points ..."]]]:
    """The sampler, a first batch, and the design points themselves: likeliest first, and NaN beyond the last."""
    size = problem.target.space.size
    dtype = problem.target.space.dtype
    keys = jax.random.split(key)
    if ensemble is None or normaliser is None:
        reference = Reference(jnp.zeros(size, dtype), *jnp.ones((2, size), dtype))
        log_normaliser = jnp.asarray(size / 2 * math.log(2 * math.pi), dtype)
    else:
        reference = fit_reference(ensemble.walk.chains.position)
        log_normaliser = normaliser.value

    def whitened(function: Function) -> Function:
        return lambda z: function(reference.place(z[:, None])[:, 0])

    def iterate(index: Count, state: tuple[Vectors, PerChain, PerChain]) -> tuple[Vectors, PerChain, PerChain]:
        """Hasofer-Lind's step, for any potential: down the energy, onto the tangent plane of the limit state."""
        z = state[0]
        energy, pull = with_gradient(whitened(problem.target.energy), z)
        margin, normal = with_gradient(whitened(problem.margin), z)
        slope = jnp.linalg.norm(normal, axis=0)
        distance = margin / slope
        normal = finite_or_zero(normal / slope[None])
        pull = finite_or_zero(pull) * _FIRST_RATE * _RATE_DECAY ** index.astype(dtype)
        step = -pull - finite_or_zero(jnp.maximum(distance - jnp.sum(normal * pull, 0), 0))[None] * normal
        step = step / jnp.maximum(jnp.linalg.norm(step, axis=0, keepdims=True) / (2 + math.sqrt(size)), 1)
        return z + step, energy, distance

    starts = white(keys[0], size, sizes.starts, dtype) * jnp.linspace(0, _WIDEST_START, sizes.starts, dtype=dtype)[None]
    z, energy, distance = jax.lax.fori_loop(0, sizes.iterations, iterate, (starts, starts[0], starts[0]))
    energy = jnp.where((distance < _ON_SURFACE) & jnp.isfinite(energy), energy, jnp.inf)

    def pick(energy: PerChain, _: None) -> tuple[PerChain, tuple[Float[Array, " coordinates"], Scalar]]:
        best = jnp.argmin(energy)
        is_same = jnp.sum((z - z[:, best, None]) ** 2, 0) < _SAME_POINT
        return jnp.where(is_same, jnp.inf, energy), (z[:, best], energy[best])

    centres, energies = jax.lax.scan(pick, energy, length=_KEPT)[1]
    found = energies < energies[0] + _NEGLIGIBLE
    # Without a design point, what is left is plain Monte Carlo.
    odds = jnp.where(found, jnp.exp((energies[0] - energies) / 2), 0).at[0].set(1)
    sampler = Shifted(
        reference, jnp.where(found[None], centres.T, 0), jnp.log(odds / odds.sum()), log_normaliser, sizes.draws
    )
    points = jax.vmap(whitened(problem.point))(jnp.where(found[:, None], centres, jnp.nan))
    return sampler, sampler.batch(problem, keys[1]), points
