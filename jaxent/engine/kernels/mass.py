"""The mass matrix, held as the linear map under which the target looks like a standard normal law."""

import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.checks import is_traced
from jaxent._base.compiling import rule
from jaxent._base.errors import InputError
from jaxent._base.host import xp
from jaxent._base.precision import as_floats, matmul
from jaxent._base.trees import flatten, pytree
from jaxent._base.types import Flag
from jaxent.engine.state import Vectors

LARGEST_DENSE = 256
"""Beyond so many coordinates, a dense matrix costs more than most gradients, and needs more draws than a window has."""
RANK = 32
"""Of the correction to a diagonal matrix that takes its place."""


@pytree
class MassMatrix:
    """The inverse mass matrix is A Aᵀ, with A = `diagonal` · C.

    C is `matrix` (dense), or I + `matrix` `basis`ᵀ (low rank). It is I while the coordinates are not `coupled`.
    """

    diagonal: Float[Array, " coordinates"]
    coupled: Flag
    matrix: Float[Array, "coordinates rank"] | None
    basis: Float[Array, "coordinates rank"] | None

    @classmethod
    def from_diagonal(cls, diagonal: Float[Array, " coordinates"], kind: str) -> "MassMatrix":
        """Uncoupled, with room for the coupling that `kind` allows."""
        size = diagonal.size
        uncoupled = xp.zeros((), bool)
        if kind == "diagonal" or size == 1:
            return cls(diagonal, uncoupled, None, None)
        if kind == "dense" or (kind == "auto" and size <= LARGEST_DENSE):
            return cls(diagonal, uncoupled, xp.eye(size, dtype=diagonal.dtype), None)
        zeros = xp.zeros((size, min(RANK, size - 1)), diagonal.dtype)
        return cls(diagonal, uncoupled, zeros, zeros)

    @property
    def kind(self) -> str:
        """The coupling that it has room for."""
        return "diagonal" if self.matrix is None else "dense" if self.basis is None else "low-rank"

    def push(self, velocity: Vectors, with_product: bool = True) -> Vectors:
        """A v: the rate at which the coordinates change. While they are not coupled, the product may be left out."""
        if with_product and self.matrix is not None:
            if self.basis is None:
                velocity = matmul(self.matrix, velocity)
            else:
                velocity = velocity + matmul(self.matrix, matmul(self.basis.T, velocity))
        return self.diagonal[:, None] * velocity

    def pull(self, gradient: Vectors, with_product: bool = True) -> Vectors:
        """Aᵀ g: the gradient in whitened coordinates."""
        gradient = self.diagonal[:, None] * gradient
        if not with_product or self.matrix is None:
            return gradient
        if self.basis is None:
            return matmul(self.matrix.T, gradient)
        return gradient + matmul(self.basis, matmul(self.matrix.T, gradient))


def check_scales(scales: PyTree, name: str) -> Float[Array, " entries"]:
    """A user's scales, as one vector."""
    flat = _flat(as_floats(scales, name))
    if not is_traced(flat) and not np.all((flat > 0) & np.isfinite(flat)):
        raise InputError(f"`{name}` must be positive and finite.")
    return flat


_flat = rule()(flatten)
