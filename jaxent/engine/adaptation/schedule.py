"""The windows of the warm-up. The kernel is fixed within a window, and is tuned between two.

Windows stay short while the tuning changes much. Then they grow, until the ensemble decorrelates within one and no
longer drifts. So an easy law gets a short warm-up, and a hard one as long a warm-up as it needs.

References:
    Stan Reference Manual, "Automatic parameter tuning": windows of growing length.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxent._base.compiling import NUMPY_ENTRIES, is_eager, reduction, rule, to_host
from jaxent._base.control import Status, cast_like, drive, not_started
from jaxent._base.host import hp, xp
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.stragglers import Standing, narrowness, substitutes
from jaxent.engine.adaptation.tuner import Seen, Tuner
from jaxent.engine.diagnostics.causes import Causes, inspect_chains
from jaxent.engine.diagnostics.mixing import Products, felt_force, judge_mixing, lagged_products, unconfined
from jaxent.engine.driver import Driver
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.state import Chains, Info, PerChain
from jaxent.engine.targets.space import Space
from jaxent.engine.window import Stretch, Walk, Window, block_length, snapshots

MOST_EVALUATIONS = 100_000
"""The warm-up gives up when a chain has spent about this many."""
FAIR_TRIAL = 2500
"""After so many, about eight usual warm-ups, it goes on only while the chains are seen to decorrelate."""
_LONG_TRIAL = (3.0, 6.0)
"""Fair trials, beyond which a warm-up ends if chains still blow up or get stuck, and if its relaxation time grows.

The second is about ten easy runs.
"""
_STEADY_TIME = 1.4
"""The factor by which that may still grow from one window to the next. In a funnel it doubles with the window."""
_TRAPPED_SHARE = 1e-4
"""Of the transitions. If more blow up at the shortest step, the run would fail however long it were."""
_MOST_WINDOWS = 80
"""It ends a tuning that never becomes stable, in windows that are too short to spend the budget."""
_DRIFT_TO_GO_ON = 1.2
"""In standard errors. Chance exceeds it in about one window of fifty, which only costs another window."""
_DRIFT_TO_FAIL = 2.7
"""Where no window can follow, a false alarm would fail the run, so it must be far rarer."""
_PATIENCE = 4
"""Heavy tails keep the tuning moving for ever. So after so many unstable windows in a row, it counts as stable."""
_BAR_DECAY = 0.85
"""The number of windows is not known, so each leaves this share of what was left of the progress bar."""


class Schedule(NamedTuple):
    """Where the warm-up stands."""

    spacing: Count
    """Transitions between two snapshots of the next window."""
    windows: Count
    unstable: Count
    """Windows in a row that changed the kernel much."""
    evaluations: Scalar
    """What each chain has spent."""
    budget: Scalar
    """The evaluations at which to give up."""
    trial: Scalar
    """Those from which a lack of progress is enough."""
    is_limited: Flag
    """The budget is the user's, so all of it may be spent."""
    replaced: Count
    """Chains that were stranded."""
    relaxation_time: Scalar
    """Transitions over which the slowest correlation falls by a factor e."""
    settled: Flag
    ready: Flag
    """The kernel's own state showed no reason to go on."""
    exhausted: Flag
    """The user's budget ended a warm-up that was not hopeless."""
    causes: Causes
    status: Status


class WarmUp(NamedTuple):
    """The state between two windows."""

    walk: Walk
    """With the tally of the last window."""
    tuner: Tuner
    schedule: Schedule

    @classmethod
    def start(
        cls,
        walk: Walk,
        tuner: Tuner,
        *,
        spacing: Count | int = 1,
        spent: Scalar | float = 0.0,
        budget: Scalar | float = MOST_EVALUATIONS,
        trial: float = FAIR_TRIAL,
        replaced: Count | int = 0,
    ) -> "WarmUp":
        """With a `budget` of zero there is one window."""
        limits = spent, budget, trial if tuner.has_gradients else math.inf
        shape = {"least": first_spacing(walk), "size": len(walk.chains.position)}
        return cls(walk, tuner, _first_schedule(spacing, limits, replaced, **shape))

    @property
    def status(self) -> Status:
        return self.schedule.status

    def within(self, gradients: float) -> "WarmUp":
        """With the user's limit for each chain, if there is one, in place of those that are meant to save time."""
        if gradients == math.inf:
            return self
        return self._replace(schedule=self.schedule._replace(budget=hp.float32(gradients), is_limited=hp.bool_(True)))

    def __str__(self) -> str:
        windows, spent, time = to_host(
            (self.schedule.windows, self.schedule.evaluations, self.schedule.relaxation_time)
        )
        return f"{spent:,.0f} evaluations a chain" + (f", relaxation time {time:,.0f} transitions" if windows else "")


@rule("least", "size")
def _first_schedule(spacing: Count, limits: tuple, replaced: Count, *, least: int, size: int) -> Schedule:
    spent, budget, trial = (xp.asarray(limit).astype(jnp.float32) for limit in limits)
    zero, no = xp.zeros((), jnp.int32), xp.zeros((), bool)
    counts = xp.maximum(spacing, least).astype(jnp.int32), zero, zero
    costs = spent, spent + budget, spent + trial, no
    return Schedule(
        *counts, *costs, zero + replaced, xp.ones_like(spent), no, ~no, no, Causes.none(size), not_started()
    )


def first_spacing(walk: Walk) -> int:
    """That of the shortest window that fills a block."""
    return math.ceil(block_length(walk.kernel) / snapshots(*walk.chains.position.shape))


class _Statistics(NamedTuple):
    """All that the rules read of a window. None of it has more than a few numbers for each chain or coordinate."""

    tally: Info
    transitions: Count
    energies: Float[Array, "snapshots chains"]
    products: Products
    narrowness: PerChain | None
    force: Float[Array, " coordinates"] | None
    own: object
    inspection: tuple[Array, Array, Array] | None


@reduction()
def _measure(tuner: Tuner, window: Window, space: Space | None) -> _Statistics:
    window = window.snapshots
    products = lagged_products(window.positions, window.energies)
    narrow = narrowness(window) if tuner.has_gradients else None
    force = felt_force(window.gradients[-1], products) if tuner.has_gradients else None
    walk = window.walk
    own = tuner.measure(window), None if space is None else inspect_chains(space, walk.chains, narrow)
    return _Statistics(walk.tally, walk.transitions, window.energies, products, narrow, force, *own)


@rule()
def _donors(found: _Statistics) -> tuple[Int[Array, " chains"], Count]:
    """The chain that takes the place of each, and how many are stranded."""
    assert found.narrowness is not None and found.force is not None
    standing = Standing(found.energies, found.narrowness, found.tally.acceptance)
    stranded = standing.stranded(len(found.force), found.transitions)
    return substitutes(~stranded), xp.sum(stranded, dtype=jnp.int32)


@rule(cpu=NUMPY_ENTRIES, accelerator=NUMPY_ENTRIES)
def _take(chains: Chains, rest: tuple, index: Int[Array, " chains"]) -> tuple[Chains, tuple]:
    return chains.take(index), jax.tree.map(lambda array: array[..., index], rest)


def _run_window(driver: Driver, state: WarmUp, space: Space | None) -> WarmUp:
    walk = Walk.start(state.walk.kernel, state.walk.chains)
    count, spacing = snapshots(*walk.chains.position.shape), state.schedule.spacing
    filling = -count * spacing % block_length(walk.kernel)  # It comes first, so that the last snapshot ends the window.
    window = driver.run(walk, Stretch(count, spacing, filling))._replace(notes=None, sums=None)
    found = _measure(state.tuner, window, space)
    donors, replaced = _donors(found) if state.tuner.has_gradients else (None, 0)
    if donors is not None and (not is_eager(replaced) or replaced):  # Stranded chains have no say in the tuning either.
        chains, (tally, kept) = _take(window.walk.chains, (window.walk.tally, window[1:]), donors)
        window = Window(window.walk._replace(chains=chains, tally=tally), *kept)
        found = _measure(state.tuner, window, space)
    is_confined = driver.target.space.has_walls
    tuner, kernel, schedule = _judge(state[1:], walk.kernel, found, replaced, window=window, is_confined=is_confined)
    return WarmUp(window.walk._replace(kernel=kernel), tuner, schedule)


@rule("is_confined")
def _judge(
    state: tuple[Tuner, Schedule],
    kernel: Kernel,
    found: _Statistics,
    replaced: Count,
    *,
    window: Window,
    is_confined: bool,
) -> tuple[Tuner, Kernel, Schedule]:
    tuner, old = state
    transitions = found.transitions.astype(jnp.float32)
    info = Info(*((total.mean() / transitions).astype(found.energies.dtype) for total in found.tally))
    seen = Seen(info, found.transitions, found.own)
    mixing = judge_mixing(found.products, found.energies.shape[1])
    ready = tuner.is_ready(seen)
    slow = mixing.slow | ~ready
    next_tuner, next_kernel, stable = tuner.update(kernel, seen, window)

    # Slow mixing calls for a longer window only once a better kernel has had its chance.
    unstable = xp.where(stable, 0, old.unstable + 1)
    tuned = stable | (unstable >= _PATIENCE)
    windows = old.windows + 1
    growth = xp.where(tuned & (slow | (windows % _PATIENCE == 0)), 2, 1).astype(jnp.int32)
    cost = transitions * kernel.evaluations
    spent = old.evaluations + cost
    after_the_next = spent + cost * growth.astype(jnp.float32)
    time = mixing.relaxation_time.astype(jnp.float32) * old.spacing.astype(jnp.float32)
    suspects = mixing.suspects
    runs_away = xp.zeros(suspects.drift.shape, bool)
    if found.force is not None and not is_confined:
        runs_away = unconfined(found.force, suspects)
    is_hopeless = (spent > old.trial) & (replaced == 0) & ((slow & ~mixing.is_decaying) | runs_away.any())
    is_hopeless |= (spent > old.trial) & tuned & (info.trapped > _TRAPPED_SHARE)
    is_troubled, recedes = (info.divergent > 0) | (replaced > 0), time > _STEADY_TIME * old.relaxation_time
    trials = after_the_next / old.trial
    is_endless = (is_troubled & (trials > _LONG_TRIAL[0])) | (recedes & (trials > _LONG_TRIAL[1]))
    is_hopeless |= is_endless & slow & (growth > 1) & ~old.is_limited
    is_last = is_hopeless | (after_the_next > old.budget) | (windows >= _MOST_WINDOWS)
    is_steady = (mixing.drift < _DRIFT_TO_GO_ON) | (is_last & (mixing.drift < _DRIFT_TO_FAIL))
    # Copies need another window in which to part from their originals.
    settled = tuned & ~slow & is_steady & ~is_hopeless & (is_last | (replaced == 0))
    suspects = suspects._replace(drift=xp.where(runs_away, xp.inf, suspects.drift))
    rounding = xp.maximum(tuner.rounding, xp.finfo(found.energies.dtype).eps * xp.abs(found.energies[-1]).mean())
    new = old._replace(
        spacing=growth * old.spacing,
        windows=windows,
        unstable=xp.minimum(unstable, _PATIENCE - 1),
        evaluations=spent,
        replaced=old.replaced + replaced,
        relaxation_time=time,
        settled=settled,
        ready=ready,
        exhausted=(after_the_next > old.budget) & ~settled & ~is_hopeless & old.is_limited,
        causes=Causes(rounding if kernel.is_exact else 0 * rounding, suspects, *(found.inspection or old.causes[2:])),
        status=Status(settled | is_last, 1 - _BAR_DECAY ** windows.astype(jnp.float32)),
    )
    return cast_like((next_tuner, next_kernel, new), (tuner, kernel, old))


def settle(driver: Driver, state: WarmUp, progress: bool | None, explains: bool = True) -> WarmUp:
    """Run windows until the ensemble has settled, or the budget is spent. If it `explains`, all `causes` are sought."""
    space = driver.target.space if explains else None

    def step(state: WarmUp) -> WarmUp:
        spent = state.schedule.evaluations
        return _run_window(driver.for_gradients(spent) if is_eager(spent) else driver, state, space)

    return drive(step, state, "warm-up", progress, str)
