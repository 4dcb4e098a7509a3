"""Keeping draws: windows record positions, which are then put in the user's layout and judged."""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.compiling import compiled, from_host, is_eager, rule, to_host
from jaxent._base.control import Interrupted, collect
from jaxent._base.devices import GIGABYTE, check_memory
from jaxent._base.host import hp, is_numpy, xp
from jaxent._base.precision import mean_product
from jaxent._base.sharding import distribute
from jaxent._base.trees import flatten, unflatten
from jaxent._base.types import Count
from jaxent.engine.adaptation.warmup import WarmUpResult
from jaxent.engine.cpu.blocks import by_blocks, concatenate_draws
from jaxent.engine.diagnostics.convergence import Convergence, judge_series
from jaxent.engine.diagnostics.report import TRACE_POINTS, Ending, Report, Trace, make_report
from jaxent.engine.driver import Driver
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.sizes import USUAL_DRAWS, draws_bytes, sampling_bytes, transitions_at_once
from jaxent.engine.targets.space import Space
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.window import Stretch, Walk, block_length, whole_blocks

_DRIFT_LIMIT = 3.5
"""In standard errors, beyond the largest difference between the halves of a run that chance would give."""
_FEWEST_WEIGHTED_DRAWS = 30
"""Effective ones. Fewer do not give a usable mean."""
_THIN_MARGIN = 0.1
"""Transitions. The thinning is the relaxation time, rounded up from a fraction of 0.4."""
_CHEAP_DRAW = 50
"""Gradients, or ten times an easy law's. Draws that cost no more are thinned until they are nearly independent."""
_ENOUGH_RELAXATION_TIMES = 4000
"""In all chains together. They give about 2,000 effective draws, and so a mean to 2% of a standard deviation."""
_FEWEST_RELAXATION_TIMES = 5
"""In each chain, so that R-hat and the halves of the run can show a fault."""

_Batch: TypeAlias = tuple[Array, ...]
"""What one window has kept: the positions, and then the fields of `Room` after the first, all with the chains last."""
Batches: TypeAlias = list[_Batch] | _Batch
"""Listed by an eager call, and stacked under `jit`."""


class Plan(NamedTuple):
    """What stays the same while draws are collected."""

    driver: Driver
    warm: WarmUpResult
    thin: Count
    skip: Count
    """The transitions before the first draw, less `thin`."""

    def slots(self, walk: Walk) -> int:
        """The draws in a window. Progress is shown, and Ctrl-C is heard, only between two windows."""
        most, block = self.driver.slots(walk), block_length(walk.kernel)
        if not is_eager(self.thin):
            return most
        affordable = transitions_at_once(self.driver.target, walk.chains.count * walk.kernel.evaluations)
        return min(max(int(affordable / to_host(self.thin)) // block, 1) * block, most)

    def for_draws(self, walk: Walk, draws: int) -> "Plan":
        gradients = draws * walk.kernel.evaluations * (float(to_host(self.thin)) if is_eager(self.thin) else math.inf)
        return self._replace(driver=self.driver.for_gradients(gradients))


class Room(NamedTuple):
    """What is kept of each draw."""

    points: PyTree[Float[Array, "chains draws ..."]]
    potential_energy: Float[Array, "chains draws"]
    kinetic_energy: Float[Array, "chains draws"]
    """Zero for a kernel that has no velocity."""
    divergences: Float[Array, "chains draws"]
    """Of the chain so far."""
    weights: Float[Array, "chains draws"] | None = None


class Filled(NamedTuple):
    room: Room
    weights: Float[Array, "chains draws"] | None
    """They sum to one."""
    report: Report
    walk: Walk
    """After the last window that was full. An extension goes on from there, and so repeats a longer run exactly."""
    end: Walk


def check_room(target: Target, chains: int, draws: int, replicas: int = 1) -> None:
    size = draws_bytes(target, chains, draws) / GIGABYTE
    check_memory(
        sampling_bytes(target, chains, draws, replicas),
        f"{chains:,} chains × {draws:,} draws are {size:,.1f} GB, and making and checking them",
        "Ask for fewer, or use `jaxent.expect`, which keeps no draws.",
    )


@rule("thin", "draws", "is_cut")
def thinning(
    warm: WarmUpResult, most: Count, *, kernel: Kernel, thin: int | None, draws: int, is_cut: bool
) -> tuple[WarmUpResult, Count, Count]:
    """The last three fields of `Plan`, for at `most` so many transitions.

    By default, neighbouring draws have a correlation of at most about 0.45, unless that is both costly and needless.
    """
    spacing, skip = xp.asarray(thin or 1, jnp.int32), warm.burn_in
    if thin is None:
        time = warm.relaxation_time
        times = max(_ENOUGH_RELAXATION_TIMES / warm.chains, _FEWEST_RELAXATION_TIMES) / min(draws, USUAL_DRAWS)
        enough = xp.maximum(xp.ceil(times * time), _CHEAP_DRAW // kernel.evaluations)
        spacing = xp.minimum(xp.round(time + _THIN_MARGIN), enough).astype(jnp.int32)
        spacing = xp.maximum(xp.minimum(spacing, (most - whole_blocks(kernel, skip)) // draws), 1)
        skip = xp.maximum(skip, 1) - spacing  # In equilibrium, the first draw need not wait.
    missing = xp.maximum(skip - (most - whole_blocks(kernel, draws * spacing)), 0)
    exhausted = warm.exhausted | is_cut | ((missing > 0) & warm.settled)
    return (
        dataclasses.replace(warm, exhausted=exhausted, transitions=warm.transitions - missing),
        spacing,
        skip - missing,
    )


def keep_states(
    driver: Driver, walk: Walk, stretch: Stretch, slots: int, progress: bool | None
) -> tuple[tuple[Walk, Walk], Batches]:
    """The stretch, whose count is static, in windows of so many `slots`. With the walks before and after the last."""
    windows = math.ceil(int(stretch.count) / slots)
    last = stretch.count - (windows - 1) * slots

    def step(walks: tuple[Walk, Walk], number: Count) -> tuple[tuple[Walk, Walk], _Batch]:
        own = np if is_eager((number, stretch)) else jnp
        count, skip = own.where(number == windows - 1, last, slots), own.where(number == 0, stretch.skip, 0)
        window = driver.run(walks[1], Stretch(count, stretch.spacing, skip))
        return (walks[1], window.walk), (window.positions, window.energies, *jax.tree.leaves(window.notes))

    detail = lambda _: f"{stretch.count:,} draws a chain, {int(to_host(stretch.spacing)):,} transitions apart"
    return collect(step, (walk, walk), windows, "sampling", progress, is_eager((driver, walk, stretch)), detail)


def fill(plan: Plan, walk: Walk, old: Room | None, length: int, progress: bool | None) -> Filled:
    """Go on from the `old` draws until there are `length`. After Ctrl-C, return those that are finished."""
    slots = plan.slots(walk)
    start = 0 if old is None else old.divergences.shape[1] // slots * slots
    stretch = Stretch(length - start, plan.thin, hp.int32(0) if start else plan.skip)
    interrupted = False
    try:
        walks, batches = keep_states(plan.driver, walk, stretch, slots, progress)
    except Interrupted as interruption:
        walks, batches = interruption.finished
        if not batches:
            raise KeyboardInterrupt from None
        interrupted = True
        length = min(start + slots * len(batches), length)
    target = plan.driver.target
    sizes = {"start": start, "length": length, "slots": slots, "superchain": plan.warm.superchain}
    room, weights, found = _join(
        target, old if start else None, batches, walks[1].without_states(), chains=plan.warm.chains, **sizes
    )
    report = _judge(found, walks[1].kernel, plan.warm, plan.thin, target=target, length=length, interrupted=interrupted)
    points, weights = from_host((room.points, weights))
    return Filled(
        room._replace(points=points), weights, report, walks[1] if length % slots == 0 else walks[0], walks[1]
    )


_Positions: TypeAlias = Float[Array, "slots coordinates chains"]


def entries_of(space: Space, positions: _Positions) -> Float[Array, "chains slots entries"]:
    """The points as vectors."""
    return positions.transpose(2, 0, 1) if space.is_plain and space.view is None else _entries(space, positions)


@compiled("setup")
def _entries(space: Space, positions: _Positions) -> Float[Array, "chains slots entries"]:
    return jax.vmap(over_chains(lambda u: flatten(space.point(u))))(positions).transpose(2, 0, 1)


def in_order(target: Target, batches: Batches, slots: int) -> list[list[Float[Array, "chains ..."]]]:
    """For each field of the batches, its pieces along the draws, with the chains first."""
    if not is_numpy():  # One piece, so that the map to the points is compiled once.
        stacks = batches if isinstance(batches, tuple) else map(jnp.stack, zip(*batches, strict=True))
        batches = [tuple(stack[:, :slots].reshape(-1, *stack.shape[2:]) for stack in stacks)]
        slots = len(batches[0][0])
    pieces = [(entries_of(target.space, batch[0][:slots]), *(row[:slots].T for row in batch[1:])) for batch in batches]
    return list(map(list, zip(*pieces, strict=True)))


def joined(pieces: list[Float[Array, "chains ..."]], chains: int, length: int) -> Float[Array, "chains length ..."]:
    """The first `length` draws of the first `chains`."""
    starts = np.cumsum([0, *(piece.shape[1] for piece in pieces)])
    pieces = [piece[:chains, : max(length - start, 0)] for piece, start in zip(pieces, starts, strict=False)]
    return concatenate_draws(pieces) if is_numpy() else jnp.concatenate(pieces, axis=1)


class _Found(NamedTuple):
    convergence: Convergence
    ending: Ending
    weights: Float[Array, " draws"]
    norms: Float[Array, " draws"]
    """The sums over the chains of each draw's weight, and of its product with ‖x‖²."""
    squared_weight: Float[Array, ""] | None


@rule("start", "length", "slots", "chains", "superchain", accelerator=0)
def _join(
    target: Target,
    old: Room | None,
    batches: Batches,
    walk: Walk,
    *,
    start: int,
    length: int,
    slots: int,
    chains: int,
    superchain: int,
) -> tuple[Room, Float[Array, "chains draws"] | None, _Found]:
    """On a CPU it runs in NumPy at any size, so that a run of another length compiles nothing."""
    fields = in_order(target, batches, slots)
    if old is not None:
        entries = xp.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(old.points)], axis=2)
        before = entries, *jax.tree.leaves(old[1:])
        fields = [[part[:, :start], *pieces] for part, pieces in zip(before, fields, strict=True)]
    entries, *rest = (joined(pieces, chains, length) for pieces in fields)
    room = Room(unflatten(entries, target.space.like), *rest)
    norms = entries.shape[2] * by_blocks(lambda block: mean_product(block, block), entries)
    weights = xp.ones_like(norms) if room.weights is None else room.weights / room.weights.sum()
    squared = None if room.weights is None else xp.sum(weights**2)
    found = _Found(
        judge_series(entries, superchain), Ending.of(walk, chains), weights.sum(0), (weights * norms).sum(0), squared
    )
    kept = distribute((room, None if room.weights is None else weights), target.mesh, chains, axis=0)
    return *kept, distribute(found, target.mesh)


@rule("length", "interrupted")
def _judge(
    found: _Found, kernel: Kernel, warm: WarmUpResult, thin: Count, *, target: Target, length: int, interrupted: bool
) -> Report:
    rhat, ess, drift = found.convergence
    faults = {"interrupted": xp.asarray(interrupted)}
    states = np.unique(np.geomspace(1, length, TRACE_POINTS).round().astype(np.int32))
    trace = Trace(xp.asarray(states), (xp.cumsum(found.norms) / xp.cumsum(found.weights))[states - 1])
    if found.squared_weight is not None:
        effective = 1 / found.squared_weight  # Kish's effective sample size.
        ess = ess * effective / (warm.chains * length)
        faults["weights"] = ~(effective > min(_FEWEST_WEIGHTED_DRAWS, warm.chains * length / 4))
    return make_report(
        found.ending,
        kernel,
        warm,
        target.space.labels,
        rhat=unflatten(rhat, target.space.like),
        ess=unflatten(ess, target.space.like),
        thin=thin,
        kept=xp.asarray(length, jnp.int32),
        trace=trace,
        subject="x",
        drift=drift.max() > _DRIFT_LIMIT + math.sqrt(2 * math.log(drift.size + 1)),
        **faults,
    )
