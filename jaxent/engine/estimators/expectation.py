"""An expectation: from a function and chains in equilibrium, to a value that has an error and a derivative."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxent._base.checks import check_count, is_traced
from jaxent._base.compiling import from_host, is_eager, rule
from jaxent._base.control import Interrupted, drive
from jaxent._base.devices import on_cpu
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.gradients import constant
from jaxent._base.host import hp, xp
from jaxent._base.precision import as_floats
from jaxent._base.trees import unflatten
from jaxent._base.types import Count
from jaxent.engine.adaptation.warmup import Warm, multiply, take_chains
from jaxent.engine.budget import MOST_TRANSITIONS
from jaxent.engine.diagnostics.report import Report
from jaxent.engine.estimators.moments import Averaging, Goal, Limits, Moments, add_batch, close_sums, open_sums
from jaxent.engine.estimators.score import Means, follow_law
from jaxent.engine.persistent import State
from jaxent.engine.sizes import gradient_additions, more_chains
from jaxent.engine.state import Chains
from jaxent.engine.targets.cost import cost_of
from jaxent.engine.targets.target import Target
from jaxent.engine.window import Recorder, Stretch, Summand, block_length

MOST_STEPS = 100_000
"""Transitions of each chain, unless the user says."""
_FEWEST_STATES_FOR_A_DERIVATIVE = 32
"""Of each chain. A covariance is noisier than the mean whose tolerance ended the run."""
_MOST_PRINTED = 8
"""Entries of one array."""


class Estimate(eqx.Module):
    """An expectation with its error.

    Attributes:
        value: the estimate, as a pytree like the function's result.
        stderr: the standard error of each entry.
        report: the diagnostics and the verdict.
        replicates: the means of 16 independent groups of chains, or of each of fewer chains, as a pytree like `value`
            with that leading axis. They differentiate. The standard deviation of their derivatives, over the root of
            their number, is the standard error of the value's derivative.
        state: the chains with their tuning, to pass to the next call in place of `init`. A fitted model's own `expect`
            gives None, since the model keeps its chains.
    """

    value: PyTree[Array]
    stderr: PyTree[Array]
    report: Report
    replicates: PyTree[Array]
    state: State | None

    def __repr__(self) -> str:
        if is_traced(self):
            return "Estimate (traced)"
        lines = []
        for (path, value), error in zip(
            jax.tree.leaves_with_path(self.value), jax.tree.leaves(self.stderr), strict=True
        ):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            value, error = (
                np.array2string(np.asarray(array), formatter={"float_kind": form.format}, threshold=_MOST_PRINTED)
                for array, form in ((value, "{:.5g}"), (error, "{:.2g}"))
            )
            lines.append(f"{name}{': ' if name else ''}{value} ± {error}")
        return "\n".join([*lines, str(self.report)])


class Question(NamedTuple):
    fn: Frozen
    limits: Limits
    independent: bool

    @property
    def summand(self) -> Summand:
        return Summand(constant(self.fn))

    def recorder(self, target: Target, tunes: bool = True) -> Recorder:
        """The window sums the function, unless that is costly. A GPU would evaluate it after every transition."""
        is_costly = not on_cpu() and cost_of(self.fn.program.jaxpr).additions > 2 * gradient_additions(target)
        return Recorder(tunes, summand=None if self.independent or is_costly else self.summand)


def ask(
    fn: Callable[..., PyTree],
    target: Target,
    args: tuple,
    rtol: PyTree,
    atol: PyTree,
    max_steps: int | None,
    independent: bool = False,
) -> Question:
    frozen = freeze(target.space.held.around(fn), target.space.like, args, name="fn")
    budget = hp.int32(min(check_count(MOST_STEPS if max_steps is None else max_steps, "max_steps"), MOST_TRANSITIONS))
    _check_outputs(frozen)
    limits = Limits(
        _check_tolerance(rtol, "rtol", frozen),
        _check_tolerance(atol, "atol", frozen),
        budget,
        hp.bool_(max_steps is None),
    )
    return Question(frozen, constant(limits), independent)


def answer(
    question: Question, target: Target, warm: Warm, progress: bool | None, replicas: int | None = None
) -> tuple[Estimate, Chains]:
    """With the chains at its end, and no state yet.

    Given the `replicas` of each chain, a run that proves long on a GPU starts again with more chains.
    """
    summand = question.summand
    interrupted = False

    def average(warm: Warm, may_grow: bool) -> tuple[Goal, Averaging]:
        nonlocal interrupted
        driver, walk, result, _ = warm
        given = {"summand": summand, "driver": driver, "walk": walk, "independent": question.independent}
        goal, *first = open_sums(question.limits, result, **given)

        def step(state: Averaging) -> Averaging:
            state = add_batch(driver.for_gradients(_gradients_ahead(goal, state)), summand, goal, state)
            if may_grow and is_eager(state) and copies(goal, state) > 1:
                return state._replace(
                    progress=state.progress._replace(status=state.status._replace(done=hp.bool_(True)))
                )
            return state

        try:
            return goal, drive(step, Averaging(walk, *first), "estimating", progress, str)
        except Interrupted as interruption:
            if not interruption.finished.progress.kept:
                raise KeyboardInterrupt from None
            interrupted = True
            return goal, interruption.finished

    def copies(goal: Goal, state: Averaging) -> int:
        """Of each chain, for a tolerance that more chains would meet within the budget."""
        if replicas is None or not is_eager(state) or state.progress.met or not goal.warm.settled:
            return 1
        missing = float(state.progress.missing)
        gradients = missing * int(goal.spacing) * state.walk.kernel.evaluations
        factor = more_chains(target, goal.warm.chains, gradients, replicas) // goal.warm.chains
        return factor if missing / factor < goal.most_states - state.progress.kept else 1

    goal, state = average(warm, not on_cpu())
    if (factor := 1 if interrupted else copies(goal, state)) > 1:
        goal, state = average(multiply(warm._replace(walk=state.walk), factor), False)
    walk = state.walk
    given = {"summand": summand, "target": constant(target), "interrupted": interrupted}
    stderr, report = close_sums(goal.warm, goal.spacing, state.progress, walk.kernel, {}, **given)  # type: ignore[arg-type]
    means = means_of(state.progress.moments)
    if is_traced((target, question.fn)):
        stretch = for_a_derivative(state.progress.kept, goal.spacing, block=block_length(walk.kernel))
        means = follow_law(means, target, question.fn, walk, stretch)
    chains = walk.chains if factor == 1 else take_chains(walk.chains, factor * hp.arange(warm.result.chains))
    return make_estimate(means, stderr, report), chains


def means_of(moments: Moments) -> Means:
    return Means(moments.mean, moments.replicates)


def make_estimate(means: Means, stderr: PyTree[Array], report: Report) -> Estimate:
    value, replicates, stderr = from_host((*_like(means, stderr), stderr))
    return Estimate(value, stderr, report, replicates, None)


@rule()
def _like(means: Means, like: PyTree[Array]) -> tuple[PyTree[Array], PyTree[Array]]:
    return unflatten(means.value, like), unflatten(means.replicates, like)


def _gradients_ahead(goal: Goal, state: Averaging) -> float:
    """With those that each chain has taken so far."""
    if not is_eager(state):
        return math.inf
    states = min(float(state.progress.kept + state.progress.missing), float(goal.most_states))
    return states * int(goal.spacing) * state.walk.kernel.evaluations


@rule("block")
def for_a_derivative(kept: Count, spacing: Count, *, block: int) -> Stretch:
    """As many transitions again as the value took."""
    wider = spacing + -spacing % block
    return Stretch(xp.maximum(kept * spacing // wider, _FEWEST_STATES_FOR_A_DERIVATIVE), wider)


def _check_outputs(fn: Frozen) -> None:
    leaves = jax.tree.leaves(fn.output)
    if not sum(leaf.size for leaf in leaves):
        raise InputError("`fn` returns no numbers. It must return an array, or a pytree of arrays.")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise InputError("`fn` returns complex numbers. Return their real and imaginary parts.")


def _check_tolerance(tolerance: PyTree, name: str, fn: Frozen) -> PyTree:
    if isinstance(tolerance, int | float) and tolerance >= 0:
        return np.float32(tolerance)
    tolerance = as_floats(tolerance, name)
    try:
        for leaf, like in zip(
            *map(jax.tree.leaves, (jax.tree.broadcast(tolerance, fn.output), fn.output)), strict=True
        ):
            np.broadcast_to(np.empty(leaf.shape, bool), like.shape)
    except ValueError:
        raise InputError(f"`{name}` must be one number, or have the shape of `fn`'s result.") from None
    if not is_traced(tolerance) and not all(np.all(leaf >= 0) for leaf in jax.device_get(jax.tree.leaves(tolerance))):
        raise InputError(f"`{name}` must not be negative or NaN.")
    return tolerance
