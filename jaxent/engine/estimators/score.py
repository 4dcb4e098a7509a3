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
from jaxent._base.gradients import Moving, constant, jacobian, with_slopes
from jaxent._base.jumps import refuse_moving_jumps
from jaxent._base.trees import flatten
from jaxent.engine.state import PerChain, Vectors
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.window import Stretch, Walk, accumulate

_Parameters: TypeAlias = Float[Array, " parameters"]
_BYTES_A_SLOPE = 16
"""The Jacobian is held four times over in float32."""


class _Given(NamedTuple):
    target: Target
    walk: Walk
    mean: Float[Array, " outputs"]
    stretch: Stretch


def _energy_and_values(
    moving: Moving, vector: _Parameters, u: Float[Array, " coordinates"]
) -> Float[Array, " 1+outputs"]:
    target, fn = moving.at(vector)
    values = jax.tree.map(lambda leaf: leaf.astype(u.dtype), fn(target.space.point(u)))
    return flatten((target.energy(u), values))


@compiled("wide")
def _slopes(given: _Given, moving: Moving) -> Float[Array, "outputs parameters"]:
    vector = moving.vector
    position = given.walk.chains.position
    refuse_moving_jumps(functools.partial(_energy_and_values, moving), vector, position[:, 0])
    what = f"The derivatives of {len(given.mean):,} values in {len(vector):,} parameters"
    check_memory(_BYTES_A_SLOPE * len(given.mean) * len(vector), what, "Combine the values into fewer inside `fn`.")

    def rows(vector: _Parameters, position: Vectors) -> Float[Array, "1+outputs chains"]:
        return over_chains(functools.partial(_energy_and_values, moving, vector))(position)

    def measure(
        position: Vectors, weight: PerChain | None
    ) -> tuple[Float[Array, "1+outputs parameters"], Float[Array, " 1+outputs"]]:
        weight = (jnp.ones_like(position[0]) if weight is None else weight)[None]
        deviations = jnp.where(weight > 0, rows(vector, position)[1:] - given.mean[:, None], 0)

        def totals(vector: _Parameters) -> Float[Array, " 1+outputs"]:
            both = rows(vector, position)
            return jnp.sum(weight * jnp.concatenate([both[:1], both[1:] - deviations * both[:1]]), axis=1)

        return jacobian(totals, vector), jnp.append(weight.sum(), jnp.sum(weight * deviations, 1))

    slopes, plain = accumulate(given.target, given.walk, measure, given.stretch)[1]
    return slopes[1:] / plain[0] + jnp.outer(plain[1:] / plain[0], slopes[0] / plain[0])


def follow_law(
    mean: Float[Array, " outputs"],
    target: Target,
    fn: Callable[[PyTree], PyTree],
    walk: Walk,
    stretch: Stretch,
) -> Float[Array, " outputs"]:
    """The flat `mean` of `fn`, with its derivative in `target` and `fn`, from a further stretch of the walk."""
    return with_slopes(mean, (target, fn), _Given(constant(target), walk, mean, stretch), _slopes)
