"""Tuning random-walk Metropolis: proposals that follow the ensemble's covariance.

References:
    Haario, Saksman and Tamminen (2001), "An adaptive Metropolis algorithm".
    Roberts, Gelman and Gilks (1997), "Weak convergence and optimal scaling of random walk Metropolis algorithms".
"""

import dataclasses
import math
from statistics import NormalDist
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxent._base.host import special, xp
from jaxent._base.precision import matmul
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Flag
from jaxent.engine.adaptation.tuner import Seen, Tuner, pooled
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import ENERGY_ROUNDING
from jaxent.engine.kernels.mass import MassMatrix
from jaxent.engine.kernels.metropolis import Metropolis, RandomWalk
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.window import Window

_SHRINKAGE = 10
"""The factor by which a scale falls when no chain has moved, because every proposal was too long."""
_JITTER = 1e-5
"""Added to the diagonal of the correlation matrix, so that float32 can factorise it."""
_ACCEPTANCE_RANGE = (1e-3, 0.9)
"""An observed acceptance is clipped to it, which bounds the change of the step in one update."""
_ACCEPTANCE = 0.3
"""Between the optima for one coordinate, 0.44, and for many, 0.234."""
_STABLE_CHANGE = 1.5
"""An update that changes neither the step nor a scale by a larger factor counts as stable."""
_LOG_RANGE = 24
_BISECTIONS = 7
"""Widths are sought from e⁻²⁴ to e²⁴, and so many bisections find them within a factor of 1.2."""


def first_proposals(target: Target) -> Metropolis:
    """Along each axis, they go as far as makes the potential's second difference one. That needs no gradient."""
    origin = target.space.origin()
    energy = over_chains(target.energy)
    axes = jnp.eye(len(origin), dtype=origin.dtype)
    middle = energy(origin[:, None])

    def bisect(index: Count, logs: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
        sides = [energy(origin[:, None] + sign * axes * jnp.exp(logs)[None]) - middle for sign in (-1, 1)]
        flat = jnp.abs(sides[0] + sides[1]) < 1 + ENERGY_ROUNDING * jnp.finfo(origin.dtype).eps * jnp.abs(middle)
        stride = _LOG_RANGE / 2 * 0.5 ** index.astype(logs.dtype)
        return logs + jnp.where(flat, stride, -stride)

    widths = jnp.exp(lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros_like(origin)))
    return eqx.tree_at(lambda kernel: kernel.mass.diagonal, RandomWalk().kernel(target), widths)


@pytree
class MetropolisTuner(Tuner):
    """Sets the proposals' shape to the chains' covariance, and their size to meet a target acceptance."""

    def measure(self, window: Window) -> MassMatrix:
        assert isinstance(window.walk.kernel, Metropolis)
        old = window.walk.kernel.mass
        x = pooled(window.positions)
        deviation = xp.sqrt(xp.mean(x * x, axis=1))
        deviation = xp.where(deviation > 0, deviation, old.diagonal / _SHRINKAGE)
        mass = dataclasses.replace(old, diagonal=deviation)
        if mass.matrix is None:
            return mass
        z = x / deviation[:, None]
        identity = xp.eye(len(x), dtype=x.dtype)
        root = xp.linalg.cholesky(matmul(z, z.T) / z.shape[1] + _JITTER * identity)
        return dataclasses.replace(mass, matrix=xp.where(xp.isfinite(root).all(), root, identity))

    def update(self, kernel: Kernel, seen: Seen, window: Window) -> tuple[Self, Metropolis, Flag]:
        assert isinstance(kernel, Metropolis)
        # The acceptance is 2 Φ(−c · step) for some c.
        acceptance = xp.clip(seen.info.acceptance, *_ACCEPTANCE_RANGE)
        change = NormalDist().inv_cdf(_ACCEPTANCE / 2) / special.ndtri(acceptance / 2)
        growth = xp.log(seen.own.diagonal / kernel.mass.diagonal)
        stable = xp.maximum(xp.abs(growth).max(), xp.abs(xp.log(change))) < math.log(_STABLE_CHANGE)
        return self, Metropolis(kernel.step * change * xp.exp(-growth.mean()), seen.own), stable
