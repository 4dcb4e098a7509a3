"""`fields.gaussian`."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jaxent._base.arrays import as_array, evaluate, namespace
from jaxent._base.checks import check_choice, check_count, check_key, check_number, deliver, is_traced
from jaxent._base.compiling import compiled
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.sharding import shardable
from jaxent.engine.random import in_batches
from jaxent.fields.conditioning import condition
from jaxent.fields.domains import Domain, as_coordinates, check_domain, nodes
from jaxent.fields.embedding import tabulate_spectra
from jaxent.fields.kernels import Kernel, as_kernel, variance_of
from jaxent.fields.methods import METHODS, Choice, choose
from jaxent.fields.samplers import Sampler


class Report(eqx.Module):
    """The method that was chosen.

    Attributes:
        covariance_error: the largest error of the covariance between any two nodes, relative to the variance.
    """

    converged: Any
    covariance_error: Any
    method: str = eqx.field(static=True)

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        text = (
            f"{self.method[0].upper()}{self.method[1:]}; covariance error "
            f"{np.max(self.covariance_error):.1e} of the variance"
        )
        return (
            text
            if np.all(self.converged)
            else f"NOT within the tolerance. {text}. Try another `method`, or more `terms`."
        )

    __repr__ = __str__


class Observations(eqx.Module):
    points: Any
    values: Any
    noise: Any


def read_observations(points: Any, values: Any, noise: Any, dimension: int) -> Observations:
    points = as_coordinates(points, "points", dimension)
    if is_traced((values, noise)):
        raise InputError("Condition a field outside `jit`, `vmap` and `grad`. The conditioned field passes through.")
    values, noise = np.atleast_1d(np.asarray(values, float)), np.asarray(noise, float)
    if values.shape != (len(points),) or not np.isfinite(values).all():
        raise InputError(
            f"`values` must be {len(points)} finite numbers, one for each point, not of shape {values.shape}."
        )
    if noise.shape not in ((), values.shape) or not np.all((noise >= 0) & (noise < np.inf)):
        raise InputError("`noise` must be a standard deviation, zero or positive: one, or one for each point.")
    return Observations(points, values, np.broadcast_to(noise, values.shape).copy())


class GaussianField(eqx.Module):
    """A Gaussian field. `mean` and `variance` are at the nodes; after `condition` they are those of kriging."""

    kernel: Kernel
    domain: Domain
    report: Report
    _sampler: Sampler
    _mean: Any
    _variance: Any
    _trend: Any = eqx.field(static=True, default=None)
    _prior: "GaussianField | None" = None
    _observations: Observations | None = None

    @property
    def mean(self) -> Any:
        return namespace(self._mean).broadcast_to(self._mean, self.domain.shape)

    @property
    def variance(self) -> Any:
        return namespace(self._variance).broadcast_to(self._variance, self.domain.shape)

    @shardable
    def sample(self, key: Array, n: int) -> Array:
        """(n, *domain.shape)"""
        return draw(self, key, n, None)

    def condition(self, points: Any, values: Any, noise: Any = 0.0) -> "GaussianField":
        """Given `values` at any `points`, measured with errors whose standard deviation is `noise`."""
        seen, prior = read_observations(points, values, noise, self.domain.dimension), self._prior or self
        if is_traced(self) or np.iscomplexobj(self.kernel(seen.points[:1])):
            raise InputError("Only a real field can be conditioned, and only outside `jit`, `vmap` and `grad`.")
        if self._observations is not None:
            parts = (dataclasses.astuple(part) for part in (self._observations, seen))
            seen = Observations(*map(np.concatenate, zip(*parts, strict=True)))
        misfit, error = seen.values - prior._mean_at(seen.points), float(prior.report.covariance_error)
        found = condition(prior._sampler, error, self.kernel, self.domain, seen.points, misfit, seen.noise)
        method = f"{prior.report.method}, given {len(misfit):,} observations"
        report, shape = Report(found.error <= max(0.02, 2 * error), found.error, method), self.domain.shape
        mean, variance = prior._mean + found.shift.reshape(shape), found.variance.reshape(shape)
        field = GaussianField(self.kernel, self.domain, report, found.sampler, mean, variance, None, prior, seen)
        return deliver(field, report.converged, lambda: str(report), throw=False)

    def _mean_at(self, points: np.ndarray) -> Any:
        if self._trend is not None or not np.ndim(self._mean):
            return self._mean if self._trend is None else _trend_at(self._trend, points)
        distances, index = KDTree(nodes(self.domain)).query(points)
        if distances.max() > 1e-6 * max(self.domain.extent.max(), np.abs(points).max()):
            raise InputError("The mean is known only at the nodes. To observe between them, give it as a function.")
        return self._mean.ravel()[index]

    def __repr__(self) -> str:
        return f"A Gaussian field of shape {self.domain.shape}\n{self.report}"


def draw(field: GaussianField, key: Array, n: int, transform: Any) -> Array:
    """`transform` is a pytree that maps each value."""
    n, domain = check_count(n, "n"), field.domain
    check_memory(8 * n * domain.size, f"{n:,} fields of {domain.size:,} nodes", "Ask for them in batches.")
    mean, transform = jax.device_put((field._mean, transform))
    return _draw(field._sampler, mean, transform, check_key(key), n, domain.shape)


@compiled("loop", "count", "shape")
def _draw(sampler: Sampler, mean: Any, transform: Any, key: Array, count: int, shape: tuple[int, ...]) -> Array:
    def batch(key: Array, count: int) -> Array:
        field = sampler.draw(key, count).reshape(count, *shape)
        field = field + jnp.broadcast_to(jnp.asarray(mean).astype(field.dtype), shape)[None]
        return field if transform is None else transform(field)

    return in_batches(batch, key, count, sampler.batch)


def _trend_at(trend: Any, points: np.ndarray) -> np.ndarray:
    values = evaluate(trend, *points.T)
    if values.shape not in ((), (len(points),)):
        raise InputError("A trend takes one array of coordinates for each axis, as in lambda x, y: 0.1 * x.")
    return np.broadcast_to(values, len(points))


def centred_field(kernel: Kernel, domain: Domain, choice: Choice, limit: float = math.inf) -> GaussianField:
    report = Report(choice.error <= limit, choice.error, choice.method)
    return GaussianField(kernel, domain, report, choice.sampler, np.zeros(()), variance_of(kernel, domain.dimension))


def gaussian(
    kernel: Any,
    domain: Domain,
    *,
    mean: Any = 0.0,
    method: str = "auto",
    terms: int | None = None,
    tolerance: float = 1e-4,
    throw: bool = False,
) -> GaussianField:
    """A stationary Gaussian field with the covariance `kernel`.

    Args:
        kernel: one of this package's, or a function of one lag vector. A complex one gives a complex field.
        domain: a `Grid` or `Points`.
        mean: a number, an array over the nodes, or a trend that takes one array of coordinates for each axis.
        method: "circulant", "cholesky", "karhunen-loeve" or "spectral". The default is the first that serves.
        terms: the number of modes, or of waves, for the last two.
        tolerance: for the covariance between any two nodes, relative to the variance.
    """
    domain = check_domain(domain)
    check_choice(method, "method", METHODS)
    check_number(tolerance, "tolerance")
    terms = None if terms is None else check_count(terms, "terms")
    if terms is not None and method not in METHODS[3:]:
        raise InputError('`terms` belongs to method="karhunen-loeve" or "spectral".')
    kernel, trend = (
        tabulate_spectra(as_kernel(kernel, domain.dimension), domain, tolerance),
        mean if callable(mean) else None,
    )
    mean = as_array(mean, namespace(mean)) if trend is None else _trend_at(trend, nodes(domain)).reshape(domain.shape)
    if mean.shape not in ((), domain.shape) or not (is_traced(mean) or np.isfinite(mean).all()):
        raise InputError(f"`mean` must be finite: a number, a function, or an array of the shape {domain.shape}.")
    choice = choose(kernel, domain, method, tolerance, terms)
    # A truncation that was asked for is no failure. Interpolating a spectrum, or float32 under `jit`, has a floor.
    floor = 0.02 if "spectral" in choice.method else 1e-3 if is_traced(kernel) else 0
    field = centred_field(kernel, domain, choice, math.inf if terms and method != "spectral" else max(tolerance, floor))
    field = dataclasses.replace(field, _mean=mean, _trend=trend)
    return deliver(field, field.report.converged, lambda: str(field.report), throw=throw)
