"""Latent rows from the manifolds of all groups, batch after batch."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled
from jaxent._base.errors import ConvergenceError
from jaxent._base.precision import matmul
from jaxent._base.sharding import across, distribute
from jaxent.engine.random import key_from
from jaxent.plom.manifold import Manifold
from jaxent.plom.reduced import Replicas


def host_random(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))


class Generator(eqx.Module):
    manifolds: tuple[Manifold, ...]
    places: tuple[int, ...] = eqx.field(static=True)
    """For each latent column, its place among the groups' columns, side by side."""

    @property
    def given_rows(self) -> int:
        return len(self.manifolds[0].replicas.law.centres)

    @property
    def batch(self) -> int:
        return self.given_rows * self.manifolds[0].replicas.state.position.shape[1]

    def _start(self, key: Array) -> list[Replicas]:
        return [m.replicas.reseed(jax.random.fold_in(key, index)) for index, m in enumerate(self.manifolds)]

    def batches(self, key: Array, mesh: Any = None) -> Iterator[np.ndarray]:
        """Without end. Each group's rows are shuffled on their own, which makes the groups independent."""
        ensembles: Any = self._start(key) if mesh is None else _copy_out(self, key, mesh)
        random = host_random(key)
        while True:
            ensembles, found = _move(ensembles) if mesh is None else _move_copies(ensembles, mesh)
            for points, healthy in jax.device_get(found):
                if not all(healthy):
                    raise ConvergenceError("The reduced equation blew up. Use a smaller `step`.")
                yield self._latent(points, random)

    def present(self, key: Array) -> np.ndarray:
        """The batch at which the fit left the replicas."""
        return self._latent([m.replicas.law.rows(m.replicas.state.position) for m in self.manifolds], host_random(key))

    def _latent(self, points: Any, random: np.random.Generator) -> np.ndarray:
        parts = [
            m.mean + random.permutation(np.asarray(rows, float).reshape(self.batch, -1)) @ m.loadings
            for m, rows in zip(self.manifolds, points, strict=True)
        ]
        return np.concatenate(parts, axis=1)[:, self.places]

    def at_least(self, key: Array, count: int) -> Any:
        """Whole batches, that hold `count` rows or more. It also works under `jit`."""
        rounds = -(-count // self.batch)
        if not is_traced((self, key)):
            return np.concatenate([batch for _, batch in zip(range(rounds), self.batches(key), strict=False)])
        parts = []
        for manifold, replicas in zip(self.manifolds, self._start(key), strict=True):
            rows = jax.lax.scan(lambda replicas, _: replicas.move(), replicas, length=rounds)[1]
            rows = jax.random.permutation(key_from(replicas.key), rows.reshape(rounds * self.batch, -1))
            parts.append(manifold.mean[None] + matmul(rows, jnp.asarray(manifold.loadings, rows.dtype)))
        return jnp.concatenate(parts, axis=1)[:, np.array(self.places)]


def _move(ensembles: list[Replicas]) -> tuple[Any, list[Any]]:
    moved, points = zip(*(replicas.move() for replicas in ensembles), strict=True)
    return list(moved), [(points, [replicas.healthy for replicas in moved])]


@compiled("setup", "mesh")
def _copy_out(generator: Generator, key: Array, mesh: Any) -> list[Replicas]:
    """A copy of the replicas on each device, with randomness of its own."""
    return across(Generator._start, mesh, generator, jax.random.split(key, mesh.size))


@compiled("loop", "mesh")
def _move_copies(ensembles: list[Replicas], mesh: Any) -> tuple[Any, list[Any]]:
    moved, (found,) = across(lambda _, own: _move(own), mesh, None, ensembles)
    return moved, [jax.tree.map(lambda leaf, k=k: leaf[k], distribute(found, mesh)) for k in range(mesh.size)]


def resample(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Indices in proportion to the weights, with as few repeats as these allow (systematic resampling)."""
    edges = np.cumsum(weights)
    return random.permutation(np.searchsorted(edges, (random.random() + np.arange(count)) / count * edges[-1], "right"))
