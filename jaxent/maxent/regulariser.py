"""A start for the solver: the Gaussian with independent coordinates whose features come nearest to the targets.

Its potential is added to the law's as a regulariser, which makes the first density proper whatever the features are.
The solver then takes its multiplier from one down to exactly zero.

A Newton step changes a variance only by a small factor. So the place and the scale are found here, by a search that
follows only the signs of its gradients, and can therefore cross any number of orders of magnitude.

References:
    Riedmiller and Braun (1993), "A direct adaptive method for faster backpropagation learning: the RPROP algorithm".
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxent._base.compiling import rule
from jaxent._base.control import iterate, select, until
from jaxent._base.host import xp
from jaxent._base.precision import root_mean_square
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.state import Vectors, finite_or_zero
from jaxent.maxent.constraints import Constraints
from jaxent.maxent.tilted import Tilted

_PAIRS = 32
"""Antithetic pairs of fixed normal draws, on which the means of the features are estimated."""
_BLOCK = 60
"""Iterations between two tests for the end. They cross about nine orders of magnitude."""
_MOST_BLOCKS = 8
"""Together they cross the whole range of float32."""
_SETTLED = 0.1
"""The search ends when a block moves no centre by this share of its width, and no width by this share."""
_FIRST_WIDTH = 0.1
"""As a share of the start's size. It is small, so that the first draws are likely to lie inside the support."""
_FIRST_LOG_STRIDE = 0.3
_LONGEST_LOG_STRIDE = 0.5
"""The first and the largest change of the logarithm of a width in one iteration."""
_STRIDE_GROWTH = 0.4
"""The share by which a stride grows while its gradient keeps its sign. It is halved when the sign changes."""
_WIDEST_TRANSFORMED = 1.0
"""Of a coordinate such as a logarithm. Beyond it, a few draws in the tail would make up the means of the features."""
_COLLAPSED_RESIDUAL = 1e3
"""The residual of a feature that misses its target and does not vary. Without it, a collapse would be progress."""

_Parameters: TypeAlias = Float[Array, "2 coordinates"]
"""The Gaussian's centre, and the logarithm of its width."""


class _Search(NamedTuple):
    parameters: _Parameters
    stride: _Parameters
    sign: _Parameters
    last_valid: _Parameters
    best: _Parameters
    least_loss: Scalar


def _loss(
    parameters: _Parameters, law: Tilted, constraints: Constraints, normal: Vectors, origin: Vectors
) -> tuple[Scalar, _Parameters, _Parameters]:
    """The pseudo-Huber loss of the residuals in standard deviations. It is infinite if most draws are outside.

    With its gradient while those standard deviations are held fixed, and with the part that acts through them.
    """
    centre = parameters[0][:, None]
    offsets = xp.exp(parameters[1])[:, None] * normal
    values, _, inside = law.look(xp.concatenate([centre + offsets, centre], axis=1))
    values, inside, holds_centre = values[:, :-1], inside[None, :-1], inside[-1]
    count = inside.sum().astype(normal.dtype)
    mean = xp.where(inside, values, 0).sum(1) / count
    deviations = xp.where(inside, values - mean[:, None], 0)
    spread = root_mean_square(deviations, axis=1)
    unit = xp.where(spread > 0, spread, 1)
    residual = xp.where(constraints.fixed, 0, mean - constraints.nearest(mean))
    residual = xp.where(spread > 0, residual / unit, _COLLAPSED_RESIDUAL * xp.sign(residual))
    valid = (count > _PAIRS) & holds_centre & xp.all(xp.isfinite(spread + mean))
    loss = xp.where(valid, xp.sum(xp.hypot(residual, 1) - 1), xp.inf)

    # The derivatives in each draw's values, which one call carries back to the draws.
    slope = xp.where(spread > 0, residual / xp.hypot(residual, 1) / unit, 0)[:, None]
    through_means = xp.where(inside, slope / count, 0)
    through_spreads = -residual[:, None] * slope * (deviations / unit[:, None]) / (2 * _PAIRS)
    weights = xp.pad(xp.concatenate([through_means, through_spreads], axis=1), ((0, 1), (0, 0)))
    pulled = law.pull(xp.tile(xp.where(inside, centre + offsets, origin), 2), weights)
    parts = (xp.where(inside, part, 0) for part in xp.split(pulled, 2, axis=1))
    gradient, by_spreads = (xp.stack([part.sum(1), (part * offsets).sum(1)]) for part in parts)
    return loss, gradient, by_spreads


def _signs(gradient: _Parameters, through_spreads: _Parameters, *, has_walls: bool) -> _Parameters:
    """The signs that the search follows. A centre has that of its gradient.

    While a centre is far from its place, narrowing always helps a little, and signs alone would take a width to zero.
    So a width shrinks only if the misses fall at least half as fast as the spreads. Otherwise it stays, or it grows if
    the targets are more than about a standard deviation away and no wall is in its way.
    """
    by_centre, by_log_width = finite_or_zero(gradient)
    harm = -finite_or_zero(through_spreads[1])  # What narrowing adds to the loss, by shrinking the spreads.
    # Where many coordinates share a feature, each one's harm is a noisy estimate. So at least the mean is assumed.
    is_useful = by_log_width > xp.maximum(harm, harm.mean()) / 2
    grows = (by_log_width < 0) | ((harm > 1) & (not has_walls))
    return xp.stack([xp.sign(by_centre), xp.where(is_useful, 1, -grows.astype(harm.dtype))])


def _rprop_step(state: _Search, loss: Scalar, sign: _Parameters, widest: Float[Array, " coordinates"]) -> _Search:
    valid = xp.isfinite(loss)
    agreement = sign * state.sign
    stride = state.stride * xp.where(valid & (agreement >= 0), 1 + _STRIDE_GROWTH * agreement, 0.5)
    stride = xp.stack([stride[0], xp.minimum(stride[1], _LONGEST_LOG_STRIDE)])
    sign = xp.where(valid & (agreement >= 0), sign, 0)
    # Until a width fits inside the support, shrink it. Later, step back from one that does not.
    retreat = xp.where(
        xp.isfinite(state.least_loss), state.last_valid, state.parameters - np.array([[0], [1]], loss.dtype)
    )
    centre, log_width = state.parameters - sign * stride
    moved = xp.stack([centre, xp.minimum(log_width, xp.log(widest))])
    parameters, last_valid = select(valid, (moved, state.parameters), (retreat, retreat))
    best, least_loss = select(loss < state.least_loss, (state.parameters, loss), (state.best, state.least_loss))
    return _Search(parameters, stride, sign, last_valid, best, least_loss)


def _is_transformed(law: Tilted, u: Float[Array, " coordinates"]) -> Bool[Array, " coordinates"]:
    """A change of variables shows in the slope of its Jacobian, which is all the regulariser's slope at its centre."""
    rows = np.arange(len(law.multipliers) + 1)[:, None]
    weights = xp.asarray(rows == len(law.multipliers) - 1, u.dtype)
    return dataclasses.replace(law, centre=u).pull(u[:, None], weights)[:, 0] != 0


@rule(accelerator=0)
def regularised(law: Tilted, constraints: Constraints) -> Tilted:
    """The law with its regulariser fitted to the targets, and at a multiplier of one."""
    origin = law.space.origin()
    half = np.random.default_rng(0).standard_normal((len(origin), _PAIRS)).astype(origin.dtype)
    normal = xp.asarray(np.concatenate([half, -half], 1) / np.sqrt(np.mean(half * half, 1, keepdims=True)))
    widest = xp.full_like(origin, xp.inf)
    if not law.space.is_plain:
        widest = xp.where(_is_transformed(law, origin + normal[:, 0]), _WIDEST_TRANSFORMED, widest)

    def step(_: Count, state: _Search) -> _Search:
        loss, *gradients = _loss(state.parameters, law, constraints, normal, origin[:, None])
        return _rprop_step(state, loss, _signs(*gradients, has_walls=law.space.has_walls), widest)

    def run_block(state: tuple[_Search, Count, Flag]) -> tuple[_Search, Count, Flag]:
        old, blocks, _ = state
        new = iterate(step, old, _BLOCK)
        units = xp.stack([xp.exp(new.parameters[1]), xp.ones_like(origin)])
        moved = xp.abs(new.parameters - old.parameters) / units
        return new, blocks + 1, (moved.max() > _SETTLED) & (blocks + 1 < _MOST_BLOCKS)

    width = xp.minimum(_FIRST_WIDTH * xp.maximum(xp.abs(origin), 1), widest)
    first = xp.stack([origin, xp.log(width)])
    stride = xp.stack([width / 4, xp.full_like(width, _FIRST_LOG_STRIDE)])
    start = _Search(first, stride, xp.zeros_like(first), first, first, xp.asarray(xp.inf, origin.dtype))
    last = until(lambda state: ~state[2], run_block, (start, xp.int32(0), xp.ones((), bool)))[0]
    centre, log_width = last.best
    multipliers = xp.pad(law.multipliers[:-1], (0, 1), constant_values=1)
    return dataclasses.replace(law, multipliers=multipliers, centre=centre, width=xp.exp(log_width))
