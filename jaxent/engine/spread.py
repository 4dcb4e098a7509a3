"""From one starting point to an ensemble."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.precision import matmul
from jaxent.engine.chains import Chains, finite_or_zero
from jaxent.engine.noise import gaussian, key_at
from jaxent.engine.target import Target

_MOST_PROBES = 16


class _Probe(NamedTuple):
    trial: Array
    """The spread to try next."""
    spread: Array
    """The last one that kept enough chains where the potential is finite; zero before there is one."""
    chains: Chains
    valid: Array
    done: Array


def at_start(target: Target, seed: Array, count: int) -> Chains:
    """Every chain at the start itself, with a velocity in equilibrium."""
    origin, shape = target.space.origin()[:, None], (target.space.size, count)
    energy, gradient = target.evaluate(origin)
    return Chains(
        jnp.broadcast_to(origin, shape),
        gaussian(key_at(seed, -1), shape, origin.dtype),
        jnp.broadcast_to(energy, (count,)),
        jnp.broadcast_to(finite_or_zero(gradient), shape),
        seed,
        jnp.zeros((), jnp.int32),
    )


def spread_out(
    target: Target, seed: Array, count: int, origin: Array, guess: Array | float
) -> tuple[Chains, Array, Array]:
    """Scatter chains about `origin`, as far along each axis as the local curvature suggests, starting from `guess`.

    Returns the chains, that spread, and the number of gradients that each chain spent.
    """
    shape = (target.space.size, count)
    offsets = gaussian(key_at(seed, -2), shape, origin.dtype)
    least = 4 * jnp.finfo(origin.dtype).eps * jnp.abs(origin)

    def probe(state: _Probe) -> _Probe:
        position = origin[:, None] + state.trial[:, None] * offsets
        energy, gradient = target.evaluate(position)
        valid = jnp.isfinite(energy) & target.inside(position)
        gradient = jnp.where(valid[None], finite_or_zero(gradient), 0)
        share = valid.astype(origin.dtype)[None] / jnp.maximum(valid.astype(origin.dtype).sum(), 1)
        force = jnp.sum(share * jnp.abs(gradient - jnp.sum(share * gradient, axis=1, keepdims=True)), axis=1)
        # `product` is 1 at the right spread. It grows as its square for a Gaussian, and faster for a stiffer law.
        product = 1.25 * force * state.trial
        change = jnp.clip(jnp.nan_to_num(product ** jnp.where(product > 1, -0.5, -0.3), nan=0), 0.02, 10)
        usable, found = 4 * jnp.sum(valid) >= count, state.spread[0] > 0
        chains = state.chains._replace(position=position, energy=energy, gradient=gradient)
        kept = jax.tree.map(
            lambda new, old: jnp.where(usable, new, old),
            (state.trial, chains, valid),
            (state.spread, state.chains, state.valid),
        )
        return _Probe(
            jnp.maximum(state.trial * jnp.where(usable, change, 0.1), least),
            kept[0],
            kept[1]._replace(clock=state.chains.clock + 1),
            kept[2],
            jnp.where(usable, jnp.all((change > 0.6) & (change < 1.5)), found),
        )

    # If no probe succeeds, the chains stay at the start, with an energy that accepts any move to a finite one.
    stay = jnp.broadcast_to(origin[:, None], shape)
    highest = jnp.full(count, jnp.sqrt(jnp.finfo(origin.dtype).max), origin.dtype)
    chains = Chains(stay, offsets, highest, jnp.zeros_like(stay), seed, jnp.zeros((), jnp.int32))
    first = jnp.maximum(guess, 32 * least)
    state = _Probe(first, jnp.zeros_like(first), chains, jnp.ones(count, bool), jnp.zeros((), bool))
    state = jax.lax.while_loop(lambda state: ~state.done & (state.chains.clock < _MOST_PROBES), probe, state)
    # A chain that landed where the potential is not finite takes the place of one that did not.
    index = jnp.arange(count, dtype=jnp.int32)
    donor = jnp.where(state.valid, index, jnp.argmax(state.valid).astype(jnp.int32))
    chains = state.chains.take(donor)._replace(velocity=offsets, clock=jnp.zeros((), jnp.int32))
    return chains, jnp.where(state.spread > 0, state.spread, state.trial), state.chains.clock


def largest_deviation(vectors: Array) -> Array:
    """The standard deviation along the first principal axis, by power iteration."""
    centred = vectors - vectors.mean(1, keepdims=True)

    def iterate(_: Array, axis: Array) -> Array:
        scores = matmul(centred.T, axis)
        axis = matmul(centred, scores / jnp.maximum(jnp.linalg.norm(scores), jnp.finfo(axis.dtype).tiny))
        return axis

    return jnp.linalg.norm(jax.lax.fori_loop(0, 12, iterate, centred[:, 0])) / math.sqrt(vectors.shape[1])
