"""`seismic.fit`."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxent import maxent
from jaxent._base.arrays import default_float, evaluate, to_device
from jaxent._base.checks import check_key, check_number, deliver
from jaxent._base.compiling import inside_a_trace
from jaxent._base.devices import on_cpu
from jaxent._base.errors import ConvergenceError, InputError
from jaxent.seismic.model import Model, Report
from jaxent.seismic.motions import (
    MotionFeatures,
    make_shaping,
    match_filter,
    noise_size,
    shape_all,
    white_potential,
)
from jaxent.seismic.oscillators import check_periods, make_oscillators, spectra
from jaxent.seismic.targets import standard_envelope

_STEPS_A_PERIOD, _PERIODS_A_RECORD = 4, 4
_SPACING = 0.07  # Between the periods of the solve, in their logarithm: less than an oscillator's own bandwidth.
_WINDOWS, _MOST_STEPS, _SLACK, _MATCH = 16, 100_000, 0.015, 0.05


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
    progress: bool | None = None,
) -> Model:
    """The law of ground motions with the mean pseudo-acceleration spectrum `psa`. They end at rest.

    Args:
        periods: in seconds, in any order. Those from 4 `dt` to a quarter of `duration` can be matched.
        envelope: the shape of the standard deviation: a value for each step, or a function of time. Its level is found.
    """
    keys, (periods, psa) = jax.random.split(check_key(key), 4), _read_target(periods, psa, dt, damping)
    check_number(duration, "duration")
    if inside_a_trace():
        raise InputError("Call `seismic.fit` outside `jit`, `vmap` and `grad`.")
    steps = round(duration / dt)
    if not 16 <= steps <= _MOST_STEPS:
        raise InputError(f"{duration:g} s at {dt:g} s are {steps:,} steps. There must be from 16 to {_MOST_STEPS:,}.")
    envelope, size = _read_envelope(envelope, steps, dt), noise_size(steps)
    limits = (_STEPS_A_PERIOD * dt * (1 - 1e-9), duration / _PERIODS_A_RECORD * (1 + 1e-9))
    carried, notes = (periods >= limits[0]) & (periods <= limits[1]), []
    reach = f"{duration:g} s in steps of {dt:g} s resolve periods from {limits[0]:.3g} to {limits[1]:.3g} s"
    if not carried.any():
        raise InputError(f"{reach}, and the target has none there. Give it in seconds, or change `dt` or `duration`.")
    if not carried[periods > 0].all():
        notes.append(f"{reach}. The target's others are not matched: for them, shorten `dt` or lengthen `duration`.")
    spacing = _SPACING * min(max(damping / 0.05, 0.5), 1.5)
    solved = _solve_periods(periods, psa, max(limits[0], periods[0]), min(limits[1], periods[-1]), spacing)
    wanted, oscillators = _interpolate(solved, periods, psa), make_oscillators(solved, dt, damping, default_float())

    gains, level = _filter(envelope, dt, solved, wanted, oscillators, keys[0])
    std, shaping, windows = level * envelope, make_shaping(envelope, gains, size), _windows(envelope**2)
    features = MotionFeatures(shaping, oscillators, to_device(wanted), to_device(windows / (windows @ std**2)[:, None]))
    # Neighbouring periods respond almost alike. Meeting each exactly would take huge multipliers of alternating sign,
    # under which the chains hardly mix. A little slack keeps them small.
    targets = {"spectrum": maxent.Within(1.0, _SLACK), "variance": maxent.Within(1.0, 2 * _SLACK)}
    options: dict[str, Any] = {"chains": 64 if on_cpu() else 1024, "tolerance": 0.1, "progress": progress}
    init = jax.random.normal(keys[1], (size,), default_float())
    try:
        law = maxent.fit(features, targets, init, key=keys[2], base=white_potential, **options)
    except ConvergenceError as error:
        cure = "Lengthen the envelope's strong part, or smooth the target."
        raise ConvergenceError(f"No motions have this spectrum and envelope. {cure}\n\n{error}", error.result) from None
    motions = shape_all(shaping, law.sample(keys[3], 512, progress=progress))
    report = _check(motions, dt, damping, periods[carried], psa[carried], law, notes)
    model = Model(std, law, report, features, float(dt), float(damping))
    return deliver(model, report.converged, lambda: str(report), throw=False)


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
