"""`seismic.fit`."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxent import maxent
from jaxent._base.arrays import default_float, to_device
from jaxent._base.checks import check_choice, check_key, check_number, deliver
from jaxent._base.compiling import inside_a_trace
from jaxent._base.devices import per_device
from jaxent._base.errors import ConvergenceError, InputError
from jaxent.seismic.bases import filtered_base, white_base
from jaxent.seismic.model import Model, Report
from jaxent.seismic.motions import MotionFeatures, shape_all, white_potential
from jaxent.seismic.oscillators import make_oscillators, spectra
from jaxent.seismic.requests import interpolate, read_envelope, read_target, solve_periods

_STEPS_A_PERIOD, _PERIODS_A_RECORD = 4, 4
_SPACING = 0.07  # Between the periods of the solve, in their logarithm: less than an oscillator's own bandwidth.
_WINDOWS, _MOST_STEPS, _MATCH = 16, 100_000, 0.05


def _windows(variance: np.ndarray) -> np.ndarray:
    """Stretches of equal length, leaving out those in which nothing happens."""
    labels = np.arange(len(variance)) * _WINDOWS // len(variance)
    windows = (labels == np.arange(_WINDOWS)[:, None]).astype(float)
    return windows[windows @ variance > 1e-6 * variance.sum()]


def _targets(features: MotionFeatures, tolerance: float) -> dict[str, Any]:
    # Neighbouring periods respond almost alike. Meeting each exactly would take huge multipliers of alternating sign,
    # under which the chains hardly mix. A little slack keeps them small.
    slack = 0.15 * tolerance
    targets: dict[str, Any] = {"spectrum": maxent.Within(1.0, slack), "variance": maxent.Within(1.0, 2 * slack)}
    if features.peak is not None:
        targets["peak"] = maxent.Within(1.0, slack)
    if features.energy is not None:
        targets["arias"] = maxent.Within(1.0, slack)
    if features.spread is not None:
        targets["spread"] = maxent.Between(upper=1.0)
    return targets


def fit(
    periods: Any,
    psa: Any,
    *,
    dt: float,
    duration: float,
    key: Array | None = None,
    damping: float = 0.05,
    envelope: Any = None,
    peak: float | None = None,
    arias: float | None = None,
    spread: float | None = None,
    base: str = "filtered",
    tolerance: float = 0.1,
    **options: Any,
) -> Model:
    """The law of ground motions with the mean pseudo-acceleration spectrum `psa`. They end at rest.

    Args:
        periods: in seconds, in any order. Those from 4 `dt` to a quarter of `duration` can be matched.
        envelope: the shape of the standard deviation: a value for each step, or a function of time. Its level is found.
        peak: the mean peak acceleration, in the unit of `psa`.
        arias: the mean Arias intensity in m/s, for a spectrum in g. The envelope is raised to the power that gives it.
        spread: the most by which single spectra may scatter about the target: a relative root mean square over periods.
        base: "white" is the paper's problem. `envelope` is then the standard deviation itself, each step and each
            given period has a multiplier, and the motions do not end at rest.
        tolerance: as in `maxent.fit`. The mean spectrum is off by about a third of it.
        options: `progress`, `devices` or `checkpoint`, as in `maxent.fit`.
    """
    keys, (periods, psa) = jax.random.split(check_key(key), 4), read_target(periods, psa, dt, damping)
    check_choice(base, "base", ("filtered", "white"))
    numbers = {"duration": duration, "peak": peak, "arias": arias, "spread": spread, "tolerance": tolerance}
    for name, value in numbers.items():
        check_number(value, name)
    if inside_a_trace():
        raise InputError("Call `seismic.fit` outside `jit`, `vmap` and `grad`.")
    if base == "white" and (envelope is None or arias is not None):
        raise InputError('With base="white", give the standard deviation itself as `envelope`, and no `arias`.')
    steps = round(duration / dt)
    if not 16 <= steps <= _MOST_STEPS:
        raise InputError(f"{duration:g} s at {dt:g} s are {steps:,} steps. There must be from 16 to {_MOST_STEPS:,}.")
    envelope = read_envelope(envelope, steps, dt)
    limits = (_STEPS_A_PERIOD * dt * (1 - 1e-9), duration / _PERIODS_A_RECORD * (1 + 1e-9))
    carried, notes = (periods >= limits[0]) & (periods <= limits[1]), []
    reach = f"{duration:g} s in steps of {dt:g} s resolve periods from {limits[0]:.3g} to {limits[1]:.3g} s"
    if not carried.any():
        raise InputError(f"{reach}, and the target has none there. Give it in seconds, or change `dt` or `duration`.")
    if not carried[periods > 0].all():
        notes.append(f"{reach}. The target's others are not matched: for them, shorten `dt` or lengthen `duration`.")
    spacing = _SPACING * min(max(damping / 0.05, 0.5), 1.5)
    solved = solve_periods(periods, psa, max(limits[0], periods[0]), min(limits[1], periods[-1]), spacing)
    solved = periods[carried] if base == "white" else solved
    wanted, oscillators = interpolate(solved, periods, psa), make_oscillators(solved, dt, damping, default_float())

    if base == "white":
        start, windows = white_base(envelope), None
    else:
        start = filtered_base(envelope, dt, solved, wanted, oscillators, keys[0], peak, arias)
        windows = _windows(start.std**2)
        windows = windows / (windows @ start.std**2)[:, None]
    energy = None if arias is None else np.trapezoid(start.std**2)
    arrays = jax.tree.map(to_device, (wanted, windows, peak, energy, spread))
    features = MotionFeatures(start.shaping, oscillators, *arrays)
    init = jax.random.normal(keys[1], (start.size,), default_float())
    settings: dict[str, Any] = {"chains": per_device(64, 1024), "tolerance": tolerance, "base": white_potential}
    try:
        law = maxent.fit(features, _targets(features, tolerance), init, key=keys[2], **settings, **options)
    except ConvergenceError as error:
        cure = "Lengthen the envelope's strong part, smooth the target, or relax `peak`, `arias` or `spread`."
        raise ConvergenceError(f"No motions have this spectrum and envelope. {cure}\n\n{error}", error.result) from None
    motions = shape_all(start.shaping, law.sample(keys[3], 512, progress=options.get("progress")))
    report = _check(motions, dt, damping, periods[carried], psa[carried], law, notes)
    model = Model(start.std, law, report, features, float(dt), float(damping))
    return deliver(model, report.converged, lambda: str(report), throw=False)


def _check(
    motions: Array, dt: float, damping: float, periods: np.ndarray, psa: np.ndarray, law: Any, notes: list[str]
) -> Report:
    # A mean spectrum is smooth, so among very many periods it can be interpolated from 300.
    at = periods if len(periods) <= 300 else np.geomspace(periods[0], periods[-1], 300)
    found = np.asarray(spectra(make_oscillators(at, dt, damping, motions.dtype), motions), float)
    mean, stderr = (interpolate(periods, at, v) for v in (found.mean(0), found.std(0, ddof=1) / math.sqrt(len(found))))
    matched = bool(np.all(np.abs(mean - psa) <= _MATCH * psa + 2 * stderr))
    if not matched:
        notes = [*notes, "Between the fitted periods the target is more jagged than a mean spectrum can be. Smooth it."]
    return Report(matched, periods, psa, mean, stderr, law.report, tuple(notes))
