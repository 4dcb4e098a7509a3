"""`fields.translation`: a Gaussian field, mapped point by point to a marginal (Puig, Poirion and Soize 2002)."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.arrays import namespace, to_device
from jaxent._base.checks import check_choice, check_count, check_number, deliver, is_traced
from jaxent._base.errors import InputError
from jaxent._base.sharding import shardable
from jaxent.fields.domains import Domain, Grid, check_domain, nodes
from jaxent.fields.embedding import bounding_grid, covariance_at_lags, embed, embed_coarsely, tabulate_spectra
from jaxent.fields.factors import LARGEST_DENSE, check_definite, checked_matrix, modes_of
from jaxent.fields.gaussians import GaussianField, centred_field, draw, read_observations
from jaxent.fields.kernels import Kernel, as_kernel, variance_of
from jaxent.fields.methods import Choice, choose, circulant, distinct_nodes, most_cells, spectral
from jaxent.fields.samplers import Factor
from jaxent.fields.underlying import Warped, fit_markov, mapped_error, optimise_spectrum
from jaxent.marginals import Marginal, as_marginal, from_moments
from jaxent.marginals.core import HOST, SCORES, WEIGHTS
from jaxent.marginals.hermite import TERMS, CorrelationMap, correlation_map, orthonormal_coefficients

_CLOSE = 5e-4  # An inverse that is this nearly valid needs no optimising.


class Report(eqx.Module):
    """How near the result is to what was asked.

    Attributes:
        correlation_error: the largest difference between the correlation reached and the one asked for.
        coefficients: the Hermite coefficients f₀, f₁, ... of the map.
        truncation_bound: Σ n! fₙ² beyond `order`, over the variance. It bounds the truncation's error in the
            correlation (eq. 38) and in mean square. Zero for the exact map.
        moments: the raw moments 1 to 5 of the result.
    """

    converged: Any
    correlation_error: Any
    coefficients: Any
    truncation_bound: Any
    moments: Any
    method: str = eqx.field(static=True)

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        lines = [
            f"{'Reached' if self.converged else 'NOT reached'}: the correlation is within "
            f"{self.correlation_error:.2g} of the one asked for",
            f"  underlying Gaussian by {self.method}",
            f"  moments {', '.join(f'{m:.5g}' for m in self.moments)}; truncation bound {self.truncation_bound:.2g}",
        ]
        cure = (
            "  - No Gaussian field that was found has this image. `correlation` gives the nearest. Try a "
            "rougher kernel, a less skewed marginal or a larger `tolerance`."
        )
        return "\n".join(lines if self.converged else [*lines, cure])

    __repr__ = __str__


class PointMap(eqx.Module):
    """The marginal's exact map, or its Hermite series."""

    marginal: Marginal
    series: Any

    def __call__(self, z: Any) -> Any:
        if self.series is None:
            return self.marginal.from_normal(z)
        series = jnp.asarray(self.series, z.dtype)
        total, previous, current = series[0] + 0 * z, jnp.ones_like(z), z
        for n in range(1, len(series)):
            total, previous, current = total + series[n] * current, current, z * current - n * previous
        return total


class TranslationField(eqx.Module):
    """A field with a given marginal. `gaussian` is the underlying field, and `kernel` the correlation asked for."""

    kernel: Kernel
    gaussian: GaussianField
    report: Report
    _map: PointMap
    _correlations: CorrelationMap

    @property
    def domain(self) -> Domain:
        return self.gaussian.domain

    @property
    def marginal(self) -> Marginal:
        return self._map.marginal

    @shardable
    def sample(self, key: Array, n: int) -> Array:
        """(n, *domain.shape)"""
        return draw(self.gaussian, key, n, self._map)

    def correlation(self, lags: Any) -> np.ndarray:
        """The correlation reached at (..., dimension) lags, before any conditioning."""
        return self._correlations(self.gaussian.kernel(np.asarray(lags, float)))

    def condition(self, points: Any, values: Any) -> "TranslationField":
        """Given exact `values` at any `points`."""
        seen = read_observations(points, values, 0.0, self.domain.dimension)
        if self._map.series is not None:
            raise InputError("A truncated Hermite series has no inverse. Leave out `order` to condition the field.")
        with np.errstate(all="ignore"):
            law = self.marginal.on_host()
            scores, ends = law.backward(seen.values, HOST), law.table()[[0, -1]]
        if np.any((seen.values < ends[0]) | (seen.values > ends[1])):
            wrong = int(np.argmax((seen.values < ends[0]) | (seen.values > ends[1])))
            raise InputError(
                f"Observation {wrong}, {seen.values[wrong]:g}, lies outside the "
                f"marginal's range, {ends[0]:g} to {ends[1]:g}."
            )
        # A value that the marginal takes with some probability stands for the middle of its scores.
        table = law.table()
        for k in np.flatnonzero(np.searchsorted(table, seen.values, "right") - np.searchsorted(table, seen.values) > 1):
            scores[k] = np.average(SCORES, weights=WEIGHTS * (table == seen.values[k]))
        return dataclasses.replace(self, gaussian=self.gaussian.condition(seen.points, np.clip(scores, -8, 8)))

    def __repr__(self) -> str:
        return f"A translation field of shape {self.domain.shape}\n{self.report}"


def _by_spectrum(warped: Warped, domain: Domain) -> tuple[Choice, Kernel]:
    """The choice's error is that of the result's correlation."""
    found = embed(warped, domain, _CLOSE / 5, most_cells(domain)) if isinstance(domain, Grid) else None
    # Padding cannot mend an inverse that is not positive definite. It has failed only if it fails the kernel too.
    if found is not None and found.error > _CLOSE:
        plain = embed(warped.wanted, domain, _CLOSE, most_cells(domain))  # type: ignore[arg-type]
        found = found if plain is not None and plain.error <= _CLOSE else None
    if found is None and domain.size <= LARGEST_DENSE:
        points, index = distinct_nodes(domain)
        modes = modes_of(checked_matrix(warped, points), strict=False)
        modes /= np.linalg.norm(modes, axis=1, keepdims=True)
        error = np.abs(warped.map(modes @ modes.T) - checked_matrix(warped.wanted, points) / warped.variance).max()
        kernel = warped if error < 1e-4 else _optimised(warped, *embed_coarsely(warped, domain, _CLOSE))[1]
        return Choice(Factor(to_device(modes), index), "the nearest valid matrix", error), kernel
    if found is not None:
        found, kernel = _optimised(warped, domain, found)  # type: ignore[arg-type]
        return circulant(found, domain), kernel  # type: ignore[arg-type]
    found, kernel = _optimised(warped, *embed_coarsely(warped, domain, _CLOSE))
    return spectral(warped if kernel is warped else kernel, domain, None, found), kernel


def _optimised(warped: Warped, grid: Grid, start: Any) -> tuple[Any, Kernel]:
    wanted = covariance_at_lags(warped.wanted, grid) / warped.variance
    start = start._replace(
        powers=start.powers / start.powers.sum(), error=mapped_error(start, grid, wanted, warped.map)
    )
    if start.error <= _CLOSE:
        return start, warped
    found = optimise_spectrum(start, grid, wanted, warped.map)
    return found, found.kernel()


def _check_reach(kernel: Kernel, domain: Domain, variance: float, map_: CorrelationMap) -> None:
    if np.iscomplexobj(kernel(np.ones((1, domain.dimension)))):
        raise InputError("A translation field needs a real kernel.")
    check_definite(kernel, nodes(domain))
    small = not isinstance(domain, Grid) and domain.size <= LARGEST_DENSE
    grid = domain if isinstance(domain, Grid) else bounding_grid(domain, 2**15)
    lowest = (checked_matrix(kernel, nodes(domain)) if small else covariance_at_lags(kernel, grid)).min() / variance
    if lowest < map_.range[0] - 1e-4:
        raise InputError(
            f"The kernel asks for a correlation of {lowest:.4f}, which this marginal cannot reach. "
            f"The lowest that it can is {map_.range[0]:.4f}."
        )


def translation(
    kernel: Any,
    domain: Domain,
    *,
    marginal: Any = None,
    moments: Any = None,
    order: int | None = None,
    method: str = "spectrum",
    sections: int = 2,
    tolerance: float = 0.03,
    throw: bool = False,
) -> TranslationField:
    """A stationary field with a given marginal, whose own correlation is `kernel`.

    Args:
        marginal: a law or observations. It also sets the mean and the variance.
        moments: instead, the raw moments E[Y], E[Y²], ...
        order: cut the map's Hermite expansion after this term, as the paper does. The default is the exact map.
        method: "spectrum" fits a non-negative spectrum; "markov", on a line, a rational one of `sections` quadratics.
        tolerance: the error of the correlation beyond which the field comes with a warning.
    """
    domain = check_domain(domain)
    check_choice(method, "method", ("spectrum", "markov"))
    check_number(tolerance, "tolerance")
    if (marginal is None) == (moments is None):
        raise InputError("Give either `marginal` or `moments`.")
    if order is not None and check_count(order, "order") > 20:
        raise InputError("`order` can be at most 20. Leave it out for the exact map.")
    law = from_moments(moments) if marginal is None else as_marginal(marginal)
    kernel = tabulate_spectra(as_kernel(kernel, domain.dimension), domain, 1e-4)
    map_, variance = correlation_map(law, order=order), variance_of(kernel, domain.dimension)
    warped: Any = Warped(kernel, variance, map_)
    if method == "markov" and (not isinstance(domain, Grid) or domain.dimension > 1 or is_traced(warped)):
        raise InputError('method="markov" needs a Grid with one axis, and plain numbers.')
    if is_traced(warped):
        choice, underlying = choose(warped, domain, "auto", 1e-3), warped
    else:
        _check_reach(kernel, domain, variance, map_)
        if method == "markov":
            wanted = covariance_at_lags(kernel, domain) / variance  # type: ignore[arg-type]
            sampler, underlying, error = fit_markov(domain, wanted, map_, check_count(sections, "sections"))  # type: ignore[arg-type]
            choice = Choice(sampler, f"a Markov process of order {2 * sections}", error)
        else:
            choice, underlying = _by_spectrum(warped, domain)
    point_map, report = _describe(law, order, choice, tolerance)
    gaussian = centred_field(underlying, domain, choice._replace(error=0 * choice.error))
    field = TranslationField(kernel, gaussian, report, point_map, map_)
    return deliver(field, report.converged, lambda: str(report), throw=throw)


def _describe(law: Marginal, order: int | None, choice: Choice, tolerance: float) -> tuple[PointMap, Report]:
    scaled, table = orthonormal_coefficients(law), law.table()
    like = lambda values: np.asarray(values, scaled.dtype)
    coefficients = scaled / like([math.sqrt(math.factorial(n)) for n in range(TERMS + 1)])
    series, lost = None, 0.0
    if order is not None:
        series, lost = coefficients[: order + 1], abs(1 - (scaled[1 : order + 1] ** 2).sum() / law.std**2)
        table = sum(
            f * like(basis)
            for f, basis in zip(series, np.polynomial.hermite_e.hermevander(SCORES, order).T, strict=True)
        )
    moments = namespace(table).stack([(like(WEIGHTS) * table**power).sum() for power in range(1, 6)])
    report = Report(choice.error <= tolerance, choice.error, coefficients[:21], lost, moments, choice.method)
    return PointMap(law, series), report
