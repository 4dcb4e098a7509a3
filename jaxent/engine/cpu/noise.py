"""Random numbers on a CPU, where XLA does not vectorise those of `jax.random`.

These are the bits of the same cipher, Threefry-2x32 with 20 rounds, written as one expression. Its two counter words
are the coordinate and the chain's number in the whole ensemble. So no two values share a key and a counter, however
the ensemble is cut into tiles or spread over devices.

References:
    Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".
    Box and Muller (1958), "A note on the generation of random normal deviates".
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray, UInt32

from jaxent._base.control import stored
from jaxent._base.types import Count

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_ROUNDS = 20
"""The constants of Threefry-2x32, as `jax.random` uses it."""
_SERIES_DEGREE = 12
"""On half a turn, the next term of the cosine is below float32's rounding."""
_Words: TypeAlias = UInt32[Array, "rows chains"]
_UNIFORM_ROWS = np.uint32(2**32 - 2**16)  # Counter rows that no Gaussian coordinate uses.


def threefry(key: PRNGKeyArray, left: _Words, right: _Words) -> tuple[_Words, _Words]:
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    left = left + schedule[0]
    right = right + schedule[1]
    for turn in range(_ROUNDS):
        bits = _ROTATIONS[turn % len(_ROTATIONS)]
        left = lax.add(left, right)
        right = lax.shift_left(right, np.uint32(bits)) | lax.shift_right_logical(right, np.uint32(32 - bits))
        right = lax.bitwise_xor(right, left)
        if turn % 4 == 3:
            count = turn // 4 + 1
            left = left + schedule[count % 3]
            right = right + schedule[(count + 1) % 3] + np.uint32(count)
    return left, right


def _words(
    key: PRNGKeyArray, shape: tuple[int, ...], first_row: np.uint32, first_chain: Count | None
) -> tuple[_Words, _Words]:
    rows, chains = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    if first_chain is not None:
        chains = chains + first_chain.astype(jnp.uint32)
    return threefry(key, chains, rows + first_row)


def _unit(word: _Words, dtype: DTypeLike) -> Float[Array, "rows chains"]:
    """A value in (0, 1] that keeps 31 bits near zero, where the tails come from."""
    return ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def _fine_unit(high: _Words, low: _Words) -> Float[Array, "rows chains"]:
    """A float64 in (0, 1) with 52 random bits."""
    return (high.astype(jnp.float64) + ((low >> 12).astype(jnp.float64) + 0.5) * 2.0**-20) * 2.0**-32


def _once(make: Callable[[], Array], key: PRNGKeyArray) -> Array:
    return stored(make, jax.random.key_data(key)[0])


def uniform(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike, first: Count | None = None
) -> Float[Array, "rows chains"]:
    """Uniform values in (0, 1], independent of `gaussian` under the same key."""

    def make() -> Float[Array, "rows chains"]:
        high, low = _words(key, shape, _UNIFORM_ROWS, first)
        return _fine_unit(high, low) if dtype == jnp.float64 else _unit(high, dtype)

    return _once(make, key)


def _series(square: Float[Array, "rows chains"], highest: int) -> Float[Array, "rows chains"]:
    """Of the cosine, or of the sine over its angle. XLA's own do not vectorise."""
    terms = [(-1) ** (power // 2) / math.factorial(power) for power in range(highest, -1, -2)]
    return functools.reduce(lambda total, term: total * square + term, terms[1:], jnp.full_like(square, terms[0]))


def _box_muller(first: _Words, second: _Words) -> Array:
    """Two values from two words, as a complex number. On half a turn the series are exact in float32."""
    angle = (_unit(second, jnp.float32) - 0.5) * math.pi
    radius = jnp.sqrt(-2 * jnp.log(_unit(first, jnp.float32)))
    side = jnp.where(second & 1 == 0, radius, -radius)
    return lax.complex(
        radius * angle * _series(angle * angle, _SERIES_DEGREE - 1), side * _series(angle * angle, _SERIES_DEGREE)
    )


def gaussian(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike, first: Count | None = None
) -> Float[Array, "rows chains"]:
    """Independent standard normal values, right to the type's precision: out to 6.6 in float32 and 8.2 in float64.

    `first` is the number of the first chain, where these are a tile of a larger ensemble.
    """
    if dtype == jnp.float64:
        units = lambda: _fine_unit(*_words(key, shape, np.uint32(0), first))
        return _once(lambda: math.sqrt(2) * lax.erf_inv(2 * units() - 1), key)
    half = (math.ceil(shape[0] / 2), *shape[1:])
    pairs = _once(lambda: _box_muller(*_words(key, half, np.uint32(0), first)), key)
    return jnp.concatenate([pairs.real, pairs.imag[: shape[0] // 2]])
