"""From white noise to a ground motion, and the features by which maximum entropy corrects its law."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft

from jaxent._base.arrays import default_float, to_device
from jaxent._base.compiling import compiled
from jaxent._base.precision import matmul
from jaxent.seismic.oscillators import Oscillators, spectra

_ROUGH, _FINE = 12, 6  # Iterations of the filter: on an eighth of the noise, then on all of it.


def _noise(key: Array, size: int) -> Array:
    return jax.random.normal(key, (max(2**21 // size, 256), size), default_float())


def white_potential(z: Array) -> Array:
    return jnp.sum(z * z) / 2


class Shaping(eqx.Module):
    """Filtered noise under an envelope. Noise that would leave the ground moving or displaced is projected out."""

    envelope: Array
    gains: Array | None
    """Of a filter whose period is the length of the noise. None leaves the noise white."""
    drifts: Array | None
    """(2, noise): orthonormal."""

    def __call__(self, z: Array) -> Array:
        if self.drifts is not None:
            z = z - matmul(matmul(self.drifts, z), self.drifts)
        if self.gains is not None:
            spectrum = jnp.fft.rfft(z)
            z = jnp.fft.irfft(jax.lax.complex(spectrum.real * self.gains, spectrum.imag * self.gains), len(z))
        return self.envelope * z[: len(self.envelope)]


@compiled("loop")
def shape_all(shaping: Shaping, noise: Array) -> Array:
    return jax.vmap(shaping)(noise)


def make_shaping(envelope: np.ndarray, gains: np.ndarray | None, size: int, at_rest: bool) -> Shaping:
    steps, drifts = len(envelope), None
    if at_rest:
        # The final velocity and displacement, as weights on a piecewise-linear acceleration.
        velocity, displacement = np.ones(steps), np.arange(steps - 1.0, -1, -1)
        velocity[[0, -1]], displacement[[0, -1]] = 0.5, ((steps - 1) / 2 - 1 / 6, 1 / 6)
        rows = np.pad(envelope * np.stack([velocity, displacement]), ((0, 0), (0, size - steps)))
        drifts = to_device(np.linalg.qr((rows if gains is None else fft.irfft(fft.rfft(rows) * gains, size)).T)[0].T)
    return Shaping(to_device(envelope), None if gains is None else to_device(gains), drifts)


def noise_size(steps: int) -> int:
    return 2 * fft.next_fast_len(math.ceil(steps / 2), real=True)


def white_level(envelope: np.ndarray, psa: np.ndarray, oscillators: Oscillators, at_rest: bool, key: Array) -> float:
    """A level at which white noise exceeds most of the spectrum.

    Lowering peaks keeps the law in one piece; raising does not.
    """
    noise = _noise(key, len(envelope))
    motions = shape_all(make_shaping(envelope, None, len(envelope), at_rest), noise)
    return float(np.quantile(psa / np.asarray(spectra(oscillators, motions), float).mean(0), 0.75))


def match_filter(
    envelope: np.ndarray,
    dt: float,
    periods: np.ndarray,
    psa: np.ndarray,
    oscillators: Oscillators,
    at_rest: bool,
    key: Array,
) -> tuple[np.ndarray, np.ndarray]:
    """Gains under which the mean spectrum is nearly `psa`, and the ratio of the two that is left."""
    size = noise_size(len(envelope))
    noise, logs = _noise(key, size), np.log(1 / periods[::-1])
    frequencies = np.log(np.maximum(fft.rfftfreq(size, dt), 1e-9))
    # Beyond the periods that are asked for, the power falls away on both sides.
    fall = np.exp(-2 * np.maximum(logs[0] - 0.1 - frequencies, 0) - 2 * np.maximum(frequencies - logs[-1], 0))
    parts = list(noise[: len(noise) // 8 * 8].reshape(8, -1, size))
    levels = first = psa * np.sqrt(periods)
    for iteration in range(_ROUGH + _FINE):
        gains = np.exp(np.interp(frequencies, logs, np.log(levels[::-1]))) * fall
        shaping, used = make_shaping(envelope, gains, size, at_rest), parts[:1] if iteration < _ROUGH else parts
        ratio = (
            np.mean([np.asarray(spectra(oscillators, shape_all(shaping, part)), float) for part in used], (0, 1)) / psa
        )
        first = first / np.median(ratio) if iteration == 0 else first
        levels = np.clip(levels / ratio, first / 30, first * 10)
    return gains, ratio


class MotionFeatures(eqx.Module):
    """Each is 1 at its target, but for the spread."""

    shaping: Shaping
    oscillators: Oscillators
    psa: Array
    windows: Array | None
    """(windows, steps): weights of the squared acceleration. None gives each step its own constraint."""
    variance: Array
    peak: Any
    has_spread: bool = eqx.field(static=True)

    def __call__(self, z: Array) -> dict[str, Array]:
        motion = self.shaping(z)
        squares, spectrum = motion**2, self.oscillators(motion) / self.psa
        features = {
            "spectrum": spectrum,
            "variance": (squares if self.windows is None else matmul(self.windows, squares)) / self.variance,
        }
        if self.peak is not None:
            features["peak"] = jnp.abs(motion).max() / self.peak
        return features | {"spread": (spectrum - 1) ** 2} if self.has_spread else features
