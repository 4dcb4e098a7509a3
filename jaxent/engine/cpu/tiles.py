"""A large ensemble is moved in tiles of the pilot's width, so that one program serves both, on all cores at once.

A chain's noise follows its number in the whole ensemble, so no result depends on the number of cores.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Shaped

from jaxent._base.compiling import to_host
from jaxent._base.host import hp
from jaxent._base.threads import side_by_side
from jaxent.engine.window import Walk, Window

_LANES = 8
"""The float32 numbers in a vector register."""
_CACHE_STRIDE = 16 * _LANES
"""Rows whose length is a multiple of this compete for the same cache sets, which can halve the speed."""


def tile_width(chains: int) -> int:
    """At least `chains`, in whole vectors."""
    width = _LANES * math.ceil(chains / _LANES)
    return width if width % _CACHE_STRIDE else width + _LANES


def by_tiles(move: Callable[[Walk], Window], walk: Walk, width: int, count: int) -> Window:
    """`move(walk)`, for an ensemble of a whole number of tiles, and a stretch of `count` states."""
    chains, tally = to_host((walk.chains, walk.tally))

    def move_tile(first: int) -> Window:
        arrays, own = jax.tree.map(lambda array: array[..., first : first + width], (chains.arrays, tally))
        window = to_host(move(walk._replace(chains=chains._replace(**arrays, first=hp.int32(first)), tally=own)))
        # Thousands of tiles must not each hold on to slots that are mostly empty.
        trim = lambda slots: slots[:count].copy() if 4 * count <= len(slots) else slots
        return Window._make((window.walk, *jax.tree.map(trim, window[1:-1]), window.sums))

    tiles = side_by_side([functools.partial(move_tile, first) for first in range(0, chains.count, width)])
    parts = [(tile.walk.chains.arrays, tile.walk.tally, tile[1:]) for tile in tiles]
    arrays, tally, kept = jax.tree.map(_join, *parts)
    moved = tiles[0].walk
    return Window(moved._replace(chains=moved.chains._replace(**arrays), tally=tally), *kept)


def _join(*tiles: Shaped[np.ndarray, "... width"]) -> Shaped[np.ndarray, "... chains"]:
    return np.concatenate(tiles, axis=-1)
