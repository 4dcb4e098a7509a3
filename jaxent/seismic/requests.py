"""The target spectrum and the envelope of a fit: their checks, and the periods that stand for them in the solve."""

import math
from typing import Any

import numpy as np

from jaxent._base.arrays import evaluate
from jaxent._base.errors import InputError
from jaxent.seismic.oscillators import check_periods
from jaxent.seismic.targets import standard_envelope


def read_target(periods: Any, psa: Any, dt: float, damping: float) -> tuple[np.ndarray, np.ndarray]:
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


def read_envelope(envelope: Any, steps: int, dt: float) -> np.ndarray:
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


def interpolate(at: np.ndarray, periods: np.ndarray, psa: np.ndarray) -> np.ndarray:
    """Straight on logarithmic axes, and on linear ones from T = 0."""
    positive = periods > 0
    between = np.exp(np.interp(np.log(at), np.log(periods[positive]), np.log(psa[positive])))
    return np.where(at < periods[positive][0], np.interp(at, periods, psa), between)


def solve_periods(periods: np.ndarray, psa: np.ndarray, shortest: float, longest: float, spacing: float) -> np.ndarray:
    """Evenly spaced in the logarithm, each moved to a corner of the target if one is near."""
    chosen = np.geomspace(shortest, longest, math.ceil(math.log(longest / shortest) / spacing) + 1)
    inside = periods[(periods > shortest) & (periods < longest)]
    for _ in range(4 if len(inside) and len(chosen) > 2 else 0):
        misses = np.abs(
            np.log(interpolate(inside, chosen, interpolate(chosen, periods, psa)) / interpolate(inside, periods, psa))
        )
        if misses.max() > 0.005:
            corner = inside[misses.argmax()]
            chosen[1 + np.abs(np.log(chosen[1:-1] / corner)).argmin()] = corner
    return np.unique(chosen)
