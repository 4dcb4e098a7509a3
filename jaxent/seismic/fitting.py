"""`seismic.fit`."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxent import maxent
from jaxent._base.arrays import default_float, evaluate, to_device
from jaxent._base.checks import check_choice, check_key, check_number, deliver
from jaxent._base.compiling import inside_a_trace
from jaxent._base.devices import on_cpu
from jaxent._base.errors import ConvergenceError, InputError
from jaxent.seismic.measures import GRAVITY
from jaxent.seismic.model import Model, Report
from jaxent.seismic.motions import (
    MotionFeatures,
    make_shaping,
    match_filter,
    noise_size,
    shape_all,
    white_level,
    white_potential,
)
from jaxent.seismic.oscillators import check_periods, make_oscillators, spectra
from jaxent.seismic.targets import standard_envelope

_STEPS_A_PERIOD, _PERIODS_A_RECORD = 4, 4
_SPACING = 0.07  # Between the periods of the solve, in their logarithm: less than an oscillator's own bandwidth.
_WINDOWS, _SHORT, _MOST_STEPS, _MATCH = 16, 200, 100_000, 0.05


def _read_target(periods: Any, psa: Any, dt: float, damping: float) -> tuple[np.ndarray, np.ndarray]:
    periods, psa = np.atleast_1d(check_periods(periods, dt, damping)), np.asarray(psa, float)
    if psa.shape != periods.shape:
        raise InputError(f"There are {periods.size:,} periods, but `psa` has the shape {psa.shape}.")
    if not np.all((psa > 0) & (psa < np.inf)):
        wrong = np.argmin((psa > 0) & (psa < np.inf))
        raise InputError(
            f"The ordinate at {periods[wrong]:g} s is {psa[wrong]:g}. A spectrum is positive: mend or drop that row."
        )
    distinct, first, inverse = np.unique(periods, return_index=True, return_inverse=True)
    if not np.allclose(psa[first][inverse], psa, rtol=1e-3, atol=0):
        raise InputError(
            f"The period {periods[np.abs(psa[first][inverse] / psa - 1).argmax()]:g} "
            "s has two different ordinates. Keep one."
        )
    return distinct, psa[first]


def _read_envelope(envelope: Any, steps: int, dt: float) -> np.ndarray:
    if envelope is None:
        return standard_envelope(steps)
    values = evaluate(envelope, dt * np.arange(steps)) if callable(envelope) else np.asarray(envelope, float)
    if values.shape != (steps,):
        raise InputError(
            f"The envelope has the shape {values.shape}, but the motions have {steps:,} steps. Cut or resample it."
        )
    if not (np.all((values >= 0) & (values < np.inf)) and values.any()):
        raise InputError("The envelope is a standard deviation: it must be finite, never negative and not all zero.")
    return values


def _interpolate(at: np.ndarray, periods: np.ndarray, psa: np.ndarray) -> np.ndarray:
    """Straight on logarithmic axes, and on linear ones from T = 0."""
    positive = periods > 0
    between = np.exp(np.interp(np.log(at), np.log(periods[positive]), np.log(psa[positive])))
    return np.where(at < periods[positive][0], np.interp(at, periods, psa), between)


def _solve_periods(periods: np.ndarray, psa: np.ndarray, shortest: float, longest: float, spacing: float) -> np.ndarray:
    """Evenly spaced in the logarithm, each moved to a corner of the target if one is near."""
    chosen = np.geomspace(shortest, longest, math.ceil(math.log(longest / shortest) / spacing) + 1)
    inside = periods[(periods > shortest) & (periods < longest)]
    for _ in range(4 if len(inside) and len(chosen) > 2 else 0):
        misses = np.abs(
            np.log(
                _interpolate(inside, chosen, _interpolate(chosen, periods, psa)) / _interpolate(inside, periods, psa)
            )
        )
        if misses.max() > 0.005:
            corner = inside[misses.argmax()]
            chosen[1 + np.abs(np.log(chosen[1:-1] / corner)).argmin()] = corner
    return np.unique(chosen)


def _windows(variance: np.ndarray) -> np.ndarray:
    """Stretches of equal length, leaving out those in which nothing happens."""
    labels = np.arange(len(variance)) * _WINDOWS // len(variance)
    windows = (labels == np.arange(_WINDOWS)[:, None]).astype(float)
    return windows[windows @ variance > 1e-6 * variance.sum()]


def _filter(envelope: np.ndarray, dt: float, periods: np.ndarray, *others: Any) -> tuple[np.ndarray, float]:
    """The gains of `match_filter`, and the standard deviation of the noise that they give."""
    gains, ratio = match_filter(envelope, dt, periods, *others)
    worst = np.abs(np.log(ratio)).argmax()
    if abs(math.log(ratio[worst])) > 0.25:
        raise InputError(
            f"Under this envelope, noise cannot give the spectrum: at {periods[worst]:.3g} s it stays at "
            f"{ratio[worst]:.2f} times the target. Lengthen the envelope's strong part, or smooth the target there."
        )
    return gains, math.sqrt(np.trapezoid(gains**2) / (len(gains) - 1))


def fit(
    periods: Any,
    psa: Any,
    *,
    dt: float,
    duration: float,
    key: Array | None = None,
    damping: float = 0.05,
    envelope: Any = None,
    level: float | None = None,
    peak: float | None = None,
    arias: float | None = None,
    spread: float | None = None,
    at_rest: bool = True,
    base: str = "filtered",
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Model:
    """The law of ground motions whose mean pseudo-acceleration spectrum is `psa`, and whose variance follows an
    envelope.

    Args:
        periods: in seconds, in any order. Those from 4 `dt` to a quarter of `duration` can be matched.
        envelope: the shape of the standard deviation: a value for each step, or a function of time.
        level: the factor from the envelope to the standard deviation. The default is what the spectrum implies.
        peak: the mean peak acceleration.
        arias: the mean Arias intensity in m/s, for a spectrum in g. It sets the level.
        spread: the standard deviation of the motions' spectra over their mean, at every period.
        at_rest: end with zero velocity and displacement.
        base: the law that is corrected. "filtered" is Gaussian noise whose spectrum already nearly matches. "white"
            gives the paper's problem: a constraint at each step and at each of the given periods, and no others.
        tolerance: as in `maxent.fit`. The default is 0.1, and 0.03 for records of up to 200 steps.
    """
    keys, (periods, psa) = jax.random.split(check_key(key), 4), _read_target(periods, psa, dt, damping)
    check_choice(base, "base", ("filtered", "white"))
    for name, value in {"duration": duration, "level": level, "peak": peak, "arias": arias, "spread": spread}.items():
        check_number(value, name)
    if inside_a_trace():
        raise InputError("Call `seismic.fit` outside `jit`, `vmap` and `grad`. The fitted model passes through.")
    if level is not None and arias is not None:
        raise InputError("`level` and `arias` say the same thing. Give one.")
    steps, white = round(duration / dt), base == "white"
    short = steps <= _SHORT
    if not 16 <= steps <= _MOST_STEPS:
        raise InputError(f"{duration:g} s at {dt:g} s are {steps:,} steps. There must be from 16 to {_MOST_STEPS:,}.")
    envelope = _read_envelope(envelope, steps, dt)
    if white and not envelope.all():
        raise InputError('With base="white", give an envelope that is above zero at every step.')
    limits = (_STEPS_A_PERIOD * dt * (1 - 1e-9), duration / _PERIODS_A_RECORD * (1 + 1e-9))
    shortest, longest, notes = max(limits[0], periods[0]), min(limits[1], periods[-1]), []
    carried = (periods >= limits[0]) & (periods <= limits[1])
    reach = (
        f"A step of {dt:g} s and a duration of {duration:g} s resolve periods from {limits[0]:.3g} to {limits[1]:.3g} s"
    )
    if not carried.any():
        raise InputError(
            f"{reach}, and the target has none there. Check that it is in seconds, or change `dt` or `duration`."
        )
    if not carried[periods > 0].all():
        notes.append(f"{reach}. The target's others are not matched: for them, shorten `dt` or lengthen `duration`.")
    solved = (
        periods[carried]
        if white or (short and 20 <= carried.sum() <= 64)
        else _solve_periods(periods, psa, shortest, longest, _SPACING * min(max(damping / 0.05, 0.5), 1.5))
    )
    wanted, oscillators = _interpolate(solved, periods, psa), make_oscillators(solved, dt, damping, default_float())

    size = steps if white else noise_size(steps)
    if white:
        gains, natural = None, white_level(envelope, wanted, oscillators, at_rest, keys[0])
    else:
        gains, natural = _filter(envelope, dt, solved, wanted, oscillators, at_rest, keys[0])
    level = level or (
        math.sqrt(arias / (math.pi * GRAVITY / 2 * np.trapezoid(envelope**2, dx=dt))) if arias else natural
    )
    std = level * envelope
    shaping = make_shaping(std, None, steps, at_rest) if white else make_shaping(envelope, gains, size, at_rest)
    windows = None if white else _windows(std**2)
    arrays = (wanted, windows, std**2 if windows is None else windows @ std**2, peak)
    features = MotionFeatures(shaping, oscillators, *jax.tree.map(to_device, arrays), spread is not None)  # type: ignore[call-arg]
    init = jax.random.normal(keys[1], (size,), default_float())
    # Neighbouring periods respond almost alike. Meeting each exactly would take huge multipliers of alternating sign,
    # which split the law into pieces that no chain crosses. A little slack keeps them small.
    tolerance, slack = tolerance or (0.03 if short else 0.1), 0.003 if short else 0.015
    ones = jax.tree.map(lambda like: np.ones(like.shape), jax.eval_shape(lambda z: features(z), init))
    targets = {name: maxent.Within(value, slack if name == "spectrum" else 2 * slack) for name, value in ones.items()}
    if spread is not None:
        targets["spread"] = maxent.Within(ones["spread"] * spread**2, 0.1 * spread**2)
    try:
        law = maxent.fit(
            features,
            targets,
            init,
            key=keys[2],
            base=white_potential,
            chains=64 if on_cpu() and not short else None,
            tolerance=tolerance,
            progress=progress,
        )
    except ConvergenceError as error:
        raise ConvergenceError(
            "No motions have this spectrum with this envelope. By itself the "
            f"spectrum implies a level of {natural:.3g}, "
            f"and {level:.3g} was asked. Leave out `level`, `arias`, `peak` or "
            f"`spread`, or lengthen the envelope.\n\n{error}",
            error.result,
        ) from None
    motions = shape_all(shaping, law.sample(keys[3], 512, progress=progress))
    report = _check(motions, dt, damping, periods[carried], psa[carried], law, notes)
    return deliver(
        Model(std, law, report, features, float(dt), float(damping)), report.converged, lambda: str(report), throw=False
    )


def _check(
    motions: Array, dt: float, damping: float, periods: np.ndarray, psa: np.ndarray, law: Any, notes: list[str]
) -> Report:
    # A mean spectrum is smooth, so among very many periods it can be interpolated from 300.
    at = periods if len(periods) <= 300 else np.geomspace(periods[0], periods[-1], 300)
    found = np.asarray(spectra(make_oscillators(at, dt, damping, motions.dtype), motions), float)
    mean, stderr = (_interpolate(periods, at, v) for v in (found.mean(0), found.std(0, ddof=1) / math.sqrt(len(found))))
    matched = bool(np.all(np.abs(mean - psa) <= _MATCH * psa + 2 * stderr))
    if not matched:
        notes = [*notes, "Between the fitted periods the target is more jagged than a mean spectrum can be. Smooth it."]
    return Report(matched, periods, psa, mean, stderr, law.report, tuple(notes))
