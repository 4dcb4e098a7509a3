"""One formula for two uses: NumPy in float64 while a model is set up, and JAX once anything is traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxent._base.checks import is_traced


def namespace(*trees: Any) -> Any:
    return jnp if is_traced(trees) else np


def as_array(value: Any, xp: Any) -> Any:
    return np.asarray(value, float) if xp is np else jnp.asarray(value, default_float())


def default_float() -> Any:
    return jax.dtypes.canonicalize_dtype(np.float64)


def to_device(value: Any) -> jax.Array:
    """Real or complex values in JAX's default precision."""
    dtype = jax.dtypes.canonicalize_dtype(np.complex128 if np.iscomplexobj(value) else np.float64)
    return jnp.asarray(value, dtype) if is_traced(value) else jax.device_put(np.asarray(value, dtype))


def evaluate(function: Any, *arguments: np.ndarray) -> np.ndarray:
    """A user's function of NumPy arrays, written with NumPy or with JAX, in float64 either way."""
    enable = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # type: ignore[attr-defined]
    with (
        enable(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.errstate(all="ignore"),
    ):
        values = np.asarray(function(*arguments))
    return values.astype(complex if np.iscomplexobj(values) else float)
