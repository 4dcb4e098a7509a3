"""Intensity measures of accelerograms, which have time on their last axis."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.errors import InputError
from jaxent.seismic.oscillators import check_record, response_spectrum

GRAVITY = 9.80665


class Peaks(NamedTuple):
    """In the input's unit, and in that unit times s and s²."""

    acceleration: Array
    velocity: Array
    displacement: Array


def _running_sum(pieces: Array) -> Array:
    return jnp.cumulative_sum(pieces, axis=-1, include_initial=True)


def integrate(acceleration: Array, dt: float) -> tuple[Array, Array]:
    """Velocity and displacement from rest, exact for a piecewise-linear acceleration."""
    now, later = acceleration[..., :-1], acceleration[..., 1:]
    velocity = _running_sum(dt * (now + later) / 2)
    return velocity, _running_sum(dt * velocity[..., :-1] + dt**2 * (2 * now + later) / 6)


def peaks(acceleration: Any, dt: float) -> Peaks:
    acceleration = check_record(acceleration, dt)
    return Peaks(*(jnp.abs(series).max(-1) for series in (acceleration, *integrate(acceleration, float(dt)))))


def _energy(acceleration: Any, dt: float) -> Array:
    squares = check_record(acceleration, dt) ** 2
    return _running_sum(float(dt) * (squares[..., :-1] + squares[..., 1:]) / 2)


def arias_intensity(acceleration: Any, dt: float) -> Array:
    """π / 2g ∫ a² dt, in m/s, of an acceleration in g."""
    return math.pi * GRAVITY / 2 * _energy(acceleration, dt)[..., -1]


def significant_duration(acceleration: Any, dt: float, start: float = 0.05, end: float = 0.95) -> Array:
    """The seconds in which the Arias intensity grows from the share `start` to the share `end`."""
    if not 0 <= start < end <= 1:
        raise InputError(f"`start` and `end` must be rising shares between 0 and 1, not {start!r} and {end!r}.")
    energy = _energy(acceleration, dt)
    share = energy / energy[..., -1:]
    gained, inside = jnp.diff(share, axis=-1), jnp.diff(jnp.clip(share, start, end), axis=-1)
    still = ((share[..., 1:] > start) & (share[..., 1:] < end)).astype(share.dtype)
    return float(dt) * jnp.sum(jnp.where(gained > 0, inside / jnp.where(gained > 0, gained, 1), still), axis=-1)


def rotd50(first: Any, second: Any, dt: float, periods: Any, damping: float = 0.05, **options: Any) -> Array:
    """The median spectrum over horizontal directions, a degree apart, from two orthogonal components."""
    first, second = check_record(first, dt), check_record(second, dt)
    if first.shape != second.shape:
        raise InputError(f"The components have the shapes {first.shape} and {second.shape}. Cut them to one length.")
    angles = np.radians(np.arange(180)).reshape(-1, *[1] * first.ndim)
    turned = np.cos(angles).astype(first.dtype) * first[None] + np.sin(angles).astype(first.dtype) * second[None]
    return jnp.median(response_spectrum(turned, dt, periods, damping, **options), axis=0)
