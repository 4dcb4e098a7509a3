"""Trial runs of a Langevin field's scheme. They find its step, and measure its bias against exact chains."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.interpolate import PchipInterpolator

from jaxent._base.arrays import to_device
from jaxent._base.compiling import compiled
from jaxent._base.precision import matmul
from jaxent._base.types import Count, Scalar
from jaxent.engine.adaptation.schedule import WarmUp, settle
from jaxent.engine.adaptation.tuner import Tuner
from jaxent.engine.driver import Driver
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.kernels.langevin import Langevin
from jaxent.engine.state import Chains, PerChain, Vectors, finite_or_zero
from jaxent.engine.targets.target import Target
from jaxent.engine.window import Stretch, Walk, accumulate
from jaxent.fields.coupled import RELAXATION_TIMES, Coupled, Whitened, settle_fields, whitened, with_weights
from jaxent.fields.samplers import Factor

_LEVELS = np.array([1, 0.98, 0.9, 0.75, 0.5, 0.25, 0, -0.5])
"""A trial field has one node for each: the correlation of its noise with the first node's."""
_TRIAL_FIELDS = 256
_TRIAL_LOOKS = 600
"""So many fields, each seen so often, show a bias of about 0.3% in a variance."""
_MOST_TRIAL_STEPS = 60_000
"""A scheme with a very short step is seen less often, so that its trial still takes seconds."""
_EXACT_STATES = 2**20
_FEWEST_EXACT_LOOKS = 16
"""The states of the exact chains, and the least from each. Their error is then below a trial's."""
_DAMPING = 2.5
"""In standardised coordinates it is a little under critical damping, which is 4."""
_FIRST_PHASE = 0.3
"""The first step that is tried, times the highest frequency. It is enough for a nearly Gaussian law."""
_SHRINK = 0.55
"""Each further trial shortens the step by this factor, which cuts a second-order bias to 30%."""
_MOST_TRIALS = 7
"""The step has then shrunk to 3% of the first."""
_MOST_UNSETTLED_STEPS = 500
"""A scheme that does not settle has failed, and gets no long trial."""
SCATTERED = 1.0
"""Chains that are merely slow lack at most all of their variance. A larger bias means that the step scatters them."""
_TYPICAL_DISTANCE = 3
"""In standard deviations. A start that is no further from the mean is like any state of the law."""
_STRONG_CORRELATION = 0.4
"""Between coordinates. A weaker one slows the chains little, and may be the noise of so few chains."""
_JITTER = 1e-6
"""Of each variance. It keeps the covariance of the chains definite in float32."""

Entries = Float[Array, "entries chains"]


class Averages(NamedTuple):
    """Over time, of the point's standardised entries."""

    first: Entries
    second: Entries
    cross: Entries
    """With the first node of the same field."""


class Moments(NamedTuple):
    """Each entry's mean and variance."""

    value: Float[np.ndarray, "2 entries"]
    stderr: Float[np.ndarray, "2 entries"]


class Bias(NamedTuple):
    """The largest error of an entry's variance (relative) or mean (in standard deviations)."""

    value: float
    stderr: float
    significant: float
    """The largest that is left once chance is allowed for. It is this that must be within the tolerance."""


class Trial(NamedTuple):
    scheme: Langevin
    duration: float
    """The steps that a realisation needs, times the step."""
    correlation_maps: PchipInterpolator
    """From the noise's correlation to each entry's."""
    bias: Bias
    is_stable: bool
    """The chains settled, and none blew up."""


@compiled("setup", "couples")
def whiten(ensemble: Ensemble, couples: bool) -> Whitened:
    """About the ensemble's most typical state. If it `couples` the coordinates, it also removes their correlation."""
    chains = ensemble.walk.chains
    centred = chains.position - chains.position.mean(1, keepdims=True)
    deviation = centred.std(1)
    centre = chains.position[:, jnp.argmin(jnp.sum((centred / deviation[:, None]) ** 2, axis=0))]
    if not couples:
        return whitened(ensemble.target, centre, deviation)
    covariance = matmul(centred, centred.T) / chains.count
    correlation = covariance / jnp.outer(deviation, deviation)
    is_strong = jnp.max(jnp.abs(jnp.triu(correlation, 1))) > _STRONG_CORRELATION
    factor = jnp.linalg.cholesky(covariance + _JITTER * jnp.diag(deviation**2))
    return whitened(ensemble.target, centre, jnp.where(is_strong, factor, jnp.diag(deviation)))


@compiled("setup")
def _in_coordinates_of(target: Whitened, chains: Chains) -> Chains:
    offsets = chains.position - target.centre[:, None]
    if target.root.ndim == 2:
        z = jax.scipy.linalg.solve_triangular(target.root, offsets, lower=True)
    else:
        z = offsets / target.root[:, None]
    gradient = finite_or_zero(target.evaluate(z)[1])
    return chains._replace(position=z, gradient=gradient, extra=None, clock=0 * chains.clock)


def _standardiser(ensemble: Ensemble) -> Callable[[Vectors], Entries]:
    """From positions to the point's entries, about the ensemble's mean and over its deviation."""
    entries = ensemble.target.entries
    values = entries(ensemble.walk.chains.position)
    return lambda u: (entries(u) - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)


def _average(
    target: Target, walk: Walk, entries: Callable[[Vectors], Entries], nodes: int, looks: int, spacing: Count
) -> tuple[Walk, Averages]:
    def measure(position: Vectors, weights: PerChain | None) -> tuple[Averages, Float[Array, "1 chains"]]:
        y = entries(position)
        weight = jnp.ones_like(y[:1]) if weights is None else weights[None]
        anchor = jnp.repeat(y[:, ::nodes], nodes, axis=1)
        return Averages(weight * y, weight * y * y, weight * y * anchor), weight

    walk, (sums, total) = accumulate(target, walk, measure, Stretch(looks, spacing))
    return walk, Averages(*(part / total for part in sums))


@compiled("loop")
def _exact_averages(ensemble: Ensemble, key: PRNGKeyArray) -> Averages:
    walk = ensemble.restart(key)
    looks = max(_EXACT_STATES // walk.chains.count, _FEWEST_EXACT_LOOKS)
    return _average(ensemble.target, walk, _standardiser(ensemble), 1, looks, ensemble.transitions_in(1))[1]


@compiled("loop", "looks")
def _coupled_averages(
    ensemble: Ensemble, target: Whitened, kernel: Coupled, steps: Count, key: PRNGKeyArray, looks: int
) -> tuple[Averages, Scalar]:
    """The same under the unadjusted scheme, from where `sample` stops. Also the number of blow-ups."""
    walk = settle_fields(target, kernel, steps, key, _TRIAL_FIELDS)
    entries = _standardiser(ensemble)
    spacing = steps // RELAXATION_TIMES
    walk, found = _average(target, walk, lambda z: entries(target.coordinates(z)), kernel.nodes, looks, spacing)
    return found, walk.tally.divergent.sum()


def _moments(first: Entries, second: Entries, *, nodes: int) -> Moments:
    """The standard errors come from the spread between fields, which are independent."""
    means, squares = (np.asarray(part, float).reshape(len(part), -1, nodes).mean(2) for part in (first, second))
    mean = means.mean(1, keepdims=True)
    both = np.stack([means, squares - 2 * means * mean + mean**2])
    return Moments(both.mean(2), both.std(2, ddof=1) / math.sqrt(both.shape[2]))


def _exact_moments(ensemble: Ensemble, key: PRNGKeyArray) -> Moments:
    return _moments(*_exact_averages(ensemble, key)[:2], nodes=1)


def _compare(found: Moments, exact: Moments) -> Bias:
    variance = exact.value[1]
    unit = np.stack([np.sqrt(variance), variance])
    bias = np.nan_to_num(np.abs(found.value - exact.value) / unit, nan=np.inf)
    stderr = np.nan_to_num(np.hypot(found.stderr, exact.stderr) / unit)
    by_chance = math.sqrt(2 * math.log(bias.size)) * stderr  # About the largest of so many normal errors.
    return Bias(float(bias.max()), float(stderr.flat[bias.argmax()]), float(np.max(bias - by_chance)))


@compiled("setup")
def _standardised(ensemble: Ensemble, position: Vectors) -> Entries:
    return _standardiser(ensemble)(position)


def bias_of_fields(
    ensemble: Ensemble, position: Vectors, chosen: Bool[np.ndarray, " nodes"], inside: bool, key: PRNGKeyArray
) -> Bias:
    """That of whole realisations, at the `chosen` nodes. If they are kept `inside`, against the unsmoothed law."""
    reference = ensemble._replace(target=with_weights(ensemble.target)) if inside else ensemble
    entries = _standardised(ensemble, position[:, np.resize(chosen, position.shape[1])])
    return _compare(_moments(entries, entries**2, nodes=int(chosen.sum())), _exact_moments(reference, key))


def _correlation_maps(found: Averages) -> PchipInterpolator:
    first, second, cross = (np.asarray(part, float).reshape(len(part), -1, len(_LEVELS)).mean(1) for part in found)
    variance = second - first**2
    reached = (cross - first * first[:, :1]) / np.sqrt(variance * variance[:, :1])
    return PchipInterpolator(_LEVELS[::-1], np.where(_LEVELS == 0, 0, reached)[:, ::-1], axis=1)


def find_step(
    ensemble: Ensemble, target: Whitened, method: Langevin, tolerance: float, key: PRNGKeyArray, longest: float
) -> Trial:
    """Shorten the step, from `longest` at most, until the scheme's moments cannot be told from those of exact chains.

    A step that the method gives is only checked.
    """
    exact = _exact_moments(ensemble, jax.random.fold_in(key, 0))
    chains = _in_coordinates_of(target, ensemble.walk.chains)
    noise = Factor(to_device(np.column_stack([_LEVELS, np.diag(np.sqrt(1 - _LEVELS**2))[:, 1:]])))
    frequency = math.sqrt(float(np.max(np.mean(np.asarray(chains.gradient) ** 2, axis=1))))
    step = float(method.step or min(_FIRST_PHASE / max(frequency, 1), longest))
    damping = float(method.damping or _DAMPING)
    # A field starts at z = 0, and its distance from the law falls by a factor e in each relaxation time.
    position = np.asarray(chains.position)
    distance = float(np.max(np.abs(position.mean(1)) / position.std(1)))
    times = RELAXATION_TIMES + (math.log(distance) if distance > _TYPICAL_DISTANCE else 0)
    driver = Driver.plain(target, chains.count, tunes=True)
    for number in range(1, _MOST_TRIALS + 1):
        scheme = dataclasses.replace(method, step=to_device(step), damping=to_device(damping))
        scheme = scheme.filled(target.centre.dtype)
        walk, _, warm_up = settle(driver, WarmUp.start(Walk.start(scheme, chains), Tuner(), spacing=4), False, False)
        # The amplitude of an oscillation decays at a quarter of the damping, and no faster.
        relaxation_time = max(float(warm_up.relaxation_time), 4 / (damping * step), 1)
        steps = math.ceil(times * relaxation_time)
        blow_ups = np.sum(jax.device_get(walk.tally.divergent))
        if not warm_up.settled and not blow_ups:
            steps = min(steps, _MOST_UNSETTLED_STEPS)
        looks = min(_TRIAL_LOOKS, math.ceil(_MOST_TRIAL_STEPS / (steps // RELAXATION_TIMES)))
        kernel = Coupled(scheme, (noise,), len(_LEVELS))
        averages, more = _coupled_averages(
            ensemble, target, kernel, jnp.int32(steps), jax.random.fold_in(key, number), looks
        )
        bias = _compare(_moments(*averages[:2], nodes=len(_LEVELS)), exact)
        passed = bias.significant <= tolerance and not blow_ups + more
        if passed or method.step or not (warm_up.settled or blow_ups or bias.value > SCATTERED):
            break
        step *= _SHRINK
    is_stable = bool(warm_up.settled) and not blow_ups + more
    return Trial(scheme, steps * float(scheme.step), _correlation_maps(averages), bias, is_stable)
