"""Random numbers for the chains.

With a cheap potential the noise is most of a step. These are the bits of Threefry-2x32 with 20 rounds, the cipher
behind `jax.random`, but written as one expression that XLA fuses with its consumer. The cipher's two counter words are
the chain and the coordinate, and each transition has a key of its own, so nothing is ever split.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_UNIFORM_ROWS = np.uint32(2**32 - 2**16)  # Counter rows that no Gaussian coordinate uses.


def seed_from(key: Array) -> Array:
    """Two words that stand for one stream of transitions."""
    return jax.random.bits(key, (2,), jnp.uint32)


def key_at(seed: Array, clock: Array | int) -> Array:
    """The key of one transition. A cipher's outputs under different keys are independent, however close the keys."""
    words = seed + jnp.array([0, 1], jnp.uint32) * jnp.asarray(clock).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def threefry(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for turn in range(20):
        bits = _ROTATIONS[turn % 8]
        left = lax.add(left, right)
        right = lax.shift_left(right, np.uint32(bits)) | lax.shift_right_logical(right, np.uint32(32 - bits))
        right = lax.bitwise_xor(right, left)
        if turn % 4 == 3:
            count = turn // 4 + 1
            left, right = left + schedule[count % 3], right + schedule[(count + 1) % 3] + np.uint32(count)
    return left, right


def _words(key: Array, shape: tuple[int, ...], first_row: np.uint32) -> tuple[Array, Array]:
    rows, chains = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    return threefry(key, chains, rows + first_row)


def _unit(word: Array, dtype: Any) -> Array:
    """A value in (0, 1] that keeps 31 bits near zero, where the tails come from."""
    return ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def _fine_unit(high: Array, low: Array) -> Array:
    """A float64 in (0, 1) with 52 random bits."""
    return (high.astype(jnp.float64) + ((low >> 12).astype(jnp.float64) + 0.5) * 2.0**-20) * 2.0**-32


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform values in (0, 1], independent of `gaussian` under the same key."""
    high, low = _words(key, shape, _UNIFORM_ROWS)
    return _fine_unit(high, low) if dtype == jnp.float64 else _unit(high, dtype)


def gaussian(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Independent standard normal values, right to the type's precision: out to 6.6 in float32 and 8.2 in float64."""
    first, second = _words(key, shape, np.uint32(0))
    if dtype == jnp.float64:
        return math.sqrt(2) * lax.erf_inv(2 * _fine_unit(first, second) - 1)
    # Box-Muller on half a turn, where the sine's series is exact in float32. XLA's own sine does not vectorise.
    angle = (_unit(second, dtype) - 0.5) * math.pi
    square, series = angle * angle, jnp.zeros_like(angle)
    for power in range(11, 0, -2):
        series = series * square + (-1) ** (power // 2) / math.factorial(power)
    return jnp.sqrt(-2 * jnp.log(_unit(first, dtype))) * angle * series
