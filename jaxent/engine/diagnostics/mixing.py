"""How fast an ensemble decorrelates, and whether it has stopped drifting, from a few snapshots of it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxent._base.host import xp
from jaxent._base.precision import matmul
from jaxent._base.types import Flag, Scalar
from jaxent.engine.state import Vectors

_LAGS = (1, 2)
"""In snapshots. The relaxation time is read from the correlations at these."""
_SOFT_LIMIT = 8.0
"""Deviations level off at so many times their mean size, so that no far chain rules a sum."""
_LARGEST_CORRELATION = 0.15
"""Between the first and the last snapshot of a window that is long enough: about two relaxation times."""
_DECAYING = 0.8
"""The share of the correlation between neighbouring snapshots that may be left between the first and the last."""
_NO_FORCE = 0.03
"""In units of one over the width. Most chains in a law that has no walls feel a force of about 1."""
_CONSTANT_ENERGY = 1e-3
"""An energy that varies less is constant but for rounding, and says nothing."""
_NOISE_ALLOWANCE = 0.7
"""The share of the largest chance error that is taken off a correlation. All of it would hide slow coordinates."""
_MEASURABLE = (0.02, 0.9999)
"""The range of correlations from which a relaxation time can be read."""
_LONGEST_TIME = 0.6
"""A relaxation time is trusted if it is at most this share of the window."""


class Suspects(NamedTuple):
    """Each coordinate's part in a window that did not mix."""

    correlation: Float[Array, " coordinates"]
    """Between the first and the last snapshot, beyond what chance would give."""
    drift: Float[Array, " coordinates"]
    """As `Mixing.drift`. It is infinite for a coordinate that no force holds."""


class Mixing(NamedTuple):
    drift: Scalar
    """The largest change of a mean over the window, in standard errors, beyond the largest that chance would give."""
    slow: Flag
    """The last snapshot is still correlated with the first."""
    relaxation_time: Scalar
    """The snapshots over which the slowest correlation falls by a factor e."""
    is_decaying: Flag
    """That correlation falls within the window, so a few longer windows would see the end of it."""
    suspects: Suspects


class Products(NamedTuple):
    """For each coordinate, and for the energy."""

    scale: Float[Array, " coordinates+1"]
    """The mean absolute deviation, which is the unit of the rest."""
    sums: Float[Array, "coordinates+1 features features"]
    """Over the chains, of the products of these: the deviation in each snapshot, the squares of those, and one."""


def lagged_products(
    positions: Float[Array, "snapshots coordinates chains"], energies: Float[Array, "snapshots chains"]
) -> Products:
    x = xp.concatenate([positions, energies[:, None]], axis=1).swapaxes(0, 1)
    deviation = x - x[:, -1:].mean(-1, keepdims=True)
    size = xp.abs(deviation)
    scale = size.mean((1, 2), keepdims=True)
    y = deviation / (scale + size / _SOFT_LIMIT)
    features = xp.concatenate([y, y * y, xp.ones_like(y[:, :1])], axis=1)
    return Products(scale[:, 0, 0], matmul(features, features.mT))


def judge_mixing(found: Products, chains: int) -> Mixing:
    """Judge evenly spaced snapshots by each coordinate and the energy, and by their squared deviations."""
    size, snapshots = len(found.scale) - 1, found.sums.shape[1] // 2
    varies = found.scale > np.append(np.zeros(size), _CONSTANT_ENERGY).astype(found.scale.dtype)
    rows = np.arange(2 * snapshots).reshape(2, snapshots)
    products = found.sums.transpose(1, 2, 0) / chains
    means = products[rows, -1]
    at_lag = lambda lag: (
        products[rows[:, lag:], rows[:, : snapshots - lag]] - means[:, lag:] * means[:, : snapshots - lag]
    )
    variances = at_lag(0)
    variance = variances.mean(1)

    # At short lags, a correlation comes from the mean squared jump, which is the less noisy the slower the mixing.
    jump = lambda lag: ((variances[:, lag:] + variances[:, :-lag]) / 2 - at_lag(lag)).mean(1)
    far = 2 * at_lag(snapshots - 1)[:, 0] / (variances[:, 0] + variances[:, -1])
    drift = xp.abs(means[:, -1] - means[:, 0]) / xp.sqrt(2 * variance / chains)
    measures = xp.stack([*(1 - jump(lag) / variance for lag in _LAGS), far, drift])
    by_coordinate = xp.max(xp.where((varies[None] & (variance > 0))[None], measures, 0), axis=1)
    worst = by_coordinate.max(1)

    # The largest of this many standard normal errors is about `extreme`.
    extreme = math.sqrt(2 * math.log(2 * size + 1))
    lags = np.array(_LAGS, variance.dtype)
    correlations = worst[:2] - (1 - worst[:2]) * _NOISE_ALLOWANCE * extreme * np.sqrt(2 / ((snapshots - lags) * chains))
    # Inertia makes correlations fall slowly at first, so the longer lag is the better unless it is lost in noise.
    time = xp.nan_to_num(xp.min(-lags / xp.log(xp.clip(correlations, *_MEASURABLE))), nan=1.0)
    decorrelated = worst[2] - extreme / math.sqrt(chains) < _LARGEST_CORRELATION
    decorrelated &= time < _LONGEST_TIME * (snapshots - 1)
    is_decaying = worst[2] - (1 - worst[2] ** 2) * extreme / math.sqrt(4 * chains) < _DECAYING * correlations[0]
    lasting = xp.where(varies, by_coordinate[2] - extreme / math.sqrt(chains), 1)
    suspects = Suspects(lasting[:size].astype(jnp.float32), (by_coordinate[3, :size] - extreme).astype(jnp.float32))
    moves = xp.all(varies[:size])
    return Mixing(worst[3] - extreme, ~(decorrelated & moves), time, is_decaying & moves, suspects)


def felt_force(gradient: Vectors, found: Products) -> Float[Array, " coordinates"]:
    """Along each coordinate, in units of one over the distance between two chains, and at most 1 for any chain."""
    return xp.fmin(xp.abs(gradient) * (math.sqrt(2) * found.scale[:-1, None]), 1).mean(1)


def unconfined(force: Float[Array, " coordinates"], suspects: Suspects) -> Bool[Array, " coordinates"]:
    """The coordinates that have not settled, and along which hardly any chain feels a force, as in an improper law."""
    return (force < _NO_FORCE) & ((suspects.correlation > _LARGEST_CORRELATION) | (suspects.drift > 1))
