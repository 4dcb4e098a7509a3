"""The choice of a sampler for a kernel and a domain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxent._base.arrays import to_device
from jaxent._base.checks import is_traced
from jaxent._base.devices import check_memory, device_memory
from jaxent._base.errors import InputError
from jaxent.fields.domains import Domain, Grid, nodes
from jaxent.fields.embedding import Embedding, embed, embed_coarsely, wrapped_covariance
from jaxent.fields.factors import LARGEST_DENSE, check_definite, checked_matrix, low_rank_modes, modes_of, root_of
from jaxent.fields.kernels import Kernel, Matern, SquaredExponential, covariance_between, variance_of
from jaxent.fields.samplers import Circulant, Factor, Sampler, Waves

METHODS = ("auto", "circulant", "cholesky", "karhunen-loeve", "spectral")
_WAVES = 1000


class Choice(NamedTuple):
    sampler: Sampler
    method: str
    error: Any
    """The largest error of the covariance, relative to the variance."""


def most_cells(grid: Grid) -> float:
    """The largest padded grid that is worth its cost."""
    check_memory(40 * 2**grid.dimension * grid.size, f"A grid of {grid.size:,} nodes", "Use a coarser one.")
    return min(max(4 * 2**grid.dimension * grid.size, 2**22), device_memory() / 100)


def circulant(embedding: Embedding, grid: Grid) -> Choice:
    padded = " × ".join(map(str, embedding.powers.shape))
    return Choice(
        Circulant(to_device(np.sqrt(embedding.powers)), grid.shape), f"circulant embedding in {padded}", embedding.error
    )


def distinct_nodes(domain: Domain) -> tuple[np.ndarray, Any]:
    if not isinstance(domain, Grid):
        points, index = np.unique(nodes(domain), axis=0, return_inverse=True)
        if len(points) < domain.size:
            return points, jnp.asarray(index.ravel())
    return nodes(domain), None


def _cholesky(kernel: Kernel, domain: Domain) -> Choice:
    check_memory(40 * domain.size**2, f"A Cholesky factor on {domain.size:,} nodes", 'Use method="spectral".')
    points, index = distinct_nodes(domain)
    if not is_traced(kernel):
        return Choice(Factor(to_device(root_of(checked_matrix(kernel, points))), index), "Cholesky factor", 0.0)
    matrix = covariance_between(kernel, points, points)
    jitter = 10 * len(points) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)
    factor = jnp.linalg.cholesky(matrix * (1 + jitter * jnp.eye(len(points), dtype=matrix.dtype)))
    return Choice(Factor(factor, index), "Cholesky factor", jnp.where(jnp.isfinite(factor).all(), jitter, jnp.inf))


def _karhunen_loeve(kernel: Kernel, domain: Domain, tolerance: float, terms: int | None, most: int) -> Choice:
    points, index = distinct_nodes(domain)
    if len(points) <= LARGEST_DENSE:
        modes = modes_of(checked_matrix(kernel, points))
    else:
        most = min(max(most, 4 * (terms or 0)), len(points))
        check_memory(24 * most * len(points), f"{most:,} modes on {len(points):,} nodes", "Ask for fewer `terms`.")
        modes = low_rank_modes(kernel, points, tolerance / 2, most)
    # What a node lacks of its variance bounds the error of all its covariances.
    errors = 1 - np.cumsum(np.abs(modes) ** 2, axis=1).min(0) / variance_of(kernel, domain.dimension)
    count = min(terms or int(np.sum(errors > tolerance)) + 1, modes.shape[1])
    return Choice(
        Factor(to_device(modes[:, :count]), index),
        f"Karhunen-Loève expansion of {count} terms",
        max(errors[count - 1], 0),
    )


def spectral(kernel: Kernel, domain: Domain, terms: int | None, embedding: Embedding | None = None) -> Choice:
    """Without a formula for its frequencies, `embedding` gives them."""
    points, index = distinct_nodes(domain)
    centred, count = to_device((points - points.mean(0)).T), terms or _WAVES
    name = f"spectral method with {count:,} waves"
    if embedding is None:
        deviation, nugget = to_device(kernel.variance) ** 0.5, to_device(kernel.nugget)  # type: ignore[attr-defined]
        return Choice(Waves(centred, deviation, nugget, kernel, None, index, (), count), name, 0.0)  # type: ignore[arg-type]
    powers, variance = embedding.powers, embedding.powers.sum()
    periods = tuple(zip(powers.shape, embedding.spacing, strict=True))
    sampler = Waves(
        centred,
        to_device(variance**0.5),
        to_device(0),
        None,
        to_device(np.cumsum(powers) / variance),
        index,
        periods,
        count,
    )
    # Between the nodes of its grid the covariance is interpolated, which is worst half a step from zero.
    error = embedding.error
    for axis, (size, step) in enumerate(periods):
        along = powers.sum(tuple(a for a in range(powers.ndim) if a != axis)) @ np.cos(np.pi * np.fft.fftfreq(size))
        error = max(error, abs(along - kernel(np.eye(powers.ndim)[axis : axis + 1] * step / 2)[0]) / variance)
    return Choice(sampler, name, error)


def _traced(kernel: Kernel, domain: Domain, method: str, terms: int | None) -> Choice:
    """The padding cannot follow a traced kernel. Twice the grid is used, and the report tells if that was enough."""
    if method == "spectral" or (method == "auto" and not isinstance(domain, Grid) and domain.size > LARGEST_DENSE):
        if isinstance(kernel, Matern | SquaredExponential):
            return spectral(kernel, domain, terms)
    elif method == "cholesky" or (method == "auto" and (not isinstance(domain, Grid) or domain.size <= 1000)):
        return _cholesky(kernel, domain)
    elif isinstance(domain, Grid) and method != "karhunen-loeve":
        wrapped = wrapped_covariance(kernel, tuple(2 * size for size in domain.shape), domain.spacing)
        powers = jnp.fft.ifftn(wrapped).real
        floor = 1e-10 * jax.lax.stop_gradient(powers.max())
        error = jnp.sum(jnp.maximum(-powers, 0)) / powers.sum()
        return Choice(Circulant(jnp.sqrt(jnp.maximum(powers, floor)), domain.shape), "circulant embedding", error)
    raise InputError(
        'This kernel and method need plain numbers. Make the field outside `jit`, or use method="cholesky".'
    )


def choose(kernel: Kernel, domain: Domain, method: str, tolerance: float, terms: int | None = None) -> Choice:
    if method == "circulant" and not isinstance(domain, Grid):
        raise InputError("Circulant embedding needs a Grid. Leave out `method` for scattered points.")
    if is_traced(kernel):
        return _traced(kernel, domain, method, terms)
    if np.iscomplexobj(kernel(np.ones((1, domain.dimension)))):
        if method in ("circulant", "spectral"):
            raise InputError('A complex kernel needs method="cholesky" or "karhunen-loeve".')
        method = "karhunen-loeve" if method == "auto" else method
    if isinstance(domain, Grid) and method in ("auto", "circulant"):
        embedding = embed(kernel, domain, tolerance, most_cells(domain))
        if embedding is not None and embedding.error <= tolerance:
            return circulant(embedding, domain)
        check_definite(kernel, nodes(domain))
        if method == "circulant" and embedding is not None:
            return circulant(embedding, domain)
    if method == "cholesky" or (method == "auto" and domain.size <= LARGEST_DENSE):
        return _cholesky(kernel, domain)
    if not isinstance(kernel, Matern | SquaredExponential):
        check_definite(kernel, nodes(domain))
    if method == "karhunen-loeve":
        return _karhunen_loeve(kernel, domain, tolerance, terms, 1000)
    if method == "auto" and _is_smooth(kernel, domain, tolerance):
        choice = _karhunen_loeve(kernel, domain, tolerance, None, 200)
        if choice.error <= tolerance:
            return choice
    formula = isinstance(kernel, Matern | SquaredExponential)
    return spectral(kernel, domain, terms, None if formula else embed_coarsely(kernel, domain, tolerance)[1])


def _is_smooth(kernel: Kernel, domain: Domain, tolerance: float) -> bool:
    """Whether a few modes suffice on a sample of the nodes."""
    sample = nodes(domain)[np.random.default_rng(0).integers(domain.size, size=2000)]
    return domain.size <= 2**21 and low_rank_modes(kernel, sample, tolerance / 2, 150).shape[1] < 150
