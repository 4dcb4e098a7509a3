"""Gaussian fields given observations: simple kriging of the misfit of an unconditional draw."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, spatial

from jaxent._base.arrays import to_device
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.precision import matmul
from jaxent.fields.domains import Domain, nodes
from jaxent.fields.factors import modes_of
from jaxent.fields.kernels import Kernel, covariance_between, variance_of
from jaxent.fields.samplers import Factor, Sampler, white

_LARGEST_DIRECT = 1200
_NEIGHBOURS = (16, 48, 96)


class Kriged(Sampler):
    """A free draw is continued to the observed points from its nearest nodes, and then corrected."""

    free: Sampler
    neighbours: Array
    """(observations, stencil)"""
    stencil: Array
    residual: Array
    """The root of the covariance that the neighbours leave open, with the observations' own noise."""
    whitening: Array
    gains: Array
    """(observations, nodes), for whitened observations."""

    @property
    def footprint(self) -> int:
        return self.free.footprint

    def draw(self, key: Array, count: int) -> Array:
        keys = jax.random.split(key)
        field = self.free.draw(keys[0], count)
        seen = jnp.sum(field[:, self.neighbours] * self.stencil[None], axis=2)
        seen = seen + matmul(white(keys[1], count, self.residual.shape[1], field.dtype), self.residual.T)
        return field - matmul(matmul(seen, self.whitening.T), self.gains)


class Conditioned(NamedTuple):
    sampler: Sampler
    shift: Any
    variance: np.ndarray
    error: float


def _snap(points: np.ndarray, places: np.ndarray, extent: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Observations within rounding of a node move onto it. Also returns which did, and each one's nearest nodes."""
    count = min(_NEIGHBOURS[points.shape[1] - 1], len(places))
    distances, neighbours = spatial.KDTree(places, balanced_tree=False).query(points, list(range(1, count + 1)))
    on_node = distances[:, 0] <= np.minimum(2e-7 * np.maximum(np.abs(points).max(1), extent), 1e-3 * distances[:, -1])
    return np.where(on_node[:, None], places[neighbours[:, 0]], points), on_node, neighbours


def condition(
    free: Sampler,
    error: float,
    kernel: Kernel,
    domain: Domain,
    points: np.ndarray,
    misfit: np.ndarray,
    noise: np.ndarray,
) -> Conditioned:
    """`misfit` is each observation less the prior mean, and `noise` the standard deviation of its error."""
    places, variance, count = nodes(domain), variance_of(kernel, domain.dimension), len(points)
    check_memory(
        count * (24 * len(places) + 40 * count), f"{count:,} observations on {len(places):,} nodes", "Use fewer."
    )
    points, on_node, neighbours = _snap(points, places, float(domain.extent.max()))
    among = covariance_between(kernel, points, points)
    noisy = among + np.diag(noise**2 + 1e-10 * variance)
    try:
        whitening = linalg.solve_triangular(linalg.cholesky(noisy, lower=True), np.eye(count), lower=True)
    except np.linalg.LinAlgError:
        modes_of(noisy)
        raise InputError("The observations are too close for this kernel. Give them some `noise`.") from None
    unmet = 1e-10 * variance * np.abs(whitening.T @ (whitening @ misfit))
    if unmet.max() > 1e-3 * variance**0.5:
        raise InputError(
            f"Observation {unmet.argmax()}, at {points[unmet.argmax()]}, contradicts its neighbours: no field of this "
            "kernel passes through them all. Give their `noise`, or merge those at one place."
        )
    gains = whitening @ covariance_between(kernel, points, places)
    shift, left = (whitening @ misfit) @ gains, np.maximum(variance - np.sum(gains**2, axis=0), 0)
    if len(places) <= _LARGEST_DIRECT:
        modes = modes_of(covariance_between(kernel, places, places) - gains.T @ gains, strict=False)
        return Conditioned(Factor(to_device(modes)), shift, left, 0.0)

    stencil, near = np.zeros(neighbours.shape), places[neighbours]
    for k in range(count):
        local = covariance_between(kernel, near[k], near[k]) + max(1e-7, error / 10) * variance * np.eye(near.shape[1])
        stencil[k] = np.eye(near.shape[1])[0] if on_node[k] else np.linalg.solve(local, kernel(near[k] - points[k]))
    # The covariance of what the stencils miss, with any point.
    missed = lambda others: np.array(
        [kernel(points[k] - others) - stencil[k] @ covariance_between(kernel, near[k], others) for k in range(count)]
    )
    off = ~on_node[:, None] & ~on_node[None]
    residual = missed(points)
    residual = modes_of(np.where(off, residual + residual.T, 0) / 2 + np.diag(noise**2), strict=False)
    probes = places[np.random.default_rng(0).integers(len(places), size=200)]
    arrays = map(to_device, (stencil, residual, whitening, gains))
    return Conditioned(
        Kriged(free, jnp.asarray(neighbours), *arrays), shift, left, error + np.abs(missed(probes)).max() / variance
    )
