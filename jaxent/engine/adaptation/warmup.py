"""From a target and a method to independent chains in equilibrium.

A pilot ensemble does the tuning, whether the user wants 4 chains or 100,000. The user's chains are then copied from it.
Those with one ancestor form a superchain, which is what nested R-hat compares.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, PRNGKeyArray

from jaxent._base.alarms import require
from jaxent._base.compiling import NUMPY_ENTRIES, compiled, is_eager, rule, to_host
from jaxent._base.devices import on_cpu
from jaxent._base.errors import InputError
from jaxent._base.host import hp, in_numpy, is_numpy, xp
from jaxent._base.sharding import distribute, round_up
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.dispersal import FIRST_SPREAD
from jaxent.engine.adaptation.exploration import FEWEST_PROBES, start_chains
from jaxent.engine.adaptation.plans import (
    EVALUATIONS_BEFORE_A_LADDER,
    has_second_stage,
    plain_stage,
    second_stage,
    starts_dispersed,
)
from jaxent.engine.adaptation.schedule import FAIR_TRIAL, MOST_EVALUATIONS, Schedule, WarmUp, first_spacing, settle
from jaxent.engine.adaptation.tuner import Tuner
from jaxent.engine.budget import Allowance, Costs
from jaxent.engine.diagnostics.causes import Causes
from jaxent.engine.driver import Driver, discard
from jaxent.engine.kernels.base import Kernel, Method
from jaxent.engine.kernels.hamiltonian import Adjusted, GeneralisedHMC
from jaxent.engine.kernels.tempering import Tempered
from jaxent.engine.random import seed_from
from jaxent.engine.sizes import WARM_UP_GRADIENTS, pilot_size
from jaxent.engine.state import Chains, Seed, Vectors
from jaxent.engine.targets.target import Target, check_start, with_finite_start
from jaxent.engine.window import BLOCK_EVALUATIONS, Recorder, Walk, snapshots, transitions_in_a_block, whole_blocks

_COPIES_EXCESS_VARIANCE = 0.05
"""The share by which copies of one pilot chain may still inflate the variance of a mean at their first draw."""
_UNSETTLED_RELAXATION_TIME = 1
"""After a warm-up that failed, no more transitions than this are spent on a draw that cannot be trusted anyway."""


@pytree
class WarmUpResult:
    """What the warm-up found and what it cost."""

    valid: Flag
    """The start passed its checks. Without tracing, a failure has been raised instead."""
    settled: Flag
    ready: Flag
    """The kernel's own state showed no reason to go on."""
    exhausted: Flag
    """The user's budget ended it too soon."""
    causes: Causes
    replaced: Count
    """Chains of the pilot that were stranded where there is no mass."""
    relaxation_time: Scalar
    """Transitions over which the slowest correlation falls by a factor e."""
    spacing: Count
    """Between the snapshots of the window that would have come next."""
    burn_in: Count
    """Transitions that the chains must still discard. The first window that keeps states does it."""
    transitions: Count
    evaluations: Scalar
    """Over all chains."""
    superchain: int = eqx.field(static=True)
    """The chains in one. They are neighbours in the ensemble."""
    chains: int = eqx.field(static=True)
    """Those that were asked for. The ensemble may have spare ones at its end."""


@rule("size", "chains")
def skipped_warm_up(relaxation_time: Scalar, burn_in: Count, *, size: int, chains: int) -> WarmUpResult:
    """For independent chains that were tuned before."""
    yes, spent = xp.ones((), bool), xp.zeros((), jnp.float32)
    counts = xp.ones_like(burn_in), burn_in, burn_in
    return WarmUpResult(yes, yes, yes, ~yes, Causes.none(size), 0 * burn_in, relaxation_time, *counts, spent, 1, chains)


class Warm(NamedTuple):
    """Chains in equilibrium, with what moves them."""

    driver: Driver
    walk: Walk
    result: WarmUpResult
    tuner: Tuner = Tuner()


def warm_up(
    target: Target,
    method: Method,
    key: PRNGKeyArray,
    chains: int,
    transitions: int | None = None,
    progress: bool | None = False,
    recorder: Recorder | None = None,
    gradients: float = 0.0,
    allowance: Allowance | None = None,
    starts: Vectors | None = None,
) -> Warm:
    """Tune what is open, then discard `transitions` more. With nothing open, those are the whole warm-up.

    The `recorder` and the `gradients` of each chain are those of the stage that follows, which shares the program.
    With `starts`, or with nothing open, the pilot of the `allowance` must hold all the chains.
    """
    allowance = allowance or Allowance(*pilot_size(target.space.size, chains))
    driver = pilot_driver(target, recorder or Recorder(), allowance, gradients)
    driver, state, findings = begin(driver, method, seed_from(key), transitions, allowance, progress, starts=starts)
    warm = finish(driver, method, state, findings, chains, transitions, allowance, progress, target.mesh)
    return warm if is_fixed(method, transitions) else discard_more(warm, transitions, progress)


def is_fixed(method: Method, transitions: int | None) -> bool:
    """Whether the user has left the warm-up nothing to decide."""
    return method.is_complete and transitions is not None


def pilot_driver(target: Target, recorder: Recorder, allowance: Allowance, gradients: float) -> Driver:
    driver = Driver.of(dataclasses.replace(target, mesh=None), recorder, allowance.pilot)
    return driver.for_gradients(WARM_UP_GRADIENTS + gradients)


def begin(
    driver: Driver,
    method: Method,
    seed: Seed,
    transitions: int | None,
    allowance: Allowance,
    progress: bool | None,
    *,
    origins: Vectors | None = None,
    starts: Vectors | None = None,
) -> tuple[Driver, WarmUp, Bool[Array, " 4"]]:
    """A pilot under the method's own kernel, at the start, or below it if the start is far up a slope.

    Args:
        transitions: those that the user wants discarded. They lengthen its trial.
        origins: as for `start_chains`.
        starts: one for each chain.
    """
    target = driver.target

    def moved() -> tuple[Driver, WarmUp, Bool[Array, " 4"]]:
        other = dataclasses.replace(driver, target=with_finite_start(target))
        return begin(other, method, seed, transitions, allowance, progress, starts=starts)

    is_free = target.has_free_start and ((origins is None and starts is None) or not starts_dispersed(method))
    if is_free and not (starts_dispersed(method) and is_eager((target, method, seed))):
        return moved()
    most = allowance.gradients / 2 if has_second_stage(method) else allowance.gradients
    if starts_dispersed(method):
        settings = method if isinstance(method, Adjusted) else Adjusted()
        budget = EVALUATIONS_BEFORE_A_LADDER if isinstance(method, Tempered) else MOST_EVALUATIONS
        limits = {"budget": budget, "trial": FAIR_TRIAL + (transitions or 0) * settings.steps(target)}
        reserved = (transitions or 0) * settings.steps(target) if is_fixed(method, transitions) else 0
        probes = max((most - reserved) / 2, FEWEST_PROBES)
        cloud = (
            None
            if starts is None
            else (to_host(starts)[:, 0], hp.full(target.space.size, FIRST_SPREAD, target.space.dtype))
        )
        state, findings = start_chains(driver, settings, seed, cloud, origins=origins, most_probes=probes, **limits)
        state = state.within(min(most, budget) if isinstance(method, Tempered) and most < math.inf else most)
    else:
        state, findings = plain_stage(method, target, seed, driver.width)
        state = state.within(most)
    if is_free and not findings[2]:
        return moved()
    if starts is not None:
        state, findings = _at_starts(driver, state, findings, starts)
    check_start(target, findings)
    if not is_eager(findings):  # One window is enough to report a start that cannot be raised as an error.
        allowed = jnp.where(findings.all(), state.schedule.budget, 0)
        state = state._replace(schedule=state.schedule._replace(budget=allowed))
    if has_second_stage(method):
        state = second_stage(method, target, settle(driver, state, progress)).within(allowance.gradients)
    return driver, state, findings


def _at_starts(
    driver: Driver, state: WarmUp, findings: Bool[Array, " 4"], starts: Vectors
) -> tuple[WarmUp, Bool[Array, " 4"]]:
    """The pilot's chains take the starts in turn."""
    count = starts.shape[1]
    position = to_host(starts)[:, np.arange(driver.width) % count]
    walk = driver.refresh(state.walk._replace(chains=state.walk.chains._replace(position=position)))
    with in_numpy(is_eager((walk, findings))):
        finite = xp.isfinite(to_host(walk.chains.energy))
        which = f"point {np.argmin(finite)}" if is_numpy() else "one"
        schedule = state.schedule._replace(evaluations=to_host(state.schedule.evaluations) + np.float32(1))
        all_finite, findings = finite.all(), to_host(findings) | (np.arange(4) == 2)
    message = f"The potential is not finite at {which} of `starts`. Start where the density is positive."
    return require(all_finite, WarmUp(walk, state.tuner, schedule), message, InputError), findings


def finish(
    driver: Driver,
    method: Method,
    state: WarmUp,
    findings: Bool[Array, " 4"],
    chains: int,
    transitions: int | None,
    allowance: Allowance,
    progress: bool | None,
    mesh: Mesh | None,
) -> Warm:
    """Let the pilot settle, and copy the chains from it."""
    if is_fixed(method, transitions):
        state = _settle_within(driver, state, transitions or 0, progress)
    else:
        state = settle(driver, state, progress)
    walk = state.walk
    pilot, superchain, _, is_reliable = allowance
    sizes = {"pilot": pilot, "chains": chains, "superchain": superchain, "is_reliable": is_reliable}
    result = _conclude(state.tuner, state.schedule, walk.kernel, walk.chains.clock, findings, **sizes)  # type: ignore[arg-type]
    return copy_chains(Warm(driver, walk, result, state.tuner), mesh, superchain)


def discard_more(warm: Warm, transitions: Count | int | None, progress: bool | None) -> Warm:
    if transitions is None:
        return warm
    walk = discard(warm.driver, warm.walk, transitions, progress)
    result = _count_as_warm_up(warm.result, walk.transitions, evaluations=walk.kernel.evaluations)
    return warm._replace(walk=Walk.start(walk.kernel, walk.chains), result=result)


def costs_of(target: Target, method: Method, transitions: int | None) -> Costs:
    """What a budget must allow for."""
    evaluations = method.evaluations_of(target)
    block = transitions_in_a_block(evaluations)
    window = lambda each: snapshots(target.space.size, 1) * each + (0 if on_cpu() else 2 * max(BLOCK_EVALUATIONS, each))
    # The start may take half of what a stage has, and a first stage half of all.
    first = 2 * max(FEWEST_PROBES + 1, window(Adjusted().steps(target) if has_second_stage(method) else evaluations))
    least = 2 * max(first, window(evaluations)) if has_second_stage(method) else first
    discarded = (transitions or 0) * evaluations
    if is_fixed(method, transitions):
        return Costs(evaluations, least + discarded, 0, block)
    return Costs(evaluations, least, discarded, block)


def _settle_within(driver: Driver, state: WarmUp, transitions: int, progress: bool | None) -> WarmUp:
    """Spend exactly `transitions`, and judge the chains on about the last half of them."""
    first, tuner, before = state
    count = snapshots(*first.chains.position.shape)
    spacing = max(transitions // (2 * count), first_spacing(first)) if transitions >= 2 * count else 0
    judged = whole_blocks(first.kernel, hp.int32(spacing * count))
    discarded = max(transitions - int(judged), 0)
    walk = discard(driver, first, discarded, progress)
    spent = before.evaluations + discarded * walk.kernel.evaluations
    state = WarmUp.start(walk, tuner, spacing=spacing, spent=spent, budget=0, replaced=before.replaced)
    state = settle(driver, state, progress) if spacing else state
    # A GPU's shortest window may be longer than the whole warm-up. It then only serves the verdict.
    return state._replace(walk=discard(driver, first, transitions, progress)) if judged > transitions else state


@rule("copies")
def _parting_time(relaxation_time: Scalar, *, copies: int) -> Scalar:
    """Transitions after which so many copies of one chain count as independent."""
    # Copies whose correlation with their ancestor is ρ inflate the variance of a mean by `copies` · ρ².
    times = 1 + math.log(copies / _COPIES_EXCESS_VARIANCE) / 2 if copies > 1 else 0
    return times * xp.maximum(relaxation_time, 1)


@rule("pilot", "chains", "superchain", "is_reliable")
def _conclude(
    tuner: Tuner,
    schedule: Schedule,
    kernel: Kernel,
    clock: Count,
    findings: Bool[Array, " 4"],
    *,
    pilot: int,
    chains: int,
    superchain: int,
    is_reliable: bool,
) -> WarmUpResult:
    time = schedule.relaxation_time
    time = xp.where(schedule.settled, time, xp.minimum(time, _UNSETTLED_RELAXATION_TIME))
    burn_in = xp.ceil(xp.maximum(_parting_time(time, copies=superchain), tuner.burn_in(kernel, clock, time))).astype(
        jnp.int32
    )
    exhausted = schedule.exhausted | (not is_reliable)
    return WarmUpResult(
        valid=findings.all(),
        settled=schedule.settled & is_reliable,
        ready=schedule.ready,
        exhausted=exhausted,
        causes=schedule.causes,
        replaced=schedule.replaced,
        relaxation_time=xp.where(exhausted, schedule.relaxation_time, time),  # The rest of a budget is put to use.
        spacing=schedule.spacing,
        burn_in=burn_in,
        transitions=clock + burn_in,
        evaluations=schedule.evaluations * pilot,
        superchain=superchain,
        chains=chains,
    )


@rule("evaluations")
def _count_as_warm_up(result: WarmUpResult, transitions: Count, *, evaluations: int) -> WarmUpResult:
    spent = result.evaluations + transitions.astype(jnp.float32) * float(evaluations * result.chains)
    return dataclasses.replace(result, transitions=result.transitions + transitions, evaluations=spent)


def multiply(warm: Warm, copies: int) -> Warm:
    """With so many copies of each chain. What the chains have done so far counts as warm-up."""
    walk = warm.walk
    result = _count_as_warm_up(warm.result, walk.transitions, evaluations=walk.kernel.evaluations)
    burn_in = hp.int32(math.ceil(_parting_time(result.relaxation_time, copies=copies)))
    counts = {"burn_in": burn_in, "transitions": result.transitions - result.burn_in + burn_in}
    result = dataclasses.replace(result, chains=copies * result.chains, superchain=copies * result.superchain, **counts)
    return copy_chains(warm._replace(result=result), warm.driver.target.mesh, copies)


def copy_chains(warm: Warm, mesh: Mesh | None, copies: int) -> Warm:
    """The chains that the result names, from so many copies of each. Spare ones let the pilot's program move them."""
    driver, walk, result, tuner = warm
    wanted, width = result.chains, driver.width
    has_tiles = on_cpu() and is_eager(walk)
    fits = (wanted <= width or has_tiles) and (2 * wanted >= width or not on_cpu())
    held = wanted + -wanted % width if fits and mesh is None else round_up(wanted, mesh)
    chains = walk.chains
    if held != chains.count or copies > 1:
        chains = take_chains(chains, np.minimum(np.arange(held, dtype=np.int32), wanted - 1) // copies)
        if isinstance(walk.kernel, GeneralisedHMC):  # Copies must not share the values of their tests.
            chains = chains._replace(extra=None)
    walk = Walk.start(walk.kernel, chains)
    if not fits or mesh is not None:
        recorder = dataclasses.replace(driver.recorder, tunes=False)
        driver = Driver.of(dataclasses.replace(driver.target, mesh=mesh), recorder, held)
    if mesh is not None:
        walk = _spread(walk._replace(kernel=None), mesh)._replace(kernel=walk.kernel)  # type: ignore[arg-type]
    return Warm(driver, walk, result, tuner)


take_chains = rule(cpu=16 * NUMPY_ENTRIES, accelerator=NUMPY_ENTRIES)(Chains.take)


def own_chains(chains: Chains, count: int) -> Chains:
    """Without the spare ones."""
    return chains if chains.count == count else take_chains(chains, np.arange(count, dtype=np.int32))


@compiled("setup", "mesh")
def _spread(walk: Walk, mesh: Mesh) -> Walk:
    return distribute(walk, mesh, walk.chains.count)
