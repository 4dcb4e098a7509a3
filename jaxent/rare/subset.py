"""Subset simulation (Au and Beck 2001) on the engine's chains. With one level it is plain Monte Carlo.

A first run chooses the levels. Later runs keep them fixed, so each is unbiased and independent of the others.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.compiling import compiled
from jaxent._base.resampling import systematic
from jaxent.engine.chains import Chains, Kernel, Outcome, Walk, choose, no_outcome, observe
from jaxent.engine.fresh import Ensemble
from jaxent.engine.noise import gaussian, seed_from
from jaxent.engine.target import Target
from jaxent.rare.problem import Batch, Problem

STATES, MOST_LEVELS = 8, 34
"""Of each chain at each level. One in `STATES` goes on to the next."""
_ACCEPTANCE = 0.4


class Confined(Kernel):
    """A reversible move of a relative `size`, which is refused if it ends above the `level`.

    The chains' `extra` is their margin. With no `moves`, the law is standard normal, and a move is an exact rotation
    towards fresh noise.
    """

    moves: Any
    problem: Problem
    level: Array
    size: Array

    def transition(self, target: Target, chains: Chains, key: Array) -> tuple[Chains, Outcome]:
        if self.moves is None:
            noise = gaussian(key, chains.position.shape, chains.position.dtype)
            end, chance = chains._replace(position=jnp.sqrt(1 - self.size**2) * chains.position + self.size * noise), 1
        else:
            length = self.size * self.moves.length
            step = jnp.minimum(jnp.sqrt(self.size) * self.moves.step, length)
            end, inner = dataclasses.replace(self.moves, step=step, length=length).transition(target, chains, key)
            chance = inner.acceptance
        margin = self.problem.margins(end.position)
        below, never = margin <= self.level, jnp.zeros(chains.count, bool)
        outcome = Outcome(jnp.where(below, chance, 0), never, jnp.isnan(margin), never, jnp.ones(()))
        return choose(below, end, chains)._replace(extra=jnp.where(below, margin, chains.extra)), outcome


class Levels(eqx.Module):
    """`thresholds[k]` confines the states of level k, from +∞ at the first. The last level is `count` − 1."""

    ensemble: Ensemble | None
    """None in normal space."""
    thresholds: Array
    sizes: Array
    count: Array
    chains: int = eqx.field(static=True)

    def batch(self, problem: Problem, key: Array) -> Batch:
        return _descend(self, problem, key, jnp.zeros((), bool))[1]


class _Descent(NamedTuple):
    levels: Levels
    states: Chains
    """Each array has a leading axis of `STATES`."""
    index: Array  # type: ignore[assignment]
    probability: Array
    tally: Array
    """Evaluations, and those that were NaN."""
    done: Array


def _descend(levels: Levels, problem: Problem, key: Array, adapts: Array) -> tuple[Levels, Batch]:
    target, count, ensemble = problem.target, levels.chains, levels.ensemble
    dtype, row = target.space.dtype, jnp.zeros(count, target.space.dtype)
    if ensemble is None:  # The rotation needs no velocity or gradient, and its first move forgets the start.
        moves, spacing, skip = None, 1, 0
        first = Chains(jnp.zeros((target.space.size, count), dtype), row, row, row, seed_from(key), jnp.int32(0), row)
    else:
        moves = ensemble.walk.kernel.finished()
        moves = dataclasses.replace(moves, persistence=jnp.zeros((), dtype), length=ensemble.walk.kernel.length)  # type: ignore[attr-defined, call-arg, type-var]
        spacing = jnp.ceil(ensemble.memory).astype(jnp.int32)  # type: ignore[assignment]
        first, skip = ensemble.walk.chains._replace(extra=row), 5 * spacing

    def sample_level(state: _Descent) -> _Descent:
        levels, index = state.levels, state.index
        keys, threshold = jax.random.split(jax.random.fold_in(key, index)), levels.thresholds[index]
        inside = (state.states.extra.ravel() <= threshold).astype(dtype)
        chosen = systematic(keys[0], inside, count)
        parents = jax.tree.map(lambda a: jnp.moveaxis(a[chosen // count, ..., chosen % count], 0, -1), state.states)
        walk = Walk(
            Confined(moves, problem, threshold, levels.sizes[index]),
            parents._replace(seed=seed_from(keys[1]), clock=jnp.int32(0)),
            no_outcome(count),
        )

        def keep(kept: tuple[Chains, Array], walk: Walk) -> tuple[Chains, Array]:
            put = lambda room, new: jax.lax.dynamic_update_index_in_dim(room, new, kept[1], 0)
            return jax.tree.map(put, kept[0], walk.chains._replace(seed=None, clock=None)), kept[1] + 1  # type: ignore[arg-type]

        room, early = (state.states, jnp.int32(0)), jnp.where(index == 0, skip, 0)
        walk, (states, _) = observe(target, walk, keep, room, count=STATES, spacing=spacing, skip=early)
        tally = state.tally + jnp.stack([walk.tally.gradients * count, walk.tally.undefined.sum()])
        levels = jax.lax.cond(adapts, lambda: _next_level(levels, index, states.extra, walk.tally), lambda: levels)
        done = (index + 1 >= levels.count) | (inside.sum() == 0)
        return _Descent(levels, states, index + 1, state.probability * inside.mean(), tally, done)

    states = jax.tree.map(lambda a: jnp.broadcast_to(a, (STATES, *a.shape)), first._replace(seed=None, clock=None))  # type: ignore[arg-type]
    start = _Descent(levels, states, jnp.int32(0), jnp.ones((), dtype), jnp.zeros(2, jnp.float32), jnp.zeros((), bool))
    end = jax.lax.while_loop(lambda state: ~state.done, sample_level, start)
    weights = jnp.full((STATES, count), end.probability / (STATES * count))
    return end.levels, Batch(end.states.position, end.states.extra, weights, *end.tally)


def _next_level(levels: Levels, index: Array, margins: Array, tally: Outcome) -> Levels:
    """The next threshold passes one state in `STATES`. On a plateau of the limit state it is the next value down."""
    margins, dtype = jnp.sort(margins.ravel()), margins.dtype
    lower = margins.max(where=margins < margins[-1], initial=-jnp.inf)
    threshold = jnp.minimum(margins[levels.chains - 1], lower)
    ends = ~(threshold > 0) | (index + 1 >= MOST_LEVELS) | (tally.undefined.sum() > 0)
    acceptance = (tally.acceptance.mean() / tally.gradients).astype(dtype)
    size = jnp.where(index == 0, 0.8, jnp.minimum(levels.sizes[index] * jnp.exp(2 * (acceptance - _ACCEPTANCE)), 1))
    return Levels(
        levels.ensemble,
        levels.thresholds.at[index + 1].set(threshold),
        levels.sizes.at[index].set(jnp.where(index == 0, 1, size)).at[index + 1].set(0.9 * size),
        jnp.where(ends, index + 1, levels.count),
        levels.chains,
    )


@compiled("brief", "chains")
def find_levels(
    problem: Problem, ensemble: Ensemble | None, key: Array, adapts: Array, chains: int
) -> tuple[Levels, Batch]:
    """Unless it `adapts`, there is one level."""
    ones = jnp.ones(MOST_LEVELS + 1, problem.target.space.dtype)
    count = jnp.where(adapts, MOST_LEVELS, 1).astype(jnp.int32)
    return _descend(Levels(ensemble, math.inf * ones, ones, count, chains), problem, key, adapts)
