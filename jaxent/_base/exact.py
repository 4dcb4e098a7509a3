"""The report of a model whose generator needs no iteration."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxent._base.checks import is_traced


class ExactReport(eqx.Module):
    converged: Array
    """False only for bad input that could not be refused, under `jit` or `vmap`."""
    _text: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return (
            self._text if is_traced(self) or np.all(self.converged) else "NOT valid. Call without `jit` for the cause."
        )

    __str__ = __repr__
