"""When two traces compute the same thing, so that they may share compiled code.

A fingerprint holds the operations, their settings, and any data that are built into them. A custom derivative is a
Python function, which cannot be compared, so its own trace stands in for it. Whatever cannot be compared makes the
fingerprint unique, and the function is then compiled again.
"""

import hashlib
import weakref
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxent._base.errors import InputError
from jaxent._base.traces import bind, body_of

_DERIVATIVES = 2
"""The order up to which custom rules are compared. The gradient of a trajectory holds a potential's second."""
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_known: weakref.WeakKeyDictionary[core.Jaxpr, dict[int, Hashable]] = weakref.WeakKeyDictionary()
"""JAX keeps the traces of jitted functions, so most custom rules are traced only once."""


class _Same:
    """Compares an object by identity, and keeps it alive so that the identity stays its own."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def fingerprint(jaxpr: core.Jaxpr, order: int = _DERIVATIVES) -> Hashable:
    """Equal for traces with the same value and derivatives up to `order`. Their constants count as inputs."""
    known = _known.setdefault(jaxpr, {})
    if order in known:
        return known[order]
    numbers: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(variable), variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars))
    operations = tuple(
        (step.primitive, tuple(map(name, (*step.invars, *step.outvars))), _settings(step, order)) for step in jaxpr.eqns
    )
    known[order] = (inputs, operations, tuple(map(name, jaxpr.outvars)))
    return known[order]


def _settings(operation: core.JaxprEqn, order: int) -> Hashable:
    if operation.primitive.name in _CUSTOM:
        return _setting(operation.params["call_jaxpr"], order), _rule(operation, order)
    return tuple((key, _setting(value, order)) for key, value in sorted(operation.params.items()))


def _setting(value: object, order: int) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return fingerprint(body_of(value), order), tuple(map(_data, value.consts))
    if isinstance(value, core.Jaxpr):
        return fingerprint(value, order)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, order) for item in value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _data(value: Array | np.ndarray) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, Array):  # It cannot change.
        return _Same(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()


def _rule(operation: core.JaxprEqn, order: int) -> Hashable:
    """The trace of the operation's derivative in its real arguments, which follow the arrays that it closes over."""
    if order == 0:
        return None
    inputs = [atom.aval for atom in operation.invars]
    arguments = range(operation.params["num_consts"], len(inputs))
    is_real = lambda array: jnp.issubdtype(array.dtype, jnp.inexact)
    moving = [place for place in arguments if is_real(inputs[place])]
    is_forward = operation.primitive.name == "custom_jvp_call"
    outputs = [variable.aval for variable in operation.outvars if is_real(variable.aval)]
    changes = [inputs[place] for place in moving] if is_forward else outputs

    def derivative(values: list[Array], changes: list[Array]) -> object:
        def call(moved: list[Array]) -> list[Array]:
            replaced = dict(zip(moving, moved, strict=True))
            results = bind(operation, [replaced.get(place, value) for place, value in enumerate(values)])
            return list(filter(is_real, results))

        primals = [values[place] for place in moving]
        if is_forward:
            return jax.jvp(call, (primals,), (changes,))
        results, pull_back = jax.vjp(call, primals)
        return results, pull_back(changes)

    try:
        return _setting(jax.make_jaxpr(derivative)(inputs, changes), order - 1)
    except InputError as refusal:  # One of jaxent's own rules, which does nothing else.
        return str(refusal)
    except Exception:  # If the derivative is needed, the error will come again where the user can see it.
        return object()
