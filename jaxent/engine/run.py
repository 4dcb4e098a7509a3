"""What `jaxent.sample` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.checks import check_count, deliver, is_traced, refuse_gradients
from jaxent._base.chunks import drive
from jaxent._base.errors import InputError
from jaxent.engine.diagnostics.arviz import to_arviz
from jaxent.engine.diagnostics.report import Report
from jaxent.engine.draws import Collecting, Plan, Room, add_draws, check_room, judge_draws, shorten_room, widen_room
from jaxent.engine.loop import Walk
from jaxent.engine.tiles import fills_many_cores

if TYPE_CHECKING:
    from arviz import InferenceData


class Run(eqx.Module):
    """The result of `jaxent.sample`.

    Attributes:
        draws: a pytree like `init`, whose leaves are (chains, draws, *shape).
        weights: None, or (chains, draws) that sum to one, which every average of the draws must use. Only
            `AdaptiveVerlet` and a reweighted `Smoothed` support give them.
        report: the diagnostics and the verdict.
    """

    draws: PyTree[Float[Array, "chains draws ..."]]
    weights: Float[Array, "chains draws"] | None
    report: Report
    _plan: Plan
    _walk: Walk
    _rest: Room
    """All that was kept but the draws themselves."""

    def extend(self, draws: int, *, progress: bool | None = None, throw: bool = False) -> "Run":
        """Continue from the last state. The result holds all draws, the same as one longer run would have given."""
        more = check_count(draws, "draws")
        if self.report.converged.ndim:
            raise InputError("These are several runs from `jax.vmap`. Extend them inside `jax.vmap` too.")
        chains, length = self._rest.squared_norms.shape
        check_room(self._plan.target, chains, length + more)
        plan = refuse_gradients(self._plan, "An extended run cannot be differentiated. Ask for all its draws at once.")
        run = collect(plan, widen_room(plan, self._walk, self._rest._replace(points=self.draws), more), progress)
        return deliver(run, run.report.converged, lambda: str(run.report), throw=throw)

    def to_arviz(self) -> "InferenceData":
        """The draws as ArviZ's `InferenceData`, named by their place in the pytree. Weights are in `sample_stats`."""
        return to_arviz(self.draws, self.weights)

    def __repr__(self) -> str:
        return f"Run with draws of shape {jax.tree.map(jnp.shape, self.draws)}\n{self.report}"


def collect(plan: Plan, state: Collecting, progress: bool | None) -> Run:
    """Fill the room for draws. After Ctrl-C, return those that are finished."""
    kind = "wide" if fills_many_cores(plan.target, state.walk) else "loop"
    state, interrupted = drive(add_draws, plan, state, "sampling", progress, kind)
    if interrupted and not is_traced(state):
        if not state.filled:
            raise KeyboardInterrupt
        state = shorten_room(plan, state, int(state.filled))
    weights, report = judge_draws(plan, state, interrupted)
    room = state.room
    if plan.warm.chains < state.walk.chains.count:
        room = _first_chains(room, plan.warm.chains)
    return Run(room.points, weights, report, plan, state.walk, room._replace(points=None))


@eqx.filter_jit
def _first_chains(room: Room, chains: int) -> Room:
    return jax.tree.map(lambda leaf: leaf[:chains], room)
