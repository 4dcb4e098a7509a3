"""Applying a function of one chain to an ensemble, in the memory layout that suits the function.

`jax.vmap` moves the batch to the first axis at the first broadcast, concatenation or gather, whatever `in_axes` says.
The inner loops are then as short as the user's arrays. Here the function's trace is run with the chains last in every
operation instead: a shift becomes a copy of whole rows, a gather picks rows, and a sum adds rows.

A function with operations that need their batch first, such as an FFT or a Cholesky factor, is left to `jax.vmap`.
The choice follows from the trace and the shapes alone, so the same key gives the same bits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxent._base.traces import array_type, bind, body_of, operations, scan_parts

_FEWEST_CHAINS = 16
"""Shorter rows do not fill the vector registers."""
_BATCH_FIRST = frozenset(
    {"fft", "cholesky", "triangular_solve", "lu", "eig", "eigh", "svd", "qr", "geqrf"}
    | {"custom_linear_solve", "conv_general_dilated", "sort", "top_k", "while", "cond"}
)
_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "atan2", "eq", "ne", "lt", "le"}
    | {"gt", "ge", "select_n", "clamp"}
)


class _Value(NamedTuple):
    array: Array
    is_batched: bool
    """Whether it has a last axis of chains. Otherwise all chains share it."""

    def batched(self, chains: int) -> Array:
        if self.is_batched:
            return self.array
        return jnp.broadcast_to(jnp.asarray(self.array)[..., None], (*jnp.shape(self.array), chains))


def suits(program: core.ClosedJaxpr, chains: int) -> bool:
    return chains >= _FEWEST_CHAINS and not any(map(_needs_batch_first, operations(body_of(program))))


def with_chains_last(program: core.ClosedJaxpr, position: Array) -> list[Array]:
    """The trace of a function of one chain's coordinates, applied to an ensemble."""
    chains = position.shape[-1]
    return [value.batched(chains) for value in _run(program, [_Value(position, True)], chains)]


def _needs_batch_first(operation: core.JaxprEqn) -> bool:
    return operation.primitive.name in _BATCH_FIRST


def _run(program: core.ClosedJaxpr, inputs: Sequence[_Value], chains: int) -> list[_Value]:
    jaxpr = body_of(program)
    known = {variable: _Value(array, False) for variable, array in zip(jaxpr.constvars, program.consts, strict=True)}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: core.Var | core.Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, core.Literal) else known[atom]

    for operation in jaxpr.eqns:
        operands = [read(atom) for atom in operation.invars]
        if any(operand.is_batched for operand in operands):
            name = operation.primitive.name
            rule = _elementwise if name in _ELEMENTWISE else _RULES.get(name, _by_vmap)
            results = rule(operation, operands, chains)
        else:
            results = [_Value(array, False) for array in bind(operation, [operand.array for operand in operands])]
        known.update(zip(operation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _batched(*arrays: Array) -> list[_Value]:
    return [_Value(array, True) for array in arrays]


def _shape(operation: core.JaxprEqn) -> tuple[int, ...]:
    """Of one chain's first result."""
    return array_type(operation.outvars[0]).shape


def _by_vmap(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    """Right for any operation, and free of transposes for most."""
    axes = [-1 if operand.is_batched else None for operand in operands]
    one = lambda *arrays: bind(operation, arrays)
    return _batched(*jax.vmap(one, in_axes=axes, out_axes=-1)(*(operand.array for operand in operands)))


def _elementwise(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    shape = (*_shape(operation), chains)
    return _batched(*bind(operation, [jnp.broadcast_to(operand.batched(chains), shape) for operand in operands]))


def _custom_derivative(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    """The call stays whole, with its rule. Most are elementwise, and stay chains-last if their operands all are."""
    alike = lambda operand: jnp.ndim(operand.array) > 0 and jnp.shape(operand.array) == _shape(operation)
    operands = [_Value(operand.batched(chains), True) if alike(operand) else operand for operand in operands]
    return _by_vmap(operation, operands, chains)


def _call(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    return _run(operation.params["jaxpr"], operands, chains)


def _broadcast(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    shape = _shape(operation)
    axes = (*operation.params["broadcast_dimensions"], len(shape))
    return _batched(lax.broadcast_in_dim(operands[0].array, (*shape, chains), axes))


def _reshape(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    if operation.primitive.name == "reshape" and operation.params["dimensions"] is not None:
        return _by_vmap(operation, operands, chains)
    return _batched(operands[0].array.reshape(*_shape(operation), chains))


def _transpose(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    order = operation.params["permutation"]
    return _batched(lax.transpose(operands[0].array, (*order, len(order))))


def _concatenate(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    return _batched(*bind(operation, [operand.batched(chains) for operand in operands]))


def _gather(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    source, indices = operands
    if indices.is_batched:
        return _by_vmap(operation, operands, chains)
    numbers = operation.params["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(_shape(operation))))
    sizes = (*operation.params["slice_sizes"], chains)
    return _batched(*bind(operation, [source.array, indices.array], dimension_numbers=numbers, slice_sizes=sizes))


def _scatter(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    base, indices, updates = operands
    if indices.is_batched:
        return _by_vmap(operation, operands, chains)
    rows = updates.batched(chains)
    numbers = operation.params["dimension_numbers"]
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, rows.ndim - 1))
    return _batched(*bind(operation, [base.batched(chains), indices.array, rows], dimension_numbers=numbers))


def _product(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    left, right = operands
    (left_axes, right_axes), (stacked, _) = operation.params["dimension_numbers"]
    if not left.is_batched or left.array.ndim != 2 or stacked or not left_axes:
        return _by_vmap(operation, operands, chains)
    # The left factor is a vector of each chain.
    if not right.is_batched:
        swapped = ((right_axes, left_axes), ((), ()))
        return _batched(*bind(operation, [right.array, left.array], dimension_numbers=swapped))
    if right.array.ndim == 2 and left.array.dtype == right.array.dtype == array_type(operation.outvars[0]).dtype:
        return _batched(jnp.sum(left.array * right.array, axis=0, dtype=left.array.dtype))
    return _by_vmap(operation, operands, chains)


def _scan(operation: core.JaxprEqn, operands: list[_Value], chains: int) -> list[_Value]:
    settings = operation.params
    constants, carry, series = scan_parts(operation, operands)
    results: list[_Value] = []

    def body(state: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
        inputs = [_Value(a, like.is_batched) for a, like in zip([*state, *entries], [*carry, *series], strict=True)]
        results[:] = _run(settings["jaxpr"], [*constants, *inputs], chains)
        state = [new.batched(chains) if old.is_batched else new.array for old, new in zip(carry, results, strict=False)]
        return state, [value.array for value in results[len(carry) :]]

    # A part of the carry that starts out shared needs an axis of chains once it depends on them.
    entries = [jax.ShapeDtypeStruct(value.array.shape[1:], value.array.dtype) for value in series]
    while not all(value.is_batched for value in carry):
        jax.eval_shape(lambda state, entries: body(state, entries), [value.array for value in carry], entries)
        grown = [new.is_batched and not old.is_batched for old, new in zip(carry, results, strict=False)]
        if not any(grown):
            break
        carry[:] = [
            _Value(old.batched(chains), True) if grows else old for old, grows in zip(carry, grown, strict=True)
        ]
    options = {name: settings[name] for name in ("length", "reverse", "unroll")}
    last, stacks = lax.scan(body, [value.array for value in carry], [value.array for value in series], **options)
    likes = [*carry, *results[len(carry) :]]
    return [_Value(array, like.is_batched) for array, like in zip([*last, *stacks], likes, strict=True)]


_RULES = {
    "jit": _call,
    "custom_jvp_call": _custom_derivative,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "concatenate": _concatenate,
    "stack": _concatenate,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "dot_general": _product,
    "scan": _scan,
}
