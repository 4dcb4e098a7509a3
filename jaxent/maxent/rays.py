"""Far points that the chains never visit, where the potential must still be high for the density to be proper.

Chains can sit for ever in a well of a potential that falls away further out, as x² + x³/100 does. So rays leave typical
states along the axes and along the ensemble's own directions, for 4 to 1,024 standard deviations.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxent._base.control import iterate
from jaxent._base.host import xp
from jaxent._base.precision import matmul, root_mean_square
from jaxent._base.types import Count
from jaxent.engine.state import Chains, Vectors, finite_or_zero
from jaxent.maxent.newton import CUTS, Cuts
from jaxent.maxent.shapes import PerFeature
from jaxent.maxent.tilted import Tilted

_MOST_AXES = 128
"""That get rays at one time. Among more axes they take turns."""
_DISTANCES = 4
"""Rays each way along an axis. Each lies in its own factor of four, from 4 to 1,024 standard deviations."""
_OWN_DIRECTIONS = 256
"""Rays along the directions in which the chains lie from their mean."""
_GOLDEN_RATIO = 0.618034
"""Its multiples fill the unit interval evenly."""
_KEPT_SHARE = 0.25
"""Of the potential's rise along a ray, one step must keep this much. A variance can thus grow fourfold."""
_RISE_LIMITS = (2, 100)
"""In nats. A smaller rise is not protected, and no more than the larger is ever needed."""
_FAR = 16
"""Standard deviations. From here on, the potential must have risen by `_LEAST_RISE` and more."""
_LEAST_RISE = 4
_CENTRE_ERROR = 2
"""The mean of the chains misses the mode. At a cusp, that hides up to this share of the descent, over √chains."""
_TURNS = 20
_FIRST_TURN = 0.7
_TURN_DECAY = 0.85
"""A ray is steered in so many turns, whose angles fall from the first by this factor."""


class Rays(NamedTuple):
    origin: Int[Array, " rays"]
    """The chain from which each starts."""
    direction: Float[Array, "coordinates rays"]
    """Unit vectors, in standard deviations of each coordinate."""
    distance: Float[Array, " rays"]

    def take(self, index: Int[Array, " chosen"]) -> "Rays":
        return Rays(*(array[..., index] for array in self))


def standardised(chains: Chains) -> tuple[Vectors, Float[Array, "coordinates 1"]]:
    """The positions in standard deviations from their mean, and those standard deviations."""
    deviation = chains.position.std(1, keepdims=True)
    return (chains.position - chains.position.mean(1, keepdims=True)) / deviation, deviation


def _normalised(directions: Vectors) -> Vectors:
    return finite_or_zero(directions / xp.linalg.norm(directions, axis=0, keepdims=True))


def cast(chains: Chains) -> Rays:
    z = standardised(chains)[0]
    size = len(chains.position)
    index = np.arange(2 * _DISTANCES * min(size, _MOST_AXES), dtype=np.int32)
    axis = (index // (2 * _DISTANCES) + chains.clock % size * _MOST_AXES) % size
    sign = np.where(index % (2 * _DISTANCES) < _DISTANCES, 1, -1).astype(z.dtype)
    axes = (np.arange(size, dtype=np.int32)[:, None] == axis[None]).astype(z.dtype) * sign[None]
    direction = xp.concatenate([axes, _normalised(z)[:, np.arange(_OWN_DIRECTIONS) % chains.count]], axis=1)
    index = np.arange(direction.shape[1], dtype=np.int32)
    distance = 4 * 4 ** (index % _DISTANCES + index * _GOLDEN_RATIO % 1)
    typical = xp.argsort(chains.energy)[index // 3 % max(chains.count // 2, 1)]
    return Rays(typical, direction, xp.asarray(distance, z.dtype))


def _reach(chains: Chains, rays: Rays) -> Float[Array, "coordinates rays"]:
    """The factor from a direction to its ray. Along correlated coordinates the ensemble is wider than along each."""
    z, deviation = standardised(chains)
    width = xp.maximum(matmul(z.T, rays.direction).std(0), 1)
    return deviation * (rays.distance * width)[None]


def ends(chains: Chains, rays: Rays) -> Float[Array, "coordinates rays"]:
    return chains.position[:, rays.origin] + _reach(chains, rays) * rays.direction


def _cuts(law: Tilted, chains: Chains, rays: Rays, *, are_steered: bool) -> tuple[Cuts, Float[Array, " rays"]]:
    """Each ray's cut, and the scale of its rise."""
    far = ends(chains, rays)
    centre = chains.position.mean(1, keepdims=True)
    points = xp.concatenate([chains.position, far, centre], axis=1)  # Together, the features are compiled once.
    values, base, inside = law.look(points)
    near = values[:, : chains.count]
    rows = values[:, chains.count : -1] - near[:, rays.origin]
    rise = base[chains.count : -1] - base[rays.origin] + matmul(law.multipliers, rows)
    if are_steered:
        # Steering also takes the other coordinates down to their mode, which lowers the potential by about a nat for
        # each. Under exponential tails that can outweigh the whole rise, so it is reckoned from the centre.
        descent = base[rays.origin] - base[-1] + matmul(law.multipliers, near[:, rays.origin] - values[:, -1:])
        rise += (1 + _CENTRE_ERROR / math.sqrt(chains.count)) * xp.maximum(finite_or_zero(descent), 0)
    # The potential must be so high that mass out there would not show in any feature's mean.
    spread = root_mean_square(near[:-1] - near[:-1].mean(1, keepdims=True), axis=1)[:, None]
    excess = xp.max(xp.where(spread > 0, xp.abs(rows[:-1]) / spread, 0), axis=0)
    floor = xp.where(rays.distance >= _FAR, _LEAST_RISE + xp.log(rays.distance) + xp.log1p(excess), -xp.inf)
    kept = xp.where(rise > _RISE_LIMITS[0], xp.minimum(_KEPT_SHARE * rise, _RISE_LIMITS[1]), -xp.inf)
    needed = xp.maximum(kept, floor)
    # In many dimensions a typical state is far from the centre, and a short ray may only lead back in.
    z, deviation = standardised(chains)
    start = z[:, rays.origin]
    gained = xp.sum((start + (far - chains.position[:, rays.origin]) / deviation) ** 2 - start**2, axis=0)
    usable = (
        (gained > rays.distance**2 / 2)
        & inside[chains.count : -1]
        & xp.isfinite(rise + needed)
        & xp.all(xp.isfinite(rows), axis=0)
    )
    aim, least = (xp.where(usable, share * needed - rise, -xp.inf) for share in (1, 0.5))
    return Cuts(xp.where(usable[None], rows, 0), aim, least), xp.where(usable, xp.maximum(xp.abs(rise), needed), 1)


def _steer(law: Tilted, multipliers: PerFeature, chains: Chains, rays: Rays) -> Rays:
    """Turn each ray to where the potential of the `multipliers` is lowest. That is rarely along an axis."""
    reach = _reach(chains, rays)
    weights = xp.pad(multipliers, (0, 1), constant_values=1)[:, None] * xp.ones_like(reach[:1])

    def turn(index: Count, direction: Vectors) -> Vectors:
        gradient = finite_or_zero(law.pull(chains.position[:, rays.origin] + reach * direction, weights) * reach)
        gradient = finite_or_zero(gradient / xp.abs(gradient).max(0, keepdims=True))
        across = gradient - xp.sum(gradient * direction, axis=0, keepdims=True) * direction
        return _normalised(direction - _FIRST_TURN * _TURN_DECAY ** index.astype(reach.dtype) * _normalised(across))

    return rays._replace(direction=iterate(turn, rays.direction, _TURNS))


def worst_cuts(law: Tilted, chains: Chains, change: PerFeature) -> Cuts:
    """The cuts that this change of the multipliers breaks most."""

    def worst(rays: Rays, count: int) -> tuple[Rays, Cuts]:
        cuts, scale = _cuts(law, chains, rays, are_steered=False)
        breach = xp.nan_to_num((cuts.aim - matmul(change, cuts.rows)) / scale, nan=-xp.inf)
        index = xp.argsort(-breach)[:count]
        return rays.take(index), jax.tree.map(lambda array: array[..., index], cuts)

    if len(chains.position) == 1:
        return worst(cast(chains), CUTS)[1]
    rays, cuts = worst(cast(chains), CUTS // 2)
    rays = _steer(law, (1 - _KEPT_SHARE) * law.multipliers + change, chains, rays)
    steered = _cuts(law, chains, rays, are_steered=True)[0]
    return jax.tree.map(lambda *parts: xp.concatenate(parts, -1), cuts, steered)
