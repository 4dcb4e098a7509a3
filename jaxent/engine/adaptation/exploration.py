"""The start of the default kernel: from one point, which may lie far above the law, to chains where its mass is.

Scouts go downhill from a far start, and again with the widths that they find there, until they lie in the law. A second
set is then scattered as widely as the first had to travel, and goes downhill too. That finds other modes, and so keeps
the spread that R-hat needs. `dispersal` compares all ends by the mass that lies about them.

References:
    Zhang, Carpenter, Gelman and Vehtari (2022), "Pathfinder: parallel quasi-Newton variational inference".
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxent._base.compiling import is_eager, rule, to_host
from jaxent._base.control import until
from jaxent._base.devices import on_cpu
from jaxent._base.host import hp, xp
from jaxent._base.types import Count, Flag
from jaxent.engine.adaptation.descent import descend
from jaxent.engine.adaptation.dispersal import FIRST_SPREAD, MOST_PROBES, Centres, Survey, disperse
from jaxent.engine.adaptation.hamiltonian import HamiltonianTuner
from jaxent.engine.adaptation.schedule import WarmUp
from jaxent.engine.adaptation.step_size import Errors
from jaxent.engine.driver import Driver
from jaxent.engine.kernels.hamiltonian import Adjusted, GeneralisedHMC
from jaxent.engine.sizes import probe_count
from jaxent.engine.state import Chains, Seed, Vectors
from jaxent.engine.targets.target import start_findings
from jaxent.engine.window import BLOCK_EVALUATIONS, Walk

FEWEST_PROBES = MOST_PROBES + 5
"""That a budget must allow for the start: those of one scattering in whole blocks, and one at the start itself."""
_MOST_SCOUTS = 34
_CHAINS_A_SCOUT = 4
"""The cloud about a scout's end needs a few chains to measure the widths there. Twice as many leave fewer scouts."""
_MOST_NEAR_ROUNDS = 5
"""The widths on a wall say little about those below it, so scouts that end high up start again with new ones."""
_KEPT_SHARE = 0.25
"""Of the scouts in the wide round. They stay at the ends that were found before."""
_PATTERN = np.random.default_rng(0).standard_normal(65_521, np.float32)
"""The chains are scattered by a piece of this, which the seed chooses. Fresh noise would need a program of its own."""


class _Progress(NamedTuple):
    survey: Survey
    rounds: Count
    probes: Count
    is_over: Flag


def start_chains(
    driver: Driver,
    settings: Adjusted,
    seed: Seed,
    cloud: tuple[Float[Array, " coordinates"], Float[Array, " coordinates"]] | None = None,
    *,
    origins: Vectors | None = None,
    most_probes: float = math.inf,
    **limits: Any,
) -> tuple[WarmUp, Bool[Array, " 4"]]:
    """A warm-up before its first window, and the `start_findings`.

    Args:
        cloud: a place in the law and a guess at the widths there. Otherwise the way is sought from the start.
        origins: points from which scouts set out, in place of the start. The potential is finite at the first.
        most_probes: the scouts go only as far as these allow. There must be at least `FEWEST_PROBES`.
        **limits: as for `WarmUp.start`.
    """
    space = driver.target.space
    count = probe_count(space.size, driver.width)
    idle = idle_walk(driver, settings, seed)
    kernel = idle.kernel
    probe = functools.partial(driver.probe, idle)

    origin, guess = cloud or (
        space.origin() if origins is None else to_host(origins)[:, 0],
        np.full(space.size, FIRST_SPREAD, space.dtype),
    )
    points, centres, noise = _at_one_place(origin, guess, seed, count=count)
    first = probe(points)
    findings = start_findings(space, first.energy[0], True)
    if cloud is None and is_eager(findings) and not np.all(findings):
        return WarmUp.start(idle, _tuner(settings, first.energy[0], space.has_walls)), findings

    spare = np.int32(min(most_probes, np.iinfo(np.int32).max) - FEWEST_PROBES - BLOCK_EVALUATIONS)

    def explore(old: _Progress) -> _Progress:
        start, scales, offsets = _send_scouts(old, origin, noise)
        ends, iterations = descend(probe, start, scales, offsets, spare - old.probes)
        return _after_round(old, disperse(probe, _scouted(old, start, ends), noise), iterations)

    state = _first_round(disperse(probe, centres, noise), findings, scouts=cloud is None)
    if origins is not None:
        state, origin = _from_each(state, origins, findings)
    if cloud is None:
        state = until(lambda state: state.is_over | (state.probes >= spare), explore, state)
    survey = state.survey
    kernel, chains, counts = _ensemble(kernel, state, seed, width=driver.width, tunes_scales=settings.scales is None)
    tuner = _tuner(settings, survey.rounding, space.has_walls)
    warm_up = WarmUp.start(Walk.start(kernel, chains), tuner, spent=counts[0], replaced=counts[1], **limits)
    return warm_up, start_findings(space, first.energy[0], survey.has_gradient)


def idle_walk(driver: Driver, settings: Adjusted, seed: Seed) -> Walk:
    """It has the shapes of the run, which is all that a probe needs."""
    space = driver.target.space
    zeros = hp.zeros((space.size, driver.width), space.dtype)
    vectors = zeros if on_cpu() else jax.device_put(zeros)
    return Walk.start(settings.kernel(driver.target), Chains(vectors, vectors, zeros[0], vectors, seed, hp.int32(0)))


def _tuner(settings: Adjusted, rounding: Array, has_walls: bool) -> HamiltonianTuner:
    zero = hp.zeros((), rounding.dtype)
    arrays = jax.tree.map(lambda leaf: np.asarray(leaf, zero.dtype) if is_eager(leaf) else leaf, to_host(settings))
    return HamiltonianTuner(arrays, Errors(zero, zero), rounding, has_walls)


@rule("count")
def _at_one_place(origin: Array, guess: Array, seed: Seed, *, count: int) -> tuple[Vectors, Centres, Vectors]:
    """With the pattern in which to scatter the points."""
    members = _CHAINS_A_SCOUT if count <= _CHAINS_A_SCOUT * _MOST_SCOUTS else 2 * _CHAINS_A_SCOUT
    points = xp.broadcast_to(origin[:, None], (len(origin), count))
    places = (xp.arange(points.size, dtype=np.uint32) + seed[0] + seed[1] * np.uint32(count + 1)) % len(_PATTERN)
    noise = xp.asarray(_PATTERN, origin.dtype)[places].reshape(points.shape)
    return points, Centres(points[:, : count // members], guess, xp.zeros((), bool)), noise


@rule("scouts")
def _first_round(survey: Survey, findings: Bool[Array, " 4"], *, scouts: bool) -> _Progress:
    """A start that lies in the law already is taken as it is."""
    is_over = ~(survey.is_far & survey.has_gradient & findings.all() & scouts)
    return _Progress(survey, xp.zeros((), jnp.int32), survey.probes + 1, is_over)


@rule()
def _from_each(progress: _Progress, origins: Vectors, findings: Bool[Array, " 4"]) -> tuple[_Progress, Array]:
    """With their mean. The wide round then covers all modes that they were in."""
    count, scouts = origins.shape[1], progress.survey.centres.shape[1]
    survey = progress.survey._replace(centres=origins[:, np.arange(scouts) * count // scouts])
    return progress._replace(survey=survey, is_over=~findings.all()), origins.mean(1)


def _is_wide(progress: _Progress) -> Flag:
    """Whether the next round is the last one, which looks for other modes."""
    return (progress.rounds >= _MOST_NEAR_ROUNDS) | ((progress.rounds > 0) & ~progress.survey.is_far)


def _stays(progress: _Progress) -> Bool[Array, "1 scouts"]:
    scouts = progress.survey.centres.shape[1]
    return _is_wide(progress) & (np.arange(scouts)[None] < _KEPT_SHARE * scouts)


@rule()
def _send_scouts(progress: _Progress, origin: Float[Array, " coordinates"], noise: Vectors) -> list[Vectors]:
    """The arguments of `descend`, from the places of the last survey."""
    centres = progress.survey.centres
    scouts = centres.shape[1]
    noise = xp.roll(noise, 1 + progress.rounds * (scouts + 1), axis=1)[:, :scouts]
    origin = origin[:, None]
    widths = progress.survey.spread[:, None]
    travelled = xp.abs(centres[:, :1] - origin) + widths
    # A narrow valley may lie right beside the start. So half of the wide round trusts neither its place nor its widths.
    roams = _is_wide(progress) & (np.arange(scouts)[None] % 2 == 0)
    reach = xp.maximum(travelled, xp.abs(origin))
    start = xp.where(_is_wide(progress), centres[:, :1] + travelled * noise, centres + widths * noise)
    start = xp.where(_stays(progress), centres, xp.where(roams, origin + reach * noise, start))
    return [start, xp.where(roams, reach, widths), widths * xp.sign(noise)]


@rule()
def _scouted(progress: _Progress, start: Vectors, ends: Vectors) -> Centres:
    return Centres(xp.where(_stays(progress), start, ends), progress.survey.spread, xp.ones((), bool))


@rule()
def _after_round(old: _Progress, survey: Survey, iterations: Count) -> _Progress:
    return _Progress(survey, old.rounds + 1, old.probes + iterations + survey.probes, _is_wide(old))


@rule("width", "tunes_scales")
def _ensemble(
    kernel: GeneralisedHMC, progress: _Progress, seed: Seed, *, width: int, tunes_scales: bool
) -> tuple[GeneralisedHMC, Chains, tuple[Array, Count]]:
    """With what the start has cost each chain, and the chains that it replaced.

    A GPU has more chains than were probed. Copies part in the first transition, which draws their velocities.
    """
    survey = progress.survey
    if tunes_scales:
        kernel = dataclasses.replace(kernel, mass=dataclasses.replace(kernel.mass, diagonal=survey.spread))
    count = len(survey.energy)
    position, energy, gradient = (xp.take(part, np.arange(width) % count, axis=-1) for part in survey[:3])
    chains = Chains(position, xp.zeros_like(position), energy, gradient, seed, xp.zeros((), jnp.int32))
    share = 1.0 if on_cpu() else count / width
    return kernel, chains, (share * progress.probes.astype(jnp.float32), survey.replaced)
