"""The derivative of an expectation, by the covariance identity d E[f] = E[∂f] − Cov(f, ∂Φ).

It needs only states, not their past. So memory does not grow with the steps, and f may jump in the point.

References:
    Glynn (1990), "Likelihood ratio gradient estimation for stochastic systems": the score-function estimator.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.compiling import compiled
from jaxent._base.devices import check_memory
from jaxent._base.gradients import Moving, constant, jacobian, with_derivative
from jaxent._base.jumps import refuse_moving_jumps
from jaxent._base.precision import matmul
from jaxent._base.trees import flatten
from jaxent.engine.estimators.groups import about_the_mean, group_means, in_groups
from jaxent.engine.state import PerChain, Vectors
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.window import Stretch, Walk, accumulate

_Parameters: TypeAlias = Float[Array, " parameters"]
_BYTES_A_SLOPE = 16
"""The Jacobian is held four times over in float32."""


class Means(NamedTuple):
    value: Float[Array, " outputs"]
    replicates: Float[Array, "groups outputs"]
    """Their mean is the value."""


class _Stream(NamedTuple):
    target: Target
    walk: Walk
    means: Means
    stretch: Stretch


class Kept(NamedTuple):
    """The states from which the means were taken."""

    positions: Float[Array, "states coordinates chains"]
    weights: Float[Array, "states chains"] | None


def _energy_and_values(
    moving: Moving, vector: _Parameters, u: Float[Array, " coordinates"]
) -> Float[Array, " 1+outputs"]:
    target, fn = moving.at(vector)
    values = jax.tree.map(lambda leaf: leaf.astype(u.dtype), fn(target.space.point(u)))
    return flatten((target.energy(u), values))


def _rows(moving: Moving, vector: _Parameters, position: Vectors) -> Float[Array, "1+outputs chains"]:
    return over_chains(functools.partial(_energy_and_values, moving, vector))(position)


@compiled("wide")
def _slopes(given: _Stream, moving: Moving) -> Float[Array, "groups outputs parameters"]:
    vector, mean, groups = moving.vector, given.means.value, len(given.means.replicates)
    refuse_moving_jumps(functools.partial(_energy_and_values, moving), vector, given.walk.chains.position[:, 0])
    what = f"The derivatives of {len(mean):,} values in {len(vector):,} parameters"
    check_memory(_BYTES_A_SLOPE * groups * len(mean) * len(vector), what, "Combine the values into fewer inside `fn`.")

    def measure_group(
        position: Vectors, weight: PerChain
    ) -> tuple[Float[Array, "1+outputs parameters"], Float[Array, " 1+outputs"]]:
        """The sums of ∂Φ and of ∂f − d ∂Φ, and those of 1 and of d. d is f less its mean."""
        deviations = jnp.where(weight[None] > 0, _rows(moving, vector, position)[1:] - mean[:, None], 0)

        def totals(vector: _Parameters) -> Float[Array, " 1+outputs"]:
            both = _rows(moving, vector, position)
            return jnp.sum(weight[None] * jnp.concatenate([both[:1], both[1:] - deviations * both[:1]]), axis=1)

        return jacobian(totals, vector), jnp.append(weight.sum(), jnp.sum(weight[None] * deviations, 1))

    def measure(position: Vectors, weight: PerChain | None) -> tuple[Array, Array]:
        weight = jnp.ones_like(position[0]) if weight is None else weight
        return jax.vmap(measure_group, -1)(in_groups(position, groups, "edge"), in_groups(weight, groups))

    slopes, plain = accumulate(given.target, given.walk, measure, given.stretch)[1]
    # The sums of ∂f − (d − E d)(∂Φ − E ∂Φ), since these states have means of their own.
    weights = plain[:, 0]
    offset, force = plain[:, 1:].sum(0) / weights.sum(), slopes[:, 0].sum(0) / weights.sum()
    centred = plain[:, 1:] - weights[:, None] * offset[None]
    sums = slopes[:, 1:] + offset[None, :, None] * slopes[:, :1] + centred[..., None] * force[None, None]
    return about_the_mean(sums, weights)


def follow_law(means: Means, target: Target, fn: Callable[[PyTree], PyTree], walk: Walk, stretch: Stretch) -> Means:
    """The flat `means` of `fn`, with their derivatives in `target` and `fn`, from a further stretch of the walk."""

    def rule(given: _Stream, moving: Moving, change: _Parameters) -> Means:
        slopes, change = _slopes(given, moving).astype(means.value.dtype), change.astype(means.value.dtype)
        return Means(matmul(slopes.mean(0), change), matmul(slopes, change))

    return with_derivative(means, (target, fn), _Stream(constant(target), walk, means, stretch), rule)


@compiled("wide")
def _change_at(given: tuple[Kept, Means], moving: Moving, change: _Parameters) -> Means:
    """It is linear in the `change`, so reverse mode takes one pass, however many values and groups there are."""
    (positions, weights), means = given
    states, _, chains = positions.shape
    refuse_moving_jumps(functools.partial(_energy_and_values, moving), moving.vector, positions[0, :, 0])
    at_all = lambda vector: jax.vmap(functools.partial(_rows, moving, vector))(positions)
    rows, changes = jax.jvp(at_all, (moving.vector,), (change,))
    weight = jnp.ones_like(positions[:, :1]) if weights is None else weights[:, None]
    deviations = jnp.where(weight > 0, rows[:, 1:] - means.value[None, :, None], 0)
    force = changes[:, :1] - jnp.sum(weight * changes[:, :1]) / weight.sum()
    unbiased = states * chains / max(states * chains - 1, 1)
    groups = group_means(jnp.sum(weight * (changes[:, 1:] - unbiased * deviations * force), axis=0), weight.sum(0))
    return Means(groups.mean(0), groups)


def follow_states(means: Means, target: Target, fn: Callable[[PyTree], PyTree], kept: Kept) -> Means:
    """Like `follow_law`, with no further transition. Neither function may hold a `while_loop`."""
    return with_derivative(means, (target, fn), (kept, means), _change_at)
