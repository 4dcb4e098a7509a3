"""The derivative of a probability: dP = −E[δ(g) ∂g] − Cov(failure, ∂Φ).

The first term lies on the limit surface. It is extrapolated there from the failures just inside, by a kernel that is
exact for a quadratic, so no sample is needed from the safe side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxent._base.compiling import compiled
from jaxent._base.gradients import Moving, constant, with_slopes
from jaxent._base.jumps import refuse_moving_jumps
from jaxent._base.types import Count, Scalar
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.targets.target import over_chains
from jaxent.engine.window import INDEPENDENT_AFTER, Stretch, accumulate
from jaxent.rare.problem import Problem
from jaxent.rare.replicates import Plan, Totals, failing

_WINDOW = 0.7
"""The kernel's width, as a share of the mean depth of failure. For a density that falls exponentially, the bias is
0.2%."""
_OFF_SURFACE = 0.1
"""Of the window. Failures that all lie nearer than this sit on a plateau of the limit state, which has no slope."""
_LEAST_NEAR = 100
"""Failures within the window. With fewer, the derivative would be mostly noise."""
_STATES_A_REPLICATE = 8
"""Of each chain, for the mean slope of the energy. It then rests on as many states as a level does."""


class _Given(NamedTuple):
    plan: Plan
    totals: Totals
    ensemble: Ensemble | None


def _check_smooth(moving: Moving, start: Float[Array, " coordinates"]) -> None:
    def both(vector: Float[Array, " parameters"], u: Float[Array, " coordinates"]) -> tuple[Scalar, Scalar]:
        problem = moving.at(vector)
        if problem.vector is None:
            return problem.margin(u), problem.target.energy(u)
        # A model's own map is continuous. It stands for any point that depends on its parameters.
        own = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(problem.vector) if leaf.dtype == u.dtype)
        return problem.limit_state(jnp.broadcast_to(u[0] + own, problem.vector.size)), u[0]

    refuse_moving_jumps(both, moving.vector, start)


def _mean_energy_slope(
    ensemble: Ensemble, moving: Moving, key: PRNGKeyArray, states: Count
) -> Float[Array, " parameters"]:
    slope = jax.grad(lambda vector, position: over_chains(moving.at(vector).target.energy)(position).mean())
    _, total = accumulate(
        ensemble.target,
        ensemble.restart(key),
        lambda position, _: slope(moving.vector, position),
        Stretch(states, ensemble.transitions_in(1), ensemble.transitions_in(INDEPENDENT_AFTER)),
    )
    return total / states.astype(moving.vector.dtype)


@compiled("wide")
def _slopes(given: _Given, moving: Moving) -> Float[Array, "1 parameters"]:
    plan, totals, ensemble = given
    _check_smooth(moving, plan.problem.target.space.origin())
    width = _WINDOW * totals.depth / (totals.replicates * totals.mean)
    count = totals.replicates.astype(jnp.int32)

    def add(
        number: Count, sums: tuple[Float[Array, " parameters"], Count]
    ) -> tuple[Float[Array, " parameters"], Count]:
        batch = plan.sampler.batch(plan.problem, jax.random.fold_in(plan.key, number))
        weights = failing(batch) / plan.unit
        depth = -batch.margins / width
        near = (weights > 0) & (depth < 1)
        # On (0, 1) this polynomial has the integral 1, and its first two moments vanish.
        kernel = jnp.where(near, weights * (9 - 36 * depth + 30 * depth**2) / width, 0)
        # States that do not count are replaced by one that does, where the derivatives are surely defined.
        group, chain = jnp.unravel_index(jnp.argmax(weights), weights.shape)
        position = jnp.where(weights[:, None] > 0, batch.position, batch.position[group, :, chain][None, :, None])

        def change(vector: Float[Array, " parameters"]) -> Scalar:
            problem = moving.at(vector)
            energy = jax.vmap(over_chains(problem.target.energy))(position)
            return -jnp.sum(kernel * jax.vmap(problem.margins)(position) + weights * energy)

        return sums[0] + jax.grad(change)(moving.vector), sums[1] + jnp.sum(
            near & (depth > _OFF_SURFACE), dtype=jnp.int32
        )

    slope, seen = jax.lax.fori_loop(0, count, add, (0 * moving.vector, jnp.int32(0)))
    slope = slope.astype(totals.replicates.dtype) / totals.replicates
    if ensemble is not None:
        slope = slope + totals.mean * _mean_energy_slope(
            ensemble, moving, plan.key, _STATES_A_REPLICATE * count
        ).astype(slope.dtype)
    return jnp.where(seen >= _LEAST_NEAR, plan.unit * slope, jnp.nan)[None]


def follow_problem(value: Scalar, problem: Problem, plan: Plan, totals: Totals, ensemble: Ensemble | None) -> Scalar:
    """`value`, with its derivative in the problem's leaves. It is NaN if too few failures lie near the surface."""
    return with_slopes(value[None], problem, constant(_Given(plan, totals, ensemble)), _slopes)[0]
