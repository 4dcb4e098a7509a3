"""Independent draws from an ensemble that is already tuned and in equilibrium. Models sample this way."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.checks import check_count, check_key, deliver, refuse_gradients
from jaxent._base.chunks import Status, drive, not_started, uninterrupted
from jaxent._base.compiling import compiled, inside_a_trace
from jaxent._base.devices import check_memory
from jaxent.engine.adjusted import Adjusted
from jaxent.engine.chains import Walk, advance, no_outcome, observe
from jaxent.engine.noise import seed_from
from jaxent.engine.space import make_space
from jaxent.engine.supports import sharp_supports
from jaxent.engine.target import Target, freeze_potential, over_chains
from jaxent.engine.warmup import History, natural_width, warm_up

_LEAST_ROOM = 2**21  # Entries. All requests that fit get this much room, so that they share one compiled loop.


class Ensemble(NamedTuple):
    target: Target
    walk: Walk
    memory: Array
    """Transitions over which the slowest correlation falls by a factor e."""

    def restart(self, key: Array) -> Walk:
        """The same states, with randomness of their own."""
        chains = self.walk.chains._replace(seed=seed_from(key))
        return Walk(self.walk.kernel.finished(), chains, no_outcome(chains.count))


@compiled("glue")
def resume(ensemble: Ensemble, key: Array) -> tuple[Walk, History]:
    """As if after a warm-up, which ends once the chains have forgotten the states that they were kept in."""
    walk, yes, owed = ensemble.restart(key), jnp.ones((), bool), jnp.ceil(5 * ensemble.memory).astype(jnp.int32)
    return walk, History(yes, yes, ~yes, ensemble.memory, owed, owed, walk.tally.gradients, 1, walk.chains.count)


def tuned_ensemble(potential: Any, init: Any, args: Any, support: Any, key: Array) -> Ensemble:
    """Exact chains in equilibrium under a user's potential."""
    space = make_space(init, sharp_supports(support))
    target = Target(freeze_potential(potential, space, args), space)
    walk, history = warm_up(target, Adjusted(), key, natural_width(space.size), None, False)
    explain = lambda: "The chains did not settle under this potential. `jaxent.sample` on it will say why."
    return deliver(Ensemble(target, walk, history.memory), history.settled, explain, throw=False, fatal=True)


class _Blocks(NamedTuple):
    walk: Walk
    positions: Array
    filled: Array
    wanted: Array
    status: Status


@compiled("glue", "wanted", "room")
def _open_blocks(ensemble: Ensemble, key: Array, wanted: int, room: int) -> _Blocks:
    position = ensemble.walk.chains.position
    empty = jnp.zeros((room, *position.shape), position.dtype)
    return _Blocks(ensemble.restart(key), empty, jnp.int32(0), jnp.int32(wanted), not_started())


def _add_block(ensemble: Ensemble, state: _Blocks) -> _Blocks:
    # Two draws of one chain keep under 1% of their slowest correlation.
    walk = advance(ensemble.target, state.walk, jnp.ceil(5 * jnp.maximum(ensemble.memory, 1)).astype(jnp.int32))
    filled, wanted = state.filled + 1, state.wanted
    status = Status(filled >= wanted, walk.tally.gradients, (filled / wanted).astype(jnp.float32))
    return _Blocks(walk, state.positions.at[state.filled].set(walk.chains.position), filled, wanted, status)


@compiled("setup", "count")
def _points(target: Target, positions: Array, count: int) -> Any:
    positions = positions[: math.ceil(count / positions.shape[2])]
    points = over_chains(target.space.point)(jnp.moveaxis(positions, 0, 1).reshape(positions.shape[1], -1)[:, :count])
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), points)


def fresh_draws(ensemble: Ensemble, key: Array, count: int, progress: bool | None = None) -> Any:
    """A pytree like the point, whose leaves have a leading axis of `count`."""
    key, count, position = check_key(key), check_count(count, "n"), ensemble.walk.chains.position
    ensemble = refuse_gradients(ensemble, "Draws from Metropolis-adjusted chains cannot be differentiated.")
    check_memory(4 * count * len(position) * position.dtype.itemsize, f"{count:,} draws", "Ask for them in batches.")
    blocks = math.ceil(count / position.shape[1])
    state = _open_blocks(ensemble, key, blocks, max(blocks, 0 if inside_a_trace() else _LEAST_ROOM // position.size))
    state = uninterrupted(drive(_add_block, ensemble, state, "sampling", progress))
    return _points(ensemble.target, state.positions, count)


@compiled("loop")
def estimate_mean(ensemble: Ensemble, fn: Any, key: Array, states: int = 400) -> tuple[Array, Array]:
    """The mean of a scalar function of the point, which must be a pytree itself, and its standard error."""
    target, walk = ensemble.target, ensemble.restart(key)
    values = over_chains(lambda u: fn(target.space.point(u)))
    centre, spacing = values(walk.chains.position).mean(), jnp.ceil(ensemble.memory).astype(jnp.int32)
    fold = lambda total, walk: total + (values(walk.chains.position) - centre)
    means = observe(target, walk, fold, jnp.zeros_like(walk.chains.energy), count=states, spacing=spacing)[1] / states
    return centre + means.mean(), means.std(ddof=1) / math.sqrt(len(means))
