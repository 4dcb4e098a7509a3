"""Quantile tables that are made on the device, so that they follow traced parameters and differentiate in them."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Float

from jaxent._base.arrays import as_array, default_float
from jaxent._base.compiling import compiled
from jaxent._base.types import Count, Scalar
from jaxent.marginals.core import SCORES, Parameter, Tabulated

Offsets: TypeAlias = Float[Array, " points"]

_POINTS = 4001
"""At which a density is integrated."""
_LEAST_LOG_DENSITY = -46
"""Below the mode's. At 1e-20 a piece is beyond the table's reach, and float32 still keeps the quantiles rising."""
_TAIL_DECAYS = 40
_TAIL_DEVIATIONS = 9
"""So many decay lengths of an exponential tail, or deviations of a normal one, pass the table's reach."""
_NEWTON_STEPS = 6
"""They reach the rounding of float32 from the first guess."""


def _offsets(
    log_density: Callable[[Offsets], Offsets], width: Scalar, below: Scalar, above: Scalar
) -> Float[Array, " scores"]:
    """The quantiles at `SCORES` of a law with its mode at zero and nearly all its mass from −`below` to `above`."""
    ends = jnp.arcsinh(jnp.stack([-below, above]) / width)
    points = jax.lax.stop_gradient(width * jnp.sinh(jnp.linspace(ends[0], ends[1], _POINTS, dtype=default_float())))
    mass = jnp.diff(points) * jnp.exp(jnp.maximum(log_density((points[1:] + points[:-1]) / 2), _LEAST_LOG_DENSITY))
    left = jnp.cumsum(mass)[:-1]
    right = jnp.cumsum(mass[::-1])[::-1][1:]
    tail = ndtri(jnp.where(left < right, left, right) / mass.sum())
    return jnp.interp(as_array(SCORES, jnp), jnp.where(left < right, tail, -tail), points[1:-1])


def _reach(shape: Scalar) -> Scalar:
    return _TAIL_DECAYS / shape + _TAIL_DEVIATIONS / jnp.sqrt(shape)


def traced_gamma(shape: Parameter, scale: Parameter) -> Tabulated:
    """The logarithm of a gamma value over its mean is integrated, since it is smooth for every shape."""
    k = jnp.asarray(shape, default_float())
    width = jnp.minimum(jax.lax.rsqrt(k), 1)
    logs = _offsets(lambda s: k * (s - jnp.expm1(s)), width, _reach(k), jnp.log1p(_reach(k)))
    return Tabulated(as_array(scale, jnp) * k * jnp.exp(logs))


def traced_beta(a: Parameter, b: Parameter, lower: Parameter, upper: Parameter) -> Tabulated:
    """The log odds of a beta value are integrated."""
    p, q, low, high = (jnp.asarray(value, default_float()) for value in (a, b, lower, upper))
    mode = jnp.log(p / q)

    def log_density(offset: Offsets | float) -> Offsets:
        return p * jax.nn.log_sigmoid(mode + offset) + q * jax.nn.log_sigmoid(-mode - offset)

    width = jnp.minimum(jnp.sqrt(1 / p + 1 / q), 1)
    bulk = _TAIL_DEVIATIONS * width
    odds = _offsets(lambda s: log_density(s) - log_density(0.0), width, _reach(p) + bulk, _reach(q) + bulk)
    return Tabulated(low + (high - low) * jax.nn.sigmoid(mode + odds))


@compiled("wide")
def traced_weibull(mean: Parameter, std: Parameter) -> tuple[Scalar, Scalar]:
    """The shape and the scale, by Newton steps on the logarithm of the shape's inverse."""
    ratio = as_array(std / mean, jnp)

    def excess(s: Scalar) -> Scalar:
        return jnp.log((gammaln(1 + 2 * jnp.exp(s)) - 2 * gammaln(1 + jnp.exp(s))) / jnp.log1p(ratio**2))

    def newton_step(_: Count, s: Scalar) -> Scalar:
        return s - excess(s) / jax.grad(excess)(s)

    first = jnp.log(jnp.log1p(ratio**2) * 6 / math.pi**2) / 2
    inverse = jnp.exp(jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, first))
    return 1 / inverse, jnp.asarray(mean) * jnp.exp(-gammaln(1 + inverse))
