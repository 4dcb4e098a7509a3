"""One implementation of a formula, which runs in NumPy on the host or is traced by JAX.

Compiling a rule of a hundred small operations takes half a second, and NumPy applies it in a tenth of a millisecond.
So such rules are written over `xp`. It is NumPy inside `in_numpy()`, and `jax.numpy` everywhere else. The decorators in
`compiling` choose between the two.

`hp` is always NumPy. Its arrays stand where JAX's do, so the type checker takes it for `jax.numpy`.
"""

import contextlib
import contextvars
import importlib
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.threads import one_blas_thread

_in_numpy = contextvars.ContextVar("in_numpy", default=False)
is_numpy = _in_numpy.get
"""Whether `xp` is NumPy."""


@contextlib.contextmanager
def in_numpy(chosen: bool = True) -> Iterator[None]:
    """As on a device, an overflow or a NaN passes without a warning."""
    threads = one_blas_thread() if chosen and not is_numpy() else contextlib.nullcontext()
    token = _in_numpy.set(chosen)
    try:
        with threads, np.errstate(all="ignore" if chosen else None):
            yield
    finally:
        _in_numpy.reset(token)


def _nan_on_failure(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy raises an error for a matrix that it cannot factorise, where JAX returns NaN."""

    def call(matrix: np.ndarray, **options: object) -> Any:
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.isfinite(matrix).all():
                return function(matrix, **options)
        identity = np.broadcast_to(np.eye(*matrix.shape[-2:], dtype=matrix.dtype), matrix.shape)
        return jax.tree.map(lambda part: np.full_like(part, np.nan), function(identity, **options))

    return call


_LINALG = types.SimpleNamespace(
    norm=np.linalg.norm,
    **{
        name: _nan_on_failure(getattr(np.linalg, name)) for name in ("cholesky", "eigh", "eigvalsh", "inv", "qr", "svd")
    },
)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(jnp, name) if not is_numpy() else _LINALG if name == "linalg" else getattr(np, name)


class _Special:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("scipy.special" if is_numpy() else "jax.scipy.special"), name)


if TYPE_CHECKING:
    import jax.numpy as hp
    import jax.numpy as xp
    from jax.scipy import special
else:
    hp = np
    xp = _Namespace()
    special = _Special()


def running_maximum(array: Array, axis: int = 0) -> Array:
    return xp.maximum.accumulate(array, axis=axis) if is_numpy() else jax.lax.cummax(array, axis)


def as_rounded(array: Array) -> Array:
    """For a difference that shows the rounding of `array`. XLA would simplify that to zero."""
    return array if is_numpy() else jax.lax.optimization_barrier(array)


__all__ = ["as_rounded", "hp", "in_numpy", "is_numpy", "running_maximum", "special", "xp"]
