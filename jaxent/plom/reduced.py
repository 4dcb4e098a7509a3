"""The reduced equation as a target of the engine, and as a source of moments for the multiplier solver.

With an orthonormal basis Q, the paper's reduced equation is plain Langevin dynamics on Φ(Z) = −Σ log p(rows of Q Z).
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxent._base.compiling import compiled
from jaxent._base.host import hp, xp
from jaxent._base.precision import matmul
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.driver import Driver, discard
from jaxent.engine.kernels.langevin import StormerVerlet
from jaxent.engine.random import gaussian, key_at, seed_from
from jaxent.engine.state import Chains, PerChain, Seed, Vectors
from jaxent.engine.targets.space import plain_space
from jaxent.engine.targets.target import Target
from jaxent.engine.window import Walk
from jaxent.maxent.constraints import Constraints
from jaxent.maxent.curvature import Identity, Moments
from jaxent.maxent.solver import Settings, Solution, solve
from jaxent.plom.kernels import log_kernel_sum

_TOLERANCE = 0.02
"""For the mean and the covariance of the principal coordinates, which have unit variance."""
_MOST_EFFORT = 2000.0
"""Replicas from each chain for one estimate of the moments. It only ends a solve that cannot converge."""
_TRUST = 100
"""Times the coordinates: the size that the solver is told. Under the spring the dual is nearly quadratic, so steps need
no bound."""


class Reduced(eqx.Module):
    """The law of a replica's coordinates Z."""

    centres: Float[Array, "rows dimensions"]
    """Of the kernel density."""
    bandwidth: Scalar
    basis: Float[Array, "rows basis"] | None
    """None for the unreduced equation."""
    multipliers: Float[Array, " moments"] | None
    """Of a replica's mean and second moments. None where these are not held."""
    stiffness: Scalar
    """The squared frequency of a spring that pulls these moments to their targets.

    The energy is not convex in a replica's scale, so multipliers alone can flip it between collapsed and inflated.
    The spring (an augmented Lagrangian) removes that, and makes the covariance of the moments known in advance.
    """

    def rows(self, position: Vectors) -> Float[Array, "replicas rows dimensions"]:
        """Each replica's rows, in principal coordinates."""
        dimension = self.centres.shape[1]
        z = position.reshape(-1, dimension * position.shape[1])
        if self.basis is not None:
            # XLA's GPU compiler would fuse the transpose below into the gradient's product, and then find no tiling.
            z = jax.lax.optimization_barrier(matmul(self.basis, z))
        return z.reshape(len(z), dimension, -1).transpose(2, 0, 1)

    def misfit(self, rows: Float[Array, "replicas rows dimensions"]) -> Float[Array, "replicas moments"]:
        """Each replica's distance from the data's own mean and second moments."""
        size, dimension = self.centres.shape
        second = (matmul(rows.mT, rows) - (size - 1) * jnp.eye(dimension, dtype=rows.dtype)[None]) / size
        return jnp.concatenate([rows.mean(1), second[:, *np.triu_indices(dimension)]], axis=1)

    def moment_deviations(self) -> Float[Array, " moments"]:
        """Their standard deviations under the spring."""
        size, dimension = self.centres.shape
        factors = np.concatenate([np.ones(dimension), (2 + 2 * np.eye(dimension))[np.triu_indices(dimension)]])
        return jnp.sqrt(jnp.asarray(factors / size, self.centres.dtype) / self.stiffness)

    def __call__(self, position: Vectors) -> PerChain:
        """The potential of each replica."""
        rows = self.rows(position)
        logs = log_kernel_sum(rows.reshape(-1, rows.shape[2]) / self.bandwidth, self.centres / self.bandwidth)
        energy = -logs.reshape(rows.shape[:2]).sum(1)
        if self.multipliers is None:
            return energy
        misfit = self.misfit(rows)
        return energy + jnp.sum(misfit * (self.multipliers[None] + misfit / self.moment_deviations()[None] ** 2 / 2), 1)


class _AllAtOnce(Target):
    """Its potential takes the whole ensemble, so that tiles may span replicas."""

    def evaluate(self, position: Vectors) -> tuple[PerChain, Vectors]:
        energy, pull_back = jax.vjp(self.potential, position)
        return energy, pull_back(jnp.ones_like(energy))[0]


class State(NamedTuple):
    position: Vectors
    velocity: Vectors


class Replicas(eqx.Module):
    """Replicas under the paper's scheme. It is also the multiplier solver's source."""

    law: Reduced
    state: State
    step: Scalar
    damping: Scalar
    spacing: Count
    """Steps between two replicas that are taken from one chain."""
    key: Seed
    healthy: Flag
    worst_cuts = None

    @property
    def multipliers(self) -> Float[Array, " moments"]:
        assert self.law.multipliers is not None
        return self.law.multipliers

    @property
    def size(self) -> int:
        return _TRUST * self.law.centres.size

    @property
    def settled(self) -> Flag:
        return self.healthy

    def lowest(
        self, directions: Float[Array, "directions moments"], origin: Float[Array, " moments"]
    ) -> Float[Array, " directions"]:
        return xp.full(len(directions), -jnp.inf, origin.dtype)

    def reseed(self, key: PRNGKeyArray) -> "Replicas":
        return eqx.tree_at(lambda replicas: replicas.key, self, seed_from(key))

    def move(self) -> tuple["Replicas", Float[Array, "replicas rows dimensions"]]:
        """One spacing further, and the rows there."""
        target, walk = _as_walk(self)
        return _from_walk(self, discard(Driver.plain(target, walk.chains.count), walk, self.spacing, False))

    def measure(self, multipliers: Float[Array, " moments"], effort: Scalar) -> tuple["Replicas", Moments]:
        """`effort` is the number of replicas to take from each chain."""
        replicas = eqx.tree_at(lambda r: r.law.multipliers, self, multipliers)
        total = jax.device_put(np.zeros(multipliers.shape, self.step.dtype))
        count = math.ceil(effort)
        for _ in range(count):
            replicas, rows = replicas.move()
            total = _add_misfit(replicas.law, rows, total)
        return replicas, _moments(replicas.law, total, count, len(rows))


@compiled("small")
def _as_walk(replicas: Replicas) -> tuple[Target, Walk]:
    position, velocity = replicas.state
    target = _AllAtOnce(replicas.law, plain_space(position[:, 0]))
    chains = Chains(position, velocity, position[0], jnp.zeros_like(position), replicas.key, jnp.zeros((), jnp.int32))
    return target, Walk.start(StormerVerlet(replicas.step, replicas.damping), chains)


@compiled("setup")
def _from_walk(replicas: Replicas, walk: Walk) -> tuple[Replicas, Float[Array, "replicas rows dimensions"]]:
    healthy = replicas.healthy & (walk.tally.divergent.sum() + walk.tally.undefined.sum() == 0)
    new = (State(walk.chains.position, walk.chains.velocity), seed_from(key_at(replicas.key, -1)), healthy)
    return eqx.tree_at(lambda r: (r.state, r.key, r.healthy), replicas, new), replicas.law.rows(walk.chains.position)


@compiled("setup")
def _add_misfit(
    law: Reduced, rows: Float[Array, "replicas rows dimensions"], total: Float[Array, " moments"]
) -> Float[Array, " moments"]:
    return total + law.misfit(rows).sum(0)


@compiled("small")
def _moments(law: Reduced, total: Float[Array, " moments"], rounds: Count | int, chains: Count | int) -> Moments:
    unit = law.moment_deviations()
    count = jnp.asarray(rounds * chains).astype(total.dtype)
    share = jnp.full_like(unit, jax.lax.rsqrt(count))
    return Moments(total / count, unit, unit * share, share[:, None], Identity())


@compiled("setup", "count")
def first_state(
    points: Float[Array, "rows dimensions"], basis: Float[Array, "rows basis"] | None, key: PRNGKeyArray, count: int
) -> State:
    """The paper's eq. 39: every replica starts at the data, with a velocity in equilibrium."""
    start = (points if basis is None else matmul(basis.T, points)).reshape(-1, 1)
    shape = (len(start), count)
    return State(jnp.broadcast_to(start, shape), gaussian(key_at(seed_from(key), -2), shape, points.dtype))


def hold_moments(replicas: Replicas) -> Solution:
    """Find the multipliers under which replicas have the data's mean and covariance."""
    zeros = hp.zeros_like(replicas.multipliers)
    settings = Settings(_TOLERANCE / float(replicas.law.moment_deviations().max()), 1.0, _MOST_EFFORT)
    start = replicas.measure(replicas.multipliers, jnp.ones(()))
    return jax.device_put(solve(Constraints(zeros, zeros, zeros > 0, zeros), start, settings, inequalities=False))
