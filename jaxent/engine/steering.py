"""The step and the length of adjusted trajectories, learnt from one transition of the whole ensemble."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfinv

from jaxent.engine.chains import Chains, Outcome
from jaxent.engine.mixing import standardise

MOST_STEPS = 512
ACCEPTANCE = 0.84
_OVERHEAD = 1.5  # What a trajectory costs besides its gradients, in gradients.


def _share(flags: Array, dtype: jnp.dtype) -> Array:
    return jnp.mean(flags.astype(dtype))


def bend(curvature: Array) -> Array:
    """From 0 for a law that the scales make nearly standard normal, to 1 for one that they clearly do not."""
    return jnp.clip((curvature - 1.1) / 0.25, 0, 1)


def step_change(outcome: Outcome, gain: Array, caution: Array, curvature: Array) -> tuple[Array, Array]:
    """The factor that takes the step towards the wanted acceptance, and the new `caution`.

    Refusals go as erf(c · step²). But where a few trajectories fail outright while most are accepted, the tails are
    stiffer than the bulk, and a chain that gets there sticks. That costs far more than a shorter step does. So each
    such failure shortens the step, and raises a `caution` that slows its growth for a while.
    """
    dtype = outcome.acceptance.dtype
    # A shorter step does not help a trajectory that ends where the potential is undefined, unless most do.
    excused = jnp.minimum(_share(outcome.undefined, dtype), 0.5)
    refused = 1 - outcome.acceptance.mean() / (1 - excused)
    ratio = erfinv(jnp.asarray(1 - ACCEPTANCE, dtype)) / erfinv(jnp.clip(refused, 1e-3, 0.999))
    failed = _share(outcome.divergent | ((outcome.acceptance > 0) & (outcome.acceptance < 1e-3)), dtype)
    alarm = jnp.where((refused < 0.4) & (refused - failed > 0.008), jnp.minimum(256 * failed, 2), 0)
    # Short trajectories and a mean curvature near 1 mean a nearly Gaussian law, whose few failures are not repeated.
    long = jnp.clip((outcome.gradients.astype(dtype) - 3.5) / 2, 0, 1.5)
    alarm = alarm * jnp.maximum(long, bend(curvature))
    caution = jnp.minimum(0.92 * caution + alarm, 1)
    ceiling = jnp.minimum(0.008 / caution - 0.07 * alarm, math.log(2))
    return jnp.exp(jnp.minimum(0.35 * gain * jnp.log(ratio), ceiling)), caution


def length_change(before: Chains, after: Chains, outcome: Outcome, rate: Array) -> Array:
    """The factor that takes the length towards the most effective draws per gradient of the slowest variance.

    `rate` is the displacement that one more step would add. A squared deviation f with the jump
    j = E[Δf²] / 2 Var f yields j / (2 − j) effective draws a transition. The length grows while that rises
    faster than the cost does.
    """
    dtype = rate.dtype
    steps = outcome.gradients.astype(dtype)
    old, (new, slope) = standardise(before.position, 1)[0], standardise(after.position, 1)
    moved = jnp.any(after.position != before.position, axis=0, keepdims=True)
    rate = jnp.where(moved, rate, 0)
    speed = jnp.where(moved, slope * (rate - rate.mean(1, keepdims=True)) * steps, 0)
    old, new, speed = old**2, new**2, 2 * new * speed
    squared_jump = jnp.mean((new - old) ** 2, axis=1)
    jump = jnp.clip(squared_jump / (new.var(1) + old.var(1)), 1e-4, 1.5)
    elasticity = 2 * jnp.mean((new - old) * speed, axis=1) / squared_jump * 2 / (2 - jump)
    slowness = (jump.min() / jump) ** 4
    benefit = jnp.sum(slowness * elasticity) / jnp.sum(slowness)
    cost = steps / (steps + _OVERHEAD) - jnp.log1p(-jnp.minimum(_share(outcome.undefined, dtype), 0.9))
    return jnp.exp(0.3 * jnp.clip(jnp.nan_to_num(benefit - cost), -1, 1))


def longest(curvature: Array, size: int) -> Array:
    """A length that crosses the widest direction that the law can have. Beyond it, `length_change` is only noise.

    In whitened coordinates the mean variance is the mean curvature, and no direction of a smooth law has less than 1
    unless another has more. So the excess over 1, summed over coordinates, bounds the widest.
    """
    return jnp.where(curvature > 0, 2.5 * jnp.sqrt(1 + 2 * size * jnp.abs(curvature - 1)), jnp.inf)
