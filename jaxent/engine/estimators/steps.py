"""`expect(steps=)`: so many transitions and no more, for a loop in which the law changes a little from call to call.

This is the persistent contrastive divergence of Tieleman (2008), with a kernel that keeps its tuning up to date.

References:
    Tieleman (2008), "Training restricted Boltzmann machines using approximations to the likelihood gradient".
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled, is_eager, rule
from jaxent._base.control import collect
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen
from jaxent._base.host import hp, xp
from jaxent._base.sharding import distribute
from jaxent._base.traces import operations
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.resuming import SMALL_CHANGE, take_change
from jaxent.engine.adaptation.tracking import note_change, snapshots_to_track, track
from jaxent.engine.adaptation.warmup import WarmUpResult, discard_more, skipped_warm_up
from jaxent.engine.arguments import Call
from jaxent.engine.diagnostics.report import Ending, Trace
from jaxent.engine.driver import evaluate_at
from jaxent.engine.estimators.expectation import Estimate, Question, for_a_derivative, make_estimate, means_of
from jaxent.engine.estimators.moments import Progress, Totals, close_sums, merge, no_sums
from jaxent.engine.estimators.score import Kept, follow_law, follow_states
from jaxent.engine.persistent import Memory, State, Tuning, make_state, with_key
from jaxent.engine.state import Chains, Info
from jaxent.engine.targets.target import Target
from jaxent.engine.window import Recorder, Stretch, Summand, Sums, Walk, Window, block_length, keep_and_sum, weights

_AT_ONCE = 100
"""Transitions between two chances to tune the kernel and to show progress."""


class _Stepping(NamedTuple):
    tuning: Tuning
    chains: Chains
    memory: Memory
    totals: Totals
    progress: Progress
    lag: Scalar
    """The sum over the transitions."""
    is_finite: Flag


def take_steps(
    question: Question, target: Target, call: Call, key: PRNGKeyArray, chains: int, steps: int, progress: bool | None
) -> Estimate:
    """`target` is the call's, with its derivatives."""
    stretches = math.ceil(steps / _AT_ONCE)
    state, warm = _begin(call, key, chains, steps * call.budget.costs.transition + stretches, progress)
    assert state._tuning is not None
    fixed, summand = call.target, question.summand
    walk = Walk.start(state._tuning.kernel, state._chains)
    totals, begun = _no_sums(summand=summand, walk=walk)
    first = _Stepping(state._tuning, walk.chains, state._memory, totals, begun, hp.float32(0), hp.bool_(True))

    def advance(old: _Stepping, count: int) -> tuple[_Stepping, Kept]:
        new, window, kept = _stretch(fixed, summand, old, count, question.independent)
        tuning, memory = track(new.tuning, new.memory, window)
        return new._replace(tuning=tuning, memory=memory), kept

    rounds, rest = (0, steps) if stretches == 1 else divmod(steps, _AT_ONCE)
    end, kept = advance(first, rest) if rest else (first, None)
    if rounds:
        step = lambda old, number: (advance(old, _AT_ONCE)[0], (number,))  # A checkpoint counts the outputs.
        end = collect(step, end, rounds, f"taking {steps:,} steps", progress, is_eager((fixed, summand, end)))[0]

    kernel = end.tuning.kernel
    warm, spacing, found, faults = _conclude(
        warm, end.progress, end.lag, end.is_finite, steps=steps, stretches=stretches
    )
    faults["unsettled"] = hp.bool_(False) if call.state is None else _is_unsettled(state._memory)
    stderr, report = close_sums(warm, spacing, found, kernel, faults, summand=summand, target=fixed, interrupted=False)
    means = means_of(found.moments)
    if is_traced((target, question.fn)):
        is_whole = kept is not None and not rounds and (question.independent or len(kept.positions) == steps)
        if kept is not None and is_whole and not _holds_a_loop((target, question.fn)):
            means = follow_states(means, target, question.fn, kept)
        else:
            stretch = for_a_derivative(hp.int32(steps), hp.int32(1), block=block_length(kernel))
            means = follow_law(means, target, question.fn, Walk.start(kernel, end.chains), stretch)
    state = State(call.frame, end.chains, end.tuning.to_keep(), end.memory)
    return dataclasses.replace(make_estimate(means, stderr, report), state=state)


def _begin(
    call: Call, key: PRNGKeyArray, chains: int, gradients: int, progress: bool | None
) -> tuple[State, WarmUpResult]:
    """For steps that take so many `gradients` of each chain. Without a state, a warm-up comes first."""
    if (needed := chains * gradients) > call.budget.total:
        raise InputError(f"These `steps` take {needed:,} gradients, which is more than `max_gradients`.")
    if (state := call.state) is not None:
        if call.warmup or chains != state.chains:
            raise InputError(
                "With a state and `steps`, leave out `warmup`, and use a number of devices that divides its chains."
            )
        size = call.target.space.size
        return with_key(state, key), skipped_warm_up(
            state._memory.relaxation_time, hp.int32(0), size=size, chains=chains
        )
    call = call._replace(budget=call.budget._replace(total=call.budget.total - needed))
    allowance = call.share(chains, 1)[0]
    warm = call.warm_up(key, chains, allowance, Recorder(), progress)
    result, burn_in = _split_off(warm.result, call.budget.transitions_left(warm.result.evaluations, chains, allowance))
    warm = discard_more(warm._replace(result=result), burn_in, progress)
    return make_state(call.frame, call.method, warm, warm.walk.chains, None), warm.result


@rule()
def _is_unsettled(memory: Memory) -> Flag:
    return ~memory.settled


@rule()
def _split_off(warm: WarmUpResult, affordable: Count) -> tuple[WarmUpResult, Count]:
    """The transitions that the chains must still discard."""
    counts: dict[str, Any] = {"burn_in": 0 * warm.burn_in, "transitions": warm.transitions - warm.burn_in}
    exhausted = warm.exhausted | (warm.settled & (affordable < warm.burn_in))
    return dataclasses.replace(warm, exhausted=exhausted, **counts), xp.minimum(warm.burn_in, affordable)


@rule()
def _no_sums(*, summand: Summand, walk: Walk) -> tuple[Totals, Progress]:
    return no_sums(summand, walk, walk.chains.count)


@compiled("loop", "count", "only_last")
def _stretch(
    target: Target, summand: Summand, old: _Stepping, count: int, only_last: bool
) -> tuple[_Stepping, Window, Kept]:
    """With the window from which to tune, and the states that were summed, as far as there is room for them."""
    method, kernel, tuner = old.tuning
    chains = distribute(old.chains, target.mesh, old.chains.count)
    change = take_change(tuner, kernel, chains, *evaluate_at(target, chains.position))
    walk = Walk.start(change.kernel, change.chains)
    is_kept = only_last or count <= Recorder().slots(kernel, chains.position.size)
    slots = count if is_kept and not only_last else 1
    snapshots = min(count, snapshots_to_track(kernel, chains.count))

    def look(walk: Walk) -> list[PyTree[Array]]:
        tuned = (walk.chains.position, walk.chains.energy, walk.chains.gradient) if snapshots > 1 else None
        return [Kept(walk.chains.position, weights(target, walk)) if slots > 1 else None, tuned]

    walk, (kept, tuned), sums = keep_and_sum(
        target, walk, Stretch(count), look, (slots, snapshots), None if is_kept else summand
    )
    stacked = lambda tree: jax.tree.map(lambda leaf: leaf[None], tree)
    kept = kept or stacked(Kept(walk.chains.position, weights(target, walk)))
    tuned = tuned or stacked((walk.chains.position, walk.chains.energy, walk.chains.gradient))
    sums = sums or Sums.of(summand, target, *kept)
    states = jnp.int32(1 if only_last else count)
    totals, moments = merge(old.totals, sums, walk, old.progress.kept, states, superchain=1, mesh=target.mesh)
    before, ending = old.progress.moments.ending, moments.ending
    ending = Ending(before.tally + ending.tally, before.transitions + ending.transitions, ending.log_evidence)
    progress = old.progress._replace(moments=moments._replace(ending=ending), kept=old.progress.kept + states)
    memory, lag = note_change(old.memory, change.size, Info(*moments.ending.tally / chains.count), walk.transitions)
    new = _Stepping(
        Tuning(method, change.kernel, tuner),
        distribute(walk.chains, target.mesh, chains.count),
        memory,
        totals,
        progress,
        old.lag + count * (memory.lag if only_last else lag),
        old.is_finite & change.is_finite,
    )
    return new, Window(walk, tuned[0], tuned[1], tuned[2], None, None), kept


@rule("steps", "stretches")
def _conclude(
    warm: WarmUpResult, progress: Progress, lag: Scalar, is_finite: Flag, *, steps: int, stretches: int
) -> tuple[WarmUpResult, Count, Progress, dict[str, Flag]]:
    """The arguments of `close_sums`. The potential was evaluated again before each stretch."""
    warm = dataclasses.replace(warm, evaluations=warm.evaluations + float(stretches * warm.chains), superchain=1)
    trace = Trace(progress.trace.states + progress.kept, progress.trace.conv + progress.moments.norm)
    faults = {"lag": lag > SMALL_CHANGE * steps, "state": ~is_finite}
    return warm, steps // progress.kept, progress._replace(met=xp.ones((), bool), trace=trace), faults


def _holds_a_loop(functions: object) -> bool:
    """A `while_loop` has no reverse mode."""
    nodes = jax.tree.leaves(functions, is_leaf=lambda node: isinstance(node, Frozen))
    programs = [node.program.jaxpr for node in nodes if isinstance(node, Frozen)]
    return any(step.primitive.name == "while" for program in programs for step in operations(program))
