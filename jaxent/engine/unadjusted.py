"""The papers' discretisations of dU = V dr, dV = −∇Φ(U) dr − (f/2) V dr + √f dW. Each is biased by its step."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import check_number, is_traced
from jaxent._base.errors import InputError
from jaxent._base.frozen import freeze
from jaxent._base.precision import as_floats, matmul
from jaxent._base.trees import flatten
from jaxent.engine.adjusted import Adjusted
from jaxent.engine.chains import Chains, Kernel, Method, Outcome, Walk, choose, no_outcome
from jaxent.engine.noise import gaussian
from jaxent.engine.spread import at_start, largest_deviation
from jaxent.engine.target import Target

_EXPLODED = 1e12  # A squared velocity, which is about 1 in equilibrium whatever the scales.


class Langevin(Method, Kernel):
    """A scheme with a `step` (the papers' Δr) and a `damping` (their f₀), both in the user's own units.

    `noise(key)` is the third seam. It returns one chain's ΔW/√Δr, as a pytree like the point with entries of unit
    variance that may be correlated. The default is white noise.
    """

    step: Any = None
    damping: Any = None
    noise: Any = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_number(self.step, "step")
        check_number(self.damping, "damping")

    @property
    def is_complete(self) -> bool:
        return self.step is not None and self.damping is not None

    def bind(self, target: Target, args: Any) -> Self:
        if self.noise is None:
            return self
        noise = freeze(self.noise, jax.random.key(0, impl="threefry2x32"), name="noise")
        size = sum(leaf.size for leaf in jax.tree.leaves(noise.output))
        if size != target.space.size:
            raise InputError(f"`noise(key)` returns {size} values, but one chain has {target.space.size} coordinates.")
        return dataclasses.replace(self, noise=noise)

    @property
    def takes_over(self) -> bool:
        return not self.is_complete

    def first_walk(self, target: Target, seed: Array, count: int) -> Walk:
        if self.takes_over:
            return Adjusted().first_walk(target, seed, count)
        return Walk(self.kernel(target.space.dtype), at_start(target, seed, count), no_outcome(count))

    def take_over(self, target: Target, walk: Walk) -> Walk:
        width = largest_deviation(walk.chains.position)
        frequency = jnp.maximum(largest_deviation(self.explicit_gradient(walk.chains)), 1 / width)
        return walk._replace(kernel=self.kernel(target.space.dtype, width, frequency))

    def explicit_gradient(self, chains: Chains) -> Array:
        """The gradient of the part that limits the step."""
        return chains.gradient

    def kernel(self, dtype: Any, width: Any = None, frequency: Any = None) -> Self:
        """Fill in open settings from the law's largest standard deviation and highest frequency."""
        damping = jnp.asarray(3 / width if self.damping is None else self.damping, dtype)
        step = jnp.asarray(self._safe_step(frequency, damping) if self.step is None else self.step, dtype)
        return dataclasses.replace(self, step=step, damping=damping)

    def _safe_step(self, frequency: Array, damping: Array) -> Array:
        """A step that biases a Gaussian's variance by about half a percent."""
        return 0.14 / frequency

    @abc.abstractmethod
    def move(self, target: Target, chains: Chains, noise: Array) -> Chains:
        """One step of the scheme, for noise of unit variance."""

    @property
    def _gradients(self) -> int:
        return 1

    def transition(self, target: Target, chains: Chains, key: Array) -> tuple[Chains, Outcome]:
        shape, dtype = chains.position.shape, chains.position.dtype
        if self.noise is None:
            noise = gaussian(key, shape, dtype)
        else:
            noise = jax.vmap(lambda k: flatten(self.noise(k)), out_axes=1)(jax.random.split(key, chains.count))
        return self.driven(target, chains, noise.astype(dtype))

    def driven(self, target: Target, chains: Chains, noise: Array) -> tuple[Chains, Outcome]:
        """One transition under the given noise, which may couple the chains."""
        new, shape = self.move(target, chains, noise), noise.shape
        # A chain that steps out of bounds turns round. One that has blown up starts again, and fails the run.
        speed = jnp.mean(new.velocity**2 + 0 * (new.position + new.gradient), axis=0)
        inside, finite = target.inside(new.position), jnp.isfinite(speed + new.energy)
        exploded = speed > _EXPLODED
        origin = jnp.broadcast_to(target.space.origin()[:, None], shape)
        restarted = Chains(origin, *map(jnp.zeros_like, chains[1:4]), chains.seed, chains.clock)  # type: ignore[call-arg]
        accepted = inside & finite & ~exploded
        fallback = choose(exploded, restarted, chains._replace(velocity=-chains.velocity))
        undefined = inside & ~finite & ~exploded
        outcome = Outcome(accepted, exploded, undefined, exploded, jnp.asarray(self._gradients))
        return choose(accepted, new, fallback), outcome


def _arrive(target: Target, chains: Chains, position: Array, velocity: Array) -> Chains:
    energy, gradient = target.evaluate(position)
    return chains._replace(position=position, velocity=velocity, energy=energy, gradient=gradient)


def _stormer_verlet(target: Target, chains: Chains, noise: Array, step: Array, damping: Array) -> Chains:
    middle = _arrive(target, chains, chains.position + step / 2 * chains.velocity, chains.velocity)
    beta = damping * step / 4
    velocity = ((1 - beta) * chains.velocity - step * middle.gradient + jnp.sqrt(damping * step) * noise) / (1 + beta)
    return middle._replace(position=middle.position + step / 2 * velocity, velocity=velocity)


class StormerVerlet(Langevin):
    """The papers' scheme (Guilleminot and Soize 2014, eqs. 4.8–4.10), of second order.

    Half a drift; then the force there, the damping and the noise; then half a drift.
    """

    def move(self, target: Target, chains: Chains, noise: Array) -> Chains:
        return _stormer_verlet(target, chains, noise, self.step, self.damping)


class BAOAB(Langevin):
    """Kick, drift, exact damping and noise, drift, kick. Of second order, and exact in position for a Gaussian."""

    def move(self, target: Target, chains: Chains, noise: Array) -> Chains:
        half, friction = self.step / 2, self.damping * self.step / 2
        velocity = chains.velocity - half * chains.gradient
        position = chains.position + half * velocity
        velocity = jnp.exp(-friction) * velocity + jnp.sqrt(-jnp.expm1(-2 * friction)) * noise
        end = _arrive(target, chains, position + half * velocity, velocity)
        return end._replace(velocity=velocity - half * end.gradient)


class Euler(Langevin):
    """The explicit Euler scheme (Soize 2008, eqs. 39–40), of first order, with the exact gradient."""

    def _safe_step(self, frequency: Array, damping: Array) -> Array:
        return jnp.minimum(0.005 * damping / frequency**2, 1 / damping)

    def move(self, target: Target, chains: Chains, noise: Array) -> Chains:
        step, damping = self.step, self.damping
        velocity = (
            (1 - damping * step / 2) * chains.velocity - step * chains.gradient + jnp.sqrt(damping * step) * noise
        )
        return _arrive(target, chains, chains.position + step * chains.velocity, velocity)


class SemiImplicit(Langevin):
    """Trapezoidal in the part ½ xᵀKx of the potential and explicit in the rest (Soize 2008, eqs. 50–52).

    `stiffness` is K: a number, a diagonal or a symmetric matrix. The potential is still given whole. The scheme is
    exact for that Gaussian part at any step, and of first order in the rest.
    """

    stiffness: Any = eqx.field(kw_only=True, converter=lambda matrix: as_floats(matrix, "stiffness"))
    _inverse: Any = eqx.field(default=None, kw_only=True, repr=False)

    def bind(self, target: Target, args: Any) -> Self:
        size, shape = target.space.size, jnp.shape(self.stiffness)
        if shape not in ((), (size,), (size, size)):
            raise InputError(
                f"`stiffness` has the shape {shape}. For {size} coordinates it must be a diagonal or square."
            )
        if not is_traced(self.stiffness):
            matrix = np.asarray(self.stiffness)
            slack = 1e-5 * np.max(np.abs(matrix))
            symmetric = np.isfinite(slack) and np.all(np.abs(matrix - matrix.T) <= slack)
            if not symmetric or np.min(np.linalg.eigvalsh(matrix) if matrix.ndim == 2 else matrix) < -slack:
                raise InputError("`stiffness` must be finite, symmetric and have no negative eigenvalue.")
        return super().bind(target, args)

    def _safe_step(self, frequency: Array, damping: Array) -> Array:
        return jnp.minimum(0.01 * damping / frequency**2, 0.14 / frequency)

    def explicit_gradient(self, chains: Chains) -> Array:
        return chains.gradient - _apply(self.stiffness.astype(chains.position.dtype), chains.position)

    def kernel(self, dtype: Any, width: Any = None, frequency: Any = None) -> Self:
        filled = super().kernel(dtype, width, frequency)
        stiffness = self.stiffness.astype(dtype)
        diagonal, rest = 1 + filled.damping * filled.step / 4, filled.step**2 / 4 * stiffness
        if stiffness.ndim == 2:
            inverse = jnp.linalg.inv(diagonal * jnp.eye(len(rest), dtype=dtype) + rest)
        else:
            inverse = 1 / (diagonal + rest)
        return dataclasses.replace(filled, stiffness=stiffness, _inverse=inverse)

    def move(self, target: Target, chains: Chains, noise: Array) -> Chains:
        # With A + B = 2 I, eq. 50 gives the sum of the old and the new velocity in one solve.
        load = 2 * chains.velocity - self.step * chains.gradient + jnp.sqrt(self.damping * self.step) * noise
        both = _apply(self._inverse, load)
        return _arrive(target, chains, chains.position + self.step / 2 * both, both - chains.velocity)


def _apply(matrix: Array, vectors: Array) -> Array:
    return matmul(matrix, vectors) if matrix.ndim == 2 else matrix.reshape(-1, 1) * vectors


class AdaptiveVerlet(Langevin):
    """Störmer-Verlet with a decreasing step that is refined where the force is large (Guilleminot and Soize, §4.2).

    Step k is the lesser of `step` · k^(−1/`decay`) and χ = 2 𝒱 / max(|drift|², 1), where 𝒱 is a Lyapunov function.
    A state weighs as much as the step that leaves it (their eq. 5.1). 𝒱 holds the potential's value, taken as zero
    where it is negative, so a large constant in the potential turns the refinement off.
    """

    decay: Any = eqx.field(default=10.0, kw_only=True)

    def __check_init__(self) -> None:
        check_number(self.decay, "decay", "at least 1", lambda decay: decay >= 1)

    @property
    def _gradients(self) -> int:
        return 2

    def weight(self, chains: Chains) -> Array:
        u, v, f = chains.position, chains.velocity, self.damping
        lyapunov = jnp.sum(v * v / 2 + f / 4 * u * v + f * f / 16 * u * u, axis=0) + jnp.maximum(chains.energy, 0) + 1
        drift = jnp.sum(v * v + (chains.gradient + f / 2 * v) ** 2, axis=0)
        ceiling = self.step * (chains.clock + 1).astype(u.dtype) ** (-1 / jnp.asarray(self.decay, u.dtype))
        return jnp.minimum(ceiling, 2 * lyapunov / jnp.maximum(drift, 1))

    def move(self, target: Target, chains: Chains, noise: Array) -> Chains:
        end = _stormer_verlet(target, chains, noise, self.weight(chains)[None], self.damping)
        finite = 0 * end.energy  # Carries a NaN at the midpoint to the end.
        return _arrive(target, chains, end.position, end.velocity + finite[None])
