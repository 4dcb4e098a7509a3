"""Peak responses of damped oscillators, exact for a piecewise-linear input.

Each oscillator is one complex number p, and a step adds (λ − 1) p + γ a to it. Adding the small change, with its
coefficients made in float64, keeps float32 right at long periods, where the usual two-by-two matrix is not.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import check_choice, check_count, check_number, is_traced
from jaxent._base.compiling import compiled
from jaxent._base.devices import on_cpu
from jaxent._base.errors import InputError
from jaxent._base.precision import as_floats

_MOST_SUBSTEPS = 32


class Bank(NamedTuple):
    """Oscillators that look at their response equally often in a step. Pairs are real and imaginary parts."""

    growth: Array
    """(2, periods): λ − 1."""
    forcing: Array
    start: Array
    readings: Array
    """(substeps, 4, periods): the pseudo-acceleration within a step, from p and from the input at the step's ends."""


def _bank(periods: np.ndarray, dt: float, damping: float, substeps: int, dtype: Any) -> Bank:
    # The pseudo-acceleration is Re q, where q′ = μ q + c a.
    omega = 2 * math.pi / periods
    mu, c = omega * complex(-damping, math.sqrt(1 - damping**2)), 1j * omega / math.sqrt(1 - damping**2)

    def over(time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = mu * time
        ramp = c * time**2 / dt * np.where(np.abs(x) < 1e-4, 0.5 + x / 6, (np.expm1(x) - x) / x**2)
        return np.exp(x), c * np.expm1(x) / mu - ramp, ramp

    decay, now, later = over(dt)  # With p = q − later · a, the next input drops out of the step.
    looks = (over(dt * (k + 1) / substeps) for k in range(substeps))
    readings = [[d.real, -d.imag, (d * later + a).real, b.real] for d, a, b in looks]
    pairs = ([z.real, z.imag] for z in (np.expm1(mu * dt), decay * later + now, -later))
    return Bank(*(jax.device_put(np.asarray(part, dtype)) for part in (*pairs, readings)))


def _sweep(bank: Bank, acceleration: Array, look: Any, seen: Any) -> Any:
    """Fold `look(seen, response, moment)` over all moments of the record."""
    (gr, gi), (fr, fi), count = bank.growth, bank.forcing, len(bank.readings)

    def step(state: tuple[Array, Array, Any], inputs: tuple[Array, Array, Array]) -> tuple[Any, None]:
        (re, im, seen), (now, later, index) = state, inputs
        for k, (a, b, c, d) in enumerate(bank.readings):
            seen = look(seen, a * re + b * im + c * now + d * later, index * count + k)
        return (re + (gr * re - gi * im + fr * now), im + (gr * im + gi * re + fi * now), seen), None

    inputs = acceleration[:-1], acceleration[1:], jnp.arange(len(acceleration) - 1, dtype=jnp.int32)
    start = bank.start[0] * acceleration[0], bank.start[1] * acceleration[0], seen
    return jax.lax.scan(step, start, inputs, unroll=4 if count <= 2 else 1)[0][2]


@jax.custom_jvp
def peak_responses(bank: Bank, acceleration: Array) -> Array:
    """Of one record. It differentiates in the record only."""
    return _sweep(bank, acceleration, lambda peak, y, _: jnp.maximum(peak, jnp.abs(y)), jnp.zeros_like(bank.growth[0]))


@peak_responses.defjvp
def _peak_responses_jvp(primals: tuple[Bank, Array], tangents: tuple[Bank, Array]) -> tuple[Array, Array]:
    """Only the moment of each peak matters. Transposed, this is one sweep backwards that stores nothing."""
    (bank, acceleration), zeros = primals, jnp.zeros_like(primals[0].growth[0])

    def track(seen: tuple[Array, Array], y: Array, moment: Array) -> tuple[Array, Array]:
        higher = ~(jnp.abs(y) <= jnp.abs(seen[0]))
        return jnp.where(higher, y, seen[0]), jnp.where(higher, moment, seen[1])

    peak, when = _sweep(bank, acceleration, track, (zeros, jnp.zeros(zeros.shape, jnp.int32)))
    change = _sweep(bank, tangents[1], lambda total, y, moment: total + jnp.where(moment == when, y, 0), zeros)
    return jnp.abs(peak), jnp.sign(peak) * change


class Oscillators(eqx.Module):
    """The pseudo-acceleration spectrum of one record, at set periods."""

    banks: tuple[Bank, ...]
    places: Array
    """Of each period among the banks' results. After these comes the peak of the input, which is the limit at T = 0."""

    def __call__(self, acceleration: Array) -> Array:
        found = [peak_responses(bank, acceleration) for bank in self.banks]
        return jnp.concatenate([*found, jnp.abs(acceleration).max()[None]])[self.places]


def make_oscillators(periods: np.ndarray, dt: float, damping: float, dtype: Any, samples: int = 10) -> Oscillators:
    rigid = periods < 1e-4 * dt
    substeps = np.where(
        rigid, 0, np.clip(np.ceil(samples * dt / np.where(rigid, 1, periods) - 1e-6), 1, _MOST_SUBSTEPS)
    )
    groups = [np.flatnonzero(substeps == count) for count in np.unique(substeps[~rigid])]
    places = np.full(len(periods), np.sum(~rigid), np.int32)
    places[np.concatenate([*groups, np.zeros(0, int)])] = np.arange(np.sum(~rigid))
    return Oscillators(
        tuple(_bank(periods[g], dt, damping, int(substeps[g[0]]), dtype) for g in groups), jnp.asarray(places)
    )


@compiled("loop")
def spectra(oscillators: Oscillators, records: Array) -> Array:
    """(records, periods). On a CPU, in tiles whose state stays in the cache."""
    tiles = math.ceil(len(records) / max((2**12 if on_cpu() else 2**22) // len(oscillators.places), 1))
    padded = jnp.pad(records, ((0, -len(records) % tiles), (0, 0))).reshape(tiles, -1, records.shape[1])
    return jax.lax.map(jax.vmap(oscillators), padded).reshape(-1, len(oscillators.places))[: len(records)]


def check_record(acceleration: Any, dt: Any) -> Array:
    acceleration = as_floats(acceleration, "acceleration")
    check_number(dt, "dt")
    if (
        not isinstance(acceleration, Array)
        or acceleration.ndim < 1
        or acceleration.shape[-1] < 2
        or not acceleration.size
    ):
        raise InputError("`acceleration` must be an array with time on its last axis, and at least two samples.")
    if not is_traced(acceleration) and not np.isfinite(acceleration).all():
        raise InputError(f"`acceleration` is not finite at {np.argwhere(~np.isfinite(acceleration))[0].tolist()}.")
    return acceleration


def check_periods(periods: Any, dt: Any, damping: Any) -> np.ndarray:
    if is_traced((periods, dt, damping)):
        raise InputError("`periods`, `dt` and `damping` must be plain numbers. Only the acceleration may be traced.")
    check_number(dt, "dt")
    check_number(damping, "damping", "a ratio from 0 to below 1, such as 0.05", lambda ratio: 0 <= ratio < 1)
    periods = np.asarray(periods, float)
    if periods.ndim > 1 or not periods.size or not np.all((periods >= 0) & (periods < np.inf)):
        raise InputError("`periods` must be one or more finite numbers of seconds, none negative.")
    return periods


def response_spectrum(
    acceleration: Any,
    dt: float,
    periods: Any,
    damping: float = 0.05,
    *,
    kind: str = "acceleration",
    samples_per_period: int = 10,
) -> Array:
    """The peak response of an oscillator of each period, starting at rest: (..., periods).

    Args:
        acceleration: (..., steps), in any unit.
        kind: the pseudo-"acceleration", in the input's unit; the pseudo-"velocity", in that unit times s; or the
            "displacement", in that unit times s².
        samples_per_period: the least number of looks at the response in a period. 10 is PEER's convention, and
            can miss a sinusoid's peak by up to 5%.
    """
    acceleration, periods = check_record(acceleration, dt), check_periods(periods, dt, damping)
    check_choice(kind, "kind", ("acceleration", "velocity", "displacement"))
    samples, flat = check_count(samples_per_period, "samples_per_period"), periods.ravel()
    oscillators = make_oscillators(flat, float(dt), float(damping), acceleration.dtype, samples)
    found = spectra(oscillators, acceleration.reshape(-1, acceleration.shape[-1]))
    if kind != "acceleration":
        found = found * ((flat / (2 * math.pi)) ** (1 if kind == "velocity" else 2)).astype(found.dtype)[None]
    return found.reshape(*acceleration.shape[:-1], *periods.shape)
