"""Parallel tempering, for separated modes.

Each chain carries replicas on a ladder from the target to a wide Gaussian, which is drawn exactly. Even and odd pairs
of rungs offer swaps in turn. Chains stay independent of each other, so every diagnostic holds as it is.

References:
    Syed, Bouchard-Côté, Deligiannidis and Doucet (2022), "Non-reversible parallel tempering: a scalable highly parallel
    MCMC scheme".
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, Shaped

from jaxent._base.checks import check_count, check_number
from jaxent._base.errors import InputError
from jaxent._base.host import xp
from jaxent._base.measured import Measured
from jaxent._base.trees import pytree
from jaxent._base.types import Scalar
from jaxent.engine.kernels.base import Kernel, Method
from jaxent.engine.kernels.hamiltonian import Adjusted, GeneralisedHMC
from jaxent.engine.random import gaussian, uniform
from jaxent.engine.state import Chains, Info, PerChain, Vectors, finite_or_zero
from jaxent.engine.targets.bridge import Bridge, Reference
from jaxent.engine.targets.target import Target, over_chains

LOCAL_STEPS = 4
"""Each transition evaluates the potential twice more for its swaps, so a shorter segment would not pay."""
_RUNG_DENSITY = 1.6
"""Rungs for each unit of √coordinates · log `reach`. Between Gaussians, about half of all swaps then succeed."""


class Replicas(NamedTuple):
    """What a chain carries. Rungs run from the target, and the Gaussian at the end needs no state."""

    positions: Float[Array, "hotter coordinates chains"]
    velocities: Float[Array, "hotter coordinates chains"]
    renewed: Bool[Array, "rungs chains"]
    """Whether each replica descends from a draw of the Gaussian."""
    swaps: Float[Array, "rungs chains"]
    """This and the rest are sums since the walk started. Of the probability of a swap with the next rung."""
    acceptance: Float[Array, "rungs chains"]
    log_ratios: Float[Array, "rungs chains"]
    """The logarithm of the sum of the weights whose mean is the ratio of two neighbours' normalisers."""
    visits: PerChain


@pytree
class Ladder(Kernel):
    """The kernel of `Tempered`."""

    local: GeneralisedHMC
    """Moves each replica on its own rung."""
    reference: Reference
    heats: Float[Array, " rungs"]
    """−log β of each rung but the Gaussian."""
    widths: Float[Array, " rungs"]
    """Each rung's scales, over those of the mode at the start."""
    offset: Scalar
    """About the potential less that of the Gaussian. It is taken out so that float32 keeps the part that varies."""
    is_exact = True

    @property
    def step(self) -> Scalar:
        return self.local.step * self.widths[0]

    @property
    def evaluations(self) -> int:
        return (self.local.evaluations + 1) * len(self.heats)

    def prepare(self, chains: Chains) -> Chains:
        zeros = xp.zeros(chains.extra.renewed.shape, chains.position.dtype)
        sums = chains.extra._replace(swaps=zeros, acceptance=zeros, log_ratios=zeros - jnp.inf, visits=zeros[0])
        return chains._replace(extra=sums)

    def _exchange(
        self, target: Target, chains: Chains, key: PRNGKeyArray
    ) -> tuple[Float[Array, "rungs coordinates chains"], Replicas]:
        """The positions of all rungs but the last, after swaps."""
        old = chains.extra
        dtype = chains.position.dtype
        fresh = self.reference.place(gaussian(key, chains.position.shape, dtype, chains.first))
        positions = jnp.concatenate([chains.position[None], old.positions, fresh[None]])
        excess = jax.vmap(over_chains(lambda u: target.energy(u) - self.reference(u) - self.offset))(positions)
        excess = jnp.where(jnp.isfinite(excess), excess, jnp.inf)
        gaps = -jnp.diff(jnp.append(jnp.exp(-self.heats), jnp.zeros((), dtype)))[:, None]
        swaps = jnp.nan_to_num(jnp.exp(jnp.minimum(gaps * (excess[:-1] - excess[1:]), 0)))
        offered = (jnp.arange(len(self.heats), dtype=jnp.int32) + chains.clock) % 2 == 0
        with_hotter = offered[:, None] & (uniform(key, swaps.shape, dtype, chains.first) <= swaps)
        with_colder = jnp.pad(with_hotter[:-1], ((1, 0), (0, 0)))

        def swapped(rungs: Shaped[Array, "rungs ... chains"]) -> Shaped[Array, "rungs ... chains"]:
            colder = jnp.concatenate([rungs[:1], rungs[:-2]])
            return jnp.where(with_hotter[:, None], rungs[1:], jnp.where(with_colder[:, None], colder, rungs[:-1]))

        return swapped(positions), old._replace(
            renewed=swapped(jnp.pad(old.renewed, ((0, 1), (0, 0)), constant_values=True)[:, None])[:, 0],
            swaps=old.swaps + swaps,
            log_ratios=jnp.logaddexp(old.log_ratios, -gaps * excess[1:]),
            visits=old.visits + 1,
        )

    def transition(self, target: Target, chains: Chains, key: PRNGKeyArray) -> tuple[Chains, Info]:
        keys = jax.random.split(key, len(self.heats) + 1)
        positions, replicas = self._exchange(target, chains, keys[0])
        velocities = jnp.concatenate([chains.velocity[None], replicas.velocities])

        def move(position: Vectors, velocity: Vectors, heat: Scalar, width: Scalar, key: PRNGKeyArray) -> tuple:
            bridge = Bridge(target.potential, target.space, target, self.reference, jnp.exp(-heat))
            kernel = eqx.tree_at(lambda local: local.mass.diagonal, self.local, width * self.local.mass.diagonal)
            energy, gradient = bridge.evaluate(position)
            start = chains._replace(position=position, velocity=velocity, energy=energy)
            start = kernel.redraw_threshold(start._replace(gradient=finite_or_zero(gradient)), key)
            end, info = kernel.transition(bridge, start, key)
            return end.arrays, info

        ends, infos = jax.vmap(move)(positions, velocities, self.heats, self.widths, keys[1:])
        cold, info = jax.tree.map(lambda rungs: rungs[0], (ends, infos))
        cold["extra"] = replicas._replace(
            positions=ends["position"][1:],
            velocities=ends["velocity"][1:],
            acceptance=replicas.acceptance + infos.acceptance,
        )
        return chains._replace(**cold), info

    def log_evidence(self, extra: Replicas) -> Measured:
        """The stepping-stone estimate (Xie, Lewis, Fan, Kuo and Chen 2011)."""
        logs = extra.log_ratios - xp.log(extra.visits)[None]
        largest = logs.max(1, keepdims=True)
        means = largest[:, 0] + xp.log(xp.exp(logs - largest).mean(1))
        influence = xp.exp(logs - means[:, None]).sum(0)
        return Measured(means.sum() - self.offset, influence.std(ddof=1) / math.sqrt(len(influence)))


class Tempered(Method):
    """The default kernel with hotter replicas, which carry chains between modes. It is exact in law.

    The report also gives `log_evidence`, which is log ∫ exp(−potential).

    Args:
        reach: the width of the hottest law, in standard deviations of the mode at the start. Modes that lie much
            further away are not found.
        rungs: the number of replicas. The default grows as √coordinates · log `reach`. Their places are tuned.

    References:
        Syed, Bouchard-Côté, Deligiannidis and Doucet (2022), "Non-reversible parallel tempering: a scalable highly
        parallel MCMC scheme".

    Examples:
        Two modes that lie 16 standard deviations apart:

        >>> import jax, jax.numpy as jnp, jaxent
        >>> potential = lambda x: (jnp.abs(x) - 8) ** 2 / 2
        >>> run = jaxent.sample(potential, 8.0, key=jax.random.key(0), chains=256, method=jaxent.Tempered())
        >>> print(f"{(run.draws < 0).mean():.1f}")
        0.5
    """

    reach: float = eqx.field(static=True)
    rungs: int | None = eqx.field(static=True)
    is_complete = False

    def __init__(self, *, reach: float = 30.0, rungs: int | None = None) -> None:
        check_number(reach, "reach", "at least 2", lambda value: value >= 2)
        self.reach = float(reach)
        self.rungs = None if rungs is None else check_count(rungs, "rungs", 3)

    def replicas(self, size: int) -> int:
        return self.rungs or math.ceil(_RUNG_DENSITY * math.sqrt(size) * math.log(self.reach)) + 3

    def evaluations_of(self, target: Target) -> int:
        return (LOCAL_STEPS + 1) * (self.replicas(target.space.size) - 1)

    def bind(self, target: Target, args: tuple) -> Self:
        if target.space.has_walls:
            raise InputError("Tempered needs a support without walls. Use a Box, or wrap this one in Smoothed.")
        return self

    def kernel(self, target: Target) -> GeneralisedHMC:
        """The ladder itself is built about the mode that this kernel finds."""
        return Adjusted().kernel(target)
