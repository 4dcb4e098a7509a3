"""Hermite expansions of quantile maps, and what these do to a Gaussian correlation (Puig, Poirion and Soize 2002)."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxent._base.arrays import as_array, namespace
from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled
from jaxent._base.errors import InputError
from jaxent._base.precision import matmul
from jaxent._base.types import Count, Numbers
from jaxent.marginals.core import SCORES, WEIGHTS, Marginal, Values

TERMS = 40
"""Of a Hermite series. A term of this degree still lies mostly within the tabulated scores."""
_CORRELATIONS = -np.cos(np.linspace(0, np.pi, 4001))
"""At which a map is inverted. They crowd towards ±1, where it is steepest."""
_FAR_SCORE = 7
_FAR_VARIANCE = 0.02
"""A law with more than this share of its variance beyond that score has much of it beyond the table too."""
_HOST_HALVINGS = 40
_DEVICE_HALVINGS = 30
"""Of a bisection: to 1e-12 in float64, and beyond the rounding of float32."""


@functools.cache
def _basis() -> Float[np.ndarray, "terms scores"]:
    """Heₙ / √n! at the scores, times their weights."""
    rows = [np.ones_like(SCORES), SCORES]
    for n in range(1, TERMS):
        rows.append((SCORES * rows[n] - math.sqrt(n) * rows[n - 1]) / math.sqrt(n + 1))
    return np.array(rows) * WEIGHTS


def orthonormal_coefficients(law: Marginal) -> Float[Numbers, " terms"]:
    """√n! times the paper's fₙ, from n = 0. Their squares, but for the first, sum to the variance."""
    table = law.table()
    xp = namespace(law)
    middle = table[len(table) // 2]
    if (
        not is_traced(law)
        and np.sum((WEIGHTS * (table - middle) ** 2)[np.abs(SCORES) > _FAR_SCORE]) > _FAR_VARIANCE * law.std**2
    ):
        raise InputError(
            "The marginal's variance is infinite, or lies beyond reach in its tails, so it has no correlation."
        )
    return (as_array(_basis(), xp) * (table - middle)[None]).sum(1) + middle * as_array(np.arange(TERMS + 1) == 0, xp)


class CorrelationMap(eqx.Module):
    """ρ ↦ Σ `series`[n] ρⁿ: the correlation of two mapped Gaussians whose own is ρ (eq. 12)."""

    series: Float[Numbers, "terms ..."]

    def __call__(self, gaussian: Values | float) -> Values:
        xp = namespace(self, gaussian)
        if xp is jnp:
            return _horner(as_array(self.series, jnp), as_array(gaussian, jnp))
        total = np.zeros(())
        for coefficient in as_array(self.series, xp)[::-1]:
            total = total * gaussian + coefficient
        return total

    @property
    def range(self) -> tuple[float, float]:
        values = self(_CORRELATIONS)
        return float(values.min()), float(values.max())

    def inverse(self, wanted: Values | float) -> Values:
        xp = namespace(self, wanted)
        grid = as_array(_CORRELATIONS, xp)
        return xp.interp(wanted, np.minimum.accumulate(self(grid)[::-1])[::-1] if xp is np else self(grid), grid)

    def solve(self, wanted: Values) -> Values:
        """`inverse` for a map of its own at each entry, by bisection."""
        xp = namespace(self, wanted)
        if xp is np:
            rho: Values = np.zeros_like(wanted)
            for halvings in range(_HOST_HALVINGS):
                rho = self._halve(wanted, rho, halvings)
            return rho
        return _bisect(self, wanted)

    def _halve(self, wanted: Values, rho: Values, halvings: Values | int) -> Values:
        return rho + namespace(rho).where(self(rho) < wanted, 0.5, -0.5) * 0.5**halvings


@compiled("wide")
def _horner(series: Float[Array, "terms ..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    zeros = jnp.zeros(jnp.broadcast_shapes(series.shape[1:], x.shape), series.dtype)
    return jax.lax.scan(lambda total, term: (total * x + term, None), zeros, series, reverse=True)[0]


@compiled("wide")
def _bisect(map_: CorrelationMap, wanted: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    def halve(count: Count, rho: Values) -> Values:
        return map_._halve(wanted, rho, count.astype(rho.dtype))

    rho = jax.lax.stop_gradient(jax.lax.fori_loop(0, _DEVICE_HALVINGS, halve, jnp.zeros_like(wanted)))
    reached, slope = jax.jvp(map_, (rho,), (jnp.ones_like(rho),))
    # A last Newton step carries the derivative.
    return rho + (wanted - reached) / jax.lax.stop_gradient(slope)


def pair_maps(laws: list[Marginal]) -> CorrelationMap:
    """The maps of all pairs at once: the series is (terms, laws, laws)."""
    xp = namespace(laws)
    signs = (-1.0) ** np.arange(1, TERMS + 1)

    def product(first: Float[Array, "laws n"], second: Float[Array, "laws n"]) -> Float[Array, "laws laws"]:
        return first @ second.T if xp is np else matmul(first, second.T)

    rows = xp.stack([as_array(orthonormal_coefficients(law)[1:] / law.std, xp) for law in laws])
    tables = xp.stack([as_array((law.table() - law.mean) / law.std, xp) for law in laws])
    # Two more terms take up what the series leaves out, so that it is exact at ρ = ±1.
    weighted = tables * as_array(WEIGHTS, xp)[None]
    up = product(weighted, tables) - product(rows, rows)
    down = product(weighted, tables[:, ::-1]) - product(rows * as_array(signs, xp)[None], rows)
    series = rows.T[:, :, None] * rows.T[:, None]
    return CorrelationMap(xp.concatenate([0 * up[None], series, xp.stack([up - down, up + down]) / 2]))


def correlation_map(law: Marginal, order: int | None = None) -> CorrelationMap:
    """Between two values of one law: for its exact map, or for one that is cut off after `order`."""
    if order is None:
        return CorrelationMap(pair_maps([law]).series[:, 0, 0])
    kept = (np.arange(TERMS + 1) > 0) & (np.arange(TERMS + 1) <= order)
    squares = orthonormal_coefficients(law) ** 2 * as_array(kept, namespace(law))
    return CorrelationMap(squares / squares.sum())
