"""From one starting point to an ensemble."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxent._base.control import select
from jaxent._base.devices import on_cpu
from jaxent.engine.random import gaussian, key_at
from jaxent.engine.state import Chains, Count, Flag, PerChain, Seed, Vectors, finite_or_zero
from jaxent.engine.targets.layout import over_chains
from jaxent.engine.targets.target import Target

FIRST_SPREAD = 0.5
"""The guess for a law of which nothing is known. Each probe can change it by a factor of 10 or more."""
_MOST_PROBES = 16
_PROBES_A_BLOCK = 4
"""On an accelerator. Most laws need no more."""
_LEAST_VALID = 0.25
"""The share of a probe's chains that must land where the potential is finite."""
_MEAN_TO_DEVIATION = 1.25
"""A normal law's standard deviation over its mean absolute deviation."""


def at_start(target: Target, seed: Seed, count: int) -> Chains:
    """Every chain at the start itself, with a velocity in equilibrium."""
    origin = target.space.origin()[:, None]
    shape = (target.space.size, count)
    energy, gradient = target.evaluate(origin)
    return Chains(
        jnp.broadcast_to(origin, shape),
        gaussian(key_at(seed, -1), shape, origin.dtype),
        jnp.broadcast_to(energy, (count,)),
        jnp.broadcast_to(finite_or_zero(gradient), shape),
        seed,
        jnp.zeros((), jnp.int32),
    )


class _Scatter(NamedTuple):
    spread: Float[Array, " coordinates"]
    """Zero until a probe has succeeded."""
    position: Vectors
    energy: PerChain
    gradient: Vectors
    valid: Bool[Array, " chains"]


class _Search(NamedTuple):
    trial: Float[Array, " coordinates"]
    """The spread to try next."""
    best: _Scatter
    probes: Count
    done: Flag


def disperse(
    target: Target, seed: Seed, count: int, origin: Float[Array, " coordinates"], guess: Array | float
) -> tuple[Chains, Float[Array, " coordinates"], Count]:
    """Scatter chains about `origin`, as far along each axis as the local curvature suggests, starting from `guess`.

    Returns the chains, that spread, and the number of gradients that each chain spent.
    """
    dtype = origin.dtype
    offsets = gaussian(key_at(seed, -2), (target.space.size, count), dtype)
    resolution = 4 * jnp.finfo(dtype).eps * jnp.abs(origin)

    def probe(search: _Search, _: None) -> tuple[_Search, None]:
        position = origin[:, None] + search.trial[:, None] * offsets
        energy, gradient = target.evaluate(position)
        valid = jnp.isfinite(energy) & target.inside(position)
        gradient = jnp.where(valid[None], finite_or_zero(gradient), 0)
        found = jnp.sum(valid, dtype=dtype)
        share = valid.astype(dtype)[None] / jnp.maximum(found, 1)
        force = jnp.sum(share * jnp.abs(gradient - jnp.sum(share * gradient, axis=1, keepdims=True)), axis=1)
        # `product` is 1 at the right spread. It grows as its square for a Gaussian, and faster for a stiffer law.
        product = _MEAN_TO_DEVIATION * force * search.trial
        change = jnp.clip(jnp.nan_to_num(product ** jnp.where(product > 0.3, -0.5, -0.3), nan=0), 0.02, 10)
        usable = found >= _LEAST_VALID * count
        best = select(usable, _Scatter(search.trial, position, energy, gradient, valid), search.best)
        # An error that all coordinates share adds up in the energy, and would have the first moves refused.
        close = jnp.all((change > 0.6) & (change < 1.5)) & (jnp.abs(jnp.log(change).sum()) < 2 * len(change) ** 0.5)
        done = jnp.where(usable, close, best.spread[0] > 0)
        trial = jnp.maximum(search.trial * jnp.where(usable, change, 0.1), resolution)
        return _Search(trial, best, search.probes + 1, done), None

    # If no probe succeeds, the chains stay at the start, with an energy that accepts any move to a finite one.
    highest = jnp.full(count, jnp.sqrt(jnp.finfo(dtype).max), dtype)
    stay = jnp.broadcast_to(origin[:, None], offsets.shape)
    nowhere = _Scatter(jnp.zeros_like(origin), stay, highest, jnp.zeros_like(stay), jnp.ones(count, bool))
    search = lax.while_loop(
        lambda search: ~search.done & (search.probes < _MOST_PROBES),
        lambda search: lax.scan(probe, search, length=1 if on_cpu() else _PROBES_A_BLOCK)[0],
        _Search(jnp.maximum(guess, 32 * resolution), nowhere, jnp.zeros((), jnp.int32), jnp.zeros((), bool)),
    )
    best = search.best
    # A chain that landed where the potential is not finite takes the place of one that did not.
    donor = jnp.where(best.valid, jnp.arange(count, dtype=jnp.int32), jnp.argmax(best.valid).astype(jnp.int32))
    chains = Chains(best.position, offsets, best.energy, best.gradient, seed, jnp.zeros((), jnp.int32)).take(donor)
    # The first refreshment replaces the velocity, unless the user has set a persistence.
    return chains._replace(velocity=offsets), jnp.where(best.spread > 0, best.spread, search.trial), search.probes


def axis_widths(target: Target) -> Float[Array, " coordinates"]:
    """Along each axis, about how far the start can move before the potential bends by one. It needs no gradient."""
    origin = target.space.origin()
    energy = over_chains(target.energy)
    axes = jnp.eye(len(origin), dtype=origin.dtype)
    middle = energy(origin[:, None])

    def bisect(index: Count, logs: Array) -> Array:
        """Over widths from e⁻²⁴ to e²⁴."""
        sides = [energy(origin[:, None] + sign * axes * jnp.exp(logs)[None]) - middle for sign in (-1, 1)]
        flat = jnp.abs(sides[0] + sides[1]) < 1 + 8 * jnp.finfo(origin.dtype).eps * jnp.abs(middle)
        return logs + jnp.where(flat, 12, -12).astype(logs.dtype) * 0.5 ** index.astype(logs.dtype)

    return jnp.exp(lax.fori_loop(0, 7, bisect, jnp.zeros_like(origin)))
