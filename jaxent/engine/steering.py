"""The step and the length of adjusted trajectories, learnt from one transition of the whole ensemble."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfinv

from jaxent.engine.chains import Chains, Outcome
from jaxent.engine.mixing import standardise

MOST_STEPS = 512
ACCEPTANCE = 0.8
_OVERHEAD = 1.5  # What a trajectory costs besides its gradients, in gradients.


def _share(flags: Array, dtype: jnp.dtype) -> Array:
    return jnp.mean(flags.astype(dtype))


def step_change(outcome: Outcome) -> Array:
    """The factor that takes the step towards the wanted acceptance. Refusals go as erf(c · step²)."""
    dtype = outcome.acceptance.dtype
    # A shorter step does not help a trajectory that ends where the potential is undefined, unless most do.
    excused = jnp.minimum(_share(outcome.undefined, dtype), 0.5)
    refused = 1 - outcome.acceptance.mean() / (1 - excused) + 4 * _share(outcome.divergent, dtype)
    ratio = erfinv(jnp.asarray(1 - ACCEPTANCE, dtype)) / erfinv(jnp.clip(refused, 1e-3, 0.999))
    return jnp.minimum(ratio**0.35, 2)


def length_change(before: Chains, after: Chains, outcome: Outcome, rate: Array) -> Array:
    """The factor that takes the length towards the most effective draws per gradient of the slowest moments.

    `rate` is the displacement that one more step would add. A feature f with the jump j = E[Δf²] / 2 Var f yields
    j / (2 − j) effective draws a transition. The length grows while that rises faster than the cost does.
    """
    dtype = rate.dtype
    steps = outcome.gradients.astype(dtype)
    old, (new, slope) = standardise(before.position, 1)[0], standardise(after.position, 1)
    moved = jnp.any(after.position != before.position, axis=0, keepdims=True)
    rate = jnp.where(moved, rate, 0)
    speed = jnp.where(moved, slope * (rate - rate.mean(1, keepdims=True)) * steps, 0)
    old, new, speed = (jnp.concatenate(pair) for pair in ((old, old**2), (new, new**2), (speed, 2 * new * speed)))
    squared_jump = jnp.mean((new - old) ** 2, axis=1)
    jump = jnp.clip(squared_jump / (new.var(1) + old.var(1)), 1e-4, 1.5)
    elasticity = 2 * jnp.mean((new - old) * speed, axis=1) / squared_jump * 2 / (2 - jump)
    slowness = (jump.min() / jump) ** 4
    benefit = jnp.sum(slowness * elasticity) / jnp.sum(slowness)
    cost = steps / (steps + _OVERHEAD) - jnp.log1p(-jnp.minimum(_share(outcome.undefined, dtype), 0.9))
    return jnp.exp(0.3 * jnp.clip(jnp.nan_to_num(benefit - cost), -1, 1))
