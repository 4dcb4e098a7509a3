"""Derivatives that come from a formula, because following the computation would give wrong ones."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from jaxent._base.checks import is_traced, refuse_gradients
from jaxent._base.errors import InputError
from jaxent._base.precision import matmul
from jaxent._base.trees import flatten, unflatten

T = TypeVar("T")
G = TypeVar("G")
_VectorFunction: TypeAlias = Callable[[Float[Array, " inputs"]], Float[Array, "..."]]

_PASSES_AT_ONCE = 8
"""Of a Jacobian. Each needs the memory of one evaluation."""


def constant(tree: T) -> T:
    """`stop_gradient` that leaves plain values as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def derivative_only(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivative of `array`."""
    return array - jax.lax.stop_gradient(array)


def _join(parts: list[Array]) -> Float[Array, " entries"]:
    widest = max(map(jnp.result_type, parts), key=lambda dtype: dtype.itemsize)
    return flatten([jnp.asarray(part, widest) for part in parts])


class Moving(eqx.Module):
    """A pytree, seen as a function of those of its leaves that are being differentiated."""

    leaves: list[Array]
    structure: PyTreeDef = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)

    @property
    def vector(self) -> Float[Array, " entries"]:
        return _join([self.leaves[place] for place in self.places])

    def at(self, vector: Float[Array, " entries"]) -> PyTree:
        leaves = list(self.leaves)
        for place, leaf in zip(self.places, unflatten(vector, [leaves[place] for place in self.places]), strict=True):
            leaves[place] = leaf.astype(leaves[place].dtype)
        return self.structure.unflatten(leaves)


def with_derivative(value: T, inputs: PyTree, given: G, rule: Callable[[G, Moving, Float[Array, " entries"]], T]) -> T:
    """`value`, whose change is `rule(given, moving inputs, their change)`.

    Nothing is computed unless it is asked for.
    """
    if not is_traced(inputs):
        return value
    leaves, structure = jax.tree.flatten(inputs)
    attach = jax.custom_jvp(lambda value, leaves, given: value)

    def change(primals: tuple[T, list[Array], G], tangents: tuple[T, list[Array], G]) -> tuple[T, T]:
        value, leaves, given = refuse_gradients(primals, "This result has a first derivative, but no second.")
        places = tuple(place for place, tangent in enumerate(tangents[1]) if not isinstance(tangent, SymbolicZero))
        if not places:
            return value, jax.tree.map(jnp.zeros_like, value)
        if any(jnp.iscomplexobj(leaves[place]) for place in places):
            raise InputError("This result differentiates in real numbers only. Pass real and imaginary parts.")
        return value, rule(given, Moving(leaves, structure, places), _join([tangents[1][place] for place in places]))

    attach.defjvp(change, symbolic_zeros=True)
    return attach(constant(value), leaves, constant(given))


def with_slopes(
    value: Float[Array, " outputs"],
    inputs: PyTree,
    given: G,
    slopes: Callable[[G, Moving], Float[Array, "outputs entries"]],
) -> Float[Array, " outputs"]:
    """A vector whose Jacobian is `slopes(given, moving inputs)`. A stored matrix serves both modes of autodiff."""

    def rule(given: G, moving: Moving, change: Float[Array, " entries"]) -> Float[Array, " outputs"]:
        return matmul(slopes(given, moving).astype(value.dtype), change.astype(value.dtype))

    return with_derivative(value, inputs, given, rule)


def forward_jacobian(function: _VectorFunction, vector: Float[Array, " inputs"]) -> Float[Array, "... inputs"]:
    """One pass for each entry of the vector, a few at a time."""
    column = lambda k: jax.jvp(function, (vector,), (jax.nn.one_hot(k, len(vector), dtype=vector.dtype),))[1]
    return jax.lax.map(column, jnp.arange(len(vector)), batch_size=min(_PASSES_AT_ONCE, len(vector))).T


def jacobian(function: _VectorFunction, vector: Float[Array, " inputs"]) -> Float[Array, "... inputs"]:
    """By the mode that takes fewer passes, if the function has it."""
    program = jax.make_jaxpr(function)(vector)
    outputs = program.out_avals[0].size
    dtype = program.out_avals[0].dtype
    if 2 * len(vector) < outputs and "custom_vjp" not in str(program):
        return forward_jacobian(function, vector)
    try:
        pull_back = jax.vjp(function, vector)[1]
        row = lambda k: pull_back(jax.nn.one_hot(k, outputs, dtype=dtype))[0].astype(dtype)
        return jax.lax.map(row, jnp.arange(outputs), batch_size=_PASSES_AT_ONCE)
    except ValueError:  # A `while_loop` has no reverse mode. Any other fault is raised again.
        return forward_jacobian(function, vector)
