"""Peak responses of damped oscillators, exact for a piecewise-linear input.

Each oscillator is one complex number q, whose real part is its pseudo-acceleration. Time is cut into blocks. Within a
block the response is a matrix product with the input, plus the decay of q, so the loop runs only over blocks. Adding
the change of q, from coefficients that are made in float64, keeps float32 right at long periods.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import check_choice, check_count, check_number, is_traced
from jaxent._base.compiling import compiled
from jaxent._base.devices import per_device
from jaxent._base.errors import InputError
from jaxent._base.precision import as_floats, matmul

_MOST_SUBSTEPS, _BLOCK = 32, 16


class Bank(NamedTuple):
    """A channel is an oscillator that is read at a set fraction of each step. Pairs are real and imaginary parts."""

    growth: Array
    """(2, channels): the relative change of q over a block."""
    forcing: Array
    """(2, inputs, channels): what a block's inputs, both ends included, add to q."""
    free: Array
    """(2, steps, channels): the readings in a block, from q at its start."""
    forced: Array
    """(inputs, steps, channels): and from its inputs."""


def _bank(periods: np.ndarray, fractions: np.ndarray, dt: float, damping: float, dtype: Any) -> Bank:
    omega = 2 * math.pi / periods  # q′ = μ q + c a
    mu, c = omega * complex(-damping, math.sqrt(1 - damping**2)), 1j * omega / math.sqrt(1 - damping**2)

    def advance(weights: np.ndarray, step: int, time: Any) -> np.ndarray:
        x = mu * time
        ramp = c * time**2 / dt * np.where(np.abs(x) < 1e-4, 0.5 + x / 6, (np.expm1(x) - x) / x**2)
        weights = weights * np.exp(x)
        weights[step : step + 2] += c * np.expm1(x) / mu - ramp, ramp
        return weights

    weights, forced = np.zeros((_BLOCK + 1, len(periods)), complex), []
    for step in range(_BLOCK):
        forced.append(advance(weights, step, fractions * dt).real)
        weights = advance(weights, step, dt)
    free = np.exp(mu * dt * (np.arange(_BLOCK)[:, None] + fractions)).conj()
    pairs = ([z.real, z.imag] for z in (np.expm1(mu * dt * _BLOCK), weights, free))
    return Bank(*(jax.device_put(np.asarray(part, dtype)) for part in (*pairs, np.stack(forced, 1))))


def _blocks(acceleration: Array) -> tuple[Array, Array]:
    """(blocks, inputs), and which of each block's steps lie within the record."""
    count = math.ceil((len(acceleration) - 1) / _BLOCK)
    padded = jnp.pad(acceleration, (0, count * _BLOCK + 1 - len(acceleration)))
    # Traced, since a custom derivative that closes over an array compiles again in every fit.
    within = (jnp.arange(count * _BLOCK, dtype=jnp.int32) < len(acceleration) - 1).astype(acceleration.dtype)
    return jnp.concatenate([padded[:-1].reshape(count, -1), padded[_BLOCK::_BLOCK, None]], 1), within.reshape(count, -1)


def _sweep(bank: Bank, blocks: Array, look: Any, seen: Any) -> Any:
    """Fold `look(seen, index, inputs, q)` over the blocks."""
    (gr, gi), (fr, fi) = bank.growth, bank.forcing

    def step(state: tuple[Array, Array, Any], block: tuple[Array, Array]) -> tuple[Any, None]:
        (re, im, seen), inputs = state, block[1]
        change = gr * re - gi * im + matmul(inputs, fr), gr * im + gi * re + matmul(inputs, fi)
        return (re + change[0], im + change[1], look(seen, *block, (re, im))), None

    start = jnp.zeros_like(gr), jnp.zeros_like(gr), seen
    return jax.lax.scan(step, start, (jnp.arange(len(blocks), dtype=jnp.int32), blocks))[0][2]


def _highest(bank: Bank, within: Any, inputs: Array, q: tuple[Array, Array]) -> Array:
    forced = matmul(inputs, bank.forced.reshape(_BLOCK + 1, -1)).reshape(_BLOCK, -1)
    readings = [within[k] * jnp.abs(forced[k] + bank.free[0, k] * q[0] + bank.free[1, k] * q[1]) for k in range(_BLOCK)]
    return functools.reduce(jnp.maximum, readings)


@jax.custom_jvp
def peak_responses(bank: Bank, acceleration: Array) -> Array:
    """Of one record, for each channel. It differentiates in the record only."""
    blocks, within = _blocks(acceleration)
    look = lambda peak, index, *block: jnp.maximum(peak, _highest(bank, within[index], *block))
    return _sweep(bank, blocks, look, jnp.zeros_like(bank.growth[0]))


@peak_responses.defjvp
def _peak_responses_jvp(primals: tuple[Bank, Array], tangents: tuple[Bank, Array]) -> tuple[Array, Array]:
    """Only the moment of each peak matters. Transposed, this is one cheap sweep backwards that stores nothing."""
    bank, zeros = primals[0], jnp.zeros_like(primals[0].growth[0])
    (blocks, within), changes = _blocks(primals[1]), _blocks(tangents[1])[0]

    def track(seen: tuple[Array, ...], index: Array, inputs: Array, q: tuple[Array, Array]) -> tuple[Array, ...]:
        peak = _highest(bank, within[index], inputs, q)
        return tuple(jnp.where(peak <= seen[0], old, new) for old, new in zip(seen, (peak, index, *q), strict=True))

    peak, when, re, im = _sweep(bank, blocks, track, (zeros, jnp.zeros(zeros.shape, jnp.int32), zeros, zeros))
    forced, free = bank.forced.transpose(2, 1, 0), bank.free.transpose(2, 1, 0)
    operands = jnp.concatenate([blocks[when], re[:, None], im[:, None]], 1)
    weights = jnp.concatenate([forced, free], 2)  # (channels, steps, operands)
    # Term by term, which is faster than a sum over the axis, and which jaxlib 0.10.2 does not miscompile.
    readings = within[when] * sum(weights[..., k] * operands[:, k, None] for k in range(_BLOCK + 3))
    moment = jnp.arange(len(when)), jnp.argmax(jnp.abs(readings), 1)
    slope = jnp.sign(readings[moment])[:, None] * weights[moment]
    pick = lambda total, index, _, q: total + jnp.where(index == when, slope[:, -2] * q[0] + slope[:, -1] * q[1], 0)
    # The sweep is linear, so it is its own derivative. JAX 0.7 can transpose a loop only if it came from `jvp`.
    carried = jax.jvp(lambda inputs: _sweep(bank, inputs, pick, zeros), (blocks,), (changes,))[1]
    return peak, carried + jnp.sum(slope[:, :-2] * changes[when], 1)


class Oscillators(eqx.Module):
    """The pseudo-acceleration spectrum of one record, at set periods."""

    bank: Bank
    places: Array
    """(periods, substeps): each period's channels. After the last comes the input's own peak, the limit at T = 0."""

    def __call__(self, acceleration: Array) -> Array:
        return jnp.append(peak_responses(self.bank, acceleration), jnp.abs(acceleration).max())[self.places].max(1)


def make_oscillators(periods: np.ndarray, dt: float, damping: float, dtype: Any, samples: int = 10) -> Oscillators:
    rigid = periods < 1e-4 * dt
    periods = np.where(rigid, samples * dt, periods)
    counts = np.clip(np.ceil(samples * dt / periods - 1e-6), 1, _MOST_SUBSTEPS).astype(int)
    fractions = np.concatenate([np.arange(1, count + 1) / count for count in counts])
    places = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.max()) % counts[:, None]
    bank = _bank(np.repeat(periods, counts), fractions, dt, damping, dtype)
    return Oscillators(bank, jax.device_put(np.where(rigid[:, None], counts.sum(), places)))


@compiled("loop")
def spectra(oscillators: Oscillators, records: Array) -> Array:
    """(records, periods). On a CPU, in tiles whose readings stay in the cache."""
    tiles = math.ceil(len(records) / max(per_device(2**13, 2**20) // oscillators.bank.growth.shape[1], 1))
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
