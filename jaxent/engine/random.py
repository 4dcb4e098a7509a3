"""Random numbers for the chains. Each transition has a key of its own, which follows from a seed and a clock."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray, UInt32

from jaxent._base.compiling import is_eager, rule, to_host
from jaxent._base.devices import on_cpu
from jaxent._base.types import Count
from jaxent.engine.cpu import noise
from jaxent.engine.state import Seed

T = TypeVar("T")

_SEED_OFFSET = np.array([0x243F6A88, 0x13198A2E], np.uint32)
"""Digits of π. They keep the chains' keys apart from the user's, which may have made the data too."""
_CLOCK_STRIDE = np.array([0x9E3779B9, 0x85A308D3], np.uint32)
"""Both words of a key move with the clock, so that the streams of neighbouring seeds never meet."""
_NO_CHAIN = np.uint32(2**32 - 1)
"""The key of this number makes the uniform values, which must share no bits with any chain's own proposal."""


def key_from(seed: Seed) -> PRNGKeyArray:
    """A Threefry key, whatever generator JAX has been set to."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def seed_from(key: PRNGKeyArray) -> Seed:
    """Two words that stand for one stream of transitions. Making them compiles nothing."""
    words = jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    return (to_host(words) if is_eager(words) else words)[:2] + _SEED_OFFSET


def seed_after(key: PRNGKeyArray, seed: Seed, clock: Count) -> Seed:
    """For chains that go on. Their past is mixed in, so that a key which is used again gives new noise."""
    return _mix(seed_from(key), seed, clock)


@rule()
def _mix(new: Seed, old: Seed, clock: Count) -> Seed:
    return new + _CLOCK_STRIDE * (old[::-1] + clock.astype(np.uint32))


def key_words(seed: Seed, clock: Int[Array, "*shape"]) -> tuple[UInt32[Array, "*shape"], UInt32[Array, "*shape"]]:
    """A cipher's outputs under different keys are independent, however close the keys."""
    ticks = clock.astype(jnp.uint32)
    return seed[0] + _CLOCK_STRIDE[0] * ticks, seed[1] + _CLOCK_STRIDE[1] * ticks


def key_at(seed: Seed, clock: Count | int) -> PRNGKeyArray:
    """The key of one transition."""
    return key_from(jnp.stack(key_words(seed, jnp.asarray(clock))))


def uniform(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike, first: Count | None = None
) -> Float[Array, "rows chains"]:
    """Uniform values in (0, 1], independent of `gaussian` under the same key."""
    if on_cpu():
        return noise.uniform(key, shape, dtype, first)
    return 1 - jax.random.uniform(jax.random.fold_in(key, _NO_CHAIN), shape[::-1], dtype).T


@functools.partial(jax.jit, static_argnums=(1, 2))
def gaussian(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike, first: Count | None = None
) -> Float[Array, "rows chains"]:
    """Independent standard normal values, out to 6.3 in float32, where those of `jax.random.normal` end at 5.4.

    A chain's values do not depend on how many chains follow it. `first` is the number of the first chain, where these
    are a tile of a larger ensemble on a CPU.
    """
    if on_cpu():
        return noise.gaussian(key, shape, dtype, first)
    if dtype == jnp.float64:
        return jax.random.normal(key, shape[::-1], dtype).T
    words = jax.random.bits(key, shape[::-1], jnp.uint32).T
    depth = ndtri(((words >> 1).astype(dtype) + 0.5) * 2.0**-32)
    return jnp.where(words & 1 == 0, depth, -depth)


def keys_of_chains(key: PRNGKeyArray, count: int, first: Count | None) -> PRNGKeyArray:
    """A key for each chain, to hand to a user's own function."""
    numbers = jnp.arange(count, dtype=jnp.int32) + (0 if first is None else first)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def white(key: PRNGKeyArray, rows: int, columns: int, dtype: DTypeLike) -> Float[Array, "rows columns"]:
    """`gaussian`, from any key of the user's."""
    return gaussian(key_at(seed_from(key), 0), (rows, columns), dtype)


def normal_values(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """In place of `jax.random.normal`, for the sake of the tails."""
    count = math.prod(shape)
    return white(key, 2, math.ceil(count / 2), dtype).ravel()[:count].reshape(shape)


def in_batches(function: Callable[[PRNGKeyArray, int], T], key: PRNGKeyArray, count: int, batch: int) -> T:
    """`count` results of `function(key, batch)`, whose working memory is that of one batch."""
    rounds = -(-count // batch)
    batches = jax.lax.map(lambda key: function(key, -(-count // rounds)), jax.random.split(key, rounds))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], batches)
