"""Independent estimates, repeated until their own spread says that their mean is close enough."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from jaxent._base.compiling import compiled
from jaxent._base.control import Status, drive, not_started
from jaxent._base.sharding import across, device_count, distribute, to_one_device
from jaxent._base.types import Count, Flag, Scalar
from jaxent.rare.problem import Batch, Problem, Sampler

LEAST_REPLICATES = 24
"""Fewer say too little about their spread."""
_LARGEST_SHARE = 0.2
"""Of the sum of the estimates. If one has more, their variance is itself too uncertain to use."""


class Plan(eqx.Module):
    problem: Problem
    sampler: Sampler
    key: PRNGKeyArray
    unit: Scalar
    """About the probability. Estimates are summed in this unit, so that their squares do not underflow."""
    rtol: Scalar
    budget: Scalar
    round_cost: Scalar
    """The most evaluations that one more replicate on each device takes."""
    mesh: Mesh | None = eqx.field(static=True)


class Totals(NamedTuple):
    """Running sums over the replicates, in the plan's unit."""

    replicates: Scalar
    first: Scalar
    second: Scalar
    """Sums of each estimate less one, and of its square."""
    largest: Scalar
    depth: Scalar
    """The sum of weight × |margin| over failures."""
    evaluations: Scalar
    undefined: Scalar
    status: Status

    @property
    def mean(self) -> Scalar:
        return 1 + self.first / jnp.maximum(self.replicates, 1)

    @property
    def stderr(self) -> Scalar:
        return jnp.sqrt(
            jnp.maximum(self.second - self.first**2 / self.replicates, 0) / (self.replicates - 1) / self.replicates
        )

    @property
    def is_even(self) -> Flag:
        """Whether no one estimate makes up much of the sum, as under weights with an infinite variance."""
        return self.largest < _LARGEST_SHARE * self.replicates * self.mean

    def meets(self, rtol: Scalar) -> Flag:
        return (self.replicates >= LEAST_REPLICATES) & self.is_even & (self.stderr <= rtol * self.mean)


def failing(batch: Batch) -> Float[Array, "groups chains"]:
    return jnp.where(batch.margins <= 0, batch.weights, 0)


def replicate(
    problem: Problem,
    sampler: Sampler,
    first: Batch,
    searched: int,
    key: PRNGKeyArray,
    rtol: float,
    budget: float,
    mesh: Mesh | None,
    progress: bool | None,
    probed: Scalar | None = None,
) -> tuple[Plan, Totals]:
    """Repeat the `first` estimate. It counts against the budget, as do the evaluations `searched` and `probed`."""
    limits = jax.device_put(np.array([rtol, budget, searched], np.float32))
    plan, totals = _open_plan(problem, sampler, first, probed, key, limits, mesh)
    totals = drive(functools.partial(_add_replicates, plan), totals, "estimating", progress)
    return to_one_device((plan, totals), mesh)


@compiled("small", "mesh")
def _open_plan(
    problem: Problem,
    sampler: Sampler,
    first: Batch,
    probed: Scalar | None,
    key: PRNGKeyArray,
    limits: Float[Array, "3"],
    mesh: Mesh | None,
) -> tuple[Plan, Totals]:
    found = failing(first).sum()
    dtype = first.weights.dtype
    unit = jnp.where(found > 0, found, jnp.maximum(first.weights.max(), jnp.finfo(dtype).tiny))
    zero = jnp.zeros((), dtype)
    rtol, budget, searched = limits
    spent = searched + first.evaluations + (0 if probed is None else probed)
    round_cost = first.evaluations * device_count(mesh)
    status = not_started()._replace(done=(spent + round_cost > budget) | (round_cost == 0))
    totals = Totals(zero, zero, zero, zero, zero, spent, first.undefined, status)
    return distribute((Plan(problem, sampler, key, unit, rtol.astype(dtype), budget, round_cost, mesh), totals), mesh)


@compiled("loop")
def _add_replicates(plan: Plan, totals: Totals) -> Totals:
    def one(plan: Plan, number: Count) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        batch = plan.sampler.batch(plan.problem, jax.random.fold_in(plan.key, number))
        weights = failing(batch) / plan.unit
        return weights.sum(), jnp.sum(-weights * batch.margins, where=weights > 0), batch.evaluations, batch.undefined

    numbers = totals.replicates.astype(jnp.int32) + jnp.arange(device_count(plan.mesh), dtype=jnp.int32)
    values, depths, evaluations, undefined = across(one, plan.mesh, plan, numbers)
    totals = Totals(
        totals.replicates + len(values),
        totals.first + jnp.sum(values - 1),
        totals.second + jnp.sum((values - 1) ** 2),
        jnp.maximum(totals.largest, values.max()),
        totals.depth + depths.sum(),
        totals.evaluations + evaluations.sum(),
        totals.undefined + undefined.sum(),
        totals.status,
    )
    spent = totals.evaluations / plan.budget
    nearness = jnp.nan_to_num(plan.rtol * totals.mean / totals.stderr) ** 2
    done = totals.meets(plan.rtol) | (totals.evaluations + plan.round_cost > plan.budget) | (totals.undefined > 0)
    fraction = jnp.maximum(spent, jnp.minimum(nearness, totals.replicates / LEAST_REPLICATES).astype(jnp.float32))
    return distribute(totals._replace(status=Status(done, fraction)), plan.mesh)
