"""A run's draws on the host, a few chains at a time. So NumPy's temporary arrays stay in the cache, on all cores."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxent._base.host import hp, is_numpy
from jaxent._base.threads import side_by_side

_BLOCK_ENTRIES = 2**19
_ALIGNMENT = 64
"""In bytes. JAX takes over an array that starts at a multiple of this, and copies any other."""
_Draws = Float[Array, "chains draws ..."]


def _blocks(array: _Draws) -> list[slice]:
    chains = math.ceil(_BLOCK_ENTRIES / array[0].size)
    return [slice(first, first + chains) for first in range(0, len(array), chains)]


def concatenate_draws(pieces: list[_Draws]) -> _Draws:
    shape = len(pieces[0]), sum(piece.shape[1] for piece in pieces), *pieces[0].shape[2:]
    size = math.prod(shape) * pieces[0].itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    whole = room[-room.ctypes.data % _ALIGNMENT :][:size].view(pieces[0].dtype).reshape(shape)
    copy = lambda block: np.concatenate([piece[block] for piece in pieces], axis=1, out=whole[block])
    side_by_side([functools.partial(copy, block) for block in _blocks(hp.asarray(whole))])
    return hp.asarray(whole)


def by_blocks(function: Callable[[_Draws], Float[Array, "chains ..."]], draws: _Draws) -> Float[Array, "chains ..."]:
    """`function(draws)`, if that treats each chain alone."""
    if not is_numpy():
        return function(draws)
    return hp.concatenate(side_by_side([functools.partial(function, draws[block]) for block in _blocks(draws)]))
