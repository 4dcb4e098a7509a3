"""From a target and a method to independent chains in equilibrium.

A pilot ensemble does the tuning, whether the user wants 4 chains or 100,000. The user's chains then descend from it.
Those with one ancestor form a superchain, which is what nested R-hat compares.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.chunks import Status, drive, not_started, uninterrupted
from jaxent._base.compiling import compiled
from jaxent._base.devices import per_device
from jaxent._base.errors import InputError
from jaxent._base.sharding import device_count, distribute, round_up
from jaxent._base.trees import flatten
from jaxent.engine.adjusted import Adjusted
from jaxent.engine.chains import Method, Walk, advance, no_outcome
from jaxent.engine.noise import seed_from
from jaxent.engine.target import Target, check_start, over_chains
from jaxent.engine.windows import MOST_GRADIENTS, Window, first_window, run_window, snapshots

LEAST_PILOT = 64


class History(eqx.Module):
    """What the warm-up found and what it cost."""

    valid: Array
    """The start passed its checks. Without tracing, a failure has been raised instead."""
    settled: Array
    coarse: Array
    """The floating-point type cannot resolve the law."""
    memory: Array
    owed: Array
    """Transitions that the chains must still discard. The loop that keeps draws does it, to save compiling another."""
    transitions: Array
    gradients: Array
    family: int = eqx.field(static=True)
    """Chains in a superchain. They are neighbours in the ensemble."""
    chains: int = eqx.field(static=True)
    """Those that were asked for."""


def natural_width(size: int) -> int:
    """A number of chains that keeps the device busy, but no more: each one has to be warmed up."""
    return min(per_device(256, 4096), max(LEAST_PILOT, per_device(2**20, 2**24) // size))


def working_bytes(target: Target, chains: int) -> float:
    """A generous count of the engine's own arrays on one device, without what the potential needs."""
    size = target.space.size
    return (16 * chains / device_count(target.mesh) + 50 * natural_width(size)) * size * target.space.dtype.itemsize


def check_method(method: Any, target: Target, args: Any) -> Method:
    if method is not None and not isinstance(method, Method):
        raise InputError(
            f"`method` must be an integrator such as jaxent.StormerVerlet(step=0.1, damping=1.5), not {method!r}. "
            "Leave it out for the tuned, exact default."
        )
    return (Adjusted() if method is None else method).bind(target, args)


def warm_up(
    target: Target, method: Method, key: Array, chains: int, transitions: int | None, progress: bool | None
) -> tuple[Walk, History]:
    """Tune what is open, then discard `transitions` more. With nothing open, those are the whole warm-up."""
    by_hand = method.is_complete and transitions is not None
    family = 1 if by_hand else math.ceil(chains / natural_width(target.space.size))
    window, findings = begin(target, method, key, max(math.ceil(chains / family), LEAST_PILOT))
    check_start(target, findings)
    if by_hand:
        assert transitions is not None
        window, transitions = _settle_within(target, window, transitions, progress), None
    else:
        window = settle(target, window, progress)
        if method.takes_over:
            window = settle(target, _hand_over(target, method, window), progress)
    walk, history = descend(target, window, findings, chains, family)
    if transitions:
        walk = discard(target, walk, transitions, progress)
        spent = history.gradients + walk.tally.gradients * chains
        history = dataclasses.replace(history, transitions=history.transitions + transitions, gradients=spent)
        walk = walk._replace(tally=jax.tree.map(lambda total: 0 * total, walk.tally))
    return walk, history


@compiled("setup", "count")
def begin(target: Target, method: Method, key: Array, count: int) -> tuple[Window, Array]:
    """The pilot before its first window, and `Target.inspect_start`."""
    findings = target.inspect_start()
    # Modes within sight of each other can keep a pilot busy for long, and a ladder needs only their rough size.
    budget = MOST_GRADIENTS if method.copies(target.space.size) == 1 else 2000
    walk = method.first_walk(target, seed_from(key), count)
    return first_window(walk, budget=jnp.where(findings.all(), budget, 0).astype(jnp.float32)), findings


def settle(target: Target, window: Window, progress: bool | None) -> Window:
    return uninterrupted(drive(run_window, target, window, "warm-up", progress, "brief"))


def _settle_within(target: Target, window: Window, transitions: int, progress: bool | None) -> Window:
    """Spend exactly `transitions`, and judge the chains on about the last half of them."""
    lags = snapshots(*window.walk.chains.position.shape)
    spacing = transitions // (2 * lags)
    walk = discard(target, window.walk, transitions - spacing * lags, progress)
    return settle(target, first_window(walk, spacing, budget=-1), progress) if spacing else window._replace(walk=walk)


@compiled("setup")
def _hand_over(target: Target, method: Method, window: Window) -> Window:
    return first_window(method.take_over(target, window.walk), budget=MOST_GRADIENTS * method.copies(target.space.size))


@compiled("glue", "chains", "family")
def descend(target: Target, window: Window, findings: Array, chains: int, family: int) -> tuple[Walk, History]:
    """Copy each pilot chain `family` times, and work out how many transitions will make the copies independent."""
    kernel, pilot, tally = window.walk
    held = round_up(chains, target.mesh)  # Every device holds as many. Any that are left over are dropped at the end.
    walk = Walk(kernel.finished(), pilot.take(jnp.minimum(jnp.arange(held), chains - 1) // family), no_outcome(held))
    memory = jnp.where(window.settled, window.memory, jnp.minimum(window.memory, 4))  # Do not draw out a failure.
    # Copies whose correlation with their ancestor is ρ inflate the variance of a mean by family · ρ².
    owed = jnp.ceil(jnp.maximum(memory, 1) * (1 + math.log(20 * family) / 2)).astype(jnp.int32) * int(family > 1)
    owed = jnp.maximum(owed, kernel.recovery())
    x, eps = over_chains(lambda u: flatten(target.space.point(u)))(pilot.position), jnp.finfo(pilot.energy.dtype).eps
    coarse = jnp.any(eps * jnp.abs(x).mean(1) > 0.25 * x.std(1))
    coarse |= kernel.is_exact & (eps * jnp.abs(pilot.energy).mean() > 0.25)
    spent = tally.gradients * pilot.count
    history = History(findings.all(), window.settled, coarse, memory, owed, pilot.clock + owed, spent, family, chains)
    return distribute((walk, history), target.mesh, held)


class _Discarding(NamedTuple):
    walk: Walk
    left: Array
    status: Status


def _discard_some(given: tuple[Target, Array], state: _Discarding) -> _Discarding:
    target, total = given
    count = jnp.minimum(state.left, 4)
    walk, left = advance(target, state.walk, count), state.left - count
    fraction = 1 - left.astype(jnp.float32) / total.astype(jnp.float32)
    return _Discarding(walk, left, Status(left <= 0, walk.tally.gradients, fraction))


def discard(target: Target, walk: Walk, transitions: Array | int, progress: bool | None) -> Walk:
    total = jnp.asarray(transitions, jnp.int32)
    state = _Discarding(walk, total, not_started())
    return uninterrupted(drive(_discard_some, (target, total), state, "warm-up", progress)).walk
