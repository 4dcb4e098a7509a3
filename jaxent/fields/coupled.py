"""The engine's chains, one at each node of a field, driven by noise that is correlated in space.

The chains of an ensemble are ordered as (realisations, nodes).

References:
    Guilleminot and Soize (2014), "Itô SDE-based generator for a class of non-Gaussian vector-valued random fields in
    uncertainty quantification".
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxent._base.precision import matmul
from jaxent._base.trees import pytree
from jaxent._base.types import Count
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.langevin import AdaptiveVerlet, Langevin
from jaxent.engine.kernels.metropolis import RandomWalk
from jaxent.engine.random import key_at, seed_from, uniform
from jaxent.engine.state import Chains, Info, PerChain, Vectors, choose
from jaxent.engine.targets.space import plain_space
from jaxent.engine.targets.supports import Smoothed
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.window import Walk, advance
from jaxent.fields.samplers import Sampler
from jaxent.fields.varying import Variation, evaluate_at_nodes

RELAXATION_TIMES = 5
"""The length of a realisation's run. Under 1% of the flat start is then left."""
MOST_WAITS = 200
"""Looks at a field whose nodes must all be inside. A chance of 5% at each look then fails once in 30,000 fields."""


class Whitened(Target):
    """`goal` in coordinates z, with u = `centre` + `root` z, where one step size suits every direction."""

    goal: Target
    centre: Float[Array, " coordinates"]
    root: Float[Array, "coordinates ..."]
    """A matrix, or a diagonal."""
    variation: Variation | None = None
    """If the potential varies in space, each node has its own centre and diagonal, which replace the two above."""

    def coordinates(self, z: Vectors) -> Vectors:
        if self.variation is not None:
            kinds = self.variation.kinds_of(z.shape[1])
            return self.variation.centres[:, kinds] + self.variation.scales[:, kinds] * z
        return self.centre[:, None] + (matmul(self.root, z) if self.root.ndim == 2 else self.root[:, None] * z)

    def evaluate(self, position: Vectors) -> tuple[PerChain, Vectors]:
        if self.variation is not None:
            kinds = self.variation.kinds_of(position.shape[1])
            energy, gradient = evaluate_at_nodes(self.goal, self.variation.values, kinds, self.coordinates(position))
            return energy, self.variation.scales[:, kinds] * gradient
        energy, gradient = self.goal.evaluate(self.coordinates(position))
        return energy, matmul(self.root.T, gradient) if self.root.ndim == 2 else self.root[:, None] * gradient

    def inside(self, position: Vectors) -> Bool[Array, " chains"]:
        return self.goal.inside(self.coordinates(position))

    def points(self, z: Vectors) -> PyTree[Array]:
        """A pytree like the point, with the chains last."""
        return over_chains(self.goal.space.point)(self.coordinates(z))


def whitened(
    goal: Target,
    centre: Float[Array, " coordinates"],
    root: Float[Array, "coordinates ..."],
    variation: Variation | None = None,
) -> Whitened:
    return Whitened(goal.potential, plain_space(jnp.zeros_like(centre)), goal, centre, root, variation)


def with_weights(target: Target) -> Target:
    """The same chains, with the weights that undo any smoothing of the support. They are zero outside it."""
    supports = tuple(
        Smoothed(support.support, support.width, reweight=True) if isinstance(support, Smoothed) else support
        for support in target.space.supports
    )
    return dataclasses.replace(target, space=dataclasses.replace(target.space, supports=supports))


@pytree
class Coupled(Kernel):
    """A scheme at every node. Each coordinate has a field of noise of its own (eq. 4.23)."""

    scheme: Langevin | RandomWalk
    noises: tuple[Sampler, ...]
    """One for all coordinates, or one for each."""
    nodes: int = eqx.field(static=True)
    is_separable = False

    @property
    def evaluations(self) -> int:
        return self.scheme.evaluations if isinstance(self.scheme, Langevin) else 1

    def noise(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Vectors:
        count = math.prod(shape) // self.nodes // len(self.noises)
        fields = [noise.draw(jax.random.fold_in(key, k), count) for k, noise in enumerate(self.noises)]
        return jnp.concatenate(fields).reshape(shape).astype(dtype)

    def transition(self, target: Target, chains: Chains, key: PRNGKeyArray) -> tuple[Chains, Info]:
        noise = self.noise(key, chains.position.shape, chains.position.dtype)
        if isinstance(self.scheme, RandomWalk):
            return self._metropolis(target, chains, jnp.asarray(self.scheme.step, noise.dtype)[:, None] * noise, key)
        scheme = self.scheme.shared_by(self.nodes) if isinstance(self.scheme, AdaptiveVerlet) else self.scheme
        return scheme.driven(target, chains, noise)

    def _metropolis(self, target: Target, chains: Chains, move: Vectors, key: PRNGKeyArray) -> tuple[Chains, Info]:
        """Remark 2, eqs. 3.14–3.15: a field moves only if every node passes a Metropolis test of its own."""
        position = chains.position + move
        energy = target.evaluate(position)[0]
        ratio = jnp.where(target.inside(position) & jnp.isfinite(energy), jnp.exp(chains.energy - energy), 0)
        passed = uniform(key, (1, chains.count), ratio.dtype)[0] < ratio
        accepted = jnp.repeat(passed.reshape(-1, self.nodes).all(1), self.nodes)
        return choose(accepted, chains._replace(position=position, energy=energy), chains), Info.of(accepted)


def settle_fields(target: Whitened, kernel: Coupled, steps: Count, key: PRNGKeyArray, count: int) -> Walk:
    """`count` fields that start at the centre, after `steps`."""
    seed = seed_from(key)
    position = jnp.zeros((len(target.centre), count * kernel.nodes), target.centre.dtype)
    velocity = kernel.noise(key_at(seed, -1), position.shape, position.dtype)
    chains = Chains(position, velocity, *target.evaluate(position), seed, jnp.zeros((), jnp.int32))
    return advance(target, Walk.start(kernel, chains), steps)


def wait_until_inside(target: Whitened, walk: Walk, nodes: int) -> tuple[Walk, Vectors]:
    """Remark 1: go on, and keep each field at the first look at which all its nodes are inside the smoothed support.

    The looks lie a relaxation time apart. Looking at every step would catch a node just as it crosses the boundary.
    A field that is never inside is NaN.
    """
    weight = over_chains(with_weights(target.goal).space.weight)
    spacing = jnp.maximum(walk.transitions // RELAXATION_TIMES, 1)

    def keep(kept: Vectors, position: Vectors) -> Vectors:
        is_inside = (weight(target.coordinates(position)) > 0).reshape(-1, nodes).all(1)
        return jnp.where(jnp.isnan(kept) & jnp.repeat(is_inside, nodes)[None], position, kept)

    def is_waiting(state: tuple[Walk, Vectors]) -> Bool[Array, ""]:
        return jnp.isnan(state[1]).any() & (state[0].transitions < walk.transitions + MOST_WAITS * spacing)

    def look_again(state: tuple[Walk, Vectors]) -> tuple[Walk, Vectors]:
        later = advance(target, state[0], spacing)
        return later, keep(state[1], later.chains.position)

    first = keep(jnp.full_like(walk.chains.position, jnp.nan), walk.chains.position)
    return jax.lax.while_loop(is_waiting, look_again, (walk, first))


def realise(
    target: Whitened, kernel: Coupled, steps: Count, key: PRNGKeyArray, count: int, inside: bool
) -> tuple[Walk, Vectors]:
    """The run of `count` fields, and the positions that the user receives."""
    walk = settle_fields(target, kernel, steps, key, count)
    return wait_until_inside(target, walk, kernel.nodes) if inside else (walk, walk.chains.position)
