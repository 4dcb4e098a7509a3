"""From white noise to a ground motion, and the features by which maximum entropy corrects its law."""

import math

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
    gains: Array
    """Of a filter whose period is the length of the noise."""
    drifts: Array
    """(2, noise): orthonormal."""

    def __call__(self, z: Array) -> Array:
        spectrum = jnp.fft.rfft(z - matmul(matmul(self.drifts, z), self.drifts))
        filtered = jnp.fft.irfft(jax.lax.complex(spectrum.real * self.gains, spectrum.imag * self.gains), len(z))
        return self.envelope * filtered[: len(self.envelope)]


@compiled("loop")
def shape_all(shaping: Shaping, noise: Array) -> Array:
    return jax.vmap(shaping)(noise)


def make_shaping(envelope: np.ndarray, gains: np.ndarray, size: int) -> Shaping:
    # The final velocity and displacement, as weights on a piecewise-linear acceleration.
    steps = len(envelope)
    velocity, displacement = np.ones(steps), np.arange(steps - 1.0, -1, -1)
    velocity[[0, -1]], displacement[[0, -1]] = 0.5, ((steps - 1) / 2 - 1 / 6, 1 / 6)
    rows = fft.irfft(fft.rfft(envelope * np.stack([velocity, displacement]), size) * gains, size)
    return Shaping(to_device(envelope), to_device(gains), to_device(np.linalg.qr(rows.T)[0].T))


def noise_size(steps: int) -> int:
    return 2 * fft.next_fast_len(math.ceil(steps / 2), real=True)


def match_filter(
    envelope: np.ndarray,
    dt: float,
    periods: np.ndarray,
    psa: np.ndarray,
    oscillators: Oscillators,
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
        shaping, used = make_shaping(envelope, gains, size), parts[:1] if iteration < _ROUGH else parts
        ratio = (
            np.mean([np.asarray(spectra(oscillators, shape_all(shaping, part)), float) for part in used], (0, 1)) / psa
        )
        first = first / np.median(ratio) if iteration == 0 else first
        levels = np.clip(levels / ratio, first / 30, first * 10)
    return gains, ratio


class MotionFeatures(eqx.Module):
    """Each is 1 at its target."""

    shaping: Shaping
    oscillators: Oscillators
    psa: Array
    windows: Array
    """(windows, steps): weights of the squared acceleration."""

    def __call__(self, z: Array) -> dict[str, Array]:
        motion = self.shaping(z)
        return {"spectrum": self.oscillators(motion) / self.psa, "variance": matmul(self.windows, motion**2)}
