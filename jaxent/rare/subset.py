"""Subset simulation (Au and Beck 2001) on the engine's chains. With one level it is plain Monte Carlo.

A first run chooses the levels. Later runs keep them fixed, so each is unbiased and independent of the others.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from jaxent._base.compiling import compiled
from jaxent._base.resampling import systematic
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import GeneralisedHMC
from jaxent.engine.random import gaussian, seed_from, white
from jaxent.engine.state import Chains, Info, choose
from jaxent.engine.targets.target import Target
from jaxent.engine.window import INDEPENDENT_AFTER, Stretch, Walk, record, whole_blocks
from jaxent.rare.problem import Batch, Problem
from jaxent.rare.replicates import LEAST_REPLICATES

STATES = 8
"""Of each chain at each level. One in `STATES` goes on to the next."""
MOST_LEVELS = 34
"""They reach 1e-30, which float32 still holds."""
_TYPICAL_LEVELS = 10
"""They reach 1e-9."""
_TYPICAL_SPACING = 8
"""Transitions between two states, under a potential."""
_FEWEST_CHAINS = 16
"""Fewer often die out on the way down."""
_ACCEPTANCE = 0.4
"""The share of moves that the tuning aims to have accepted. Mixing is best from about 0.3 to 0.5."""
_ACCEPTANCE_WITH_INERTIA = 0.5
"""Higher, because each refusal turns a chain back."""
_FIRST_SIZE = 0.8
"""Of the moves below the first threshold, where an eighth of the law is still open."""
_SHRINKAGE = 0.9
"""Of the moves from one level to the next, whose region is thinner."""
_TUNING_RATE = 2
"""The change in the logarithm of the moves' size, for each unit by which the acceptance misses its aim."""


@pytree
class Confined(Kernel):
    """A move of a relative `size`, which is refused if it ends above the `level`. The chains' `extra` is their margin.

    With no `moves`, the law is standard normal, and a move is an exact rotation towards fresh noise. Otherwise it is a
    transition of generalised HMC, and a refusal turns the chain back, as at a wall.
    """

    moves: GeneralisedHMC | None
    problem: Problem
    level: Scalar
    size: Scalar

    @property
    def evaluations(self) -> int:
        return 1 if self.moves is None else self.moves.evaluations

    def for_a_loop(self) -> "Confined":
        if self.moves is None or self.moves.strides is not None:
            return self
        return dataclasses.replace(
            self, moves=dataclasses.replace(self.moves, step=self.size * self.moves.step).for_a_loop()
        )

    def transition(self, target: Target, chains: Chains, key: PRNGKeyArray) -> tuple[Chains, Info]:
        if self.moves is None:
            noise = gaussian(key, chains.position.shape, chains.position.dtype, chains.first)
            end = chains._replace(position=jnp.sqrt(1 - self.size**2) * chains.position + self.size * noise)
            chance: Float[Array, " chains"] | int = 1
        else:
            moves = cast(GeneralisedHMC, self.for_a_loop().moves)
            start = moves.refresh(moves.redraw_threshold(chains, key), key)
            end, info = moves.propose_and_test(target, start)
            chains = chains._replace(velocity=-start.velocity)
            chance = info.acceptance
        margin = self.problem.margins(end.position)
        below = margin <= self.level
        info = Info.of(jnp.where(below, chance, 0), undefined=jnp.isnan(margin))
        return choose(below, end._replace(extra=margin), chains), info


class Levels(eqx.Module):
    """`thresholds[k]` confines the states of level k, from +∞ at the first. The last level is `count` − 1."""

    ensemble: Ensemble | None
    """None in normal space."""
    thresholds: Float[Array, " levels"]
    sizes: Float[Array, " levels"]
    count: Count
    chains: int = eqx.field(static=True)
    has_one_level: bool = eqx.field(static=True)

    def batch(self, problem: Problem, key: PRNGKeyArray) -> Batch:
        return _descend(self, problem, key, None)[1]


class _Descent(NamedTuple):
    levels: Levels
    states: dict[str, Float[Array, "states ... chains"]]
    """The chains' arrays, each with a leading axis of `STATES`."""
    level: Count
    probability: Scalar
    tally: Float[Array, "2"]
    """Evaluations, and those that were NaN."""
    done: Flag


def _descend(levels: Levels, problem: Problem, key: PRNGKeyArray, budget: ArrayLike | None) -> tuple[Levels, Batch]:
    """With a `budget` the levels are chosen on the way, and end where one more would cost too much."""
    target = problem.target
    count = levels.chains
    ensemble = levels.ensemble
    dtype = target.space.dtype
    row = jnp.zeros(count, dtype)
    if ensemble is None:  # The rotation needs no velocity or gradient, and its first move forgets the start.
        first = Chains(jnp.zeros((target.space.size, count), dtype), row, row, row, seed_from(key), jnp.int32(0), row)
    else:
        first = ensemble.walk.chains
    first = first._replace(extra=row + jnp.inf)  # Nothing has failed before the first level is drawn.
    spacing: Count | int = 1 if ensemble is None else ensemble.transitions_in(1)
    burn_in = 0 if ensemble is None else INDEPENDENT_AFTER * spacing
    in_blocks = lambda transitions: transitions if ensemble is None else whole_blocks(ensemble.walk.kernel, transitions)
    level_cost = jnp.asarray(in_blocks(STATES * spacing), jnp.float32) * count

    def sample_level(state: _Descent) -> _Descent:
        levels = state.levels
        index = state.level
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        threshold = levels.thresholds[index]
        inside = (state.states["extra"].ravel() <= threshold).astype(dtype)
        chosen = systematic(keys[0], inside, count)
        parents = jax.tree.map(lambda a: jnp.moveaxis(a[chosen // count, ..., chosen % count], 0, -1), state.states)
        chains = Chains(**parents, seed=seed_from(keys[1]), clock=jnp.int32(0))
        moves = None
        skip: Count | int = 0
        if ensemble is not None:  # Copies of one parent must not set out the same way.
            chains = chains._replace(velocity=white(keys[2], target.space.size, count, dtype))
            moves = cast(GeneralisedHMC, ensemble.walk.kernel)
            skip = jnp.where(index == 0, burn_in, 0)
        walk = Walk.start(Confined(moves, problem, threshold, levels.sizes[index]), chains)
        walk, states = record(target, walk, lambda walk: walk.chains.arrays, Stretch(STATES, spacing, skip))
        tally = state.tally + jnp.stack([walk.transitions.astype(jnp.float32) * count, walk.tally.undefined.sum()])
        if budget is not None and not levels.has_one_level:
            # A replicate costs what this run does, and two must be left.
            levels = _next_level(levels, index, states["extra"], walk, 3 * (tally[0] + level_cost) > budget)
        done = (index + 1 >= levels.count) | (inside.sum() == 0)
        return _Descent(levels, states, index + 1, state.probability * inside.mean(), tally, done)

    states = jax.tree.map(lambda a: jnp.broadcast_to(a, (STATES, *a.shape)), first.arrays)
    first_cost = jnp.asarray(in_blocks(STATES * spacing + burn_in), jnp.float32) * count
    is_too_costly = jnp.zeros((), bool) if budget is None else first_cost > budget
    start = _Descent(levels, states, jnp.int32(0), jnp.ones((), dtype), jnp.zeros(2, jnp.float32), is_too_costly)
    if levels.has_one_level and (ensemble is None or budget is None):  # Then the chains were sized to fit the budget.
        end = sample_level(start)
    else:
        end = jax.lax.while_loop(lambda state: ~state.done, sample_level, start)
    weights = jnp.full((STATES, count), end.probability / (STATES * count))
    return end.levels, Batch(end.states["position"], end.states["extra"], weights, *end.tally)


def _next_level(
    levels: Levels, index: Count, margins: Float[Array, "states chains"], walk: Walk, is_last: Flag
) -> Levels:
    """The next threshold passes one state in `STATES`. On a plateau of the limit state it is the next value down."""
    margins = jnp.sort(margins.ravel())
    dtype = margins.dtype
    lower = margins.max(where=margins < margins[-1], initial=-jnp.inf)
    threshold = jnp.minimum(margins[levels.chains - 1], lower)
    ends = is_last | ~(threshold > 0) | (index + 1 >= MOST_LEVELS) | (walk.tally.undefined.sum() > 0)
    aim = _ACCEPTANCE if levels.ensemble is None else _ACCEPTANCE_WITH_INERTIA
    acceptance = (walk.tally.acceptance.mean() / walk.transitions.astype(jnp.float32)).astype(dtype)
    tuned = jnp.minimum(levels.sizes[index] * jnp.exp(_TUNING_RATE * (acceptance - aim)), 1)
    size = jnp.where(index == 0, _FIRST_SIZE, tuned)
    return Levels(
        levels.ensemble,
        levels.thresholds.at[index + 1].set(threshold),
        levels.sizes.at[index].set(jnp.where(index == 0, 1, size)).at[index + 1].set(_SHRINKAGE * size),
        jnp.where(ends, index + 1, levels.count),
        levels.chains,
        levels.has_one_level,
    )


def chains_within(budget: int, chains: int, is_normal: bool) -> int:
    """At most `chains`, and few enough that the replicates of a typical problem fit the budget."""
    typical = (LEAST_REPLICATES + 1) * STATES * _TYPICAL_LEVELS * (1 if is_normal else _TYPICAL_SPACING)
    return min(chains, max(budget // typical, _FEWEST_CHAINS), max(budget // (3 * STATES), 1))


@compiled("brief", "adapts", "chains")
def find_levels(
    problem: Problem, ensemble: Ensemble | None, key: PRNGKeyArray, adapts: bool, chains: int, budget: ArrayLike
) -> tuple[Levels, Batch]:
    """Unless it `adapts`, there is one level."""
    ones = jnp.ones(MOST_LEVELS + 1, problem.target.space.dtype)
    count = jnp.int32(MOST_LEVELS if adapts else 1)
    return _descend(Levels(ensemble, math.inf * ones, ones, count, chains, not adapts), problem, key, budget)
