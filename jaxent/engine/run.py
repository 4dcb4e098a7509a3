"""Kept draws: collecting them, and what the user gets."""

import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import check_count, deliver, is_traced, refuse_gradients
from jaxent._base.chunks import Status, drive, not_started
from jaxent._base.compiling import compiled
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.sharding import device_count, distribute
from jaxent._base.trees import flatten, unflatten
from jaxent.engine.chains import Walk, observe, weights
from jaxent.engine.diagnostics import summarise
from jaxent.engine.report import TRACE_POINTS, Report, Trace, make_report
from jaxent.engine.target import Target, over_chains
from jaxent.engine.warmup import History, working_bytes


class Plan(NamedTuple):
    """What stays the same while draws are collected."""

    target: Target
    history: History
    thin: Array


class Collected(NamedTuple):
    walk: Walk
    points: Array
    """(draws, entries of the point, chains)"""
    weights: Array | None
    filled: Array
    status: Status


class Run(eqx.Module):
    """The result of `jaxent.sample`.

    Attributes:
        draws: a pytree like `init`, whose leaves are (chains, draws, *shape).
        weights: None, or (chains, draws) that sum to one, which every average of the draws must use. Only
            `AdaptiveVerlet` and a reweighted `Smoothed` support give them.
        report: the diagnostics and the verdict.
    """

    draws: Any
    weights: Array | None
    report: Report
    _plan: Plan
    _walk: Walk
    _raw_weights: Array | None

    def extend(self, draws: int, *, progress: bool | None = None, throw: bool = False) -> "Run":
        """Continue from the last state. The result holds all draws, the same as one longer run would have given."""
        more = check_count(draws, "draws")
        if self.report.converged.ndim:
            raise InputError("These are several runs from `jax.vmap`. Extend them inside `jax.vmap` too.")
        chains, length = jax.tree.leaves(self.draws)[0].shape[:2]
        check_room(self._plan.target, chains, length + more)
        plan = refuse_gradients(self._plan, "An extended run cannot be differentiated. Ask for all its draws at once.")
        run = collect(plan, _reopen(self, more), progress)
        return deliver(run, run.report.converged, lambda: str(run.report), throw=throw)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData`, named by their place in the pytree. Weights are in `sample_stats`."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # Its notice of a coming release.
                import arviz
        except ImportError as error:
            raise ImportError("`to_arviz` needs ArviZ. Install jaxent with its `arviz` extra.") from error
        posterior = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(self.draws)
        }
        statistics = None if self.weights is None else {"weight": np.asarray(self.weights)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "More chains")  # It takes many short chains for a mistake.
            return arviz.from_dict(posterior=posterior, sample_stats=statistics)

    def __repr__(self) -> str:
        return f"Run with draws of shape {jax.tree.map(jnp.shape, self.draws)}\n{self.report}"


def check_room(target: Target, chains: int, draws: int, copies: int = 1) -> None:
    size = chains * draws * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(target.space.start))
    check_memory(
        3 * size / device_count(target.mesh) + working_bytes(target, copies * chains),
        f"{chains:,} chains × {draws:,} draws are {size / 1e9:,.1f} GB, and making and checking them",
        "Ask for fewer, or use `jaxent.expect`, which keeps no draws.",
    )


@compiled("setup", "draws")
def open_run(target: Target, walk: Walk, history: History, draws: int, thin: Any) -> tuple[Plan, Collected]:
    """Room for the draws. Unless `thin` is given, neighbouring draws will have a correlation of at most about 0.45."""
    thin = jnp.maximum(jnp.round(history.memory + 0.1), 1) if thin is None else thin
    dtype, chains = target.space.dtype, walk.chains.count
    points = jnp.zeros((draws, flatten(target.space.start).size, chains), dtype)
    room = None if weights(target, walk) is None else jnp.zeros((draws, chains), dtype)
    state = Collected(walk, points, room, jnp.zeros((), jnp.int32), not_started())
    return Plan(target, history, jnp.asarray(thin).astype(jnp.int32)), distribute(state, target.mesh, chains)


@compiled("setup", "more")
def _reopen(run: Run, more: int) -> Collected:
    points = jax.vmap(jax.vmap(flatten), out_axes=-1)(run.draws)
    room = None if run._raw_weights is None else jnp.pad(run._raw_weights, ((0, more), (0, 0)))
    filled, held = jnp.asarray(len(points), jnp.int32), run._walk.chains.count
    points = jnp.pad(points, ((0, more), (0, 0), (0, held - points.shape[2])))
    return distribute(Collected(run._walk, points, room, filled, not_started()), run._plan.target.mesh, held)


def _draw_once(plan: Plan, state: Collected) -> Collected:
    target, index = plan.target, state.filled
    skip = jnp.where(index == 0, plan.history.owed, 0)
    walk, _ = observe(target, state.walk, lambda total, walk: total, None, count=1, spacing=plan.thin, skip=skip)
    point = over_chains(lambda u: flatten(target.space.point(u)))(walk.chains.position)
    kept = None if state.weights is None else state.weights.at[index].set(weights(target, walk))
    filled, length = index + 1, len(state.points)
    status = Status(filled >= length, walk.tally.gradients, filled.astype(jnp.float32) / length)
    return Collected(walk, jax.lax.dynamic_update_index_in_dim(state.points, point, index, 0), kept, filled, status)


def collect(plan: Plan, state: Collected, progress: bool | None) -> Run:
    """Fill the room for draws. After Ctrl-C, return those that are finished."""
    state, interrupted = drive(_draw_once, plan, state, "sampling", progress)
    if interrupted and not is_traced(state):
        filled = int(state.filled)
        if not filled:
            raise KeyboardInterrupt
        kept = None if state.weights is None else state.weights[:filled]
        state = state._replace(points=state.points[:filled], weights=kept)
    draws, normalised, report = _finish(plan, state, interrupted)
    return Run(draws, normalised, report, plan, state.walk, state.weights)


@compiled("brief", "interrupted")
def _finish(plan: Plan, state: Collected, interrupted: bool) -> tuple[Any, Array | None, Report]:
    if (chains := plan.history.chains) < state.walk.chains.count:
        first = lambda array: array[..., :chains] if array.ndim else array
        tally, points, kept = jax.tree.map(first, (state.walk.tally, state.points, state.weights))
        walk = Walk(state.walk.kernel, state.walk.chains.take(jnp.arange(chains)), tally)
        state = state._replace(walk=walk, points=points, weights=kept)
    points, like, faults = state.points, plan.target.space.start, {"interrupted": jnp.asarray(interrupted)}
    rhat, ess, drift = summarise(points, plan.history.family)
    squares, normalised = jnp.sum(points * points, axis=1), None
    if state.weights is None:
        conv = jnp.cumsum(squares.mean(1)) / jnp.arange(1, len(points) + 1, dtype=points.dtype)
    else:
        conv = jnp.cumsum(jnp.sum(state.weights * squares, axis=1)) / jnp.cumsum(state.weights.sum(1))
        normalised = (state.weights / state.weights.sum()).T
        efficiency = 1 / (jnp.sum(normalised**2) * normalised.size)
        ess, faults["weights"] = ess * efficiency, ~(efficiency * normalised.size > min(30, normalised.size / 4))
    states = np.unique(np.geomspace(1, len(points), TRACE_POINTS).round().astype(np.int32))
    report = make_report(
        state.walk,
        plan.history,
        rhat=unflatten(rhat, like),
        ess=unflatten(ess, like),
        thin=plan.thin,
        kept=state.filled,
        trace=Trace(jnp.asarray(states), conv[states - 1]),
        drift=drift.max() > 3.5 + math.sqrt(2 * math.log(drift.size + 1)),
        **faults,
    )
    draws = jax.vmap(jax.vmap(lambda point: unflatten(point, like)), in_axes=-1)(points)
    return draws, normalised, distribute(report, plan.target.mesh)
