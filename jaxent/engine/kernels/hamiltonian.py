"""The default kernel: damped Langevin dynamics made exact, also known as generalised Hamiltonian Monte Carlo (HMC).

One transition refreshes the velocity in part, takes a fixed number of Störmer-Verlet (leapfrog) steps, and applies a
Metropolis test that reverses the velocity on refusal. The damping, and not a trajectory length, sets how far a chain
travels. So the loop is a pure scan.

References:
    Horowitz (1991), "A generalized guided Monte Carlo algorithm": the partial refreshment.
    Neal (2020), "Non-reversibly updating a uniform [0,1] value for Metropolis accept/reject decisions": the test.
    Hoffman and Sountsov (2022), "Tuning-free generalized Hamiltonian Monte Carlo" (MEADS): the two together.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, PyTree, ScalarLike

from jaxent._base.checks import check_choice, check_number, is_traced
from jaxent._base.compiling import rule
from jaxent._base.devices import on_cpu
from jaxent._base.errors import InputError
from jaxent._base.host import xp
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Scalar
from jaxent.engine.kernels.base import Kernel, Method
from jaxent.engine.kernels.mass import MassMatrix, check_scales
from jaxent.engine.random import gaussian, uniform
from jaxent.engine.state import Chains, Info, PerChain, Vectors, choose, finite_or_zero
from jaxent.engine.targets.target import Target

T = TypeVar("T")
_Phase = tuple[Vectors, Vectors, PerChain, Vectors]
"""Position, velocity, energy and gradient."""

QUARTER_PERIOD = math.pi / 2
"""After this time, a whitened Gaussian is independent of its start. A longer segment would turn back towards it."""
COARSE_ROUNDING = 0.25
"""Of the energy, or of a coordinate over its standard deviation. Beyond it the floating-point type is too coarse."""
_USUAL_STEPS = 2
"""In a segment. They give the most effective draws for each gradient: one loses on curved laws, more on easy ones."""
_CHEAP_STEPS = 4
"""For a cheap potential, since they halve the noise and the tests for each gradient."""
_STEPS_BY_SIZE = 0.8
"""Times the fourth root of the coordinates, as which the step shrinks: the steps that fit into a quarter period."""
_CHEAP_POTENTIAL = 20
"""Additions for each coordinate. Below this, the noise and the test cost more than two steps do."""
_MOST_STEPS = 512
"""In a segment, whatever the settings. It bounds the time for which the device cannot be interrupted."""
_STEP_FACTORS = np.array([1, 1.1, 0.9, 1.05, 0.95, 1.1, 1, 0.5, 1.05, 0.9, 1.1, 1, 0.95, 1.05, 1, 0.2])
"""Transitions take these multiples of the step in turn, so that no frequency of the target resonates with a segment.

The short ones free chains from stiff corners, and the shortest shows whether any corners are still out of reach.
Their number is a power of two.
"""
_FASTEST_DRIFT = 0.38
"""Of the test's value in a transition. It drifts by the share of the velocity that is lost, as in MEADS, up to this."""
_DIVERGENT_ENERGY = 1000.0
"""A larger energy error counts as a divergence, as in Stan."""
_LARGE_ERRORS = (1.0, 8.0)
"""A smaller energy error is usual. A larger one is a certain refusal too, so it tells the tuning nothing more."""
_LEAST_BALANCE = 0.3
"""Near the limit of stability, the balanced kick would grow without bound."""
_GOLDEN_TURN = np.uint32(0x9E3779B9)
"""2³² over the golden ratio. Its multiples fill the range of 32 bits evenly."""
ENERGY_ROUNDING = 8
"""Units in the last place, by which a difference of two energies may be wrong."""
_USUAL_GAIN = (60, 10)
"""A bound on the change of kinetic energy in a stable segment: the first, plus the second times √coordinates."""


@pytree
class GeneralisedHMC(Kernel):
    """Its chains' `extra` is the persistent value of the Metropolis test, uniform on (−1, 1)."""

    step: Scalar
    """In whitened coordinates."""
    persistence: Scalar
    """The share α of the velocity that a transition keeps: v ← α v + √(1 − α²) ξ."""
    curvature: Scalar
    """The mean second derivative of the potential in whitened coordinates, or zero if it is not known."""
    mass: MassMatrix
    length_in_steps: float = eqx.field(static=True)
    """Of a segment. It is rounded to the nearest whole number."""
    strides: tuple[Float[Array, " turns"], Float[Array, " turns"]] | None = None
    """Inside a loop, the drift and the half kick for each multiple of the step."""
    is_exact = True

    @property
    def evaluations(self) -> int:
        return min(max(round(self.length_in_steps), 1), _MOST_STEPS)

    @property
    def length(self) -> Scalar:
        """The duration of a segment."""
        return self.length_in_steps * self.step

    def for_a_loop(self) -> Self:
        if self.strides is not None:
            return self
        # On an oscillator, Störmer-Verlet conserves v² + (1 − h²ω²/4) ω²x². Sharing that factor between the drift and
        # the kick makes it conserve the energy itself at the mean curvature, so a Gaussian target is never refused.
        steps = self.step * _STEP_FACTORS.astype(self.step.dtype)
        balance = jnp.sqrt(jnp.maximum(1 - steps**2 * self.curvature / 4, _LEAST_BALANCE))
        return dataclasses.replace(self, strides=(steps * balance, steps / balance / 2))

    def uncoupled(self) -> Self:
        """With the diagonal of its mass matrix alone."""
        return dataclasses.replace(self, mass=dataclasses.replace(self.mass, matrix=None, basis=None))

    def prepare(self, chains: Chains) -> Chains:
        """Chains that have no value for the test get evenly spread ones, from a random offset."""
        if chains.extra is not None:
            return chains
        seed, clock = xp.asarray(chains.seed), xp.asarray(chains.clock).astype(np.uint32)
        turns = (xp.arange(chains.count, dtype=np.uint32) + seed[0] + seed[1] + clock) * _GOLDEN_TURN
        return chains._replace(extra=turns.astype(chains.position.dtype) * 2.0**-31 - 1)

    def redraw_threshold(self, chains: Chains, key: PRNGKeyArray) -> Chains:
        return chains._replace(extra=2 * uniform(key, (1, chains.count), chains.position.dtype, chains.first)[0] - 1)

    def transition(self, target: Target, chains: Chains, key: PRNGKeyArray) -> tuple[Chains, Info]:
        return self.propose_and_test(target, self.refresh(chains, key))

    def refresh(self, chains: Chains, key: PRNGKeyArray) -> Chains:
        """Damp the velocity and add noise, and move the test's value on. Both keep their laws."""
        noise = gaussian(key, chains.position.shape, chains.position.dtype, chains.first)
        velocity = self.persistence * chains.velocity + jnp.sqrt(1 - self.persistence**2) * noise
        threshold = chains.extra + jnp.minimum(1 - self.persistence, _FASTEST_DRIFT)
        return chains._replace(velocity=velocity, extra=jnp.where(threshold > 1, threshold - 2, threshold))

    def propose_and_test(self, target: Target, start: Chains) -> tuple[Chains, Info]:
        size = len(start.position)
        turn = start.clock & (len(_STEP_FACTORS) - 1)
        in_turn = lambda table: lax.dynamic_index_in_dim(table, turn, keepdims=False, allow_negative_indices=False)
        end = self._integrate(target, start, *map(in_turn, self.for_a_loop().strides or ()))

        # The product with zero turns a position that has overflowed into NaN.
        kinetic_gain = jnp.sum((end.velocity - start.velocity) * (end.velocity + start.velocity) + 0 * end.position, 0)
        error = end.energy - start.energy + kinetic_gain / 2
        # High up a wall, the energy's rounding must not stop the descent. The report refuses a law that lies there.
        rounding = jnp.finfo(error.dtype).eps * jnp.abs(start.energy)
        error = error - jnp.where(rounding > COARSE_ROUNDING, ENERGY_ROUNDING * rounding, 0)
        inside = target.inside(end.position)
        finite = jnp.isfinite(error)
        ratio = jnp.where(inside & finite, jnp.exp(-error), 0)
        accepted = jnp.abs(start.extra) < ratio
        # Neal's rescaling keeps the slice level, which is the test's value times the density.
        end = end._replace(extra=start.extra / ratio)
        moved = choose(accepted, end, start._replace(velocity=-start.velocity))

        # The kinetic energy varies by about √size in equilibrium. A NaN within that range is the potential's own.
        undefined = inside & ~finite & (jnp.abs(kinetic_gain) < _USUAL_GAIN[0] + _USUAL_GAIN[1] * math.sqrt(size))
        divergent = inside & ~undefined & ~(finite & (error < _DIVERGENT_ENERGY))
        gain = jnp.where(inside & ~undefined & ~(error < _LARGE_ERRORS[0]), jnp.fmin(error, _LARGE_ERRORS[1]), 0)
        trapped = divergent & (turn == int(_STEP_FACTORS.argmin()))
        return moved, Info(jnp.minimum(ratio, 1), divergent, undefined, trapped, gain**2)

    def _integrate(self, target: Target, start: Chains, drift: Scalar, half_kick: Scalar) -> Chains:
        def with_mass(function: Callable[[bool], T]) -> T:
            """A CPU skips the product with an uncoupled mass matrix. On a GPU, the branch would make the host wait."""
            if self.mass.matrix is None or not on_cpu() or cost.dwarfs_products(len(start.position)):
                return function(True)
            return lax.cond(self.mass.coupled, lambda: function(True), lambda: function(False))

        def leapfrog(number: Count, state: _Phase) -> _Phase:
            position, velocity, _, gradient = state
            normal = target.wall_normal(position) if target.space.has_walls else None
            # The half kick that ends the step before. Joining the two saves a product.
            last_kick = jnp.where(number > 0, half_kick, 0)

            def kick_and_drift(with_product: bool) -> tuple[Vectors, Vectors]:
                force = -self.mass.pull(finite_or_zero(gradient), with_product)
                if normal is None:
                    kicked = velocity + (last_kick + half_kick) * force
                else:
                    kicked = _reflect(velocity + last_kick * force, self.mass.pull(normal, with_product))
                    kicked = kicked + half_kick * force
                return position + drift * self.mass.push(kicked, with_product), kicked

            moved, kicked = with_mass(kick_and_drift)
            energy, gradient = evaluate(moved)
            return moved, kicked, energy, gradient

        evaluate = jax.jit(lambda position: target.evaluate(position))  # So that it is traced once.
        cost = target.cost()
        is_short = cost.is_short
        if on_cpu():  # A step of zero only probes the potential, for which one evaluation is enough.
            end = lax.fori_loop(0, jnp.where(self.step > 0, self.evaluations, 1), leapfrog, start[:4])
        else:  # Unrolled, a step fuses with the next.
            unrolls = is_short and self.evaluations <= _CHEAP_STEPS
            end = lax.fori_loop(0, self.evaluations, leapfrog, start[:4], unroll=unrolls)
        position, velocity, energy, raw = end
        if on_cpu() and is_short and self.evaluations >= _CHEAP_STEPS:  # The loop is then rid of its energies.
            energy = evaluate(position)[0]
        gradient = finite_or_zero(raw)
        velocity = with_mass(lambda with_product: velocity - half_kick * self.mass.pull(gradient, with_product))
        gradient = jnp.where(self.step > 0, gradient, raw)  # A probe shows a NaN.
        return start._replace(position=position, velocity=velocity, energy=energy, gradient=gradient)


def _reflect(velocity: Vectors, normal: Vectors) -> Vectors:
    """Mirror the velocity of the chains that are beyond a wall.

    The mirror depends on the position alone, so the trajectory stays reversible and keeps volume without any search
    for the point of impact. Only its end has to be inside.
    """
    along = jnp.sum(velocity * normal, axis=0) / jnp.sum(normal * normal, axis=0)
    return velocity - finite_or_zero(2 * along[None] * normal)


class Adjusted(Method):
    """Generalised HMC: Langevin dynamics with a Metropolis test, so that the law is exact. What is left out is tuned.

    Args:
        step: the leapfrog step size, in units of the scales. It varies a little from one transition to the next.
        length: the duration of a trajectory, in the same units. With a `step`, it sets the number of steps before each
            test. Without one, or where either is traced, it sets the damping that lets a chain travel as far.
        persistence: the share α of the velocity kept between trajectories, v ← α v + √(1 − α²) ξ.
        scales: the square root of the inverse mass matrix. "auto", "diagonal", "dense" or "low-rank" to tune it; or a
            number, or one for each coordinate.

    References:
        Horowitz (1991), "A generalized guided Monte Carlo algorithm".

        Neal (2020), "Non-reversibly updating a uniform [0,1] value for Metropolis accept/reject decisions".

    Examples:
        >>> import jax, jaxent
        >>> method = jaxent.Adjusted(step=0.4)  # the damping and the scales are still tuned
        >>> run = jaxent.sample(lambda x: x**2 / 2, 0.5, key=jax.random.key(0), method=method)
        >>> print(f"{run.report.step_size:.1f} {run.draws.var():.1f}")
        0.4 1.0
    """

    step: ScalarLike | None
    length: ScalarLike | None
    persistence: ScalarLike | None
    scales: Float[Array, " entries"] | None
    kind: str = eqx.field(static=True)
    _steps: int | None = eqx.field(static=True, repr=False)
    """The steps in a segment, if the settings give them."""

    def __init__(
        self,
        step: ScalarLike | None = None,
        length: ScalarLike | None = None,
        *,
        persistence: ScalarLike | None = None,
        scales: str | PyTree = "auto",
    ) -> None:
        check_number(step, "step")
        check_number(length, "length")
        check_number(persistence, "persistence", "at least 0 and below 1", lambda share: 0 <= share < 1)
        self.step = step
        self.length = length
        self.persistence = persistence
        if isinstance(scales, str):
            check_choice(scales, "scales", ("auto", "diagonal", "dense", "low-rank"))
        self.scales = None if isinstance(scales, str) else check_scales(scales, "scales")
        self.kind = scales if isinstance(scales, str) else "diagonal"
        if step is None or is_traced((step, length)):
            self._steps = None
        elif length is None:
            self._steps = min(max(round(QUARTER_PERIOD / np.asarray(step).item()), 1), _CHEAP_STEPS)
        else:
            self._steps = max(round(np.asarray(length).item() / np.asarray(step).item()), 1)

    @property
    def is_complete(self) -> bool:
        return not (self.step is None or self.length is None or self.scales is None)

    def bind(self, target: Target, args: tuple) -> Self:
        if self.scales is not None and self.scales.size not in (1, target.space.size):
            raise InputError(f"`scales` has {self.scales.size} entries for {target.space.size} coordinates.")
        return self

    def steps(self, target: Target) -> int:
        """In a segment."""
        is_cheap = target.cost().additions < _CHEAP_POTENTIAL * target.space.size
        quarter_period = round(target.space.size**0.25 * _STEPS_BY_SIZE) if on_cpu() else 0
        return self._steps or (max(_CHEAP_STEPS, quarter_period) if is_cheap else _USUAL_STEPS)

    def evaluations_of(self, target: Target) -> int:
        return min(self.steps(target), _MOST_STEPS)

    def kernel(self, target: Target) -> GeneralisedHMC:
        return self._first_kernel(size=target.space.size, dtype=target.space.dtype, steps=self.steps(target))

    @rule("size", "dtype", "steps")
    def _first_kernel(self, *, size: int, dtype: np.dtype, steps: int) -> GeneralisedHMC:
        scales = xp.broadcast_to(1 if self.scales is None else self.scales, size).astype(dtype)
        step = xp.asarray(first_step(steps) if self.step is None else self.step, dtype)
        zero = xp.zeros((), dtype)
        return self.damped(GeneralisedHMC(step, zero, zero, MassMatrix.from_diagonal(scales, self.kind), steps), zero)

    def damped(self, kernel: GeneralisedHMC, tuned_persistence: Scalar) -> GeneralisedHMC:
        """The kernel with the persistence that these settings ask for, or else with the tuned one."""
        given = xp.asarray(0 if self.persistence is None else self.persistence, kernel.step.dtype)
        if self.length is None:
            persistence = xp.maximum(given, tuned_persistence)
        elif self._steps is not None:
            persistence = given
        else:
            # A velocity that keeps a share α at intervals T lasts for T (1 + α) / 2(1 − α). Match that.
            lifetime = xp.asarray(self.length, given.dtype) / kernel.length * (1 + given) / (1 - given)
            persistence = xp.maximum((lifetime - 1) / (lifetime + 1), 0)
        return dataclasses.replace(kernel, persistence=persistence)


class Hamiltonian(Adjusted):
    """`Adjusted`, set as Hamiltonian dynamics whose momentum persists between trajectories.

    Args:
        step: as in `Adjusted`.
        length: as in `Adjusted`.
        persistence: the share of the momentum that is kept from one trajectory to the next.
        scales: as in `Adjusted`.

    References:
        Duane, Kennedy, Pendleton and Roweth (1987), "Hybrid Monte Carlo".

        Ghiocel (2005), "Stochastic simulation methods for engineering predictions", section 20.5.2.

    Examples:
        >>> import jax, jaxent
        >>> method = jaxent.Hamiltonian(step=0.4, persistence=0.5)
        >>> run = jaxent.sample(lambda x: x**2 / 2, 0.5, key=jax.random.key(0), method=method)
        >>> print(f"{run.draws.var():.1f}")
        1.0
    """

    def __init__(
        self,
        step: ScalarLike | None = None,
        length: ScalarLike | None = None,
        *,
        persistence: ScalarLike | None = 0.9,
        scales: str | PyTree = "auto",
    ) -> None:
        super().__init__(step, length, persistence=persistence, scales=scales)


def first_step(steps: int) -> float:
    """The guess for a whitened law, with so many steps in a segment."""
    return QUARTER_PERIOD / max(steps, 3)
