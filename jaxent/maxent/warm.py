"""The solver's source of moments for a density: chains that stay warm from one iteration to the next."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled, is_eager, rule
from jaxent._base.control import Status, branch, drive, iterate, not_started
from jaxent._base.devices import on_cpu
from jaxent._base.host import as_rounded, hp, is_numpy, xp
from jaxent._base.precision import matmul, root_mean_square
from jaxent._base.sharding import device_count, distribute, to_one_device
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.exploration import start_chains
from jaxent.engine.adaptation.plans import filled_from
from jaxent.engine.adaptation.schedule import Schedule, WarmUp, settle
from jaxent.engine.adaptation.tuner import Tuner
from jaxent.engine.driver import Driver
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.kernels.langevin import Langevin
from jaxent.engine.random import seed_from
from jaxent.engine.state import Chains, Vectors
from jaxent.engine.targets.target import check_start
from jaxent.engine.window import Recorder, Stretch, Walk
from jaxent.maxent import rays
from jaxent.maxent.control_variate import ControlVariate, Sums
from jaxent.maxent.curvature import (
    LARGEST_DENSE,
    LARGEST_FACTORED,
    Curvature,
    Dense,
    Factored,
    Moments,
    Recomputed,
    is_constant,
    principal_axes,
    unit_of,
)
from jaxent.maxent.newton import Cuts
from jaxent.maxent.shapes import FeatureMatrix, PerFeature
from jaxent.maxent.tilted import Tilted

FIRST_BUDGET = 2000.0
"""Gradients of each chain in which to settle. It doubles after each failure."""
_GROUPS = 16
"""Of chains, whose means give the errors of the multipliers where each solve with the Hessian is costly."""
_DRAWS_A_FEATURE = 12
_FEWEST_DRAWS = 2000
"""With so many draws, the Hessian is good enough for a Newton step."""
_SIGN_ROUNDING = 1e3
"""Units in the last place of a sum of features, within which rounding may have changed its sign."""
_SNAPSHOT_SPACING = 0.7
"""Relaxation times between the snapshots that judge whether the chains have settled under new multipliers."""
_PARTING_STATES = 4
"""That each device discards, while its copy of the chains drifts apart from the others."""
_UNDEFINED_WEIGHT = 0.01
_TRAPPED_SHARE = 0.02
_HARMLESS_TRAPS = 4
"""Chains that cannot enter part of the law give no honest mean. These limits follow the engine's own report."""
_CHEAP_HESSIAN = 1e9
"""Products, which take a few hundredths of a second."""
_HESSIAN_SHARE = 6
_MOST_DRAWS_A_FEATURE = 100
"""Beyond what is cheap, one state in so many goes into the Hessian, up to so many draws. It is then right to 10%."""
_BATCH = 5
_LARGE_BATCH = 20
"""The states of each chain whose features a program holds at once. A GPU waits for each batch, so it takes more."""
_FEW_ENTRIES = 2**17
"""In a window. NumPy sums the features of so few states in about the time that the window took."""
_MANY_STATES = 2**20
"""Of all chains in one sample. They repay compiling those sums."""
_STATES_A_LOOK = 3
"""A sample that may end sooner grows by one state for so many, before it is looked at again."""


def least_states(features: int, chains: int) -> int:
    """States of each chain that give a Hessian good enough for a Newton step."""
    return _BATCH * math.ceil(max(_DRAWS_A_FEATURE * features, _FEWEST_DRAWS) / chains / _BATCH)


def driver_of(law: Tilted, chains: int) -> Driver:
    """Its program tunes the chains, takes the samples, and later makes the model's draws."""
    return Driver.of(dataclasses.replace(law, mesh=None), Recorder(draws=True), chains)


@pytree
class Warm:
    """Chains under one member of the family. It is a `Source` of the solver."""

    driver: Driver
    walk: Walk
    tuner: Tuner
    relaxation_time: Scalar
    settled: Flag
    budget: Scalar
    mesh: Mesh | None = eqx.field(static=True)
    """Of the devices that share each sample."""
    scheme: Callable[[Tilted], Langevin] | None = None
    """Gives the kernel for each member, if the tuner does not."""
    known: ControlVariate | None = None
    """The means of an earlier fit, with which a sample may end sooner."""

    @classmethod
    def scatter(cls, law: Tilted, settings: Adjusted, key: PRNGKeyArray, count: int) -> "Warm":
        """Chains about the regulariser's centre, which is the start if the base needs none."""
        driver = driver_of(law, count)
        (walk, tuner, _), findings = start_chains(driver, settings, seed_from(key), (law.centre, law.width))
        if not is_traced(findings):  # The start itself has been checked.
            check_start(law, hp.asarray([True, True, True, findings[3]]), "features")
        return cls(driver, walk, tuner, hp.float32(1), hp.bool_(False), hp.float32(FIRST_BUDGET), law.mesh)

    @property
    def law(self) -> Tilted:
        assert isinstance(self.driver.target, Tilted)
        return self.driver.target

    @property
    def multipliers(self) -> PerFeature:
        return self.law.multipliers

    @property
    def size(self) -> int:
        return self.law.space.size

    @property
    def ensemble(self) -> Ensemble:
        return Ensemble(self.law, self.walk, self.relaxation_time)

    @property
    def worst_cuts(self) -> Callable[[PerFeature], Cuts]:
        return functools.partial(rays.worst_cuts, self.law, self.walk.chains)

    def lowest(
        self, directions: Float[Array, "directions features"], origin: PerFeature
    ) -> Float[Array, " directions"]:
        chains = self.walk.chains
        # Chains in a far well say nothing of the place where the targets lie, so look about the start too.
        start = self.law.centre[:, None] + self.law.width[:, None] * rays.standardised(chains)[0]
        points = xp.concatenate([chains.position, start, rays.ends(chains, rays.cast(chains))], axis=1)
        values, _, inside = self.law.look(points)
        offsets = values - origin[:, None]
        rounding = _SIGN_ROUNDING * xp.finfo(offsets.dtype).eps * matmul(xp.abs(directions), xp.abs(offsets))
        heights = matmul(directions, offsets) + rounding
        return heights.min(1, where=inside[None] & xp.isfinite(heights), initial=xp.inf)

    def measure(self, multipliers: PerFeature, effort: Scalar) -> tuple["Warm", Moments]:
        """`effort` is the number of states to take from each chain, or to match with the help of `known` means."""
        driver = dataclasses.replace(self.driver, target=self.law.at(multipliers))
        walk = driver.refresh(self.walk)
        if self.scheme is not None:
            walk = walk._replace(kernel=_kernel_of(self.scheme, driver.target, walk.chains))
        spacing = _first_spacing(self.settled, self.relaxation_time)
        warm_up = settle(driver, WarmUp.start(walk, self.tuner, spacing=spacing, budget=self.budget), False, False)

        copies = device_count(self.mesh)
        sampler = driver
        if self.mesh is not None:  # Each device takes a copy of the ensemble, and first lets it drift from the others.
            spread = dataclasses.replace(driver.target, mesh=self.mesh)
            sampler = Driver.of(spread, Recorder(tunes=False, draws=True), copies * walk.chains.count)
        slots = sampler.slots(walk)
        given, chains, totals = _open_sums(
            sampler.target, self.known, warm_up.walk.chains, warm_up.schedule, effort, slots=slots
        )

        is_long = is_eager(effort) and effort * walk.chains.count > _MANY_STATES
        add_states = _compiled_sums if is_long else _sums_by_size

        def add_window(state: _Sampling) -> _Sampling:
            window = sampler.run(state.walk, state.totals.next)
            return _Sampling(window.walk, add_states(given, state.totals, window.positions))

        sampled = drive(add_window, _Sampling(Walk.start(warm_up.walk.kernel, chains), totals), "fitting", False)
        found = _close_sums(given, warm_up.schedule, sampled, self.budget, chains=walk.chains.count)
        chains, settled, budget, moments, known = to_one_device(found, self.mesh)
        walk = warm_up.walk._replace(chains=chains)
        time = warm_up.schedule.relaxation_time
        return Warm(driver, walk, warm_up.tuner, time, settled, budget, self.mesh, self.scheme, known), moments


@compiled("setup")
def _kernel_of(scheme: Callable[[Tilted], Langevin], law: Tilted, chains: Chains) -> Langevin:
    return filled_from(scheme(law), chains)


@rule()
def _first_spacing(settled: Flag, relaxation_time: Scalar) -> Count:
    return xp.where(settled, xp.ceil(_SNAPSHOT_SPACING * relaxation_time), 1).astype(jnp.int32)


_PerChain: TypeAlias = Float[Array, "features chains"]


class _Given(NamedTuple):
    """What stays fixed while one sample is taken."""

    law: Tilted
    centre: PerFeature
    scale: PerFeature
    """Features are summed as (value − centre) / scale, so float32 keeps the part that varies."""
    axes: Float[Array, "axes features"] | None
    """Along which the Hessian is summed, unless there are too many features."""
    states: Count
    known: ControlVariate | None


class _Spread(NamedTuple):
    """Sums over the first states of a sample. They only shape the step, so they need fewer than the means do."""

    powers: Float[Array, "3 features"]
    hessian: FeatureMatrix | Float[Array, "states coordinates chains"]
    """The sum of outer products, or the points from which to recompute it."""
    along: Float[Array, " features"]
    """The sum of the factors of those products."""
    states: Count


class _Totals(NamedTuple):
    first: _PerChain
    """The sum of each chain's scaled features."""
    weighted: Sums | None
    spread: _Spread
    states: Count
    next: Stretch
    status: Status


_Running: TypeAlias = tuple[_PerChain, Sums | None, _Spread]


class _Sampling(NamedTuple):
    walk: Walk
    totals: _Totals

    @property
    def status(self) -> Status:
        return self.totals.status


def _batch(features: int, slots: int) -> int:
    return _BATCH if on_cpu() or features > LARGEST_FACTORED else min(_LARGE_BATCH, slots)


def _next_count(wanted: Count, features: int, slots: int) -> Count:
    batch = _batch(features, slots)
    return xp.minimum(wanted + -wanted % batch, slots // batch * batch)


@rule("slots", accelerator=0)
def _open_sums(
    law: Tilted, known: ControlVariate | None, pilot: Chains, schedule: Schedule, effort: Scalar, *, slots: int
) -> tuple[_Given, Chains, _Totals]:
    copies = device_count(law.mesh)
    values = law.values(pilot.position)
    features, chains = len(values), copies * pilot.count
    zero = xp.zeros((), jnp.int32)
    shape = (features,) * 2 if features <= LARGEST_DENSE else (least_states(features, chains), law.space.size, chains)
    spacing = xp.ceil(xp.where(schedule.settled, schedule.relaxation_time / 2, 1)).astype(jnp.int32)
    centre = values[:, 0] + xp.mean(values - values[:, :1], axis=1)
    states = xp.ceil(effort / copies).astype(jnp.int32)
    deviations = values - centre[:, None]
    scale = unit_of(centre, root_mean_square(deviations, axis=1))
    is_factored = features <= min(LARGEST_FACTORED, LARGEST_DENSE, pilot.count // 2)
    axes = principal_axes(deviations / scale[:, None]) if is_factored else None
    zeros = xp.zeros((features, chains), values.dtype)
    spread = _Spread(zeros[:, :3].T, xp.zeros(shape, values.dtype), zeros[:, 0], zero)
    count, weighted = states, None
    if known is not None:
        known = known.centred(law, pilot.position)
        count, weighted = zero + least_states(features, chains), xp.zeros((features + 2, chains), values.dtype)
    first = Stretch(_next_count(count, features, slots), spacing, (_PARTING_STATES if copies > 1 else 0) * spacing)
    if copies > 1:
        pilot = pilot.take(xp.arange(chains) % pilot.count)._replace(extra=None)
    totals = _Totals(zeros, weighted, spread, zero, first, not_started())
    return distribute(_Given(law, centre, scale, axes, states, known), law.mesh), *distribute(
        (pilot, totals), law.mesh, chains
    )


def _add_states(given: _Given, totals: _Totals, positions: Float[Array, "slots coordinates chains"]) -> _Totals:
    features, chains = totals.first.shape
    count = totals.next.count
    batch = int(count) if is_numpy() else _batch(features, len(positions))
    wanted: Count | int = least_states(features, chains)
    if features <= LARGEST_DENSE:
        affordable = int(_CHEAP_HESSIAN / features**2 / chains)
        useful = xp.minimum(given.states // _HESSIAN_SHARE, _MOST_DRAWS_A_FEATURE * features // chains)
        wanted = xp.maximum(max(wanted, affordable), useful)

    def look(position: Vectors) -> tuple[_PerChain, Sums | None]:
        sight = given.law.look(position)
        return sight.values, given.known and given.known.terms(given.law, position, sight, given.scale)

    def add(number: Count, so_far: _Running) -> _Running:
        first, weighted, spread = so_far
        points = xp.take(positions, number * batch + np.arange(batch, dtype=np.int32), axis=0, mode="clip")
        if is_numpy():
            seen = look(hp.concatenate(points, axis=1))
            values, terms = jax.tree.map(lambda rows: rows.reshape(-1, batch, chains).swapaxes(0, 1), seen)
        else:  # The chains keep an axis of their own, along which devices share them.
            values, terms = jax.lax.map(look, points)
        z = (values - given.centre[None, :, None]) / given.scale[None, :, None]
        wider = branch(spread.states < wanted, lambda: _widen(given, spread, points, z), lambda: spread)
        return first + z.sum(0), None if weighted is None else weighted + terms.sum(0), wider

    first, weighted, spread = iterate(add, (totals.first, totals.weighted, totals.spread), count // batch)
    states = totals.states + count
    missing = given.states - states
    status = Status(missing <= 0, states.astype(jnp.float32) / given.states.astype(jnp.float32))
    if given.known is not None and weighted is not None:
        taken = states.astype(first.dtype)
        worth = status.fraction * given.known.correct(_scatter(first / taken), weighted / taken, given.scale).gain
        status = Status(status.done | ((worth >= 1) & (states >= least_states(features, chains))), worth)
        missing = xp.minimum(missing, states // _STATES_A_LOOK + 1)
    following = Stretch(_next_count(missing, features, len(positions)), totals.next.spacing, 0 * count)
    return distribute(_Totals(first, weighted, spread, states, following, status), given.law.mesh, chains)


def _scatter(means: _PerChain) -> _PerChain:
    """Of the chains' means. Its norm over the chains is the standard error of their mean."""
    chains = means.shape[1]
    return (means - means.mean(1, keepdims=True)) / math.sqrt(chains * (chains - 1))


_sums_by_size = rule(cpu=_FEW_ENTRIES, accelerator=0)(_add_states)
_compiled_sums = rule(cpu=0, accelerator=0)(_add_states)


def _widen(
    given: _Given,
    spread: _Spread,
    points: Float[Array, "states coordinates chains"],
    z: Float[Array, "states features chains"],
) -> _Spread:
    squares = z * z
    powers = spread.powers + xp.stack([terms.sum((0, 2)) for terms in (z, squares, squares * z)])
    rows = z if given.axes is None else matmul(given.axes[None], z)
    if len(given.centre) <= LARGEST_DENSE:
        hessian = spread.hessian + matmul(rows, rows.mT).sum(0)
    else:
        hessian = xp.concatenate([points, spread.hessian])[: len(spread.hessian)]
    return _Spread(powers, hessian, spread.along + rows.sum((0, 2)), spread.states + len(z))


@rule("chains", accelerator=0)
def _close_sums(
    given: _Given, schedule: Schedule, sampled: _Sampling, budget: Scalar, *, chains: int
) -> tuple[Chains, Flag, Scalar, Moments, ControlVariate | None]:
    """The chains, whether they had settled, the budget for the next time, the moments, and the known means."""
    walk, sums = sampled
    features, held = sums.first.shape
    dtype = sums.first.dtype
    by_chain = lambda rows: rows.reshape(len(rows), -1, chains).mean(1) / sums.states.astype(dtype)
    means = by_chain(sums.first)
    shift = means.mean(1)
    mean = given.centre + given.scale * shift
    spread = sums.spread
    count = spread.states.astype(dtype) * held
    first, second, third = spread.powers / count
    deviation = given.scale * xp.sqrt(xp.maximum(second - first**2, 0))
    unit = unit_of(mean, deviation)
    to_units = given.scale / unit
    skewness = (third - 3 * first * second + 2 * first**3) * to_units**3 if given.law.has_jumps else 0 * unit
    own = spread.along / count
    curvature: Curvature
    if given.axes is not None:
        covariance = spread.hessian / count - xp.outer(own, own)
        curvature = Factored.along(given.axes * to_units[None], covariance, mean, unit)
    elif features <= LARGEST_DENSE:
        curvature = Dense((spread.hessian / count - xp.outer(own, own)) * xp.outer(to_units, to_units))
    else:
        curvature = Recomputed(given.law, spread.hessian, given.centre + given.scale * own, unit)
    scatter = _scatter(means)
    stderr = xp.linalg.norm(scatter, axis=1)
    known, surplus = given.known, None
    if known is not None:
        known = known.checked(curvature, unit)
        correction, stderr, scatter, gain = known.correct(scatter, by_chain(sums.weighted), given.scale)
        shift = shift + correction
        mean = given.centre + given.scale * shift
        surplus = gain * sums.states.astype(xp.float32) / given.states.astype(xp.float32)
    remainder = (given.centre - as_rounded(mean)) + given.scale * shift
    stderr, scatter = stderr * given.scale, scatter * to_units[:, None]
    if isinstance(curvature, Recomputed):
        scatter = xp.pad(scatter, ((0, 0), (0, -chains % _GROUPS))).reshape(features, _GROUPS, -1).sum(2)
    tally = walk.tally
    seen = tally.trapped.sum() + _UNDEFINED_WEIGHT * tally.undefined.sum()
    states = (sums.states * held).astype(xp.float32)
    allowed = xp.maximum(_HARMLESS_TRAPS, _TRAPPED_SHARE * xp.sqrt(states) * xp.asarray(sums.next.spacing, xp.float32))
    kept = walk.chains if held == chains else walk.chains.take(xp.arange(chains))
    moments = Moments(
        mean, unit, stderr, scatter, curvature, remainder, skewness, is_constant(mean, deviation), surplus
    )
    budget = xp.where(schedule.settled, budget, 2 * budget)
    found = kept, schedule.settled & (seen <= allowed), budget, moments, known
    return distribute(found, given.law.mesh)
