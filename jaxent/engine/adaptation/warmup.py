"""From a target and a method to independent chains in equilibrium.

A pilot ensemble does the tuning, whether the user wants 4 chains or 100,000. The user's chains are then copied from it.
Those with one ancestor form a superchain, which is what nested R-hat compares.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxent._base.chunks import Status, drive, not_started, uninterrupted
from jaxent._base.compiling import compiled
from jaxent._base.devices import on_cpu, per_device
from jaxent._base.sharding import device_count, distribute, round_up
from jaxent.engine.adaptation.plans import first_stage, has_second_stage, second_stage
from jaxent.engine.adaptation.schedule import WarmUp, settle, snapshots
from jaxent.engine.kernels.base import Method
from jaxent.engine.kernels.hamiltonian import COARSE_ROUNDING
from jaxent.engine.loop import Walk, advance, block_length
from jaxent.engine.random import seed_from
from jaxent.engine.state import Count, Flag
from jaxent.engine.targets.target import Target, check_start
from jaxent.engine.tiles import by_tiles, odd_width

FEWEST_PILOT_CHAINS = 64
"""Fewer say too little about a covariance, or about drift."""
_SMALL_PILOT = 2**15
"""Entries. The few gradients that start such a pilot take less time than optimising their code would."""
_COPIES_EXCESS_VARIANCE = 0.05
"""The share by which copies of one pilot chain may still inflate the variance of a mean at their first draw."""
_UNSETTLED_RELAXATION_TIME = 4
"""After a warm-up that failed, no more transitions than this are spent on a draw that cannot be trusted anyway."""


class WarmUpResult(eqx.Module):
    """What the warm-up found and what it cost."""

    valid: Flag
    """The start passed its checks. Without tracing, a failure has been raised instead."""
    settled: Flag
    ready: Flag
    """The kernel's own state showed no reason to go on."""
    coarse: Flag
    """The floating-point type cannot resolve the law."""
    relaxation_time: Float[Array, ""]
    """Transitions over which the slowest correlation falls by a factor e."""
    burn_in: Count
    """Transitions that the chains must still discard. The loop that keeps draws does it, to save compiling another."""
    transitions: Count
    evaluations: Float[Array, ""]
    """Over all chains."""
    superchain: int = eqx.field(static=True)
    """The chains in one. They are neighbours in the ensemble."""
    chains: int = eqx.field(static=True)
    """Those that were asked for."""


def default_chains(size: int) -> int:
    """A number of chains that keeps the device busy, but no more: each one has to be warmed up."""
    chains = min(per_device(256, 4096), max(FEWEST_PILOT_CHAINS, per_device(2**19, 2**24) // size))
    return odd_width(chains) if on_cpu() else chains


def working_bytes(target: Target, chains: int) -> float:
    """A generous count of the engine's own arrays on one device, without what the potential needs."""
    size = target.space.size
    vectors = per_device(24, 48) * chains / device_count(target.mesh) + 50 * default_chains(size)
    return vectors * size * target.space.dtype.itemsize


def warm_up(
    target: Target, method: Method, key: PRNGKeyArray, chains: int, transitions: int | None, progress: bool | None
) -> tuple[Walk, WarmUpResult]:
    """Tune what is open, then discard `transitions` more. With nothing open, those are the whole warm-up."""
    if method.is_complete and transitions is not None:
        state, findings = _begin(target, method, key, max(chains, FEWEST_PILOT_CHAINS))
        check_start(target, findings)
        return _copy_pilot(target, _settle_within(target, state, transitions, progress), findings, chains, 1)
    superchain = math.ceil(chains / default_chains(target.space.size))
    pilot = max(math.ceil(chains / superchain), FEWEST_PILOT_CHAINS)
    state, findings = _begin(target, method, key, odd_width(pilot) if on_cpu() else pilot)
    check_start(target, findings)
    state = settle(target, state, progress)
    if has_second_stage(method):
        state = settle(target, _second_stage(method, target, state), progress)
    walk, result = _copy_pilot(target, state, findings, chains, superchain)
    if not transitions:
        return walk, result
    return _count_as_warm_up(discard(target, walk, transitions, progress), result)


def _begin(target: Target, method: Method, key: PRNGKeyArray, count: int) -> tuple[WarmUp, Bool[Array, " 3"]]:
    begin = _BEGIN["glue" if count * target.space.size <= _SMALL_PILOT else "setup"]
    return begin(target, method, key, count)


def _first_pilot(target: Target, method: Method, key: PRNGKeyArray, count: int) -> tuple[WarmUp, Bool[Array, " 3"]]:
    """The pilot before its first window, and `Target.inspect_start`."""
    findings = target.inspect_start()
    state = first_stage(method, target, seed_from(key), count)
    return state._replace(budget=jnp.where(findings.all(), state.budget, 0)), findings


_BEGIN = {kind: compiled(kind, "count")(_first_pilot) for kind in ("glue", "setup")}
_second_stage = compiled("setup")(second_stage)


def _settle_within(target: Target, state: WarmUp, transitions: int, progress: bool | None) -> WarmUp:
    """Spend exactly `transitions`, and judge the chains on about the last half of them."""
    count = snapshots(state.walk.chains)
    spacing = transitions // (2 * count)
    walk = discard(target, state.walk, transitions - spacing * count, progress)
    state = WarmUp.start(walk, state.tuner, spacing=spacing, spent=state.evaluations + walk.evaluations, budget=0)
    return settle(target, state, progress) if spacing else state


@compiled("glue", "chains", "superchain")
def _copy_pilot(
    target: Target, state: WarmUp, findings: Bool[Array, " 3"], chains: int, superchain: int
) -> tuple[Walk, WarmUpResult]:
    """Copy each pilot chain `superchain` times, and work out how many transitions will make the copies independent."""
    kernel = state.walk.kernel
    pilot = state.walk.chains
    held = round_up(chains, target.mesh)  # Every device holds as many. Any that are left over are dropped at the end.
    walk = Walk.start(kernel, pilot.take(jnp.minimum(jnp.arange(held), chains - 1) // superchain))
    time = state.relaxation_time
    time = jnp.where(state.settled, time, jnp.minimum(time, _UNSETTLED_RELAXATION_TIME))
    # Copies whose correlation with their ancestor is ρ inflate the variance of a mean by `superchain` · ρ².
    times = 1 + math.log(superchain / _COPIES_EXCESS_VARIANCE) / 2 if superchain > 1 else 0
    burn_in = jnp.maximum(times * jnp.maximum(time, 1), state.tuner.burn_in(state.walk, time))
    burn_in = jnp.ceil(burn_in).astype(jnp.int32)
    x = target.entries(pilot.position)
    rounding = jnp.finfo(x.dtype).eps / COARSE_ROUNDING
    coarse = jnp.any(rounding * jnp.abs(x).mean(1) > x.std(1))
    coarse |= kernel.is_exact & (rounding * jnp.abs(pilot.energy).mean() > 1)
    result = WarmUpResult(
        valid=findings.all(),
        settled=state.settled,
        ready=state.tuner.is_ready(state.walk),
        coarse=coarse,
        relaxation_time=time,
        burn_in=burn_in,
        transitions=pilot.clock + burn_in,
        evaluations=state.evaluations * pilot.count,
        superchain=superchain,
        chains=chains,
    )
    return distribute((walk, result), target.mesh, held)


@compiled("glue")
def _count_as_warm_up(walk: Walk, result: WarmUpResult) -> tuple[Walk, WarmUpResult]:
    transitions = result.transitions + walk.transitions
    evaluations = result.evaluations + walk.evaluations * result.chains
    result = dataclasses.replace(result, transitions=transitions, evaluations=evaluations)
    return Walk.start(walk.kernel, walk.chains), result


class _Discarding(NamedTuple):
    walk: Walk
    left: Count
    status: Status


def _discard_some(given: tuple[Target, Count], state: _Discarding) -> _Discarding:
    target, total = given
    count = jnp.minimum(state.left, 4 * block_length(state.walk.kernel))
    move = lambda walk, own, shared: (advance(target, walk, count), own, shared)
    walk = by_tiles(move, target, state.walk, None, None)[0]
    left = state.left - count
    fraction = 1 - left.astype(jnp.float32) / total.astype(jnp.float32)
    return _Discarding(walk, left, Status(left <= 0, walk.evaluations, fraction))


def discard(target: Target, walk: Walk, transitions: Count | int, progress: bool | None) -> Walk:
    """`advance`, with a progress bar and checkpoints."""
    total = jnp.asarray(transitions, jnp.int32)
    state = _Discarding(walk, total, not_started())
    return uninterrupted(drive(_discard_some, (target, total), state, "warm-up", progress)).walk
