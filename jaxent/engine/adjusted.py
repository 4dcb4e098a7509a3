"""Metropolis-adjusted Störmer-Verlet trajectories: the default, and exact in law."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.checks import check_choice, check_number, is_traced
from jaxent._base.errors import InputError
from jaxent._base.precision import as_floats
from jaxent._base.trees import flatten
from jaxent.engine import steering
from jaxent.engine.chains import Chains, Kernel, Method, Outcome, Walk, choose, finite_or_zero, no_outcome
from jaxent.engine.noise import gaussian, uniform
from jaxent.engine.scales import Scales, diagonal_scales, fit_scales
from jaxent.engine.spread import spread_out
from jaxent.engine.target import Target

_SHORT_SHARE = 0.1
_DIVERGENT_ENERGY = 1000.0
_FIRST_STEP, _FIRST_LENGTH = 0.7, 1.2
_BENT_WARM_UP, _RECOVERY = 36, 28  # transitions


def check_scales(scales: Any, name: str) -> Array:
    flat = flatten(as_floats(scales, name))
    if not is_traced(flat) and not jnp.all((flat > 0) & jnp.isfinite(flat)):
        raise InputError(f"`{name}` must be positive and finite.")
    return flat


class Adjusted(Method):
    """Störmer-Verlet trajectories, each accepted or refused so that the law is exact. What is left out is tuned.

    Args:
        step: the usual step, in units of the scales. Each trajectory varies it at random.
        length: the mean duration of a trajectory, in the same units.
        persistence: the share α of the velocity kept between trajectories, v ← α v + √(1 − α²) ξ.
        scales: "auto", "diagonal", "dense" or "low-rank" to tune them; or a number, or one for each coordinate.
    """

    step: Any
    length: Any
    persistence: Any
    scales: Any
    kind: str = eqx.field(static=True)

    def __init__(self, step: Any = None, length: Any = None, *, persistence: Any = None, scales: Any = "auto") -> None:
        check_number(step, "step")
        check_number(length, "length")
        check_number(persistence, "persistence", "at least 0 and below 1", lambda share: 0 <= share < 1)
        self.step, self.length, self.persistence = step, length, persistence
        if isinstance(scales, str):
            check_choice(scales, "scales", ("auto", "diagonal", "dense", "low-rank"))
            self.scales, self.kind = None, scales
        else:
            self.scales, self.kind = check_scales(scales, "scales"), "diagonal"

    @property
    def is_complete(self) -> bool:
        return not (self.step is None or self.length is None or self.scales is None)

    def bind(self, target: Target, args: Any) -> Self:
        if self.scales is not None and self.scales.size not in (1, target.space.size):
            raise InputError(f"`scales` has {self.scales.size} entries for {target.space.size} coordinates.")
        return self

    def first_walk(self, target: Target, seed: Array, count: int) -> Walk:
        chains, spread, probes = spread_out(target, seed, count, target.space.origin(), 0.5)
        return Walk(self.kernel(spread, count), chains, no_outcome(count)._replace(gradients=probes.astype("float32")))

    def kernel(self, spread: Array, chains: int) -> "Trajectories":
        """The kernel to start tuning from, for coordinates that spread about as far as `spread`."""
        dtype = spread.dtype
        if self.scales is not None:
            spread = jnp.broadcast_to(self.scales.astype(dtype), spread.shape)
        return Trajectories(
            step=jnp.asarray(_FIRST_STEP if self.step is None else self.step, dtype),
            length=jnp.asarray(_FIRST_LENGTH if self.length is None else self.length, dtype),
            persistence=jnp.asarray(0 if self.persistence is None else self.persistence, dtype),
            curvature=jnp.zeros((), dtype),
            scales=diagonal_scales(spread, self.kind),
            age=jnp.zeros((), dtype),
            caution=jnp.zeros((), dtype),
            refusals=jnp.zeros(chains, dtype) if self.step is None else None,
            tunes=tuple(name for name in ("step", "length", "persistence", "scales") if getattr(self, name) is None),
            always_couples=self.kind in ("dense", "low-rank"),
        )


class Hamiltonian(Adjusted):
    """`Adjusted`, set as Hamiltonian dynamics whose momentum persists between trajectories (Ghiocel 2005, §20.5.2)."""

    def __init__(self, step: Any = None, length: Any = None, *, persistence: Any = 0.9, scales: Any = "auto") -> None:
        super().__init__(step, length, persistence=persistence, scales=scales)


class Trajectories(Kernel):
    """The kernel of `Adjusted`."""

    step: Array
    length: Array
    persistence: Array
    curvature: Array
    scales: Scales
    age: Array
    """Transitions of the warm-up since the scales last changed much. The tuning calms down as it grows."""
    caution: Array
    refusals: Array | None
    """During the warm-up, how many trajectories in a row each chain has refused."""
    tunes: tuple[str, ...] = eqx.field(static=True)
    always_couples: bool = eqx.field(static=True)

    @property
    def is_separable(self) -> bool:
        return self.refusals is None

    @property
    def is_exact(self) -> bool:
        return True

    def transition(self, target: Target, chains: Chains, key: Array) -> tuple[Chains, Outcome]:
        shape, dtype = chains.position.shape, chains.position.dtype
        velocity = self.persistence * chains.velocity + jnp.sqrt(1 - self.persistence**2) * gaussian(key, shape, dtype)
        start = chains._replace(velocity=velocity)
        for_step, for_acceptance = uniform(key, (2, chains.count), dtype)
        factor = _step_factor(for_step)
        step = self.step * factor
        if self.refusals is not None:  # A chain stranded where the potential is stiff takes ever shorter steps.
            step = step * 0.3 ** jnp.clip(self.refusals - 2, 0, 12)
        count = self.steps_at(chains.clock)
        end = self._integrate(target, start, step, count)

        heat = jnp.sum((end.velocity - velocity) * (end.velocity + velocity), axis=0) / 2
        error = end.energy - start.energy + heat
        if self.refusals is not None:  # Far from the mode, the energy's rounding must not stop the descent.
            error = error - 8 * jnp.finfo(dtype).eps * jnp.abs(start.energy)
        inside = target.inside(end.position)
        finite = jnp.isfinite(error + 0 * jnp.sum(end.position, axis=0))
        acceptance = jnp.where(inside & finite, jnp.exp(jnp.minimum(-error, 0)), 0)
        calm = jnp.abs(heat) < 30 + 5 * math.sqrt(shape[0])
        undefined = inside & ~finite & calm
        divergent = inside & ~undefined & ~(finite & (error < _DIVERGENT_ENERGY))
        outcome = Outcome(acceptance, divergent, undefined, divergent & (factor < 0.35), count)
        return choose(for_acceptance <= acceptance, end, start._replace(velocity=-velocity)), outcome

    def steps_at(self, clock: Array) -> Array:
        """The steps of this trajectory. They vary along a fixed sequence, so the chains share no randomness."""
        phase = (clock.astype(jnp.uint32) * jnp.uint32(2654435769)).astype(self.step.dtype) * 2.0**-32
        mean = jnp.clip(jnp.nan_to_num(self.length / self.step), 1, steering.MOST_STEPS)
        return jnp.floor(mean + phase + 0.6 * (phase - 0.5) * (mean - 1)).astype(jnp.int32)

    def _by_scales(self, function: Any) -> Any:
        """Call `function(coupled)` with a static flag, so that diagonal scales cost no matrix product."""
        if self.scales.matrix is None or self.always_couples:
            return function(self.scales.matrix is not None)
        return jax.lax.cond(self.scales.coupled, lambda: function(True), lambda: function(False))

    def _integrate(self, target: Target, start: Chains, step: Array, count: Array) -> Chains:
        # Verlet conserves v² + (1 − h²ω²/4) ω²x² on an oscillator. Sharing that factor between drift and kick makes it
        # conserve the energy itself at the mean curvature, so a Gaussian target costs one step in any dimension.
        balance = jnp.sqrt(jnp.maximum(1 - step**2 * self.curvature / 4, 0.3))
        drift, half_kick = (step * balance)[None], (step / balance / 2)[None]

        # The potential appears once, since each copy of it would be compiled on its own.
        def leap(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            position, velocity, _, gradient = state
            normal = target.wall_normal(position) if target.space.has_walls else None

            def kick_and_drift(coupled: bool) -> tuple[Array, Array]:
                push = half_kick * self.scales.pull(gradient, coupled)
                moving = velocity - (index > 0).astype(push.dtype) * push  # This ends the step before.
                if normal is not None:
                    moving = _reflect(moving, self.scales.pull(normal, coupled))
                moving = moving - push
                return position + drift * self.scales.push(moving, coupled), moving

            moved = self._by_scales(kick_and_drift)
            energy, force = target.evaluate(moved[0])
            return *moved, energy, finite_or_zero(force)

        position, velocity, energy, gradient = jax.lax.fori_loop(0, count, leap, start[:4])
        velocity = velocity - half_kick * self._by_scales(lambda coupled: self.scales.pull(gradient, coupled))
        return start._replace(position=position, velocity=velocity, energy=energy, gradient=gradient)

    def adapt(self, before: Chains, after: Chains, outcome: Outcome) -> Self:
        step, length, refusals, caution = self.step, self.length, self.refusals, self.caution
        gain = jax.lax.rsqrt(jnp.maximum(self.age / 3, 1))
        if refusals is not None:
            change, caution = steering.step_change(outcome, gain, caution, self.curvature)
            step = jnp.minimum(step * change, jnp.sqrt(2 / jnp.maximum(self.curvature, 1)))
            refusals = jnp.where(outcome.acceptance < 0.05, refusals + 1, jnp.floor(refusals / 2))
        if "length" in self.tunes:
            rate = self._by_scales(lambda coupled: self.scales.push(after.velocity, coupled))
            length = length * steering.length_change(before, after, outcome, rate * self.step) ** gain
            longest = jnp.minimum(steering.longest(self.curvature, len(after.position)), steering.MOST_STEPS * step)
            length = jnp.maximum(jnp.minimum(length, longest), step)
            # While the step collapses, a trajectory of the old length would be long and useless.
            length = jnp.minimum(length, 1.5 * step * self.length / self.step)
        return dataclasses.replace(self, step=step, length=length, refusals=refusals, caution=caution, age=self.age + 1)

    def refit(self, target: Target, positions: Array, gradients: Array) -> tuple[Self, Array]:
        if "scales" not in self.tunes:
            return self, jnp.ones((), bool)
        scales, curvature = fit_scales(
            self.scales, positions, gradients, walls=target.space.has_walls, forced=self.always_couples
        )
        switched = scales.coupled != self.scales.coupled
        moved = jnp.max(jnp.abs(jnp.log(scales.diagonal / self.scales.diagonal))) > math.log(1.5)
        restarts = {
            name: jnp.where(switched & scales.coupled, first, getattr(self, name))
            for name, first in (("step", _FIRST_STEP), ("length", _FIRST_LENGTH))
            if name in self.tunes
        }
        stable = ~switched & ~moved & ((curvature > 0) == (self.curvature > 0))
        age, caution = jnp.where(stable, self.age, 0), jnp.where(switched, 0, self.caution)
        return dataclasses.replace(
            self,
            scales=scales,
            curvature=curvature,
            age=age,
            caution=caution,
            **restarts,  # type: ignore[arg-type]
        ), stable

    def is_ready(self, chains: Chains) -> Array:
        """A bent law has tails that the pilot finds only after it looks settled, and that need a shorter step."""
        least = _BENT_WARM_UP * steering.bend(self.curvature) if self.refusals is not None else 0
        return chains.clock.astype(self.curvature.dtype) >= least

    def recovery(self) -> Array | int:
        """The step grows whenever the pilot's tails are empty, which keeps them so. Under a fixed step they fill."""
        if self.refusals is None:
            return 0
        return jnp.round(_RECOVERY * steering.bend(self.curvature + 0.06)).astype(jnp.int32)

    def finished(self) -> Self:
        length, persistence = self.length, self.persistence
        # The pilot is too small to see rare failures in stiff tails. Where it saw any, leave a margin.
        step = self.step * jnp.where(self.length > 7 * self.step, 1 - self.caution / 4, 1)
        if set(self.tunes) >= {"length", "persistence"}:
            # Many steps mean a law that is far from Gaussian. There, shorter trajectories that keep half their velocity
            # lose less to a refusal, and go as far.
            many = self.length > 3.5 * self.step
            length, persistence = jnp.where(many, 0.7 * length, length), jnp.where(many, 0.5, persistence)
        return dataclasses.replace(
            self,
            step=step,
            length=length,
            persistence=persistence,
            caution=0 * self.caution,
            refusals=None,
            tunes=(),
        )


def _step_factor(uniform: Array) -> Array:
    """Mostly near 1. One trajectory in ten takes short steps, which reach stiff corners and show if any are left."""
    short = 0.15 * 4 ** (uniform / _SHORT_SHARE)
    return jnp.where(uniform < _SHORT_SHARE, short, 0.85 + 0.25 * (uniform - _SHORT_SHARE) / (1 - _SHORT_SHARE))


def _reflect(velocity: Array, normal: Array) -> Array:
    """Mirror the velocity of the chains that are beyond a wall.

    The mirror depends on the position alone, so the trajectory stays reversible and keeps volume without any search
    for the point of impact. Only its end has to be inside.
    """
    along = jnp.sum(velocity * normal, axis=0) / jnp.sum(normal * normal, axis=0)
    return velocity - finite_or_zero(2 * along[None] * normal)
