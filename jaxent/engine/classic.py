"""The handbook's chains that need no gradient (Ghiocel 2005, §20.3.2). Both are exact in law."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.errors import InputError
from jaxent._base.frozen import freeze
from jaxent._base.precision import as_floats, matmul
from jaxent._base.trees import flatten
from jaxent.engine.adjusted import check_scales
from jaxent.engine.chains import Chains, Kernel, Method, Outcome, Walk, choose, no_outcome
from jaxent.engine.noise import gaussian, uniform
from jaxent.engine.scales import Scales, diagonal_scales
from jaxent.engine.spread import at_start
from jaxent.engine.target import Target, over_chains

_LARGEST_DENSE = 64


def _widths(target: Target) -> Array:
    """Along each axis, about how far the start can move before the potential bends by one."""
    origin = target.space.origin()
    energy, axes = over_chains(target.energy), jnp.eye(len(origin), dtype=origin.dtype)
    middle = energy(origin[:, None])

    def halve(index: Array, logs: Array) -> Array:
        sides = [energy(origin[:, None] + sign * axes * jnp.exp(logs)[None]) - middle for sign in (-1, 1)]
        flat = jnp.abs(sides[0] + sides[1]) < 1 + 8 * jnp.finfo(origin.dtype).eps * jnp.abs(middle)
        return logs + jnp.where(flat, 12, -12).astype(logs.dtype) * 0.5 ** index.astype(logs.dtype)

    return jnp.exp(jax.lax.fori_loop(0, 7, halve, jnp.zeros_like(origin)))


class RandomWalk(Method):
    """Metropolis steps with Gaussian proposals, for a potential that has no gradient. It may jump, and be +∞.

    Args:
        step: the proposals' standard deviation: a number, or one for each coordinate. The default follows the
            ensemble's covariance, at the size that has 30% accepted.
    """

    step: Any
    needs_gradient = False

    def __init__(self, step: Any = None) -> None:
        self.step = None if step is None else check_scales(step, "step")

    @property
    def is_complete(self) -> bool:
        return self.step is not None

    def bind(self, target: Target, args: Any) -> Self:
        if self.step is not None and self.step.size not in (1, target.space.size):
            raise InputError(f"`step` has {self.step.size} entries for {target.space.size} coordinates.")
        return self

    def first_walk(self, target: Target, seed: Array, count: int) -> Walk:
        size, dtype, tunes = target.space.size, target.space.dtype, self.step is None
        widths = _widths(target) if tunes else jnp.broadcast_to(self.step.astype(dtype), size)
        scales = diagonal_scales(widths, "dense" if tunes and size <= _LARGEST_DENSE else "diagonal")
        step = jnp.asarray(2 / math.sqrt(size) if tunes else 1, dtype)
        return Walk(Proposals(step, scales, 0 * step, tunes), at_start(target, seed, count), no_outcome(count))


class Proposals(Kernel):
    """The kernel of `RandomWalk`."""

    step: Array
    scales: Scales
    age: Array
    tunes: bool = eqx.field(static=True)
    is_exact = True
    is_separable = True
    cost = "evaluations"

    def transition(self, target: Target, chains: Chains, key: Array) -> tuple[Chains, Outcome]:
        shape, dtype = chains.position.shape, chains.position.dtype
        position = chains.position + self.step * self.scales.push(gaussian(key, shape, dtype), True)
        energy, inside = target.evaluate(position)[0], target.inside(position)
        acceptance = jnp.where(inside & jnp.isfinite(energy), jnp.exp(jnp.minimum(chains.energy - energy, 0)), 0)
        never, undefined = jnp.zeros_like(inside), inside & ~(energy > -jnp.inf)
        accepted = uniform(key, (1, chains.count), dtype)[0] <= acceptance
        moved = choose(accepted, chains._replace(position=position, energy=energy), chains)
        return moved, Outcome(acceptance, never, undefined, never, jnp.ones(()))

    def adapt(self, before: Chains, after: Chains, outcome: Outcome) -> Self:
        if not self.tunes:
            return self
        change = jnp.exp(2 * (outcome.acceptance.mean() - 0.3) * jax.lax.rsqrt(1 + self.age / 10))
        return dataclasses.replace(self, step=self.step * change, age=self.age + 1)

    def refit(self, target: Target, positions: Array, gradients: Array) -> tuple[Self, Array]:
        if not self.tunes:
            return self, jnp.ones((), bool)
        x = jnp.moveaxis(positions - positions.mean(-1, keepdims=True), 0, 1).reshape(positions.shape[1], -1)
        deviation = jnp.sqrt(jnp.mean(x * x, axis=1))
        deviation = jnp.where(deviation > 0, deviation, self.scales.diagonal / 10)
        logs, scales = jnp.log(deviation / self.scales.diagonal), dataclasses.replace(self.scales, diagonal=deviation)
        if scales.matrix is not None:
            z, identity = x / deviation[:, None], jnp.eye(len(x), dtype=x.dtype)
            root = jnp.linalg.cholesky(matmul(z, z.T) / z.shape[1] + 1e-5 * identity)
            scales = dataclasses.replace(scales, matrix=jnp.where(jnp.isfinite(root).all(), root, identity))
        stable = jnp.abs(logs).max() < math.log(1.5)
        step, age = self.step * jnp.exp(-logs.mean()), jnp.where(stable, self.age, 0)
        return dataclasses.replace(self, step=step, scales=scales, age=age), stable


class Gibbs(Method, Kernel):
    """Sweeps through your own conditional laws, in order. The potential may then be None.

    Each update is a function `update(key, x, *args)`. It returns the point `x`, with one block of it drawn afresh
    from that block's law given the rest.
    """

    updates: tuple[Callable[..., Any], ...]
    needs_gradient = False
    is_complete = True
    is_exact = True
    cost = "sweeps"
    step = math.nan

    def __init__(self, *updates: Callable[..., Any]) -> None:
        if not updates or not all(map(callable, updates)):
            raise InputError("Gibbs takes one function `update(key, x, *args)` for each block, as in Gibbs(f, g).")
        self.updates = updates

    def bind(self, target: Target, args: Any) -> "Gibbs":
        if any(support is not None for support in target.space.supports):
            raise InputError("Gibbs takes no `support`: the conditional laws keep to it by themselves.")
        start, frozen = target.space.start, []
        for number, update in enumerate(self.updates, 1):
            call = lambda both, update, *args: as_floats(update(*both, *args), "an update's result")
            frozen.append(freeze(call, (jax.random.key(0, impl="threefry2x32"), start), (update, *args), name="update"))
            shapes = [jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (frozen[-1].output, start)]
            if shapes[0] != shapes[1]:
                raise InputError(f"Update {number} must return the whole point, of shape {shapes[1]}, not {shapes[0]}.")
        return Gibbs(*frozen)

    def first_walk(self, target: Target, seed: Array, count: int) -> Walk:
        return Walk(self, at_start(target, seed, count), no_outcome(count))

    def transition(self, target: Target, chains: Chains, key: Array) -> tuple[Chains, Outcome]:
        def sweep(key: Array, u: Array) -> Array:
            x = target.space.point(u)
            for update, own in zip(self.updates, jax.random.split(key, len(self.updates)), strict=True):
                x = jax.tree.map(lambda leaf: leaf.astype(u.dtype), update((own, x)))
            return flatten(x)

        position = jax.vmap(sweep, (0, 1), 1)(jax.random.split(key, chains.count), chains.position)
        energy = target.evaluate(position)[0]
        finite = jnp.isfinite(energy) & jnp.isfinite(position).all(0)
        moved, never = choose(finite, chains._replace(position=position, energy=energy), chains), jnp.zeros_like(finite)
        return moved, Outcome(finite, never, ~finite, never, jnp.ones(()))
