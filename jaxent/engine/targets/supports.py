"""The sets to which a law can be confined."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jaxtyping import Float, PyTree, ScalarLike

from jaxent._base.arrays import namespace
from jaxent._base.checks import check_number, is_traced
from jaxent._base.compiling import rule
from jaxent._base.errors import InputError
from jaxent._base.frozen import freeze
from jaxent._base.host import xp
from jaxent._base.precision import as_floats, matmul
from jaxent._base.trees import flatten, have_one_structure
from jaxent._base.types import Scalar
from jaxent.engine.targets.transforms import Interval, LogCholesky, Symmetric, Transform

_ABSENT = 1e4
"""Widths. A face that is farther away counts as being here, which keeps an infinite bound out of the gradient."""
_NEGLIGIBLE_TAIL = 10
"""Widths by which one face of a box is farther than the other, when it no longer changes the indicator."""


class Support(eqx.Module):
    """An open set. It is kept either by transforms that cover it, or as a wall from which the chains bounce."""

    can_be_smoothed: ClassVar[bool] = True
    requirement: ClassVar[str] = ""
    """What a start must be like, where a margin would not say."""

    def bind(self, x: PyTree) -> "Support":
        """Check the set against the shapes of the point `x`, and return it with arrays as its only leaves."""
        return self

    def transforms(self, x: PyTree) -> list[Transform]:
        """One transform for each leaf of `x`."""
        return [Transform(leaf) for leaf in jax.tree.leaves(x)]

    @property
    def is_wall(self) -> bool:
        return False

    @abc.abstractmethod
    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        """A vector that is positive in every component exactly where `x` is inside."""

    def distances(self, x: PyTree) -> Float[Array, " margins"]:
        """From `x` to each face, taken as flat. They are negative beyond it."""
        margins = self.margins(x)
        slopes = jax.vmap(lambda row: jnp.sum(flatten(row) ** 2))(jax.jacobian(self.margins)(x))
        return margins / jnp.sqrt(slopes + jnp.finfo(margins.dtype).tiny ** 0.5)

    def log_indicator(self, x: PyTree, width: Scalar) -> Scalar:
        """The logarithm of the indicator blurred by a Gaussian kernel, treating each face as flat and alone."""
        return jnp.sum(log_ndtr(self.distances(x) / width))

    def is_empty(self) -> bool:
        """Whether the set is known to be empty. Called on the host, to word an error."""
        return False


class Box(Support):
    """The points with `lower < x < upper` in every entry.

    The chains move in logarithmic or logistic coordinates, so a bound adds no bias.

    Args:
        lower: a number, an array that broadcasts to the leaves, or a pytree like the point. It may be infinite.
        upper: likewise.

    References:
        Stan Reference Manual, "Constraint transforms".

    Examples:
        >>> import jax, jaxent
        >>> run = jaxent.sample(lambda x: x**2 / 2, 0.5, key=jax.random.key(0), support=jaxent.Box(0, 1))
        >>> bool(0 < run.draws.min() and run.draws.max() < 1)
        True
    """

    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree = -np.inf, upper: PyTree = np.inf) -> None:
        self.lower = as_floats(-np.inf if lower is None else lower, "lower")
        self.upper = as_floats(np.inf if upper is None else upper, "upper")
        if have_one_structure(self.lower, self.upper):
            jax.tree.map(_check_order, self.lower, self.upper)

    def _leaf_bounds(self, x: PyTree) -> list[tuple[Array, Array, Array]]:
        leaves = jax.tree.leaves(x)
        try:
            lower, upper = (jax.tree.leaves(jax.tree.broadcast(bound, x)) for bound in (self.lower, self.upper))
            for leaf, *bounds in zip(leaves, lower, upper, strict=True):
                if np.broadcast_shapes(leaf.shape, *(bound.shape for bound in bounds)) != leaf.shape:
                    raise ValueError
        except ValueError:
            shapes = [jax.tree.map(jnp.shape, tree) for tree in (self.lower, self.upper, x)]
            raise InputError(
                "The bounds of the Box, of shapes {} and {}, do not fit `init`, of shape {}.".format(*shapes)
            ) from None
        return list(zip(leaves, lower, upper, strict=True))

    def bind(self, x: PyTree) -> "Box":
        for _, lower, upper in self._leaf_bounds(x):
            _check_order(lower, upper)
        return self

    def transforms(self, x: PyTree) -> list[Transform]:
        return [Interval(*bounds) for bounds in self._leaf_bounds(x)]

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        bounds = [
            [jnp.broadcast_to(array, leaf[0].shape).astype(leaf[0].dtype) for array in leaf]
            for leaf in self._leaf_bounds(x)
        ]
        return flatten([[at - lower for at, lower, _ in bounds], [upper - at for at, _, upper in bounds]])

    def distances(self, x: PyTree) -> Float[Array, " margins"]:
        return self.margins(x)

    def log_indicator(self, x: PyTree, width: Scalar) -> Scalar:
        # Φ(near) + Φ(far) − 1, exactly.
        below, above = jnp.minimum(self.margins(x), _ABSENT * width).reshape(2, -1) / width
        near = jnp.where(below < above, below, above)
        far = jnp.where(below < above, above, below)
        inside = log_ndtr(near)
        beyond = log_ndtr(-jnp.minimum(far, jnp.abs(near) + _NEGLIGIBLE_TAIL))
        return jnp.sum(inside + jnp.log1p(-jnp.exp(beyond - inside)))


def _check_order(lower: Array, upper: Array) -> None:
    if is_traced((lower, upper)):
        return
    try:
        low, high = np.broadcast_arrays(*jax.device_get((lower, upper)))
    except ValueError:
        raise InputError(f"The bounds of the Box have shapes {lower.shape} and {upper.shape}, which differ.") from None
    wrong = np.flatnonzero(~(low < high))
    if wrong.size:
        raise InputError(
            f"The Box is empty: in entry {wrong[0]}, the lower bound {low.flat[wrong[0]]:g} is not below the upper "
            f"bound {high.flat[wrong[0]]:g}. Swap the bounds, or take a fixed entry out of `init`."
        )


class Positive(Box):
    """The points whose entries are all above zero. The chains move in their logarithms.

    References:
        Stan Reference Manual, "Constraint transforms".

    Examples:
        >>> import jax, jaxent
        >>> run = jaxent.sample(lambda x: x**2 / 2, 0.5, key=jax.random.key(0), support=jaxent.Positive())
        >>> print(f"{run.draws.mean():.1f}")  # of a half-normal law
        0.8
    """

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)


class PositiveDefinite(Support):
    """Symmetric positive-definite matrices, in the last two axes of each leaf.

    The density is taken with respect to the entries on and above the diagonal. The chains move in a Cholesky factor
    with a logarithmic diagonal.

    References:
        Pinheiro and Bates (1996), "Unconstrained parametrizations for variance-covariance matrices".

    Examples:
        A Wishart law with three degrees of freedom:

        >>> import jax, jax.numpy as jnp, jaxent
        >>> cone = jaxent.PositiveDefinite()
        >>> run = jaxent.sample(lambda a: jnp.trace(a) / 2, jnp.eye(2), key=jax.random.key(0), support=cone)
        >>> print(f"{run.draws[..., 0, 0].mean():.0f}")
        3
    """

    def bind(self, x: PyTree) -> "PositiveDefinite":
        for leaf in jax.tree.leaves(x):
            if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
                raise InputError(f"PositiveDefinite needs square matrices, but `init` has the shape {leaf.shape}.")
        return self

    def transforms(self, x: PyTree) -> list[Transform]:
        return [LogCholesky(leaf, _cholesky(leaf)) for leaf in jax.tree.leaves(x)]

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        return flatten([jnp.linalg.eigvalsh(leaf) for leaf in jax.tree.leaves(x)])

    def distances(self, x: PyTree) -> Float[Array, " margins"]:
        return self.margins(x)


@rule()
def _cholesky(matrices: Float[Array, "... q q"]) -> Float[Array, "... q q"]:
    return xp.linalg.cholesky(matrices)


class Polytope(Support):
    """The points with `A @ x < b`, where `x` is the point's leaves, flattened and joined.

    The chains are reflected at its faces.

    Args:
        A: one row for each face.
        b: one bound for each row.

    References:
        Neal (2011), "MCMC using Hamiltonian dynamics", on handling constraints by reflection.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxent
        >>> half_plane = jaxent.Polytope([[1.0, 1.0]], [0.5])
        >>> run = jaxent.sample(lambda x: x @ x / 2, jnp.zeros(2), key=jax.random.key(0), support=half_plane)
        >>> bool(run.draws.sum(-1).max() <= 0.5)
        True
    """

    A: Float[Array, "faces entries"]
    b: Float[Array, " faces"]

    def __init__(self, A: PyTree, b: PyTree) -> None:
        A, b = as_floats((A, b), "A and b")
        own = namespace(A, b)
        self.A, self.b = jax.device_put((own.atleast_2d(own.asarray(A)), own.atleast_1d(own.asarray(b))))
        if self.A.ndim != 2 or self.b.shape != self.A.shape[:1]:
            raise InputError(
                f"A Polytope needs one `b` for each row of `A`, not shapes {self.A.shape}, {self.b.shape}."
            )
        if not is_traced((self.A, self.b)) and not (np.isfinite(self.A).all() and np.isfinite(self.b).all()):
            raise InputError("`A` or `b` of the Polytope is not finite. Leave out the rows that bound nothing.")

    def bind(self, x: PyTree) -> "Polytope":
        size = sum(leaf.size for leaf in jax.tree.leaves(x))
        if self.A.shape[1] != size:
            raise InputError(f"`A` of the Polytope has {self.A.shape[1]} columns, but `init` has {size} entries.")
        return self

    @property
    def is_wall(self) -> bool:
        return True

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        point = flatten(x)
        return self.b.astype(point.dtype) - matmul(self.A.astype(point.dtype), point)

    def is_empty(self) -> bool:
        from scipy.optimize import linprog

        # The radius of the largest ball inside, capped at 1.
        A = np.asarray(self.A, float)
        b = np.asarray(self.b, float)
        norms = np.linalg.norm(A, axis=1)
        size = A.shape[1]
        ball = linprog([0] * size + [-1], np.column_stack([A, norms]), b, bounds=[(None, None)] * size + [(None, 1)])
        return bool(ball.status == 2 or (ball.status == 0 and ball.fun >= 0))


class Region(Support):
    """The points where every component of `condition(x)` is above zero.

    Args:
        condition: a JAX function of one point. It returns margins, not truth values, because the chains are
            reflected along its gradient.

    References:
        Neal (2011), "MCMC using Hamiltonian dynamics", on handling constraints by reflection.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxent
        >>> disc = jaxent.Region(lambda x: 1 - x @ x)
        >>> run = jaxent.sample(lambda x: x @ x / 2, jnp.zeros(2), key=jax.random.key(0), support=disc)
        >>> bool(jnp.sum(run.draws**2, axis=-1).max() <= 1)
        True
    """

    condition: Callable[[PyTree], PyTree]

    def bind(self, x: PyTree) -> "Region":
        condition = freeze(self.condition, x, name="the condition of a Region")
        leaves = jax.tree.leaves(condition.output)
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise InputError(
                "The condition of a Region must return real margins that are positive inside. "
                "For the unit ball, write `1 - x @ x` instead of `x @ x < 1`."
            )
        return Region(condition)

    @property
    def is_wall(self) -> bool:
        return True

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        dtype = jax.tree.leaves(x)[0].dtype
        return flatten(jax.tree.map(lambda margin: margin.astype(dtype), self.condition(x)))


class Smoothed(Support):
    """A support with a soft boundary, which the chains may cross. This is how the papers confine a law.

    Args:
        support: the set, such as a `Box`.
        width: the papers' ε. The set's indicator is blurred by a Gaussian kernel of this standard deviation. With
            None, the chains ignore the set and only the weights know of it (Soize 2008, eq. 75).
        reweight: give the draws weights that restore the exact law on the set. Without them the law is the soft one.
        penalty: in place of the blur, add (distance / `width`)² / 2 to the potential outside the set, and nothing
            inside it (Soize 2008, section 9.1).

    References:
        Guilleminot and Soize (2014), "Itô SDE-based generator for a class of non-Gaussian vector-valued random fields
        in uncertainty quantification".

        Soize (2008), "Construction of probability distributions in high dimension using the maximum entropy
        principle", section 9.1.

    Examples:
        The uniform law on (−1, 1), of which a share ε√(2π) / (2 + ε√(2π)) = 11% leaks out:

        >>> import jax, jaxent
        >>> soft = jaxent.Smoothed(jaxent.Box(-1, 1), 0.1, penalty=True)
        >>> run = jaxent.sample(lambda x: 0.0, 0.0, key=jax.random.key(0), support=soft)
        >>> print(f"{(abs(run.draws) > 1).mean():.1f}")
        0.1
    """

    support: Support
    width: ScalarLike | None
    reweight: bool = eqx.field(static=True, default=False, kw_only=True)
    penalty: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_number(self.width, "width")
        if not isinstance(self.support, Support) or isinstance(self.support, Smoothed):
            raise InputError("Smoothed takes one plain support, such as a Box.")
        if not self.support.can_be_smoothed:
            raise InputError(f"{type(self.support).__name__} cannot be smoothed. Use it as it is, which is exact.")
        if self.width is None and not self.reweight:
            raise InputError("Smoothed with no width and no reweighting would ignore the set. Pass reweight=True.")

    def bind(self, x: PyTree) -> "Smoothed":
        return Smoothed(self.support.bind(x), self.width, reweight=self.reweight, penalty=self.penalty)

    def transforms(self, x: PyTree) -> list[Transform]:
        symmetric = isinstance(self.support, PositiveDefinite)
        return [Symmetric(leaf) if symmetric else Transform(leaf) for leaf in jax.tree.leaves(x)]

    def margins(self, x: PyTree) -> Float[Array, " margins"]:
        return self.support.margins(x)

    def barrier(self, x: PyTree) -> Scalar | float:
        """What the soft boundary adds to the potential."""
        if self.width is None:
            return 0.0
        width = jnp.asarray(self.width, jax.tree.leaves(x)[0].dtype)
        if self.penalty:
            return jnp.sum((jnp.minimum(self.support.distances(x), 0) / width) ** 2) / 2
        return -self.support.log_indicator(x, width)

    def is_empty(self) -> bool:
        return self.support.is_empty()


def sharp_supports(supports: PyTree) -> PyTree:
    """For callers that keep no weights: a smoothed support whose weights restore the exact law stands for that law."""

    def sharp(support: Support) -> Support:
        return support.support if isinstance(support, Smoothed) and support.reweight else support

    return jax.tree.map(sharp, supports, is_leaf=lambda node: isinstance(node, Support))
