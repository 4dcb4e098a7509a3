"""Points that fill the unit cube more evenly than independent ones. Each by itself is uniform, and never 0 or 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, UInt32

from jaxent._base.arrays import default_float
from jaxent._base.checks import check_count, check_key
from jaxent._base.compiling import compiled
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.types import Numbers

_BITS = 23
"""Of a point: as many as float32 holds between 0.5 and 1, with room for the middle of a cell."""
_SCRAMBLING_ROUNDS = 4
"""Each adds a random word and multiplies by another. After a few, every digit depends on all the coarser ones."""


def _check(key: PRNGKeyArray, n: int, dimension: int) -> tuple[PRNGKeyArray, int, int]:
    n = check_count(n, "n")
    dimension = check_count(dimension, "dimension")
    if n > 2**_BITS:
        raise InputError(f"A design has at most {2**_BITS:,} points. Join several, with different keys.")
    check_memory(24 * n * dimension, f"{n:,} points of {dimension:,} numbers", "Ask for fewer.")
    return check_key(key), n, dimension


def latin_hypercube(key: PRNGKeyArray, n: int, dimension: int) -> Float[Array, "n dimension"]:
    """A Latin hypercube in the unit cube: along each axis, one point lies in each of n equal slices.

    Args:
        key: the source of randomness.
        n: the number of points.
        dimension: the number of axes.

    Returns:
        (n, dimension).

    References:
        McKay, Beckman and Conover (1979), "A comparison of three methods for selecting values of input variables in the
        analysis of output from a computer code".

    Examples:
        >>> import jax
        >>> from jaxent import vectors
        >>> points = vectors.latin_hypercube(jax.random.key(0), 4, 2)
        >>> sorted(int(4 * x) for x in points[:, 0])
        [0, 1, 2, 3]
    """
    return _latin(*_check(key, n, dimension))


@compiled("wide", "n", "dimension")
def _latin(key: PRNGKeyArray, n: int, dimension: int) -> Float[Array, "n dimension"]:
    keys = jax.random.split(key)
    dtype = default_float()
    slices = jax.random.permutation(keys[0], jax.lax.broadcasted_iota(dtype, (n, dimension), 0), independent=True)
    margin = min(n * float(jnp.finfo(dtype).eps), 0.5)  # Rounding must not carry a point out of its slice.
    return (slices + jax.random.uniform(keys[1], (n, dimension), dtype, margin, 1 - margin)) / n


@functools.cache
def _directions(bits: int, dimension: int) -> UInt32[np.ndarray, "bits dimension"]:
    """Joe and Kuo's direction numbers as SciPy has them, with the bits reversed. The k-th is its point 2ᵏ⁺¹ − 1."""
    from scipy.stats import qmc

    if dimension > qmc.Sobol.MAXDIM:
        raise InputError(f"A Sobol design has at most {qmc.Sobol.MAXDIM:,} dimensions. Use a Latin hypercube.")
    sequence = qmc.Sobol(dimension, scramble=False)
    rows = []
    for k in range(bits):
        sequence.fast_forward(2 ** (k + 1) - 1 - sequence.num_generated)
        rows.append(sequence.random(1)[0])
    digits = np.floor(np.array(rows)[..., None] * 2.0 ** np.arange(1, _BITS + 1)) % 2
    return (digits @ 2.0 ** np.arange(_BITS)).astype(np.uint32)


def sobol(key: PRNGKeyArray, n: int, dimension: int) -> Float[Array, "n dimension"]:
    """A scrambled Sobol sequence in the unit cube.

    Args:
        key: the source of randomness, for the scrambling.
        n: the number of points. They are most even when it is a power of two.
        dimension: the number of axes.

    Returns:
        (n, dimension).

    References:
        Joe and Kuo (2008), "Constructing Sobol sequences with better two-dimensional projections".

        Burley (2020), "Practical hash-based Owen scrambling".

    Examples:
        Each quarter of the square gets one of four points.

        >>> import jax
        >>> from jaxent import vectors
        >>> sorted((int(2 * x), int(2 * y)) for x, y in vectors.sobol(jax.random.key(0), 4, 2))
        [(0, 0), (0, 1), (1, 0), (1, 1)]
    """
    key, n, dimension = _check(key, n, dimension)
    return _sobol(key, _directions(max((n - 1).bit_length(), 1), dimension), n)


@compiled("wide", "n")
def _sobol(key: PRNGKeyArray, directions: UInt32[Numbers, "bits dimension"], n: int) -> Float[Array, "n dimension"]:
    index = jnp.arange(n, dtype=jnp.uint32)[:, None]
    words = functools.reduce(jnp.bitwise_xor, (((index >> k) & 1) * row[None] for k, row in enumerate(directions)))
    # Sums and products carry only towards higher bits, which are the finer digits. So each digit is flipped by the
    # coarser ones alone, as in Owen's scrambling, and the points stay a net.
    for shift, factor in jax.random.bits(key, (_SCRAMBLING_ROUNDS, 2, 1, directions.shape[1]), jnp.uint32):
        words = words + shift
        words = words ^ (words * (factor << 1))
    cells = sum(((words >> k) & 1) << (_BITS - 1 - k) for k in range(_BITS))
    return (jnp.asarray(cells).astype(default_float()) + 0.5) * 2.0**-_BITS
