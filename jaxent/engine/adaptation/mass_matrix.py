"""The mass matrix, as the linear map under which positions and gradients have the same covariance.

That map minimises the Fisher divergence to a standard normal law. For a Gaussian target it is exact from any ensemble,
settled or not, which is why a few transitions are enough to find it. It stays diagonal, unless coupling the coordinates
saves more steps than its products cost.

References:
    Seyboldt, Carlson and Carpenter (2026), "Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence",
    the method of nutpie.
"""

import dataclasses
import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jaxent._base.compiling import is_eager, reduction
from jaxent._base.control import branch, iterate, select
from jaxent._base.devices import on_cpu
from jaxent._base.host import xp
from jaxent._base.precision import matmul, mean_product
from jaxent._base.types import Flag, Scalar
from jaxent.engine.adaptation.tuner import pooled
from jaxent.engine.kernels.mass import MassMatrix
from jaxent.engine.window import Window

LEAST_PRODUCT = 1e-4
"""A floor on Var(x) Var(g), which is at least 1 in equilibrium. It lets a scale run tenfold ahead of the chains."""
_LEAST_GAIN = 1.6
_COLUMNS_A_GAIN = 100
"""For coupling to pay. The products cost more as they grow, which adds 1 to the gain for each so many columns."""
_HYSTERESIS = 0.8
"""Coupling stays down to this share of that gain, so that noise does not switch it on and off."""
_LEAST_MISFIT = 0.7
"""Along an axis whose variance is s, that of x − g is s + 1/s − 2, and those of x and g differ by s − 1/s.

No low-rank coupling pays while the first is below this, and no dense one while the second is.
"""
_STABLE_CHANGE = 1.5
"""An update that changes no scale by a larger factor counts as stable."""
_POWER_ITERATIONS = 6
"""Enough for an axis that stands out, and the others have about its width."""
_SUBSPACE_ITERATIONS = 2
"""Of the randomised search for the leading directions. The next window refines them anyway."""
_LARGEST_MEAN_GRADIENT = 0.2
"""Its square, over the gradient's variance, in an ensemble that is near equilibrium."""
_RIDGE = 8
"""Units in the last place of a covariance's trace."""


class Spreads(NamedTuple):
    """Of a window's positions x and gradients g, in the units of its own mass matrix's diagonal."""

    moments: Float[Array, "4 coordinates"]
    """The variances of x and of g, their covariance, and the mean of g at the window's end."""
    covariances: Float[Array, "2 coordinates coordinates"] | None
    """Of x and of g, if the matrix may be dense."""
    axes: Float[Array, " 2"] | None
    """Otherwise, the largest variances of x and of x − g along any direction, in the units of the next diagonal."""


class Whitening(NamedTuple):
    mass: MassMatrix
    curvature: Scalar
    """The mean second derivative of the potential under it. It is zero while the chains are far from equilibrium."""
    width: Scalar
    """The largest standard deviation under it, along a coordinate or along the first principal axis."""


def _scaled(mass: MassMatrix, window: Window) -> Float[Array, "2*coordinates draws"]:
    """The deviations of x, and below them those of g."""
    units = xp.concatenate([1 / mass.diagonal, mass.diagonal])
    return pooled(xp.concatenate([window.positions, window.gradients], axis=1)) * units[:, None]


def measure_spreads(mass: MassMatrix, window: Window, floor: float | None) -> Spreads:
    """`floor` is that on Var(x) Var(g), or None if the mass matrix is not tuned."""
    size = len(mass.diagonal)
    mean_gradient = window.gradients[-1].mean(1) * mass.diagonal
    if mass.kind == "dense":
        both = _scaled(mass, window)
        covariance = matmul(both, both.T).reshape(2, size, 2, size) / both.shape[1]
        x, g, mixed = covariance[0, :, 0], covariance[1, :, 1], covariance[0, :, 1]
        return Spreads(xp.stack([*map(xp.diagonal, (x, g, mixed)), mean_gradient]), xp.stack([x, g]), None)
    x, g = pooled(window.positions) / mass.diagonal[:, None], pooled(window.gradients) * mass.diagonal[:, None]
    moments = xp.stack([*(mean_product(*pair) for pair in ((x, x), (g, g), (x, g))), mean_gradient])
    if size == 1:
        return Spreads(moments, None, None)
    change = _change(moments, floor)[:, None]
    widest = _axis_variance(x / change)
    misfit = _axis_variance(x / change - g * change) if mass.kind == "low-rank" else widest
    return Spreads(moments, None, xp.stack([widest, misfit]))


def _change(moments: Float[Array, "4 coordinates"], floor: float | None) -> Float[Array, " coordinates"]:
    spread, force, *_ = moments
    if floor is None:
        return xp.ones_like(spread)
    change = xp.sqrt(spread / xp.sqrt(xp.maximum(spread * force, floor)))
    return xp.where(xp.isfinite(change) & (change > 0), change, 1)


def principal_axis(deviations: Float[Array, "coordinates draws"]) -> Float[Array, " coordinates"]:
    """By power iteration."""

    def step(_: object, axis: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
        axis = matmul(deviations, matmul(axis, deviations))
        return axis / xp.maximum(xp.linalg.norm(axis), xp.finfo(axis.dtype).tiny)

    return iterate(step, deviations[:, 0], _POWER_ITERATIONS)


def _axis_variance(deviations: Float[Array, "coordinates draws"]) -> Scalar:
    """With many coordinates, some axis of any sample is wide by chance. So it is measured on other chains' draws."""
    return xp.mean(matmul(principal_axis(deviations[:, ::2].copy()), deviations)[1::2] ** 2)


def whiten(
    old: MassMatrix, spreads: Spreads, window: Window, floor: float | None, always_couples: bool
) -> tuple[Whitening, Flag]:
    """The next mass matrix, and whether it differs little from the `old`."""
    spread, force, virials, mean_gradient = spreads.moments
    change = _change(spreads.moments, floor)
    variances = spread / change**2
    curvature = xp.mean(force * change**2)
    widest = variances.max() if spreads.axes is None else xp.maximum(variances.max(), spreads.axes[0])
    new = Whitening(MassMatrix.from_diagonal(old.diagonal * change, old.kind), curvature, xp.sqrt(widest))
    # In equilibrium, the mean of x g is 1 for each coordinate, and the mean gradient is 0.
    virial = virials.mean()
    is_level = xp.mean((mean_gradient * change) ** 2) < _LARGEST_MEAN_GRADIENT * curvature
    if old.matrix is not None and floor is not None:
        gain = 0 if always_couples else _LEAST_GAIN + old.matrix.shape[1] / _COLUMNS_A_GAIN
        needed = xp.where(old.coupled, _HYSTERESIS * gain, gain)
        coupled, found = _couple(new, spreads, change, window, floor, needed)
        new = select(xp.isfinite(found) & (found > needed), coupled, new)
    stable = xp.max(xp.abs(xp.log(new.mass.diagonal / old.diagonal))) < math.log(_STABLE_CHANGE)
    is_known = (virial > 0.5) & (virial < 2) & is_level & xp.isfinite(new.curvature)
    return new._replace(curvature=xp.where(is_known, new.curvature, 0)), stable & (new.mass.coupled == old.coupled)


def _couple(
    plain: Whitening, spreads: Spreads, change: Array, window: Window, floor: float, needed: Scalar
) -> tuple[Whitening, Scalar]:
    """With its gain: how many times fewer steps the chains need. A coupling that cannot pay may be skipped."""
    if spreads.covariances is None:
        assert spreads.axes is not None
        is_white, couple = spreads.axes[1] < _LEAST_MISFIT, lambda: _low_rank(plain.mass, window, floor=floor)
    else:
        units = change[:, None] * change[None]
        x, g = _with_ridge(spreads.covariances[0] / units), _with_ridge(spreads.covariances[1] * units)
        is_white = _most_gain(x, g) < needed if is_eager(spreads) else _largest_difference(x, g) < _LEAST_MISFIT
        couple = lambda: _dense(plain.mass, x, g, floor=floor)
    if floor != LEAST_PRODUCT or not (on_cpu() or is_eager(spreads)):
        return couple()
    return branch(is_white & (needed > 0), lambda: (plain, 0 * plain.width), couple)


def _largest_difference(x: Float[Array, "size size"], g: Float[Array, "size size"]) -> Scalar:
    """Of two variances along any axis. It skips less than `_most_gain`, but needs no factorisation.

    Under `jit` those run on several threads, which is very slow on a busy CPU.
    """
    return xp.linalg.norm(matmul(principal_axis(x - g), x - g))


def _with_ridge(covariance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """At the level of its rounding, so that it has a Cholesky factor."""
    identity = xp.eye(len(covariance), dtype=covariance.dtype)
    return covariance + _RIDGE * xp.finfo(covariance.dtype).eps * xp.trace(covariance) * identity


def _balance(
    x: Float[Array, "size size"], g: Float[Array, "size size"], *, floor: float
) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """From two covariances: the matrix B for which B⁻¹x and Bᵀg share one diagonal covariance, and that diagonal."""
    root = xp.linalg.cholesky(x)
    values, vectors = xp.linalg.eigh(matmul(root.T, matmul(g, root)))
    variances = xp.sqrt(xp.maximum(values, floor))
    return matmul(root, vectors) / xp.sqrt(variances)[None], variances


def _gain(matrix: Float[Array, "size size"], others: int = 0) -> Scalar:
    """Of whitening by `matrix`, beside `others` directions that it leaves alone.

    The steps that cross the widest direction go as its width times the fourth root of Σ frequency⁴.
    """
    squares = xp.linalg.eigvalsh(matmul(matrix.T, matrix))
    squares = xp.maximum(squares, xp.finfo(matrix.dtype).eps * squares[-1])
    widest = xp.maximum(squares[-1], 1) if others else squares[-1]
    return ((xp.sum((widest / squares) ** 2) + others * widest**2) / (len(matrix) + others)) ** 0.25


def _most_gain(x: Float[Array, "size size"], g: Float[Array, "size size"]) -> Scalar:
    """A bound on `_gain` that needs no eigenvalues. Those of x g⁻¹ are the `squares` squared, or spread more widely."""
    ratio = matmul(x, xp.linalg.inv(g))
    power = ratio
    for _ in range(4):
        power = matmul(power, power)
    return (xp.trace(power) ** (1 / 16) * xp.trace(xp.linalg.inv(ratio)) / len(x)) ** 0.25


@reduction("floor")
def _dense(
    mass: MassMatrix, x: Float[Array, "size size"], g: Float[Array, "size size"], *, floor: float
) -> tuple[Whitening, Scalar]:
    matrix, variances = _balance(x, g, floor=floor)
    width = xp.sqrt(xp.max(xp.diagonal(x) / xp.sum(matrix**2, axis=1)))  # No other axis is left much wider.
    coupled = dataclasses.replace(mass, coupled=xp.ones((), bool), matrix=matrix)
    return Whitening(coupled, variances.mean(), width), _gain(matrix)


@reduction("floor")
def _low_rank(mass: MassMatrix, window: Window, *, floor: float) -> tuple[Whitening, Scalar]:
    assert mass.basis is not None
    size, rank = mass.basis.shape
    x, g = _scaled(mass, window.snapshots).reshape(2, size, -1)
    # Where the diagonal is right, g = x. What is left of x − g spans the directions that are too wide or too narrow.
    residual = x - g
    refine = lambda _, basis: xp.linalg.qr(matmul(residual, matmul(basis.T, residual).T))[0]
    basis = iterate(refine, x[:, :rank] + residual[:, -rank:], _SUBSPACE_ITERATIONS)
    inside = [matmul(basis.T, whole) for whole in (x, g)]
    outside = [whole - matmul(basis, part) for whole, part in zip((x, g), inside, strict=True)]
    spread, force = (xp.mean(part**2) * size / (size - rank) for part in outside)
    rest_variance = xp.sqrt(xp.maximum(spread * force, floor))
    rest_scale = xp.sqrt(spread / rest_variance)
    core, variances = _balance(*(_with_ridge(matmul(part, part.T) / x.shape[1]) for part in inside), floor=floor)
    core = core / rest_scale
    matrix = matmul(basis, core - xp.eye(rank, dtype=x.dtype))
    along_coordinates = xp.mean(x * x, axis=1) / (1 + xp.sum(matrix * (2 * basis + matrix), axis=1))
    width = xp.sqrt(xp.maximum(along_coordinates.max(), _axis_variance(outside[0]))) / rest_scale
    curvature = (variances.sum() + (size - rank) * rest_variance) / size
    coupled = MassMatrix(mass.diagonal * rest_scale, xp.ones((), bool), matrix, basis)
    return Whitening(coupled, curvature, width), _gain(core, size - rank)
