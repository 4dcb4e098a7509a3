"""Changes of variables: smooth maps from unconstrained coordinates onto one leaf of a point.

A curved one sends zero to the starting point. It is therefore as accurate around the start as around the bounds,
however far apart these are.

References:
    Stan Reference Manual, "Constraint transforms".
"""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxent._base.host import xp
from jaxent._base.precision import matmul
from jaxent._base.symmetric import ASYMMETRY
from jaxent._base.types import Flag


class Transform(eqx.Module):
    """The identity."""

    start: Float[Array, " *shape"]
    is_entrywise: ClassVar[bool] = True
    """Whether each coordinate belongs to the entry of the same number."""

    def origin(self) -> Float[Array, " coordinates"]:
        """The coordinates of `start`."""
        return self.start.ravel()

    @property
    def size(self) -> int:
        return self.start.size

    def place(self, u: Float[Array, " coordinates"]) -> tuple[Array, Array | float]:
        """The leaf at coordinates `u`, and the logarithm of the Jacobian determinant there."""
        return u.reshape(self.start.shape), 0.0

    def locate(self, x: Array) -> Float[Array, " coordinates"]:
        """The inverse of `place`."""
        return dataclasses.replace(self, start=x).origin()

    def holds_start(self) -> Flag:
        return xp.ones((), bool)

    def reach(self) -> Float[Array, "2 coordinates"] | None:
        """How far down and up each coordinate can go before its entry is rounded onto a bound, if it has one."""
        return None


class Clipped(Transform):
    """The identity, for a potential that itself maps its coordinates between bounds, as NumPyro's does."""

    distances: tuple[float, float] = eqx.field(static=True)

    def reach(self) -> Float[Array, "2 coordinates"]:
        return xp.broadcast_to(xp.asarray(self.distances, self.start.dtype)[:, None], (2, self.size))


class Interval(Transform):
    """Each entry between its bounds: a logistic curve for two, an exponential for one, a shift for none."""

    lower: Float[Array, " *#shape"]
    upper: Float[Array, " *#shape"]

    def origin(self) -> Float[Array, " coordinates"]:
        return xp.zeros(self.size, self.start.dtype)

    def _bounds(self) -> list[Array]:
        return [xp.broadcast_to(bound, self.start.shape).astype(self.start.dtype) for bound in (self.lower, self.upper)]

    def place(self, u: Float[Array, " coordinates"]) -> tuple[Array, Array]:
        start = self.start
        u = u.reshape(start.shape)
        lower, upper = self._bounds()
        free = jnp.isinf(lower) & jnp.isinf(upper)
        # Look at each entry from the bound that it moves towards, at distance `ahead`, with the other one `behind`.
        # A missing bound is at infinity, so the formulas use the two distances' shares of the width.
        below = jnp.where(free, 1, start - lower)
        above = jnp.where(free, 1, upper - start)
        slope = 1 / (1 / below + 1 / above)
        falling = u < 0
        distance = jnp.where(free, 0, jnp.where(falling, -u, u))
        sign = jnp.where(falling, -1, 1).astype(u.dtype)
        ahead = jnp.where(falling, below, above)
        behind = jnp.where(falling, above, below)
        decay = jnp.exp(-distance)
        denominator = slope / ahead + slope / behind * decay
        from_start = start - sign * slope * jnp.expm1(-distance) / denominator
        bounded = jnp.isfinite(ahead)
        gap = jnp.where(bounded, ahead, 1) * decay / denominator
        from_bound = jnp.where(bounded, jnp.where(falling, lower, upper), 0) - sign * gap
        x = jnp.where(bounded & (gap < ahead / 2), from_bound, from_start)
        # Rounding must not reach a bound, where the potential may be infinite. Subnormal numbers count as zero.
        tiny = jnp.finfo(x.dtype).tiny
        least = jnp.maximum(jnp.nextafter(lower, upper), lower + tiny)
        most = jnp.minimum(jnp.nextafter(upper, lower), upper - tiny)
        log_slope = jnp.log(slope) - distance - 2 * jnp.log(denominator)
        return jnp.where(free, start + u, jnp.clip(x, least, most)), jnp.sum(jnp.where(free, 0, log_slope))

    def locate(self, x: Array) -> Float[Array, " coordinates"]:
        lower, upper = self._bounds()
        rise = lambda bound: jnp.where(jnp.isinf(bound), 0, jnp.log((x - bound) / (self.start - bound)))
        return jnp.where(jnp.isinf(lower) & jnp.isinf(upper), x - self.start, rise(lower) - rise(upper)).ravel()

    def holds_start(self) -> Flag:
        lower, upper = self._bounds()
        return xp.all((lower < self.start) & (self.start < upper))

    def reach(self) -> Float[Array, "2 coordinates"]:
        bounds = xp.stack(self._bounds()).reshape(2, -1)
        gaps = xp.abs(bounds - self.start.reshape(1, -1))
        floats = xp.finfo(bounds.dtype)
        last = xp.maximum(floats.eps * xp.abs(bounds), floats.tiny)
        # Far out, `place` leaves a gap of ahead · (1 + ahead / behind) · exp(−distance).
        return xp.where(xp.isinf(bounds), xp.inf, xp.log(gaps) + xp.log1p(gaps / gaps[::-1]) - xp.log(last))


class Symmetric(Transform):
    """Symmetric matrices, by their entries on and below the diagonal."""

    is_entrywise = False

    @property
    def size(self) -> int:
        order = self.start.shape[-1]
        return math.prod(self.start.shape[:-2]) * order * (order + 1) // 2

    def origin(self) -> Float[Array, " coordinates"]:
        rows, columns = np.tril_indices(self.start.shape[-1])
        return self.start[..., rows, columns].ravel()

    def _matrices(self, u: Float[Array, " coordinates"]) -> Array:
        order = self.start.shape[-1]
        rows, columns = np.tril_indices(order)
        slot = np.zeros((order, order), np.int32)
        slot[rows, columns] = slot[columns, rows] = np.arange(rows.size)
        return u.reshape(-1, rows.size)[:, slot]

    def place(self, u: Float[Array, " coordinates"]) -> tuple[Array, Array | float]:
        return self._matrices(u).reshape(self.start.shape), 0.0

    def holds_start(self) -> Flag:
        diagonal = xp.diagonal(self.start, axis1=-2, axis2=-1)
        scale = xp.sqrt(xp.abs(diagonal[..., :, None] * diagonal[..., None, :]))
        return xp.all(xp.abs(self.start - self.start.mT) <= ASYMMETRY * scale)


class LogCholesky(Symmetric):
    """Positive-definite matrices L T Tᵀ Lᵀ, where L Lᵀ is the start and T is triangular with a log diagonal."""

    factor: Float[Array, "... q q"]

    def origin(self) -> Float[Array, " coordinates"]:
        return xp.zeros(self.size, self.start.dtype)

    def place(self, u: Float[Array, " coordinates"]) -> tuple[Array, Array]:
        order = self.start.shape[-1]
        identity = jnp.eye(order, dtype=u.dtype)[None]
        entries = self._matrices(u)
        factor = self.factor.reshape(-1, order, order)
        logs = jnp.diagonal(entries, axis1=1, axis2=2)
        root = matmul(factor, jnp.tril(entries, -1) + jnp.exp(logs)[:, :, None] * identity)
        x = matmul(root, root.mT)
        # A few units in the last place on the diagonal keep the rounded product positive definite.
        x = (x + x.mT) / 2 * (1 + order * jnp.finfo(u.dtype).eps * identity)
        powers = np.arange(order + 1, 1, -1).astype(u.dtype)[None]
        constant = (order + 1) * jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)) + math.log(2)
        return x.reshape(self.start.shape), jnp.sum(powers * logs + constant)

    def locate(self, x: Array) -> Float[Array, " coordinates"]:
        rows, columns = np.tril_indices(self.start.shape[-1])
        entries = solve_triangular(self.factor, jnp.linalg.cholesky(x), lower=True)[..., rows, columns]
        return jnp.where(jnp.broadcast_to(rows == columns, entries.shape), jnp.log(entries), entries).ravel()

    def holds_start(self) -> Flag:
        return xp.all(xp.isfinite(self.factor)) & super().holds_start()
