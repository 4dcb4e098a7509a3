"""Means with standard errors, streamed from the chains in memory that does not grow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.chunks import Status, not_started
from jaxent._base.compiling import compiled
from jaxent._base.frozen import Frozen
from jaxent._base.sharding import distribute
from jaxent._base.trees import flatten, unflatten
from jaxent.engine.chains import Walk, observe, weights
from jaxent.engine.diagnostics import nested_rhat
from jaxent.engine.report import TRACE_POINTS, Report, Trace, make_report
from jaxent.engine.target import Target, over_chains
from jaxent.engine.warmup import History

_MANY_CHAINS = 32  # With fewer, their spread alone is too uncertain to serve as the standard error.
_LEAST_EFFECTIVE = 200


class Goal(NamedTuple):
    target: Target
    fn: Frozen
    history: History
    rtol: Array
    atol: Array
    max_steps: Array
    spacing: Array
    batch: Array
    """States of each chain between two looks at the error."""
    centre: Array
    """Subtracted from every value, so that float32 sums keep the small part that varies."""


class Sums(NamedTuple):
    """For each chain: Σw, Σw·f, Σw·f² and Σw·‖x‖²."""

    weight: Array
    first: Array
    second: Array
    norm: Array


class Stream(NamedTuple):
    walk: Walk
    sums: Sums
    batch_squares: Array
    """The sum over chains and batches of (Σw·f)², and likewise of Σw·f · Σw and of (Σw)²."""
    extremes: Array
    kept: Array
    trace: Trace
    met: Array
    status: Status


def _values(target: Target, fn: Frozen, walk: Walk) -> tuple[Array, Array]:
    def evaluate(u: Array) -> tuple[Array, Array]:
        x = target.space.point(u)
        return flatten(jax.tree.map(lambda leaf: leaf.astype(u.dtype), fn(x))), jnp.sum(flatten(x) ** 2)

    return over_chains(evaluate)(walk.chains.position)


@compiled("glue", "independent")
def open_stream(
    target: Target, fn: Frozen, walk: Walk, history: History, limits: tuple[Any, Any, Any], independent: bool
) -> tuple[Goal, Stream]:
    dtype, chains, (rtol, atol, max_steps) = target.space.dtype, walk.chains.count, limits
    values = _values(target, fn, walk)[0]
    weight = weights(target, walk)
    counted = jnp.isfinite(values) if weight is None else jnp.isfinite(values) & (weight > 0)[None]
    # A constant must come out as itself, with no error at all.
    low, high = values.min(1, where=counted, initial=np.inf), values.max(1, where=counted, initial=-np.inf)
    centre = jnp.nan_to_num(jnp.where(low == high, low, values.mean(1, where=counted)))
    # Independent states keep under 1% of their correlation. An ergodic average gains nothing from very close ones.
    spacing = jnp.ceil(5 * jnp.maximum(history.memory, 1) if independent else history.memory / 4).astype(jnp.int32)
    batch = (1 if independent else 8) if chains >= _MANY_CHAINS else (16 if independent else 256)
    like = unflatten(centre, fn.output)
    rtol, atol = (
        flatten(jax.tree.map(lambda t, leaf: jnp.broadcast_to(t, leaf.shape), jax.tree.broadcast(tol, like), like))
        for tol in (rtol, atol)
    )
    budget = jnp.asarray(max_steps).astype(jnp.int32)
    goal = Goal(target, fn, history, rtol.astype(dtype), atol.astype(dtype), budget, spacing, jnp.int32(batch), centre)
    zeros, row = jnp.zeros_like(values), jnp.zeros(chains, dtype)
    trace = Trace(jnp.zeros(TRACE_POINTS, jnp.int32), jnp.zeros(TRACE_POINTS, dtype))
    kept, met, squares = jnp.zeros((), jnp.int32), jnp.zeros((), bool), jnp.zeros((3, centre.size), dtype)
    stream = Stream(
        walk, Sums(row, zeros, zeros, row), squares, jnp.stack([low, high]), kept, trace, met, not_started()
    )
    return distribute(goal, target.mesh), distribute(stream, target.mesh, chains)


class Moments(NamedTuple):
    mean: Array
    """Less the centre."""
    variance: Array
    stderr: Array
    largest_share: Array
    """Of the squared standard error, the most that one chain gives."""


def _moments(stream: Stream) -> Moments:
    sums, chains = stream.sums, stream.walk.chains.count
    total = sums.weight.sum()
    mean = sums.first.sum(1) / total
    variance = jnp.maximum(sums.second.sum(1) / total - mean**2, 0)
    # Chains are independent, so their spread is the error, whatever the correlation within each.
    residuals = ((sums.first - mean[:, None] * sums.weight[None]) / total) ** 2
    squared = residuals.sum(1) * chains / max(chains - 1, 1)
    if chains >= _MANY_CHAINS:
        return Moments(mean, variance, jnp.sqrt(squared), jnp.nan_to_num(residuals.max(1) / squared))
    both, mixed, plain = stream.batch_squares
    by_batches = (both - 2 * mean * mixed + mean**2 * plain) / (total**2 - plain)
    return Moments(mean, variance, jnp.sqrt(jnp.maximum(squared, by_batches)), jnp.zeros_like(mean))


def add_batch(goal: Goal, stream: Stream) -> Stream:
    """One more batch of states from every chain, and a look at the error."""
    target, chains = goal.target, stream.walk.chains.count

    def fold(sums: Sums, walk: Walk) -> Sums:
        values, norm = _values(target, goal.fn, walk)
        values, weight = values - goal.centre[:, None], weights(target, walk)
        if weight is None:
            return jax.tree.map(jnp.add, sums, Sums(jnp.ones_like(norm), values, values**2, norm))
        values = jnp.where(weight[None] > 0, values, 0)  # `fn` need not be defined outside the support.
        weighted = weight[None] * values
        return jax.tree.map(jnp.add, sums, Sums(weight, weighted, weighted * values, weight * norm))

    count = jnp.clip(goal.max_steps // goal.spacing - stream.kept, 1, goal.batch)
    skip, empty = jnp.where(stream.kept == 0, goal.history.owed, 0), jax.tree.map(jnp.zeros_like, stream.sums)
    walk, batch = observe(target, stream.walk, fold, empty, count=count, spacing=goal.spacing, skip=skip)
    sums, kept, squares = jax.tree.map(jnp.add, stream.sums, batch), stream.kept + count, stream.batch_squares
    if chains < _MANY_CHAINS:
        first, weight = batch.first, jnp.broadcast_to(batch.weight, batch.first.shape)
        squares = squares + jnp.stack([first * first, first * weight, weight * weight]).sum(-1)
    # Slots are a constant ratio apart, up to the budget. Each holds the latest state that has not passed it.
    reach = jnp.log(jnp.maximum(goal.max_steps // goal.spacing, 2).astype(jnp.float32))
    later = jnp.arange(TRACE_POINTS, dtype=jnp.float32) + 1 >= jnp.log(kept.astype(jnp.float32)) / reach * TRACE_POINTS
    later = later.at[-1].set(True) | (stream.kept == 0)
    trace = jax.tree.map(
        functools.partial(jnp.where, later), Trace(kept, sums.norm.sum() / sums.weight.sum()), stream.trace
    )
    means, (low, high) = goal.centre[:, None] + batch.first / batch.weight[None], stream.extremes
    extremes = jnp.stack([jnp.fmin(low, means[:, 0]), jnp.fmax(high, means[:, 0])])
    stream = stream._replace(walk=walk, sums=sums, extremes=extremes, batch_squares=squares, kept=kept, trace=trace)

    moments = _moments(stream)
    size, deviation = jnp.abs(goal.centre + moments.mean), jnp.sqrt(moments.variance)
    # A mean that cannot be told from zero has no relative error. If the function takes both signs, its spread serves.
    vanishes = (size < 4 * moments.stderr) & (stream.extremes[0] < 0) & (stream.extremes[1] > 0)
    tolerance = goal.atol + goal.rtol * jnp.where(vanishes, deviation, size)
    needed = jnp.minimum(tolerance, deviation / np.sqrt(_LEAST_EFFECTIVE).item())
    constant = moments.variance == 0
    met = jnp.all(constant | ((moments.stderr <= needed) & (moments.largest_share < 0.25 + 8 / chains)))
    met &= ~jnp.all(constant & (size == 0)) & ((chains >= _MANY_CHAINS) | (kept * chains >= 32 * goal.batch))
    spent = kept.astype(jnp.float32) / (goal.max_steps // goal.spacing).astype(jnp.float32)
    nearness = jnp.min(jnp.where(constant, 1, needed / moments.stderr)).astype(jnp.float32) ** 2
    broken = jnp.any(~jnp.isfinite(sums.second))
    hopeless = ~goal.history.settled & (kept >= 8)
    status = Status(met | (spent >= 1) | broken | hopeless, walk.tally.gradients, jnp.maximum(spent, nearness))
    return stream._replace(met=met, status=status)


@compiled("glue", "interrupted")
def close_stream(goal: Goal, stream: Stream, interrupted: bool) -> tuple[Any, Any, Report]:
    """The value, its standard error and the report."""
    sums, moments, chains = stream.sums, _moments(stream), stream.walk.chains.count
    dtype, kept = sums.first.dtype, stream.kept.astype(sums.first.dtype)
    means = jnp.where(sums.weight[None] > 0, sums.first / sums.weight[None], moments.mean[:, None])
    variances = jnp.nan_to_num(sums.second / sums.weight[None] - means**2) * kept / jnp.maximum(kept - 1, 1)
    rhat = nested_rhat(means, jnp.maximum(variances, 0), goal.history.family)
    comparable = (stream.kept * goal.history.family > 1) & (not goal.target.space.is_weighted)
    ess = jnp.where(moments.variance == 0, kept * chains, moments.variance / moments.stderr**2)
    value, broken = goal.centre + moments.mean, jnp.any(~jnp.isfinite(sums.second))
    stderr = jnp.where(moments.variance == 0, 0, jnp.hypot(moments.stderr, jnp.finfo(dtype).eps / 2 * value))
    value, stderr, rhat, ess = (
        unflatten(flat, goal.fn.output) for flat in (value, stderr, jnp.where(comparable, rhat, jnp.nan), ess)
    )
    report = make_report(
        stream.walk,
        goal.history,
        rhat=rhat,
        ess=ess,
        thin=goal.spacing,
        kept=stream.kept,
        trace=stream.trace,
        values=broken,
        weights=~(sums.weight.sum() > 0),
        tolerance=~stream.met & ~broken & goal.history.settled & (not interrupted),
        interrupted=jnp.asarray(interrupted),
    )
    return distribute((value, stderr, report), goal.target.mesh)
