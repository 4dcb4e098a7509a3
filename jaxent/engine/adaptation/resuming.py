"""Taking up a state under a law that may have changed, with no more warm-up than the change needs.

The potential is evaluated again where the chains are. The spread of its change over them is about how far the law has
moved, in its own standard deviations. After a small change the chains only discard a few transitions. After a larger
one the warm-up goes on from where they are, and after a very large one scouts first find the way.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxent._base.alarms import require
from jaxent._base.compiling import reduction, rule
from jaxent._base.control import branch, cast_like
from jaxent._base.errors import InputError
from jaxent._base.host import hp, xp
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.plans import has_second_stage, starts_dispersed
from jaxent.engine.adaptation.schedule import FAIR_TRIAL, MOST_EVALUATIONS, WarmUp
from jaxent.engine.adaptation.tuner import Tuner
from jaxent.engine.adaptation.warmup import (
    Warm,
    WarmUpResult,
    begin,
    copy_chains,
    discard_more,
    finish,
    is_fixed,
    pilot_driver,
    skipped_warm_up,
    take_chains,
)
from jaxent.engine.budget import Allowance
from jaxent.engine.diagnostics.advice import NOWHERE_FINITE
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import GeneralisedHMC
from jaxent.engine.persistent import Memory, State, with_key
from jaxent.engine.state import Chains, PerChain, Vectors, finite_or_zero
from jaxent.engine.targets.target import Target
from jaxent.engine.window import Recorder, Walk, snapshots

SMALL_CHANGE = 1.0
"""In standard deviations. Up to this, the kernel and the relaxation time that were measured still hold."""
_NEAR = 0.3
"""Below this, no window checks that the chains have followed. Tails that grow show little more at the chains."""
_SCOUTING = 200
"""Gradients of each chain. A smaller budget would end before the scouts have arrived."""
_FAR = 10.0
"""Times the root of the number of coordinates. Chains fall from so far more slowly than scouts descend."""
_LARGEST_CHANGE = 1e6
"""It stands for any larger one, and keeps sums of changes finite."""
_LEAST_BIAS = 0.1
"""Of the standard error of one state of all chains. They discard transitions until their lag is below it."""
_UNSEEN_LAG = 0.1
"""In standard deviations. So much may be left when the windows of a warm-up no longer see a drift."""
_BLIND_FACTOR = 2.0
"""On the change of the energies. Where a law widens without bound, that is only 0.7 for each coordinate."""
_PROBES = 32
"""Chains whose gradients are compared. It is done at the same points, so that chance plays little part."""
_FEWEST_FOR_A_SPREAD = 8
"""Chains. With fewer and no gradient, a constant that is added to the potential counts as a change too."""
_FURTHER_WINDOWS = 4
"""Times the cost of its first window: what a warm-up that had failed may spend before it is judged again."""


class Change(NamedTuple):
    kernel: Kernel
    """Rescaled for the new law."""
    chains: Chains
    """With their new energies. Those that are now where it has no mass have been replaced by another."""
    size: Scalar
    """In standard deviations."""
    is_finite: Flag
    """The potential is, at some chain."""


@reduction()
def take_change(tuner: Tuner, kernel: Kernel, old: Chains, energy: PerChain, gradient: Vectors) -> Change:
    finite = xp.isfinite(energy)
    new = old._replace(energy=energy, gradient=finite_or_zero(gradient))
    before, after = (chains.gradient[:, :_PROBES] for chains in (old, new))
    rescaled, size = tuner.follow(kernel, before, xp.where(finite[None, :_PROBES], after, before))
    rise = energy - old.energy
    if tuner.has_gradients or old.count >= _FEWEST_FOR_A_SPREAD:
        rise = rise - rise.mean()
    size = xp.maximum(size, xp.sqrt(xp.mean(rise**2)) * (1 if tuner.has_gradients else _BLIND_FACTOR))
    size = xp.fmin(size, _LARGEST_CHANGE).astype(jnp.float32)
    donor = xp.argmax(finite)
    mend = lambda array: xp.where(xp.broadcast_to(finite, array.shape), array, array[..., donor, None])
    new = new._replace(**jax.tree.map(mend, {name: new.arrays[name] for name in ("position", "energy", "gradient")}))
    return Change(cast_like(rescaled, kernel), new, size, finite.any())


def resume(
    target: Target,
    state: State,
    key: PRNGKeyArray,
    transitions: int | None,
    progress: bool | None,
    recorder: Recorder,
    gradients: float,
    allowance: Allowance,
) -> Warm:
    """Like `warm_up`."""
    assert state._tuning is not None
    (method, kernel, tuner), chains, memory = state._tuning, with_key(state, key)._chains, state._memory
    size, count = chains.position.shape
    driver = pilot_driver(target, recorder, allowance, gradients)
    change = take_change(tuner, kernel, chains, *driver.evaluate(Walk.start(kernel, chains)))
    can_scout = starts_dispersed(method) and not is_fixed(method, transitions) and allowance.gradients > _SCOUTING
    if not can_scout:
        change = require(change.is_finite, change, NOWHERE_FINITE, InputError)
    is_limited, longest = allowance.gradients < math.inf, MOST_EVALUATIONS * method.replicas(size)
    closest = snapshots(size, allowance.pilot) * kernel.evaluations
    most = (allowance.gradients if is_limited else longest) / closest / 2
    plan = _plan(memory, change.size, np.float32(most), kernel=kernel, size=size, chains=count, is_limited=is_limited)
    kept = copy_chains(Warm(driver, Walk.start(change.kernel, change.chains), plan.result, tuner), target.mesh, 1)

    def from_here() -> tuple[WarmUp, Bool[Array, " 4"]]:
        pilot = take_chains(change.chains, (np.arange(allowance.pilot) * count // allowance.pilot).astype(np.int32))
        extra = None if isinstance(kernel, GeneralisedHMC) else pilot.extra
        walk = Walk.start(change.kernel, pilot._replace(clock=hp.int32(0), extra=extra))
        state = WarmUp.start(walk, tuner, spacing=plan.spacing, budget=longest, trial=plan.trial)
        return state.within(allowance.gradients), hp.ones(4, bool)

    def from_afar() -> tuple[WarmUp, Bool[Array, " 4"]]:
        """A ladder's `reach` is counted from the first `init`."""
        origins = None if has_second_stage(method) else _origins(change, target.space.origin())
        return begin(driver, method, chains.seed, transitions, allowance, progress, origins=origins)[1:]

    def warm_again() -> tuple:
        restarts = plan.has_changed if has_second_stage(method) else plan.is_far
        state, findings = branch(restarts, from_afar, from_here) if can_scout else from_here()
        warm = finish(driver, method, state, findings, count, transitions, allowance, progress, target.mesh)
        return warm.walk, _after_windows(warm.result, plan.result, plan.lag), warm.tuner

    if is_fixed(method, transitions):
        return Warm(
            kept.driver, *branch(plan.is_near, lambda: discard_more(kept, transitions, progress)[1:], warm_again)
        )
    return discard_more(Warm(kept.driver, *branch(plan.is_near, lambda: kept[1:], warm_again)), transitions, progress)


class _Plan(NamedTuple):
    is_near: Flag
    has_changed: Flag
    is_far: Flag
    lag: Scalar
    result: WarmUpResult
    """If the law is near."""
    spacing: Count
    trial: Scalar
    """Of the warm-up, if it is not."""


@rule("size", "chains", "is_limited")
def _plan(
    memory: Memory, change: Scalar, widest: Scalar, *, kernel: Kernel, size: int, chains: int, is_limited: bool
) -> _Plan:
    """The budget allows snapshots that are at the `widest` so far apart."""
    time, lag = memory.relaxation_time, memory.lag + change
    has_changed = memory.unchecked + change > SMALL_CHANGE
    result = skipped_warm_up(time, _time_to_forget(lag, time, chains), size=size, chains=chains)
    result = dataclasses.replace(result, spacing=memory.spacing, evaluations=result.evaluations + chains)
    # A law that is the same but was not mastered needs longer windows. Another first needs its kernel tuned.
    spacing = xp.minimum(xp.where(has_changed | memory.settled, time / 2, memory.spacing.astype(jnp.float32)), widest)
    trial = FAIR_TRIAL + _FURTHER_WINDOWS * spacing * snapshots(size, chains) * kernel.evaluations
    trial = xp.where(~memory.settled & is_limited, xp.inf, trial)  # The user has seen it fail, and insists.
    # Without gradients the potential may have walls, which can recede without a trace at the chains.
    is_near = memory.settled & (memory.unchecked + change < _NEAR) & (kernel.evaluates == "gradients")
    is_far = lag > _FAR * math.sqrt(size)
    return _Plan(is_near, has_changed, is_far, lag, result, spacing.astype(jnp.int32), trial)


def _time_to_forget(lag: Scalar, relaxation_time: Scalar, chains: int) -> Count:
    times = xp.log(xp.maximum(lag * math.sqrt(chains) / _LEAST_BIAS, 1))
    return xp.ceil(times * xp.maximum(relaxation_time, 1)).astype(jnp.int32)


@rule()
def _after_windows(result: WarmUpResult, taking_up: WarmUpResult, lag: Scalar) -> WarmUpResult:
    """Each chain counts as its own superchain, as it must where no windows were needed."""
    burn_in = xp.maximum(
        result.burn_in,
        _time_to_forget(
            xp.where(result.settled, xp.minimum(lag, _UNSEEN_LAG), 0), result.relaxation_time, result.chains
        ),
    )
    counts: dict[str, Any] = {"burn_in": burn_in, "transitions": result.transitions - result.burn_in + burn_in}
    return dataclasses.replace(result, evaluations=result.evaluations + taking_up.evaluations, superchain=1, **counts)


@reduction()
def _origins(change: Change, otherwise: Float[Array, " coordinates"]) -> Vectors:
    """As many chains as there can be scouts, from all parts of the ensemble."""
    position = change.chains.position
    return xp.where(change.is_finite, position[:, :: max(position.shape[1] // _PROBES, 1)], otherwise[:, None])
