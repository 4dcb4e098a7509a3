"""Many points go downhill at once, each by its own limited-memory BFGS iteration.

Every iteration costs each point one evaluation: a refused step is shortened in the next iteration, and not in a line
search of its own. So the points stay in step, and share each call of the potential. The updates are normalised,
because on a steep wall the square of a gradient overflows float32.

What goes down is the mean energy at two places, which lie on either side of the point by the law's width. The energy
itself would lead into the neck of a funnel, which is lower than its mouth and holds no mass. The pair does not fit in.

References:
    Nocedal and Wright (2006), "Numerical optimization", algorithm 7.4: the two-loop recursion.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxent._base.compiling import NUMPY_ENTRIES, rule
from jaxent._base.control import until
from jaxent._base.host import xp
from jaxent._base.precision import root_mean_square
from jaxent._base.types import Count, Flag
from jaxent.engine.driver import Probe
from jaxent.engine.state import PerChain, Vectors, finite_or_zero
from jaxent.engine.window import BLOCK_EVALUATIONS

_MEMORY = 6
"""Pairs of a step and a change of gradient. Older ones mislead, since the curvature changes on the way down."""
_MOST_ITERATIONS = 200
"""An exponential wall falls by a factor 2 in each, so this crosses the whole range of float32."""
_TOLERANCE = 0.05
"""In units of energy, far below what matters to a mode's mass."""
_CALM_ITERATIONS = 4
"""A point has arrived after so many in a row that promised less than the tolerance."""
_STEP_CHANGE = 4.0
"""The factor by which a refused step shrinks, and by which one that fell far short grows."""
_FELL_SHORT = 0.9
"""The share of the slope that is left after such a step, as in Wolfe's curvature condition."""
_LEAST_ARRIVED = 0.75
"""The share of the points that must arrive. The rest are not waited for, unless the lowest is among them."""


class _Memory(NamedTuple):
    """The latest pair comes first. An empty slot has a weight of zero."""

    steps: Float[Array, "memory coordinates points"]
    changes: Float[Array, "memory coordinates points"]
    weights: Float[Array, "memory 1 points"]
    """1 / (step · change)."""


class _Descent(NamedTuple):
    position: Vectors
    energy: PerChain
    gradient: Vectors
    """With respect to the scaled coordinates, like the step and all of the memory."""
    memory: _Memory
    length: PerChain
    """Of the next step, as a multiple of the quasi-Newton step."""
    step: Vectors
    pairs: Float[Array, "coordinates 2*points"]
    """The places about the ends of the next steps."""
    calm: Int[Array, " points"]
    iterations: Count
    done: Flag


def descend(
    probe: Callable[[Vectors], Probe], start: Vectors, scales: Vectors, offsets: Vectors, most: Count
) -> tuple[Vectors, Count]:
    """Where each point ends, and the probes that this has taken.

    Args:
        scales: the unit of each coordinate, which sets the first step.
        offsets: from each point to the first place of its pair.
        most: the probes after which to stop, at the end of a block.
    """
    step = lambda state: _iterate(state, probe(state.pairs), scales, offsets)
    last = until(lambda state: state.done | (state.iterations >= most), step, _begin(start, offsets), BLOCK_EVALUATIONS)
    return last.position, last.iterations


@rule(cpu=NUMPY_ENTRIES, accelerator=NUMPY_ENTRIES)
def _begin(start: Vectors, offsets: Vectors) -> _Descent:
    """The first iteration only evaluates the start."""
    empty = xp.zeros((_MEMORY, *start.shape), start.dtype)
    ones = xp.ones_like(start[0])
    pairs = xp.concatenate([start + offsets, start - offsets], axis=1)
    calm = xp.zeros(len(ones), jnp.int32)
    memory = _Memory(empty, empty, empty[:, :1])
    return _Descent(start, xp.inf * ones, empty[0], memory, ones, empty[0], pairs, calm, calm[0], calm[0] > 0)


@rule(cpu=4 * NUMPY_ENTRIES, accelerator=4 * NUMPY_ENTRIES)
def _iterate(old: _Descent, found: Probe, scales: Vectors, offsets: Vectors) -> _Descent:
    count = len(old.energy)
    energy, gradient = (both[..., :count] / 2 + both[..., count:] / 2 for both in found[:2])
    gradient = finite_or_zero(scales * gradient)
    position = old.position + scales * old.step
    moving = old.calm < _CALM_ITERATIONS
    accepted = moving & xp.isfinite(energy) & (energy <= old.energy) & xp.isfinite(position).all(0)

    promised = -xp.sum(old.gradient * old.step, axis=0)
    fell_short = accepted & (-xp.sum(gradient * old.step, axis=0) > _FELL_SHORT * promised)
    length = xp.where(accepted, xp.where(fell_short, _STEP_CHANGE * old.length, 1), old.length / _STEP_CHANGE)
    is_calm = (promised < _TOLERANCE) & ~fell_short & (old.iterations > 0)
    calm = xp.where(is_calm | ~moving | xp.isinf(old.energy) & ~accepted, old.calm + 1, 0)

    keep = lambda where: lambda new, same: xp.where(xp.broadcast_to(where, new.shape), new, same)
    memory = _remember(old.memory, old.step, gradient - old.gradient)
    learns = accepted & (memory.weights[0, 0] > 0) & xp.isfinite(memory.weights[0, 0])
    memory = jax.tree.map(keep(learns), memory, old.memory)
    position, energy, gradient = map(keep(accepted), (position, energy, gradient), old[:3])

    step = length[None] * _direction(memory, gradient)
    pairs = xp.concatenate([position + scales * step + sign * offsets for sign in (1, -1)], axis=1)
    arrived = calm >= _CALM_ITERATIONS
    enough = (arrived.mean(dtype=jnp.float32) >= _LEAST_ARRIVED) & arrived[xp.argmin(energy)]
    done = enough | (old.iterations + 1 >= _MOST_ITERATIONS)
    return _Descent(position, energy, gradient, memory, length, step, pairs, calm, old.iterations + 1, done)


def _dot(a: Vectors, b: Vectors) -> Float[Array, "1 points"]:
    return xp.sum(a * b, axis=0, keepdims=True)


def _norm(vectors: Vectors) -> Float[Array, "1 points"]:
    return root_mean_square(vectors, axis=0)[None] * len(vectors) ** 0.5


def _remember(memory: _Memory, step: Vectors, change: Vectors) -> _Memory:
    """The BFGS update is the same for any common multiple of a pair, so each change is kept with a norm of one."""
    norm = _norm(change)
    pair = step / norm, change / norm
    return _Memory(
        *(xp.concatenate([new[None], old[:-1]]) for new, old in zip((*pair, 1 / _dot(*pair)), memory, strict=True))
    )


def _direction(memory: _Memory, gradient: Vectors) -> Vectors:
    """The quasi-Newton step. With nothing remembered, it is a unit step along the gradient."""
    steps, changes, weights = memory
    vector = gradient
    shares = []
    for slot in range(_MEMORY):
        shares.append(weights[slot] * _dot(steps[slot], vector))
        vector = vector - shares[slot] * changes[slot]
    vector = vector / xp.where(weights[0] > 0, weights[0], xp.maximum(_norm(gradient), 1))
    for slot in reversed(range(_MEMORY)):
        vector = vector + (shares[slot] - weights[slot] * _dot(changes[slot], vector)) * steps[slot]
    return -vector
