"""Potentials that many tests share, so that they share the compiled engine too."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate


def family(x, mean=0.0, root=1.0, quartic=0.0, edge=np.inf, tilt=0.0, funnel=0.0):
    """With z = root (x − mean): a Gaussian, with options for z⁴/4, NaN beyond z₀ = edge, a slope and Neal's funnel."""
    z = root @ (x - mean)
    z = z.at[1:].multiply(jnp.exp(-funnel * z[0] / 2))
    energy = jnp.sum(z**2 / 2 + quartic * z**4 / 4) + (len(z) - 1) * funnel * z[0] / 2 + tilt * x[0]
    return jnp.where(z[0] < edge, energy, jnp.nan)


def settings(mean=0.0, root=1.0, quartic=0.0, edge=np.inf, tilt=0.0, funnel=0.0, size=4):
    """Arguments of `family` that always have the same shapes."""
    root = np.asarray(root, np.float32)
    root = root if root.ndim == 2 else np.diag(np.broadcast_to(root, size))
    return np.broadcast_to(np.float32(mean), size), root, *map(float, (quartic, edge, tilt, funnel))


def quartic_moment(power):
    """E[x^power] under exp(−x²/2 − x⁴/4)."""
    weighted = [integrate.quad(lambda x, p=p: x**p * np.exp(-(x**2) / 2 - x**4 / 4), -9, 9)[0] for p in (power, 0)]
    return weighted[0] / weighted[1]
