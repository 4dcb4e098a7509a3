"""One formula for two uses: NumPy in float64 while a model is set up, and JAX once anything is traced."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact, PyTree, Shaped

from jaxent._base.checks import is_traced
from jaxent._base.precision import masked_as_nan
from jaxent._base.types import Function, Numbers
from jaxent._base.versions import enable_x64


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if anything is traced, and otherwise NumPy."""
    return jnp if is_traced(trees) else np


def as_array(value: PyTree[ArrayLike], xp: ModuleType) -> Float[Numbers, "..."]:
    return np.asarray(masked_as_nan(value), float) if xp is np else jnp.asarray(value, default_float())


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def to_device(value: PyTree[ArrayLike]) -> Inexact[Array, "..."]:
    """Real or complex values in JAX's default precision."""
    dtype = jax.dtypes.canonicalize_dtype(np.complex128 if np.iscomplexobj(value) else np.float64)
    return jnp.asarray(value, dtype) if is_traced(value) else jax.device_put(np.asarray(value, dtype))


def evaluate(function: Function, *arguments: Shaped[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
    """A user's function of NumPy arrays, written with NumPy or with JAX, in float64 either way."""
    with (
        enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        values = np.asarray(function(*arguments))
    return values.astype(complex if np.iscomplexobj(values) else float)
