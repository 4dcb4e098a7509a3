"""Running means with standard errors, in memory that does not grow with the steps.

Chains are independent, so the spread between their means is the error, whatever the correlation within each. With few
chains, batch means are used as well (Flegal and Jones 2010).
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PyTree

from jaxent._base.compiling import compiled, reduction, rule, to_host
from jaxent._base.control import Status, cast_like, iterate, not_started, select
from jaxent._base.devices import on_cpu
from jaxent._base.host import hp, xp
from jaxent._base.sharding import distribute
from jaxent._base.trees import flatten, pytree, unflatten
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.schedule import FAIR_TRIAL
from jaxent.engine.adaptation.warmup import WarmUpResult
from jaxent.engine.budget import MOST_TRANSITIONS
from jaxent.engine.diagnostics.convergence import nested_rhat
from jaxent.engine.diagnostics.report import TRACE_POINTS, Ending, Report, Trace, make_report
from jaxent.engine.driver import Driver
from jaxent.engine.estimators.groups import group_count, group_means
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.sizes import transitions_at_once
from jaxent.engine.targets.target import Target
from jaxent.engine.window import INDEPENDENT_AFTER, Stretch, Summand, Sums, Walk, block_length, whole_blocks

_MANY_CHAINS = 32
"""With fewer, their spread alone is too uncertain to serve as the standard error."""
_FEWEST_BATCHES = 32
"""Over all of those few chains."""
_LONG_BATCH = {False: 260, True: 16}
"""Of theirs, by whether the states are independent. It must span many relaxation times."""
_FEWEST_EFFECTIVE = 200
"""Draws, however loose the tolerance. With fewer, the error of a skewed function is itself unreliable."""
_STATES_A_RELAXATION_TIME = 4
"""An ergodic average gains nothing from states that lie closer."""
_FIRST_BATCH = (16, 100)
"""States of each chain before the first look at the error, on a CPU and on a GPU, where a look takes as long."""
_MOST_GROWTH = 3
"""A batch has at most so many times the states before it, since their error predicts the need only roughly."""
_LONGEST_BATCH = 2000
"""In states. Sums in float32 lose nothing in so many terms."""
_DISTINCT_FROM_ZERO = 4
"""Standard errors by which a mean must differ from zero before a relative tolerance applies to it."""
_LARGEST_SHARE = 0.25
_FEW_CHAINS = 8
"""One chain may give this share of the squared error, plus the fair share of so many chains."""
_STATES_OF_A_FAILURE = 8
"""After a warm-up that failed, these are enough for a value that cannot be trusted anyway."""
_USUAL_CHAINS = 256
"""Fewer take longer in proportion for an easy tolerance, and so get a longer trial."""
_OUT_OF_REACH = 4
"""Budgets. The need that is predicted from an early error may be too large, but hardly by this factor."""
_ROUNDED_UP = 1.001
"""A factor that keeps a float32 power from falling just below the whole number that it equals."""


class Limits(NamedTuple):
    rtol: PyTree[Array]
    atol: PyTree[Array]
    max_steps: Count
    may_give_up: Flag
    """The user has named no budget."""
    affordable: Count = hp.int32(MOST_TRANSITIONS)
    """Transitions, with those that the chains must still discard."""


@pytree
class Goal:
    """What stays the same while sums grow."""

    warm: WarmUpResult
    rtol: Float[Array, " outputs"]
    atol: Float[Array, " outputs"]
    most_states: Count
    trial: Count
    """The states from which a tolerance that is out of reach ends the run."""
    spacing: Count
    batches: tuple[Count, Count]
    """The fewest and the most states of each chain between two looks at the error."""
    block: int = eqx.field(static=True)
    """Of which those are a multiple."""


class Moments(NamedTuple):
    """Of each of the summand's values."""

    mean: Float[Array, " values"]
    variance: Float[Array, " values"]
    stderr: Float[Array, " values"]
    largest_share: Float[Array, " values"]
    """Of the squared standard error, the most that one chain gives."""
    rhat: Float[Array, " values"]
    lowest: Float[Array, " values"]
    highest: Float[Array, " values"]
    """Of some values that were seen. They show whether a function takes both signs."""
    weight: Scalar
    norm: Scalar
    """The mean of ‖x‖²."""
    ending: Ending
    replicates: Float[Array, "groups values"]


class Totals(NamedTuple):
    sums: Sums
    """With one anchor for all chains."""
    batch_squares: Float[Array, "3 values"]
    """The sum over chains and batches of (Σw·d)², and likewise of Σw·d · Σw and of (Σw)²."""


class Progress(NamedTuple):
    moments: Moments
    kept: Count
    batch: Count
    """The states of each chain in the next one."""
    missing: Scalar
    """Those that the tolerance is predicted to need still."""
    trace: Trace
    met: Flag
    status: Status


class Averaging(NamedTuple):
    walk: Walk
    totals: Totals
    progress: Progress

    @property
    def status(self) -> Status:
        return self.progress.status

    def __str__(self) -> str:
        kept, missing = to_host((self.progress.kept, self.progress.missing))
        return f"{kept:,} states a chain" + (f", about {missing:,.0f} more to meet the tolerance" if kept else "")


@rule("independent")
def open_sums(
    limits: Limits, warm: WarmUpResult, *, summand: Summand, driver: Driver, walk: Walk, independent: bool
) -> tuple[Goal, Totals, Progress]:
    dtype = driver.target.space.dtype
    output = summand.fn.output
    in_window = driver.recorder.summand is not None
    spacing = warm.relaxation_time / _STATES_A_RELAXATION_TIME
    if independent:
        spacing = INDEPENDENT_AFTER * xp.maximum(warm.relaxation_time, 1)
    stride = xp.maximum(xp.ceil(spacing), 1).astype(jnp.int32)
    block = block_length(walk.kernel) if in_window else 1
    spacing = whole_blocks(walk.kernel, stride) if not in_window else stride if on_cpu() else xp.ones_like(stride)

    at_once = transitions_at_once(driver.target, walk.chains.count * walk.kernel.evaluations)
    most = xp.clip(at_once / spacing.astype(jnp.float32), 1, _LONGEST_BATCH).astype(jnp.int32)
    fewest = xp.minimum(_FIRST_BATCH[not on_cpu()] if in_window else 1 if independent else _FIRST_BATCH[0], most)
    if warm.chains < _MANY_CHAINS:
        fewest = most = _LONG_BATCH[independent] * xp.maximum(stride // spacing, 1)

    def for_each_output(tolerance: PyTree[Array]) -> Float[Array, " outputs"]:
        leaves = jax.tree.broadcast(tolerance, output)
        return flatten(jax.tree.map(lambda leaf, like: xp.broadcast_to(leaf, like.shape), leaves, output)).astype(dtype)

    # Of a budget that is nearly spent, half goes to states, however little they can be trusted.
    whole = block_length(walk.kernel)
    burn_in = xp.minimum(warm.burn_in, limits.affordable // whole // 2 * whole)
    warm = dataclasses.replace(
        warm, burn_in=burn_in, exhausted=warm.exhausted | (burn_in < warm.burn_in) & warm.settled
    )
    left = limits.affordable - whole_blocks(walk.kernel, burn_in)
    spacing = xp.minimum(spacing, left)
    most_states = xp.maximum(xp.minimum(limits.max_steps, left) // spacing // block, 1) * block
    gradients = FAIR_TRIAL * max(_USUAL_CHAINS // warm.chains, 1)
    trial = xp.where(limits.may_give_up, gradients // walk.kernel.evaluations // spacing, most_states)
    tolerances = for_each_output(limits.rtol), for_each_output(limits.atol)
    goal = Goal(warm, *tolerances, most_states, trial, spacing, (fewest, most), block)
    totals, progress = no_sums(summand, walk, warm.chains)
    return goal, totals, progress._replace(batch=_batch(goal, progress.kept, progress.missing))


def no_sums(summand: Summand, walk: Walk, chains: int) -> tuple[Totals, Progress]:
    dtype = walk.chains.position.dtype
    zeros, zero = xp.zeros((len(summand), chains), dtype), xp.zeros((), jnp.int32)
    row, groups = zeros[:, 0], zeros[:, : group_count(chains)].T
    totals = Totals(Sums(zeros[:, :1], zeros[:1], zeros[:1], zeros, zeros), xp.zeros((3, len(summand)), dtype))
    moments = Moments(row, row, row, row, row, row + xp.inf, row - xp.inf, row[0], row[0], Ending.none(walk), groups)
    trace = Trace(xp.zeros(TRACE_POINTS, jnp.int32), xp.zeros(TRACE_POINTS, dtype))
    return totals, Progress(moments, zero, zero, xp.zeros((), jnp.float32), trace, zero > 0, not_started())


def _batch(goal: Goal, kept: Count, missing: Scalar) -> Count:
    fewest, most = goal.batches
    wanted = xp.fmin(missing, (_MOST_GROWTH * kept).astype(jnp.float32)).astype(jnp.int32)
    wanted = xp.where(kept < goal.trial, xp.minimum(wanted, goal.trial - kept), wanted)
    batch = xp.minimum(xp.maximum(xp.minimum(wanted, most), fewest), goal.most_states - kept)
    return (batch + -batch % goal.block).astype(jnp.int32)


def add_batch(driver: Driver, summand: Summand, goal: Goal, state: Averaging) -> Averaging:
    """One more batch of states from every chain, and a look at the error."""
    count = state.progress.batch
    if driver.recorder.summand is not None:
        window = driver.run(state.walk, Stretch(count, goal.spacing, _skip(goal.warm.burn_in, state.progress.kept, 0)))
        walk, sums = window.walk, window.sums
    else:

        def add_state(number: Count, so_far: tuple[Walk, Sums]) -> tuple[Walk, Sums]:
            skip = _skip(goal.warm.burn_in, state.progress.kept, number)
            walk = driver.run(so_far[0], Stretch(1, goal.spacing, skip)).walk
            return walk, _add_state(so_far[1], summand, driver.target, walk)

        empty = Sums.empty(len(summand), state.walk.chains.count, driver.target.space.dtype)
        walk, sums = iterate(add_state, (state.walk, empty), count)
    options = {"superchain": goal.warm.superchain, "mesh": driver.target.mesh}
    totals, moments = merge(state.totals, sums, walk.without_states(), state.progress.kept, count, **options)
    return Averaging(walk, totals, _judge(goal, state.progress, moments))


@rule()
def _skip(burn_in: Count, kept: Count, number: Count | int) -> Count:
    return xp.where((kept == 0) & (number == 0), burn_in, 0)


_add_state = compiled("loop")(Sums.add)


@reduction("superchain", "mesh")
def merge(
    old: Totals, batch: Sums, walk: Walk, kept: Count, count: Count, *, superchain: int, mesh: Mesh | None
) -> tuple[Totals, Moments]:
    chains = old.sums.weight.shape[1]
    anchors, weight, norm, first, second = (array[..., :chains] for array in batch)
    has_weight = weight > 0
    counted = has_weight & xp.isfinite(anchors)
    lowest = anchors.min(1, where=counted, initial=np.inf)
    highest = anchors.max(1, where=counted, initial=-np.inf)
    # A constant must come out as itself, with no error at all.
    middle = xp.where(lowest == highest, lowest, anchors.sum(1, where=counted) / counted.sum(1).astype(anchors.dtype))
    anchor = xp.where(kept > 0, old.sums.anchor, xp.nan_to_num(middle)[:, None])
    shift = xp.where(has_weight, anchors - anchor, 0)
    second = second + shift * (2 * first + weight * shift)
    first = first + weight * shift
    sums = Sums(anchor, *map(xp.add, old.sums[1:], (weight, norm, first, second)))

    total = sums.weight.sum()
    mean = sums.first.sum(1) / total
    variance = xp.maximum(sums.second.sum(1) / total - mean**2, 0)
    residuals = ((sums.first - mean[:, None] * sums.weight) / total) ** 2
    squared = residuals.sum(1) * chains / max(chains - 1, 1)
    share, squares = xp.nan_to_num(residuals.max(1) / squared), old.batch_squares
    if chains < _MANY_CHAINS:
        weight = xp.broadcast_to(weight, first.shape)
        both, mixed, plain = squares = squares + xp.stack([first**2, first * weight, weight**2]).sum(-1)
        squared = xp.maximum(squared, (both - 2 * mean * mixed + mean**2 * plain) / (total**2 - plain))
        share = xp.zeros_like(mean)

    states = (kept + count).astype(mean.dtype)
    means = xp.where(sums.weight > 0, sums.first / sums.weight, mean[:, None])
    variances = xp.nan_to_num(sums.second / sums.weight - means**2) * states / xp.maximum(states - 1, 1)
    rhat = nested_rhat(means, xp.maximum(variances, 0), superchain)
    ending = Ending.of(walk, chains)
    moments = Moments(
        anchor[:, 0] + mean,
        variance,
        xp.sqrt(squared),
        share,
        rhat,
        lowest,
        highest,
        total,
        sums.norm.sum() / total,
        ending,
        anchor.T + group_means(sums.first, sums.weight, mesh is not None),
    )
    return distribute(Totals(sums, squares), mesh, chains), distribute(moments, mesh)


@rule()
def _judge(goal: Goal, old: Progress, moments: Moments) -> Progress:
    chains = goal.warm.chains
    kept = old.kept + old.batch
    extremes = xp.fmin(old.moments.lowest, moments.lowest), xp.fmax(old.moments.highest, moments.highest)
    moments = moments._replace(lowest=extremes[0], highest=extremes[1])
    mean, variance, stderr, largest_share = moments[:4]
    size, deviation = xp.abs(mean), xp.sqrt(variance)
    needed = xp.minimum(_tolerance(goal, moments, _DISTINCT_FROM_ZERO), deviation / math.sqrt(_FEWEST_EFFECTIVE))
    constant = variance == 0
    # Where one chain gives much of the error, the variance may be infinite.
    met = xp.all(constant | ((stderr <= needed) & (largest_share < _LARGEST_SHARE + _FEW_CHAINS / chains)))
    is_unseen = xp.all(constant & (size == 0))
    met &= ~is_unseen
    if chains < _MANY_CHAINS:
        met &= kept * chains >= _FEWEST_BATCHES * goal.batches[0]
    nearness = xp.min(xp.where(constant, xp.inf, needed / stderr)).astype(jnp.float32) ** 2
    # Where the error does not say how much is missing, the run doubles.
    missing = kept.astype(jnp.float32) * xp.where(nearness < 1, 1 / nearness - 1, 1)
    hopeless = ~goal.warm.settled & ~goal.warm.exhausted & (kept >= _STATES_OF_A_FAILURE)
    hopeless |= (kept >= goal.trial) & _is_out_of_reach(goal, moments, kept, is_unseen)
    done = met | (kept >= goal.most_states) | xp.any(~xp.isfinite(variance)) | hopeless
    fraction = xp.maximum(kept.astype(jnp.float32) / goal.most_states.astype(jnp.float32), xp.fmin(nearness, 1))

    # The trace's slots are a constant ratio apart, up to the budget. Each holds the last state that is not past it.
    reach = goal.most_states.astype(jnp.float32) ** np.linspace(0, 1, TRACE_POINTS + 1, dtype=np.float32)[1:]
    is_open = (_ROUNDED_UP * reach >= kept.astype(jnp.float32)) | (old.trace.states == 0)
    trace = select(is_open, Trace(kept, moments.norm), old.trace)
    return cast_like(
        Progress(moments, kept, _batch(goal, kept, missing), missing, trace, met, Status(done, fraction)), old
    )


def _tolerance(goal: Goal, moments: Moments, errors: float) -> Float[Array, " values"]:
    """A mean within so many `errors` of zero has no relative error. If `fn` takes both signs, its spread serves."""
    size = xp.abs(moments.mean)
    vanishes = (size < errors * moments.stderr) & (moments.lowest < 0) & (moments.highest > 0)
    return goal.atol + goal.rtol * xp.where(vanishes, xp.sqrt(moments.variance), size)


def _is_out_of_reach(goal: Goal, moments: Moments, kept: Count, is_unseen: Flag) -> Flag:
    """Whether the tolerance needs far more states than the budget has, on the kindest reading of those so far."""
    tolerance = _tolerance(goal, moments, 2 * _DISTINCT_FROM_ZERO)
    nearness = xp.min(xp.where(moments.variance == 0, xp.inf, tolerance / moments.stderr)) ** 2
    # An event that was never seen has a probability of at most 3 over the states so far, by the rule of three.
    nearness = xp.where(is_unseen & xp.all(goal.atol == 0), 3 * goal.rtol.min() ** 2, nearness).astype(jnp.float32)
    return kept.astype(jnp.float32) > _OUT_OF_REACH * nearness * goal.most_states.astype(jnp.float32)


@rule("interrupted")
def close_sums(
    warm: WarmUpResult,
    spacing: Count,
    progress: Progress,
    kernel: Kernel,
    faults: dict[str, Flag],
    *,
    summand: Summand,
    target: Target,
    interrupted: bool,
) -> tuple[PyTree[Array], Report]:
    """The standard error and the report."""
    value, variance, error, _, rhat = progress.moments[:5]
    comparable = (progress.kept * warm.superchain > 1) & (not target.space.is_weighted)
    constant = variance == 0
    ess = xp.where(constant, progress.kept.astype(value.dtype) * warm.chains, variance / error**2)
    stderr = xp.where(constant, 0, xp.hypot(error, xp.finfo(value.dtype).eps / 2 * value))
    has_weight = progress.moments.weight > 0
    broken = xp.any(~xp.isfinite(variance)) & has_weight
    like_output = functools.partial(unflatten, like=summand.fn.output)
    report = make_report(
        progress.moments.ending,
        kernel,
        warm,
        target.space.labels,
        rhat=like_output(xp.where(comparable, rhat, xp.nan)),
        ess=like_output(ess),
        thin=spacing,
        kept=progress.kept,
        trace=progress.trace,
        subject="value",
        values=broken,
        weights=~has_weight,
        tolerance=~progress.met & ~broken & warm.settled & ~warm.exhausted & (not interrupted),
        interrupted=xp.asarray(interrupted),
        **faults,
    )
    return like_output(stderr), report
