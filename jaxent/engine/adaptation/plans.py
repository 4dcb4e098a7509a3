"""How each method starts its warm-up, and with which tuner.

A method that is not named here starts at `init`, with its kernel as it is.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxent._base.compiling import compiled
from jaxent._base.precision import matmul
from jaxent._base.types import Scalar
from jaxent.engine.adaptation.ladder import LadderTuner, first_ladder
from jaxent.engine.adaptation.mass_matrix import principal_axis
from jaxent.engine.adaptation.metropolis import MetropolisTuner, first_proposals
from jaxent.engine.adaptation.schedule import MOST_EVALUATIONS, WarmUp
from jaxent.engine.adaptation.tuner import Tuner, pooled
from jaxent.engine.kernels.base import Method
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.kernels.langevin import Langevin
from jaxent.engine.kernels.metropolis import RandomWalk
from jaxent.engine.kernels.tempering import Tempered
from jaxent.engine.random import gaussian, key_at
from jaxent.engine.state import Chains, Seed, Vectors, finite_or_zero
from jaxent.engine.targets.target import Target, start_findings
from jaxent.engine.window import Walk

EVALUATIONS_BEFORE_A_LADDER = 2000
"""Modes within sight of each other can keep a pilot busy for long, and a ladder needs only their rough size."""
_NEAR = 1e-3
"""Of the start's size. A gradient that is NaN at a kink in the start is finite so far from it."""


def has_second_stage(method: Method) -> bool:
    """Whether the pilot first settles under the default kernel, from which the method's own settings follow."""
    return isinstance(method, Tempered) or (isinstance(method, Langevin) and not method.is_complete)


def starts_dispersed(method: Method) -> bool:
    """Whether the first stage runs the default kernel, on chains that are scattered about the start."""
    return isinstance(method, Adjusted) or has_second_stage(method)


def at_start(target: Target, seed: Seed, count: int) -> Chains:
    """Every chain at the start itself, with a velocity in equilibrium."""
    position = jnp.broadcast_to(target.space.origin()[:, None], (target.space.size, count))
    energy, gradient = target.evaluate(position)
    velocity = gaussian(key_at(seed, -1), position.shape, position.dtype)
    return Chains(position, velocity, energy, finite_or_zero(gradient), seed, jnp.zeros((), jnp.int32))


@compiled("setup", "count")
def plain_stage(method: Method, target: Target, seed: Seed, count: int) -> tuple[WarmUp, Bool[Array, " 4"]]:
    """With the `start_findings`."""
    chains = at_start(target, seed, count)
    near = chains.position + _NEAR * jnp.maximum(jnp.abs(chains.position), 1) * chains.velocity
    energy, gradient = target.evaluate(near)
    has_gradient = jnp.isfinite(gradient).all(0).any() | ~jnp.isfinite(energy).any()
    findings = start_findings(target.space, target.start_energy(), has_gradient)
    if isinstance(method, RandomWalk) and not method.is_complete:
        return WarmUp.start(Walk.start(first_proposals(target), chains), MetropolisTuner()), findings
    return WarmUp.start(Walk.start(method.kernel(target), chains), Tuner()), findings


@compiled("setup")
def second_stage(method: Method, target: Target, first: WarmUp) -> WarmUp:
    before: dict[str, Any] = {"spent": first.schedule.evaluations, "replaced": first.schedule.replaced}
    if isinstance(method, Tempered):
        budget = MOST_EVALUATIONS * method.replicas(target.space.size)
        return WarmUp.start(first_ladder(method, target, first.walk), LadderTuner(), budget=budget, **before)
    assert isinstance(method, Langevin)
    chains = first.walk.chains._replace(extra=None)
    return WarmUp.start(Walk.start(filled_from(method, chains), chains), Tuner(), **before)


def filled_from(scheme: Langevin, chains: Chains) -> Langevin:
    """The scheme with its open settings chosen from chains that are in equilibrium."""
    # For a Gaussian, the gradient's largest standard deviation is the highest frequency.
    width = _largest_deviation(chains.position)
    frequency = jnp.maximum(_largest_deviation(scheme.explicit_gradient(chains)), 1 / width)
    return scheme.filled(chains.position.dtype, width, frequency)


def _largest_deviation(vectors: Vectors) -> Scalar:
    deviations = pooled(vectors[None])
    size = jnp.abs(deviations).max()  # Scaled, so that the power iteration stays within float32's range.
    axis = principal_axis(jnp.nan_to_num(deviations / size))
    return jnp.sqrt(jnp.mean(matmul(axis, deviations) ** 2))
