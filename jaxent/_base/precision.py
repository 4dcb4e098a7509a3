"""Floating-point types, and products that keep their accuracy on a GPU."""

from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, PyTree, Shaped

from jaxent._base.errors import InputError
from jaxent._base.host import is_numpy, xp
from jaxent._base.types import Numbers

_Given = TypeVar("_Given")
_DOUBLE = np.dtype(np.float64).itemsize


def matmul(a: Numbers, b: Numbers) -> Inexact[Array, "..."]:
    """`a @ b` at full precision. GPUs otherwise round float32 factors to ten bits."""
    return xp.matmul(a, b) if is_numpy() else jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def mean_product(a: Float[Array, "*rows columns"], b: Float[Array, "*rows columns"]) -> Float[Array, "*rows"]:
    """Along the last axis, with no array of the products in between."""
    return xp.einsum("...i,...i->...", a, b) / a.shape[-1] if is_numpy() else jnp.mean(a * b, axis=-1)


def full_precision() -> AbstractContextManager[None]:
    """For the products in a user's function that name no precision, unless the user has chosen a default."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def root_mean_square(array: Float[Array, "rows columns"], axis: int) -> Float[Array, " others"]:
    """Scaled before it is squared. A stress in pascals to the second power would otherwise overflow float32."""
    largest = xp.maximum(xp.abs(array).max(axis), xp.finfo(array.dtype).tiny)
    return largest * xp.sqrt(xp.mean((array / xp.expand_dims(largest, axis)) ** 2, axis=axis))


def masked_as_nan(given: _Given) -> _Given | Shaped[np.ndarray, "..."]:
    """NumPy and JAX drop a mask without a word, and would take the fill values under it for data."""
    if not isinstance(given, np.ma.MaskedArray):
        return given
    return np.where(given.mask, np.nan, given.data) if np.ma.is_masked(given) else given.data


def as_floats(tree: PyTree, name: str) -> PyTree[Array]:
    """Turn every leaf into a real array, all of one type: float64 if a leaf has it and JAX allows it, else float32.

    Integers take the type of the other leaves, or JAX's default. A list of plain numbers is one array.
    A masked entry becomes NaN.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_number_list)
    if not leaves:
        raise InputError(f"`{name}` holds no numbers. Pass an array, or a pytree of arrays.")
    try:
        arrays = [leaf if isinstance(leaf, Array) else np.asarray(masked_as_nan(leaf)) for leaf in leaves]
    except ValueError as error:
        raise InputError(f"`{name}` holds a list whose rows differ in length. Pass a tuple of arrays.") from error
    for array in arrays:
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
            raise InputError(f"`{name}` must hold real numbers, but it has a leaf of type {array.dtype}.")
    typed = [
        array.dtype.itemsize
        for leaf, array in zip(leaves, arrays, strict=True)
        if hasattr(leaf, "dtype") and jnp.issubdtype(array.dtype, jnp.floating)
    ]
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if max(typed, default=_DOUBLE) == _DOUBLE else np.float32)
    return jax.tree.unflatten(structure, [_cast(array, dtype) for array in arrays])


def as_points(given: object, length: int, name: str) -> Float[Array, "*points length"]:
    """One point of `length` entries, or any array of such points."""
    points = as_floats(np.asarray(given) if hasattr(given, "to_numpy") else given, name)
    if getattr(points, "shape", ())[-1:] != (length,):
        raise InputError(
            f"`{name}` must have {length} entries on its last axis, not {jax.tree.map(jnp.shape, points)}."
        )
    return points


def _cast(array: Numbers, dtype: np.dtype) -> Array:
    if isinstance(array, Array):
        if array.dtype == dtype and not array.weak_type:
            return array
        if isinstance(array, jax.core.Tracer) or array.ndim:
            return jax.lax.convert_element_type(array, dtype)
    with np.errstate(over="ignore"):  # Callers name the infinity.
        return jax.device_put(jax.device_get(array).astype(dtype))


def is_number_list(node: object) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, int | float | np.number) or is_number_list(item) for item in node)
    )
