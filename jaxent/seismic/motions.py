"""From white noise to a ground motion, and the features by which maximum entropy corrects its law."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.compiling import compiled
from jaxent._base.precision import matmul
from jaxent.seismic.oscillators import Oscillators


def white_potential(z: Array) -> Array:
    return jnp.sum(z * z) / 2


class Shaping(eqx.Module):
    """Filtered noise under an envelope. Noise that would leave the ground moving or displaced is projected out."""

    envelope: Array
    gains: Array | None
    """Of a filter whose period is the length of the noise. None leaves the noise as it is."""
    drifts: Array | None
    """(2, noise): orthonormal."""

    def __call__(self, z: Array) -> Array:
        if self.gains is None or self.drifts is None:
            return self.envelope * z
        spectrum = jnp.fft.rfft(z - matmul(matmul(self.drifts, z), self.drifts))
        filtered = jnp.fft.irfft(jax.lax.complex(spectrum.real * self.gains, spectrum.imag * self.gains), len(z))
        return self.envelope * filtered[: len(self.envelope)]


@compiled("loop")
def shape_all(shaping: Shaping, noise: Array) -> Array:
    return jax.vmap(shaping)(noise)


class MotionFeatures(eqx.Module):
    """Each is 1 at its target."""

    shaping: Shaping
    oscillators: Oscillators
    psa: Array
    windows: Array | None
    """(windows, steps): weights of the squared acceleration. None gives each step a feature of its own."""
    peak: Array | None
    energy: Array | None
    """The sum of the squared acceleration over the steps, by the trapezoidal rule."""
    spread: Array | None

    def __call__(self, z: Array) -> dict[str, Array]:
        motion = self.shaping(z)
        spectrum = self.oscillators(motion) / self.psa
        features = {"spectrum": spectrum, "variance": z**2 if self.windows is None else matmul(self.windows, motion**2)}
        if self.peak is not None:
            features["peak"] = jnp.abs(motion).max() / self.peak
        if self.energy is not None:
            features["arias"] = jnp.trapezoid(motion**2) / self.energy
        if self.spread is not None:
            features["spread"] = jnp.mean((spectrum - 1) ** 2) / self.spread**2
        return features
