"""The one chain loop, and the window: a stretch of it that is compiled once, and serves a whole run.

A window takes the kernel's parameters and its own length as arguments. So the start, the warm-up and the draws all run
in the one program that holds the potential.

A GPU's host queues a `lax.scan` ahead, but waits for the device at every test of a `while_loop`. So there transitions
run in blocks, which are scans, and a count that is known only at run time is rounded up to whole blocks.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from jaxent._base.compiling import is_eager
from jaxent._base.devices import on_cpu, per_device
from jaxent._base.frozen import Frozen
from jaxent._base.host import in_numpy, xp
from jaxent._base.trees import flatten, pytree
from jaxent._base.types import Count, Flag
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.mass import LARGEST_DENSE
from jaxent.engine.random import key_from, key_words
from jaxent.engine.state import Chains, Info, PerChain, Vectors
from jaxent.engine.targets.target import Target, over_chains

T = TypeVar("T")

BLOCK_EVALUATIONS = 20
"""The gradients in a block on an accelerator. More would save few waits, and would lengthen the shortest window."""
INDEPENDENT_AFTER = 5
"""Relaxation times, after which two states of a chain keep under 1% of their slowest correlation."""
_SNAPSHOTS = (5, 15)
"""In a window. The fewest show a correlation's decay, and the most bound the memory."""
_DRAWS_A_COORDINATE = 4
"""A dense mass matrix needs so many."""
_MOST_SLOTS = 100
_SLOT_ENTRIES = (2**19, 2**26)
"""The states that a window keeps of each chain, and the numbers in all of them on a CPU and on an accelerator."""


class Walk(NamedTuple):
    """Chains under way: their kernel, and a tally of the transitions since the walk started."""

    kernel: Kernel
    chains: Chains
    tally: Info
    transitions: Count

    @classmethod
    def start(cls, kernel: Kernel, chains: Chains) -> "Walk":
        with in_numpy(is_eager((kernel, chains))):
            tally = Info.of(xp.zeros(chains.count, jnp.float32))
            return cls(kernel, kernel.prepare(chains), tally, xp.zeros((), jnp.int32))

    @property
    def evaluations(self) -> Float[Array, ""]:
        """What the walk has cost each chain."""
        return self.transitions.astype(jnp.float32) * self.kernel.evaluations

    def without_states(self) -> "Walk":
        """For a rule that reads only the tally and the kernel's own sums, and should not count the rest as its size."""
        return self._replace(chains=self.chains._replace(position=None, velocity=None, gradient=None))  # type: ignore[arg-type]


def transitions_in_a_block(evaluations: int) -> int:
    """If each takes so many `evaluations`. A CPU never waits for itself, so there it is one."""
    return 1 if on_cpu() else math.ceil(BLOCK_EVALUATIONS / evaluations)


def block_length(kernel: Kernel) -> int:
    return transitions_in_a_block(kernel.evaluations)


def whole_blocks(kernel: Kernel, transitions: Count) -> Count:
    return transitions + -transitions % block_length(kernel)


def _run(
    target: Target, walk: Walk, transitions: Count | int, visit: Callable[[T, Walk], T], seen: T
) -> tuple[Walk, T]:
    """Take the transitions, and call `visit` after each."""
    kernel = walk.kernel.for_a_loop()
    seed, clock = walk.chains.seed, walk.chains.clock

    def step(
        state: tuple[Chains, Info, T], now: tuple[Count, tuple[Array, Array]]
    ) -> tuple[tuple[Chains, Info, T], None]:
        chains, tally, seen = state
        taken, words = now
        chains, info = kernel.transition(target, chains._replace(clock=clock + taken), key_from(jnp.stack(words)))
        tally = jax.tree.map(lambda total, new: total + new.astype(total.dtype), tally, info)
        moved = Walk(walk.kernel, chains._replace(clock=clock + taken + 1), tally, walk.transitions + taken + 1)
        return (chains._replace(clock=clock), tally, visit(seen, moved)), None

    def block(state: tuple[Count, tuple[Chains, Info, T]]) -> tuple[Count, tuple[Chains, Info, T]]:
        """Its keys are made at once, which saves a GPU a kernel in each transition."""
        taken = state[0] if length == 1 else state[0] + jnp.arange(length, dtype=jnp.int32)
        now = taken, key_words(seed, clock + taken)
        return state[0] + length, (step(state[1], now) if length == 1 else lax.scan(step, state[1], now))[0]

    first = jnp.zeros((), jnp.int32), (walk.chains, walk.tally, seen)
    length = transitions if isinstance(transitions, int) else block_length(kernel)
    last = block(first) if isinstance(transitions, int) else lax.while_loop(lambda s: s[0] < transitions, block, first)
    taken, (chains, tally, seen) = last
    return Walk(walk.kernel, chains._replace(clock=clock + taken), tally, walk.transitions + taken), seen


def advance(target: Target, walk: Walk, transitions: Count | int) -> Walk:
    """Move the chains on. A Python integer makes one scan of that very length, through which autodiff works."""
    return _run(target, walk, transitions, lambda nothing, _: nothing, None)[0]


class Stretch(NamedTuple):
    """After `skip` transitions, `count` states that lie `spacing` transitions apart."""

    count: Count | int  # type: ignore[assignment]
    spacing: Count | int = 1
    skip: Count | int = 0


def _visit_states(
    target: Target, walk: Walk, stretch: Stretch, visit: Callable[[T, Walk, Count, Flag | bool], T], seen: T
) -> tuple[Walk, T]:
    """Call `visit(seen, walk, number, is_past_skip)` at each state of the stretch.

    On a GPU a branch would make the host wait. So there it is called after every transition, with the number of the
    state that comes next, and the transitions that fill the last block go to a number beyond the count.
    """
    count, spacing, skip = stretch
    if on_cpu():

        def to_next(number: Count, state: tuple[Walk, T]) -> tuple[Walk, T]:
            walk = advance(target, state[0], spacing + jnp.where(number == 0, skip, 0).astype(jnp.int32))
            return walk, visit(state[1], walk, number, True)

        return lax.fori_loop(jnp.int32(0), jnp.int32(count), to_next, (walk, seen))
    total = skip + count * spacing
    total = total if isinstance(total, int) else whole_blocks(walk.kernel, total)
    start = walk.transitions + skip

    def after_each(seen: T, walk: Walk) -> T:
        number = lax.div(jnp.maximum(walk.transitions - start - 1, 0), jnp.int32(spacing))
        return visit(seen, walk, number, walk.transitions > start)

    return _run(target, walk, total, after_each, seen)


class _Rows(NamedTuple):
    """Arrays with the chains last, of which `slots` sets are kept. A GPU writes them side by side, in one kernel."""

    like: PyTree[jax.ShapeDtypeStruct]
    slots: int

    def _pack(self, tree: PyTree[Array]) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        if on_cpu() or len({leaf.dtype for leaf in leaves}) != 1:
            return leaves
        return [jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves])]

    def empty(self) -> list[Array]:
        return [jnp.zeros((self.slots, *leaf.shape), leaf.dtype) for leaf in jax.eval_shape(self._pack, self.like)]

    def write(self, stacks: list[Array], new: PyTree[Array], slot: Count) -> list[Array]:
        """A slot beyond the last stands for the last."""
        put = lambda stack, leaf: lax.dynamic_update_index_in_dim(stack, leaf, slot, 0, allow_negative_indices=False)
        return list(map(put, stacks, self._pack(new))) if self.slots else stacks

    def read(self, stacks: list[Array]) -> PyTree[Array]:
        likes, structure = jax.tree.flatten(self.like)
        if len(stacks) < len(likes):
            stacks = jnp.split(stacks[0], np.cumsum([math.prod(like.shape[:-1]) for like in likes])[:-1], axis=1)
        return jax.tree.unflatten(
            structure, map(lambda stack, like: stack.reshape(self.slots, *like.shape), stacks, likes)
        )


def record(target: Target, walk: Walk, look: Callable[[Walk], T], stretch: Stretch) -> tuple[Walk, T]:
    """`look` of each state, stacked. It should do little more than pick fields, and the count must be static."""
    rows = _Rows(jax.eval_shape(look, walk), int(stretch.count))
    write = lambda stacks, walk, number, _: rows.write(stacks, look(walk), number)
    walk, stacks = _visit_states(target, walk, stretch, write, rows.empty())
    return walk, rows.read(stacks)


def weights(target: Target, walk: Walk) -> PerChain | None:
    """Of each chain's present state in an average. None where all weigh the same."""
    weight = walk.kernel.weight(walk.chains)
    if target.space.is_weighted:
        restoring = over_chains(target.space.weight)(walk.chains.position)
        weight = restoring if weight is None else weight * restoring
    return weight


def accumulate(
    target: Target, walk: Walk, measure: Callable[[Vectors, PerChain | None], T], stretch: Stretch
) -> tuple[Walk, T]:
    """The sum of `measure(position, weights)`, which may be costly. On a GPU the states lie whole blocks apart."""
    seen = lambda walk: measure(walk.chains.position, weights(target, walk))

    def add(number: Count, state: tuple[Walk, T]) -> tuple[Walk, T]:
        walk = advance(target, state[0], stretch.spacing + jnp.where(number == 0, stretch.skip, 0).astype(jnp.int32))
        return walk, jax.tree.map(jnp.add, state[1], seen(walk))

    return lax.fori_loop(0, stretch.count, add, (walk, jax.tree.map(jnp.zeros_like, jax.eval_shape(seen, walk))))


class Sums(NamedTuple):
    """For each chain: Σw, Σw·‖x‖², Σw·d and Σw·d². d is a value less the `anchor`, so float32 keeps what varies."""

    anchor: Float[Array, "values chains"]
    weight: Float[Array, "1 chains"]
    norm: Float[Array, "1 chains"]
    first: Float[Array, "values chains"]
    second: Float[Array, "values chains"]

    @classmethod
    def empty(cls, values: int, chains: int, dtype: DTypeLike) -> "Sums":
        zeros = np.broadcast_to(np.zeros((), dtype), (values, chains))
        return cls(zeros, zeros[:1], zeros[:1], zeros, zeros)  # type: ignore[arg-type]

    @classmethod
    def of(
        cls,
        summand: "Summand",
        target: Target,
        positions: Float[Array, "states coordinates chains"],
        weight: Float[Array, "states chains"] | None,
    ) -> "Sums":
        """Of states that were kept."""
        values, norm = jax.vmap(functools.partial(summand, target))(positions)
        weight = jnp.ones_like(norm) if weight is None else weight[:, None]
        anchor = jnp.where(weight > 0, values, -jnp.inf).max(0)
        return cls(anchor, *(term.sum(0) for term in _terms(values, anchor[None], norm, weight)))

    def add(self, summand: "Summand", target: Target, walk: Walk, counts: Flag | bool = True) -> "Sums":
        """A chain's first values that count are its anchor. Those without weight need not be defined."""
        values, norm = summand(target, walk.chains.position)
        weight = weights(target, walk)
        weight = jnp.where(counts, jnp.ones_like(norm) if weight is None else weight[None], 0)
        anchor = jnp.where(self.weight > 0, self.anchor, values)
        return Sums(anchor, *map(jnp.add, self[1:], _terms(values, anchor, norm, weight)))


def _terms(values: Array, anchor: Array, norm: Array, weight: Array) -> tuple[Array, Array, Array, Array]:
    deviations = jnp.where(weight > 0, values - anchor, 0)
    return weight, weight * norm, weight * deviations, weight * deviations**2


@pytree
class Summand:
    """A user's function, whose entries are summed."""

    fn: Frozen

    def __len__(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.fn.output))

    def __call__(
        self, target: Target, position: Vectors
    ) -> tuple[Float[Array, "values chains"], Float[Array, "1 chains"]]:
        """With ‖x‖²."""

        def evaluate(u: Float[Array, " coordinates"]) -> tuple[Float[Array, " values"], Float[Array, "1"]]:
            x = target.space.point(u)
            values = flatten(jax.tree.map(lambda leaf: leaf.astype(u.dtype), self.fn(x)))
            return values, jnp.sum(flatten(x) ** 2, keepdims=True)

        return over_chains(evaluate)(position)


class Notes(NamedTuple):
    """What is kept of a draw, beside its position and its potential energy."""

    kinetic_energy: Float[Array, "... chains"]
    divergences: Float[Array, "... chains"]
    """Of the chain so far."""
    weight: Float[Array, "... chains"] | None


class Window(NamedTuple):
    """Some transitions under one kernel. Slots beyond the stretch's count hold nothing."""

    walk: Walk
    positions: Float[Array, "slots coordinates chains"]
    energies: Float[Array, "slots chains"]
    gradients: Float[Array, "snapshots coordinates chains"]
    notes: Notes | None
    sums: Sums | None

    @property
    def snapshots(self) -> "Window":
        """With the states that the warm-up reads."""
        count = len(self.gradients)
        return Window(self.walk, self.positions[:count], self.energies[:count], self.gradients, None, None)


def snapshots(size: int, chains: int) -> int:
    """The states in a window of the warm-up."""
    needed = math.ceil(_DRAWS_A_COORDINATE * size / chains) if size <= LARGEST_DENSE else 0
    return min(max(needed, _SNAPSHOTS[0]), _SNAPSHOTS[1])


@pytree
class Recorder:
    """What the windows of a run keep."""

    tunes: bool = eqx.field(static=True, default=True)
    """Snapshots of the positions, the energies and the gradients."""
    draws: bool = eqx.field(static=True, default=False)
    """As many states as there are `slots`, with their notes."""
    summand: Summand | None = None
    """Its values are summed. On a GPU, those after every transition are."""

    def slots(self, kernel: Kernel, entries: int) -> int:
        """For states of so many entries. It is a whole number of blocks, so that no transition is lost in rounding."""
        block = block_length(kernel)
        slots = min(per_device(*_SLOT_ENTRIES) // entries, _MOST_SLOTS) // block
        return max(slots, math.ceil(_SNAPSHOTS[0] / block)) * block

    def run(self, target: Target, walk: Walk, stretch: Stretch, slots: int, tuning: int) -> Window:
        tuning = tuning if self.tunes else 0
        slots = max(slots if self.draws else 0, tuning)

        def look(walk: Walk) -> list[PyTree[Array]]:
            """What goes into every slot, and what goes into the snapshots alone."""
            position, velocity, energy, gradient, *_ = walk.chains
            if not self.draws:
                return [(position, energy, None, gradient), None]
            kinetic = jnp.sum(velocity**2, axis=0) / 2 if walk.kernel.evaluates == "gradients" else 0 * energy
            divergences = (walk.tally.divergent + walk.tally.undefined).astype(energy.dtype)
            return [(position, energy, Notes(kinetic, divergences, weights(target, walk)), None), gradient]

        walk, kept, sums = keep_and_sum(target, walk, stretch, look, (slots, tuning), self.summand)
        (positions, energies, notes, gradients), snapped = kept
        return Window(walk, positions, energies, snapped if self.draws else gradients, notes, sums)


def keep_and_sum(
    target: Target,
    walk: Walk,
    stretch: Stretch,
    look: Callable[[Walk], list[PyTree[Array]]],
    slots: tuple[int, ...],
    summand: Summand | None,
) -> tuple[Walk, list[PyTree[Array]], Sums | None]:
    """Stack each part of `look` in its number of `slots`: those of the first states, and then that of the last."""
    kept = [_Rows(like, count) for like, count in zip(jax.eval_shape(look, walk), slots, strict=True)]

    def visit(seen: tuple[list, Sums | None], walk: Walk, number: Count, counts: Flag | bool) -> tuple:
        stacks, sums = seen
        stacks = [rows.write(old, new, number) for rows, old, new in zip(kept, stacks, look(walk), strict=True)]
        if summand is not None and sums is not None:
            sums = sums.add(summand, target, walk, counts)
        return stacks, sums

    sums = None if summand is None else Sums.empty(len(summand), walk.chains.count, walk.chains.energy.dtype)
    walk, (stacks, sums) = _visit_states(target, walk, stretch, visit, ([rows.empty() for rows in kept], sums))
    return walk, list(map(_Rows.read, kept, stacks)), sums
