"""From one or a few points to clouds of chains about them, as wide along each axis as the local curvature suggests.

A cloud's mean energy less the logarithm of its volume bounds the mass about its centre, as in variational inference.
The chains of a cloud that has next to none are replaced.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxent._base.compiling import NUMPY_ENTRIES, rule
from jaxent._base.control import until
from jaxent._base.host import xp
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.stragglers import NO_MASS, substitutes
from jaxent.engine.driver import Probe
from jaxent.engine.state import PerChain, Vectors, finite_or_zero

FIRST_SPREAD = 0.5
"""The guess for a law of which nothing is known. Each probe can change it by a factor of 10 or more."""
MOST_PROBES = 16
_PROBES_A_BLOCK = 4
"""Under `jit` on an accelerator. Most laws need no more."""
_LEAST_VALID = 0.25
"""The share of a probe's chains that must land where the potential is finite."""
_MEAN_TO_DEVIATION = 1.25
"""A normal law's standard deviation over its mean absolute deviation."""
_FAR = (16.0, 3.0)
"""A start is far if its squared gradient, in widths, exceeds the first number plus the second for each coordinate.

At a draw from a Gaussian, that square is χ², and so large less than once in 10,000.
"""
_MASS_NOISE = 2.0
"""Times the root of the number of coordinates: how far a few chains may misjudge the log of a mode's mass."""
_NUDGE = 0.1
"""In widths. Over so short a move, what the gradient does not explain of the energy's change is rounding."""
_LARGEST_ROUNDING = 2.0
"""Of one chain. A larger surprise may be a real jump of the potential, which must not rule the mean."""
_WEAK_FORCE = 0.3
_WEAK_POWER = 0.3
"""Where spread × force is below the first, the spread grows only by this power, since a stiff wall may be near."""
_CHANGE_LIMITS = (0.02, 10)
"""Of the factor by which one probe changes a spread."""
_CLOSE = (0.6, 1.5)
"""A spread that would change by a factor in this range is good enough for the warm-up to take over."""
_RETREAT = 0.1
"""The factor on the spread after a probe in which too few chains were valid."""
_LEAST_SPREAD = 32
"""Of the first probe, in multiples of what the floating-point type can resolve at the start."""

_Members: TypeAlias = Float[Array, "rows members clouds"]
_PerCloud: TypeAlias = Float[Array, "rows 1 clouds"]
_small = rule(cpu=8 * NUMPY_ENTRIES, accelerator=8 * NUMPY_ENTRIES)
"""A search holds eight arrays of its points."""


class Centres(NamedTuple):
    """The points about which chains are scattered, in one cloud each."""

    points: Float[Array, "coordinates clouds"]
    guess: Float[Array, " coordinates"]
    """A first guess at the spread of each cloud."""
    apart: Flag
    """Otherwise all points are the same, and the chains form one cloud."""


class Survey(NamedTuple):
    """The scattered chains, and what they have shown."""

    position: Vectors
    energy: PerChain
    gradient: Vectors
    centres: Float[Array, "coordinates clouds"]
    """The one with most mass about it comes first. Those with none have been replaced by others."""
    spread: Float[Array, " coordinates"]
    """The law's width along each axis."""
    is_far: Flag
    """Even the first centre lies far up a slope."""
    has_gradient: Flag
    """False if the potential was finite at some chains, and its gradient at none."""
    rounding: Scalar
    """The mean error in a difference of two energies, or zero if `is_far`."""
    replaced: Count
    """Chains of clouds that had no mass."""
    probes: Count


class _Scatter(NamedTuple):
    spread: _PerCloud
    """Zero until a probe has succeeded."""
    position: _Members
    energy: _Members
    gradient: _Members
    valid: Bool[Array, "1 members clouds"]
    has_gradient: Bool[Array, "1 members clouds"]


class _Search(NamedTuple):
    trial: _PerCloud
    """The spread to try next."""
    points: Vectors
    best: _Scatter
    rounding: _Members
    probes: Count
    found: Flag
    """The spreads are good enough. One more probe measures the rounding."""
    done: Flag


def disperse(probe: Callable[[Vectors], Probe], centres: Centres, noise: Vectors) -> Survey:
    """There is a chain for each column of the standard normal `noise`, and as many in each cloud."""
    offsets, search = _begin(centres, noise)
    step = lambda search: _refine(centres, noise, offsets, search, probe(search.points)[:2])
    return _survey(centres, until(lambda search: search.done, step, search, _PROBES_A_BLOCK))


def _cloud_mean(rows: _Members, valid: Bool[Array, "1 members clouds"], apart: Flag) -> _PerCloud:
    def total(values: _Members) -> _PerCloud:
        sums = values.sum(1, keepdims=True)
        return xp.where(apart, sums, sums.sum(2, keepdims=True))

    # Each term is divided first, since a sum of gradients on a steep wall would overflow.
    return total(xp.where(valid, rows, 0) / xp.maximum(total(valid.astype(rows.dtype)), 1))


def _resolution(centres: Centres) -> _PerCloud:
    return 4 * xp.finfo(centres.points.dtype).eps * xp.abs(centres.points[:, None])


@_small
def _begin(centres: Centres, noise: Vectors) -> tuple[_Members, _Search]:
    size, clouds = centres.points.shape
    offsets = noise.reshape(size, -1, clouds)
    every = xp.ones((1, *offsets.shape[1:]), bool)
    # All clouds have the same pattern, so that chance does not favour one of them.
    offsets = xp.where(centres.apart, offsets[..., :1], offsets)
    offsets = offsets - _cloud_mean(offsets, every, centres.apart)
    offsets = offsets / (_MEAN_TO_DEVIATION * _cloud_mean(xp.abs(offsets), every, centres.apart))
    origin = xp.broadcast_to(centres.points[:, None], offsets.shape)
    trial = xp.maximum(centres.guess[:, None, None], _LEAST_SPREAD * _resolution(centres))
    # If no probe succeeds, the chains stay at the start, with an energy that accepts any move to a finite one.
    highest = xp.full(every.shape, xp.finfo(noise.dtype).max ** 0.5, noise.dtype)
    nowhere = _Scatter(xp.zeros_like(trial), origin, highest, xp.zeros_like(offsets), every, every)
    no = xp.zeros((), bool)
    points = (origin + trial * offsets).reshape(size, -1)
    return offsets, _Search(trial, points, nowhere, xp.zeros_like(highest), xp.zeros((), jnp.int32), no, no)


@_small
def _refine(
    centres: Centres, noise: Vectors, offsets: _Members, search: _Search, found: tuple[PerChain, Vectors]
) -> _Search:
    size = len(offsets)
    old = search.best
    position, energy, gradient = (part.reshape(-1, *offsets.shape[1:]) for part in (search.points, *found))
    valid = xp.isfinite(energy)
    has_gradient = valid & xp.isfinite(gradient).all(0, keepdims=True)
    gradient = xp.where(valid, finite_or_zero(gradient), 0)
    work = xp.sum((gradient + old.gradient) * (position - old.position), axis=0, keepdims=True) / 2
    rounding = xp.where(valid & old.valid, xp.fmin(xp.abs(energy - old.energy - work), _LARGEST_ROUNDING), 0)

    # `product` is 1 at the right spread. It grows as its square for a Gaussian, and faster for a stiffer law.
    mean = lambda rows: _cloud_mean(rows, valid, centres.apart)
    product = _MEAN_TO_DEVIATION * mean(xp.abs(gradient - mean(gradient))) * search.trial
    share = _cloud_mean(valid.astype(energy.dtype), xp.ones_like(valid), centres.apart)
    # Against a wall, a force that is the same everywhere sets the width too.
    product = xp.maximum(product, (1 - share) * xp.abs(mean(gradient)) * search.trial)
    change = xp.where(product > _WEAK_FORCE, product**-0.5, product**-_WEAK_POWER)
    change = xp.clip(xp.nan_to_num(change, nan=0), *_CHANGE_LIMITS)
    usable = (share > _LEAST_VALID) & ~search.found
    new = _Scatter(search.trial, position, energy, gradient, valid, has_gradient)
    best = jax.tree.map(lambda new, same: xp.where(usable, new, same), new, old)
    # An error that all coordinates share adds up in the energy, and would have the first moves refused.
    close = xp.all((change > _CLOSE[0]) & (change < _CLOSE[1]), axis=0, keepdims=True)
    close &= xp.abs(xp.log(change).sum(0, keepdims=True)) < 2 * size**0.5
    is_found = xp.all(xp.where(usable, close, best.spread[:1] > 0)) | (search.probes + 1 >= MOST_PROBES) | search.found
    trial = xp.maximum(search.trial * xp.where(usable, change, _RETREAT), _resolution(centres))
    nudged = best.position + _NUDGE / math.sqrt(size) * best.spread * noise.reshape(offsets.shape)
    points = xp.where(is_found, nudged, centres.points[:, None] + trial * offsets).reshape(size, -1)
    return _Search(trial, points, best, rounding, search.probes + 1, is_found, search.found)


@_small
def _survey(centres: Centres, search: _Search) -> Survey:
    size, clouds = centres.points.shape
    best = search.best
    mean = lambda rows: _cloud_mean(rows, best.valid, centres.apart)[:, 0]
    log_spread = xp.log(xp.where(best.spread > 0, best.spread, search.trial))[:, 0]
    free_energy = mean(best.energy)[0] - log_spread.sum(0)
    free_energy = xp.where(xp.isnan(free_energy) | (best.spread[0, 0] == 0), xp.inf, free_energy)
    leader = xp.argmin(free_energy).astype(jnp.int32)
    has_mass = ~centres.apart | (free_energy <= free_energy[leader] + NO_MASS + _MASS_NOISE * math.sqrt(size))
    is_far = xp.sum((mean(best.gradient) * best.spread[:, 0])[:, leader] ** 2) > _FAR[0] + _FAR[1] * size

    # A chain that landed where the potential is not finite is replaced too.
    donors = substitutes((has_mass[None] & best.valid[0]).ravel())
    take = lambda rows: rows.reshape(len(rows), -1)[:, donors]
    return Survey(
        take(best.position),
        take(best.energy)[0],
        take(best.gradient),
        centres=centres.points[:, xp.append(leader, donors[1:clouds] % clouds)],
        spread=xp.exp(log_spread[:, donors % clouds].mean(1)),
        is_far=is_far,
        has_gradient=best.has_gradient.any(),
        rounding=xp.where(is_far, 0, take(search.rounding).mean()),
        replaced=xp.sum(~has_mass, dtype=jnp.int32) * best.valid.shape[1],
        probes=search.probes,
    )
