"""Parallel tempering, for separated modes.

Each chain carries replicas on a ladder from the target to a wide Gaussian, which is drawn exactly. Even and odd pairs
offer swaps in turn, and the rungs move until all pairs refuse equally often (Syed, Bouchard-Côté, Deligiannidis and
Doucet 2022). Chains stay independent of each other, so every diagnostic holds as it is.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.checks import check_count, check_number
from jaxent._base.errors import InputError
from jaxent._base.measured import Measured
from jaxent.engine.adjusted import Adjusted, Trajectories
from jaxent.engine.annealing import Bridge, Reference, fit_reference
from jaxent.engine.chains import Chains, Kernel, Method, Outcome, Walk, finite_or_zero
from jaxent.engine.noise import gaussian, uniform
from jaxent.engine.target import Target, over_chains


class Tempered(Method):
    """Adjusted trajectories with hotter replicas, which carry chains between modes. It is exact in law.

    The report also gives `log_evidence`, which is log ∫ exp(−potential).

    Args:
        reach: the width of the hottest law, in standard deviations of the mode at the start. Modes that lie much
            further away are not found.
        rungs: the number of replicas. The default grows as √coordinates · log `reach`. Their places are tuned.
    """

    reach: float = eqx.field(static=True)
    rungs: int | None = eqx.field(static=True)
    is_complete = False
    takes_over = True

    def __init__(self, *, reach: float = 30.0, rungs: int | None = None) -> None:
        check_number(reach, "reach", "at least 2", lambda value: value >= 2)
        self.reach, self.rungs = float(reach), None if rungs is None else check_count(rungs, "rungs", 3)

    def copies(self, size: int) -> int:
        return self.rungs or math.ceil(1.6 * math.sqrt(size) * math.log(self.reach)) + 3

    def bind(self, target: Target, args: Any) -> Self:
        if target.space.has_walls:
            raise InputError("Tempered needs a support without walls. Use a Box, or wrap this one in Smoothed.")
        return self

    def first_walk(self, target: Target, seed: Array, count: int) -> Walk:
        return Adjusted().first_walk(target, seed, count)

    def take_over(self, target: Target, walk: Walk) -> Walk:
        chains, pairs, dtype = walk.chains, self.copies(target.space.size) - 1, target.space.dtype
        pilot: Any = walk.kernel.finished()
        # Drift and kick that are balanced for one curvature would defeat the tuning of each rung's width.
        step, zero = pilot.step / jnp.where(pilot.curvature > 0, 2, 1).astype(dtype), 0 * pilot.step
        length = jnp.clip(walk.kernel.length, 2 * step, 16 * step)  # type: ignore[attr-defined]
        local = dataclasses.replace(pilot, step=step, length=length, persistence=zero, curvature=zero)
        reference = fit_reference(chains.position, self.reach)
        heats = jnp.linspace(0, 2 * math.log(self.reach) + 0.5, pairs, dtype=dtype)
        widths = jax.lax.rsqrt(jnp.exp(-heats) - jnp.expm1(-heats) / self.reach**2)
        offset = jnp.median(chains.energy - over_chains(reference)(chains.position))
        zeros = jnp.zeros((pairs, chains.count), dtype)
        hotter = jnp.broadcast_to(chains.position, (pairs - 1, *chains.position.shape))
        replicas = Replicas(hotter, zeros > 0, zeros, zeros, zeros - jnp.inf, zeros[0])
        ladder = Ladder(local, reference, heats, widths, offset, jnp.zeros((), dtype), False)
        return walk._replace(kernel=ladder, chains=chains._replace(extra=replicas))


class Replicas(NamedTuple):
    """What a chain carries. Rungs run from the target, and the Gaussian at the end needs no state."""

    hotter: Array
    renewed: Array
    """Whether each replica descends from a draw of the Gaussian."""
    swaps: Array
    """The last probability of a swap with the next rung."""
    acceptance: Array
    log_ratios: Array
    """Sums of the weights whose mean is the ratio of two neighbours' normalisers."""
    looks: Array


class Ladder(Kernel):
    """The kernel of `Tempered`."""

    local: Trajectories
    reference: Reference
    heats: Array
    """−log β of each rung but the Gaussian."""
    widths: Array
    """Each rung's scales, over those of the mode at the start."""
    offset: Array
    age: Array
    is_fixed: bool = eqx.field(static=True)
    is_exact = True

    @property
    def step(self) -> Array:
        return self.local.step * self.widths[0]

    def _exchange(self, target: Target, chains: Chains, key: Array) -> tuple[Array, Replicas]:
        """The positions of all rungs but the last, after swaps."""
        old, dtype, pairs = chains.extra, chains.position.dtype, len(self.heats)
        fresh = self.reference.place(gaussian(key, chains.position.shape, dtype))
        positions = jnp.concatenate([chains.position[None], old.hotter, fresh[None]])
        excess = jax.vmap(over_chains(lambda u: target.energy(u) - self.reference(u) - self.offset))(positions)
        excess = jnp.where(jnp.isfinite(excess), excess, jnp.inf)
        gaps = -jnp.diff(jnp.append(jnp.exp(-self.heats), jnp.zeros((), dtype)))[:, None]
        swaps = jnp.nan_to_num(jnp.exp(jnp.minimum(gaps * (excess[:-1] - excess[1:]), 0)))
        offered = (jnp.arange(pairs, dtype=jnp.int32) + chains.clock) % 2 == 0
        made = offered[:, None] & (uniform(key, swaps.shape, dtype) <= swaps)
        down = jnp.pad(made[:-1], ((1, 0), (0, 0)))

        def swapped(rungs: Array) -> Array:  # (rungs, any, chains)
            colder = jnp.concatenate([rungs[:1], rungs[:-2]])
            return jnp.where(made[:, None], rungs[1:], jnp.where(down[:, None], colder, rungs[:-1]))

        renewed = swapped(jnp.pad(old.renewed, ((0, 1), (0, 0)), constant_values=True)[:, None])[:, 0]
        new = old._replace(renewed=renewed, swaps=swaps)
        if self.is_fixed:
            new = new._replace(log_ratios=jnp.logaddexp(old.log_ratios, -gaps * excess[1:]), looks=old.looks + 1)
        return swapped(positions), new

    def transition(self, target: Target, chains: Chains, key: Array) -> tuple[Chains, Outcome]:
        keys = jax.random.split(key, len(self.heats) + 1)
        positions, replicas = self._exchange(target, chains, keys[0])

        def move(position: Array, heat: Array, width: Array, key: Array) -> tuple[Any, Outcome]:
            bridge = Bridge(target.potential, target.space, target, self.reference, jnp.exp(-heat))
            kernel = eqx.tree_at(lambda k: k.scales.diagonal, self.local, width * self.local.scales.diagonal)
            energy, gradient = bridge.evaluate(position)
            start = chains._replace(position=position, energy=energy, gradient=finite_or_zero(gradient), extra=None)
            end, outcome = kernel.transition(bridge, start, key)
            return end[:4], outcome

        ends, outcomes = jax.vmap(move)(positions, self.heats, self.widths, keys[1:])
        cold, outcome = jax.tree.map(lambda rungs: rungs[0], (ends, outcomes))
        replicas = replicas._replace(hotter=ends[0][1:], acceptance=outcomes.acceptance)
        spent = (outcome.gradients + 1) * len(self.heats)
        return Chains(*cold, chains.seed, chains.clock, replicas), outcome._replace(gradients=spent)  # type: ignore[call-arg]

    def adapt(self, before: Chains, after: Chains, outcome: Outcome) -> Self:
        gain, replicas = jax.lax.rsqrt(1 + self.age / 30), after.extra
        logs = jnp.log(self.widths) + gain * (replicas.acceptance.mean(1) - 0.8)
        logs = jnp.minimum(logs, jnp.log(1.4 / self.local.step) + self.heats / 2 + 2)
        barrier = jnp.cumulative_sum(1.01 - replicas.swaps.mean(1), include_initial=True)
        even = jnp.linspace(0, barrier[-1], len(barrier), dtype=barrier.dtype)[:-1]
        wanted = jnp.interp(even, barrier, jnp.append(self.heats, self.heats[-1] + 4))
        heats = jnp.minimum(self.heats + 0.2 * gain * (wanted - self.heats), 60)
        widths = jnp.exp(jnp.interp(heats, self.heats, logs))
        return dataclasses.replace(self, heats=heats, widths=widths, age=self.age + 1)

    def is_ready(self, chains: Chains) -> Array:
        return jnp.mean(chains.extra.renewed[0].astype(chains.energy.dtype)) > 0.97

    def finished(self) -> Self:
        return dataclasses.replace(self, is_fixed=True)

    def log_evidence(self, chains: Chains) -> Measured:
        logs = chains.extra.log_ratios - jnp.log(chains.extra.looks)[None]
        means = jax.nn.logsumexp(logs, axis=1) - math.log(chains.count)
        influence = jnp.exp(logs - means[:, None]).sum(0)
        return Measured(means.sum() - self.offset, influence.std(ddof=1) / math.sqrt(chains.count))
