"""Whether features that look dependent really are.

Near a mean of 1,000 standard deviations, float32 cannot tell x³ from a quadratic. A solver would then take the third
moment for met. But the difference shows far away, along the lines through pairs of points.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, Shaped

from jaxent._base.host import xp
from jaxent._base.types import Flag
from jaxent.maxent.solver import Solution, Verdict

_LINES = 64
"""One would do for polynomials. The others find features that differ only in some directions."""
_REACH = (4.0, 4096.0)
"""In multiples of the distance between the two points."""
_LARGEST_HIDDEN_SHARE = 0.02
"""Of the features' change along a line, in directions that the solver cannot see. A true dependence leaves none."""


def far_changes(
    features: Callable[[PyTree[Array]], Float[Array, " features"]], points: PyTree[Array]
) -> Float[Array, "features lines"]:
    """How the features change along lines through pairs of `points`. The lines take no heed of any support."""

    def ends(leaf: Shaped[Array, "points ..."]) -> tuple[Shaped[Array, "lines ..."], Shaped[Array, "lines ..."]]:
        near, other = (leaf[(2 * np.arange(_LINES) + shift) % len(leaf)] for shift in (0, 1))
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return near, near
        reach = np.geomspace(*_REACH, _LINES).astype(leaf.dtype).reshape(-1, *[1] * (leaf.ndim - 1))
        return near, near + reach * (other - near)

    values = jax.vmap(features, out_axes=1)(jax.tree.map(lambda leaf: jnp.concatenate(ends(leaf)), points))
    return values[:, _LINES:] - values[:, :_LINES]


def has_unseen_directions(solution: Solution) -> Flag:
    """Whether any combination of the features does not vary."""
    moments = solution.moments
    generic = xp.sqrt(xp.arange(len(moments.mean), dtype=moments.mean.dtype) + math.pi)
    return xp.any(moments.curvature.inverse(solution.step.free).unseen(generic[:, None]) != 0)


def is_lost(solution: Solution, changes: Float[Array, "features lines"]) -> Flag:
    """Whether the features change far away in a direction that does not vary near by."""
    moments = solution.moments
    rows = xp.where(solution.step.free[:, None], changes / moments.unit[:, None], 0)
    rows = xp.where(xp.isfinite(rows).all(0, keepdims=True), rows, 0)
    rows = rows / xp.maximum(xp.abs(rows).max(0, keepdims=True), 1)
    hidden = moments.curvature.inverse(solution.step.free).unseen(rows)
    # A law that has collapsed in pursuit of impossible targets makes any features look dependent.
    is_open = solution.is_met | (solution.verdict == Verdict.DEPENDENT) | (solution.verdict == Verdict.STALLED)
    return is_open & xp.any(xp.linalg.norm(hidden, axis=0) > _LARGEST_HIDDEN_SHARE * xp.linalg.norm(rows, axis=0))
