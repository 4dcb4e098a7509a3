"""Supports that tie the entries of an array together, with their changes of variables.

References:
    Stan Reference Manual, "Constraint transforms".
    Egozcue, Pawlowsky-Glahn, Mateu-Figueras and Barceló-Vidal (2003), "Isometric logratio transformations".
    Lewandowski, Kurowicka and Joe (2009), "Generating random correlation matrices based on vines and extended onion
    method".
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, ScalarLike

from jaxent._base.arrays import namespace
from jaxent._base.checks import check_number
from jaxent._base.errors import InputError
from jaxent._base.host import xp
from jaxent._base.precision import matmul
from jaxent._base.trees import flatten
from jaxent._base.types import Flag
from jaxent.engine.targets.supports import Support
from jaxent.engine.targets.transforms import Transform

_SLACK = 1e-3
"""By which a start may miss a sum of one or a unit diagonal, as when it was typed with a few decimals."""


def _check_axes(x: PyTree, name: str, axes: int, least: int, wanted: str) -> None:
    for leaf in jax.tree.leaves(x):
        if leaf.ndim < axes or leaf.shape[-1] < least or leaf.shape[-axes] != leaf.shape[-1]:
            raise InputError(f"{name} needs {wanted}, but `init` has the shape {leaf.shape}.")


class Simplex(Support):
    """Positive shares that sum to one along the last axis. The density is taken in all of them but the last.

    References:
        Egozcue, Pawlowsky-Glahn, Mateu-Figueras and Barceló-Vidal (2003), "Isometric logratio transformations for
        compositional data analysis".

    Examples:
        A Dirichlet law with the parameters 1, 1 and 3:

        >>> import jax, jax.numpy as jnp, jaxent
        >>> potential = lambda shares: -2 * jnp.log(shares[2])
        >>> run = jaxent.sample(potential, jnp.ones(3) / 3, key=jax.random.key(0), support=jaxent.Simplex())
        >>> print(*(f"{mean:.1f}" for mean in run.draws.mean((0, 1))))
        0.2 0.2 0.6
    """

    can_be_smoothed = False
    requirement = "positive entries that sum to 1 along the last axis"

    def bind(self, x: PyTree) -> "Simplex":
        _check_axes(x, "Simplex", 1, 2, "at least two shares along the last axis")
        return self

    def transforms(self, x: PyTree) -> list[Transform]:
        return [LogRatios(leaf) for leaf in jax.tree.leaves(x)]

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        return flatten([(leaf, _SLACK - xp.abs(leaf.sum(-1) - 1)) for leaf in jax.tree.leaves(x)])


class LogRatios(Transform):
    """The softmax of the start's logarithm plus a vector of sum zero, which is given in an orthonormal basis."""

    is_entrywise = False

    @property
    def size(self) -> int:
        return self.start.size - self.start.size // self.start.shape[-1]

    def origin(self) -> Float[Array, " coordinates"]:
        return xp.zeros(self.size, self.start.dtype)

    def place(self, u: Float[Array, " coordinates"]) -> tuple[Array, Array]:
        shares = self.start.shape[-1]
        u = u.reshape(-1, shares - 1)
        total = u.sum(1, keepdims=True)
        # The basis is the mirror image of the first axes, under the reflection that turns the last into (1, ..., 1).
        shift = jnp.concatenate([u - total / (shares + math.sqrt(shares)), -total / math.sqrt(shares)], axis=1)
        logs = jax.nn.log_softmax(jnp.log(self.start).reshape(-1, shares) + shift)
        x = jnp.maximum(jnp.exp(logs), jnp.finfo(u.dtype).tiny)
        return x.reshape(self.start.shape), logs.sum() + len(u) * math.log(shares) / 2

    def locate(self, x: Array) -> Float[Array, " coordinates"]:
        logs = jnp.log(x / self.start)
        shift = logs - logs.mean(-1, keepdims=True)
        return (shift[..., :-1] - shift[..., -1:] / (1 + math.sqrt(x.shape[-1]))).ravel()

    def holds_start(self) -> Flag:
        return xp.all(Simplex().margins(self.start) > 0)


class Ordered(Support):
    """Entries that increase along the last axis.

    Args:
        lower: a bound below the first entry, if there is one.

    References:
        Stan Reference Manual, "Constraint transforms".

    Examples:
        The lesser and the greater of two normal numbers:

        >>> import jax, jax.numpy as jnp, jaxent
        >>> run = jaxent.sample(lambda x: x @ x / 2, jnp.arange(2.0), key=jax.random.key(0), support=jaxent.Ordered())
        >>> bool(jnp.all(run.draws[..., 0] <= run.draws[..., 1]))
        True
    """

    lower: ScalarLike | None = None
    can_be_smoothed = False
    requirement = "entries that increase strictly along the last axis, from above any `lower`"

    def __check_init__(self) -> None:
        check_number(self.lower, "lower", "a finite number", math.isfinite)

    def bind(self, x: PyTree) -> "Ordered":
        _check_axes(x, "Ordered", 1, 1, "a vector")
        return self if self.lower is None else Ordered(self._bound(x))

    def _bound(self, x: PyTree) -> Array | None:
        dtype = jax.tree.leaves(x)[0].dtype
        return None if self.lower is None else namespace(self.lower).asarray(self.lower, dtype)

    def transforms(self, x: PyTree) -> list[Transform]:
        return [LogGaps(leaf, self._bound(x)) for leaf in jax.tree.leaves(x)]

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        return flatten([_gaps(leaf, self.lower) for leaf in jax.tree.leaves(x)])


def _gaps(x: Array, lower: ScalarLike | None) -> Array:
    return xp.diff(x) if lower is None else xp.diff(x, prepend=xp.full((*x.shape[:-1], 1), lower, x.dtype))


class LogGaps(Transform):
    """Each gap is the start's times an exponential. Without a `lower` bound, the first entry is shifted."""

    lower: Array | None

    def origin(self) -> Float[Array, " coordinates"]:
        return xp.zeros(self.size, self.start.dtype)

    def place(self, u: Float[Array, " coordinates"]) -> tuple[Array, Array]:
        u = u.reshape(self.start.shape)
        free = int(self.lower is None)
        logs = jnp.log(_gaps(self.start, self.lower)) + u[..., free:]
        gaps = jnp.maximum(jnp.exp(logs), jnp.finfo(u.dtype).tiny)
        if self.lower is not None:
            return self.lower + jnp.cumsum(gaps, axis=-1), logs.sum()
        return jnp.cumsum(jnp.concatenate([self.start[..., :1] + u[..., :1], gaps], axis=-1), axis=-1), logs.sum()

    def locate(self, x: Array) -> Float[Array, " coordinates"]:
        logs = jnp.log(_gaps(x, self.lower) / _gaps(self.start, self.lower))
        return jnp.concatenate([(x - self.start)[..., : int(self.lower is None)], logs], axis=-1).ravel()

    def holds_start(self) -> Flag:
        return xp.all(_gaps(self.start, self.lower) > 0)


class Correlation(Support):
    """Correlation matrices, in the last two axes. The density is taken in the entries below the diagonal.

    References:
        Lewandowski, Kurowicka and Joe (2009), "Generating random correlation matrices based on vines and extended
        onion method".

    Examples:
        Under a flat density, the correlation of two variables is uniform on (−1, 1).

        >>> import jax, jax.numpy as jnp, jaxent
        >>> run = jaxent.sample(lambda r: 0.0, jnp.eye(2), key=jax.random.key(0), support=jaxent.Correlation())
        >>> print(f"{jnp.abs(run.draws[..., 0, 1]).mean():.1f}")
        0.5
    """

    can_be_smoothed = False
    requirement = "a symmetric, positive-definite matrix with ones on its diagonal, such as the identity"

    def bind(self, x: PyTree) -> "Correlation":
        _check_axes(x, "Correlation", 2, 2, "square matrices of at least two rows")
        return self

    def transforms(self, x: PyTree) -> list[Transform]:
        return [PartialCorrelations(leaf) for leaf in jax.tree.leaves(x)]

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        def margins(leaf: Array) -> tuple[Array, ...]:
            diagonal = xp.diagonal(leaf, axis1=-2, axis2=-1)
            return xp.linalg.eigvalsh(leaf), _SLACK - xp.abs(diagonal - 1), _SLACK - xp.abs(leaf - leaf.mT)

        return flatten([margins(leaf) for leaf in jax.tree.leaves(x)])


class PartialCorrelations(Transform):
    """Each coordinate is the Fisher transform, atanh, of one row's correlation with another given the earlier rows."""

    is_entrywise = False

    @property
    def size(self) -> int:
        order = self.start.shape[-1]
        return self.start.size // order * (order - 1) // 2

    def origin(self) -> Float[Array, " coordinates"]:
        factor = xp.linalg.cholesky(self.start)
        rows, columns = np.tril_indices(self.start.shape[-1], -1)
        rest = xp.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1][..., rows, columns + 1]
        return xp.arcsinh(factor[..., rows, columns] / xp.sqrt(rest)).ravel()

    def place(self, u: Float[Array, " coordinates"]) -> tuple[Array, Array]:
        order = self.start.shape[-1]
        rows, columns = np.tril_indices(order, -1)
        slot = np.zeros((order, order), np.int32)
        slot[rows, columns] = np.arange(rows.size)
        below = np.tri(order, k=-1, dtype=bool)[None]
        identity = np.eye(order, dtype=bool)[None]
        fisher = jnp.where(below, u.reshape(-1, rows.size)[:, slot], 0)
        log_sech = jnp.where(below, math.log(2) - jnp.logaddexp(fisher, -fisher), 0)
        factor = jnp.where(identity, 1, jnp.tanh(fisher)) * jnp.exp(jnp.cumsum(log_sech, axis=2) - log_sech)
        x = matmul(factor, factor.mT)
        # Shrinking by a few units in the last place keeps the rounded product positive definite.
        x = jnp.where(identity, 1, (x + x.mT) / 2 * (1 - order * jnp.finfo(u.dtype).eps))
        powers = np.arange(order, 0, -1).astype(u.dtype)[None, None]
        return x.reshape(self.start.shape), jnp.sum(powers * log_sech)

    def holds_start(self) -> Flag:
        return xp.all(xp.isfinite(self.origin())) & xp.all(Correlation().margins(self.start) > 0)
