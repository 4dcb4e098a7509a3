"""A user's function as data: the program that it traces to, and the arrays that it reads.

`jax.jit` knows a function by its identity. A new lambda with the same body would compile again, and, far worse, an old
function whose globals have changed would silently run with the old values. So each public call traces the user's
function once, and compiled code is keyed on what that trace holds.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError
from jaxent._base.purity import Same, state_of

_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
_fingerprints: weakref.WeakKeyDictionary[core.Jaxpr, Hashable] = weakref.WeakKeyDictionary()
_last_traces: weakref.WeakKeyDictionary[Any, tuple[Hashable, "Frozen"]] = weakref.WeakKeyDictionary()


class _Program:
    """A jaxpr that equals any other that does the same operations."""

    def __init__(self, jaxpr: core.Jaxpr, output: Any) -> None:
        self.jaxpr, self.output = jaxpr, output
        self.structure = jax.tree.structure(output)
        self._key = (_fingerprint(jaxpr), self.structure)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.eqns)} operations>"


class Frozen(eqx.Module):
    """A function of one pytree, whose closed-over arrays and arguments are its leaves."""

    constants: tuple[Any, ...]
    arguments: tuple[Any, ...]
    program: _Program = eqx.field(static=True)

    @property
    def output(self) -> Any:
        """The shapes and types that it returns."""
        return self.program.output

    def __call__(self, x: Any) -> Any:
        values = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(x), *self.arguments)
        return jax.tree.unflatten(self.program.structure, [jnp.asarray(value) for value in values])


def freeze(function: Callable[..., Any], example: Any, args: tuple[Any, ...] = (), *, name: str) -> Frozen:
    """Trace `function(example, *args)`. Arrays and floats may later change without compiling; integers are static."""
    if not callable(function):
        raise InputError(f"`{name}` must be a function, not {type(function).__name__}.")
    if not isinstance(args, tuple | list):
        raise InputError(f"`args` must be a tuple, not {type(args).__name__}. Write args=(value,) for one argument.")
    state = None if args else state_of(function)
    if state is None:
        return _trace_somehow(function, example, args, name)
    leaves, structure = jax.tree.flatten(example)
    settings = tuple(getattr(jax.config, setting) for setting in ("jax_enable_x64", "jax_default_matmul_precision"))
    state = state, structure, tuple(map(jax.typeof, leaves)), settings
    if _last_traces.get(function, (None,))[0] != state:
        frozen = _trace_somehow(function, example, args, name)
        if is_traced(frozen):
            return frozen
        _last_traces[function] = state, frozen
    return _last_traces[function][1]


def _trace_somehow(function: Callable[..., Any], example: Any, args: Any, name: str) -> Frozen:
    try:
        return _trace(function, example, args, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    except jax.errors.JAXTypeError:  # It may branch on a float in `args`, or hand one to NumPy.
        pass
    try:
        return _trace(function, example, args, lambda leaf: isinstance(leaf, jax.core.Tracer))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy` instead of NumPy or `math`, and with `jnp.where` "
            f"instead of `if`. JAX said: {str(error).splitlines()[0]}"
        ) from error


def _trace(function: Callable[..., Any], example: Any, args: Any, is_data: Callable[[Any], bool]) -> Frozen:
    leaves, structure = jax.tree.flatten((function, args))
    data = {i: leaf for i, leaf in enumerate(leaves) if is_data(leaf) and _is_numeric(leaf)}

    def call(x: Any, values: dict[int, Any]) -> Any:
        rebuilt, extra = jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        return rebuilt(x, *extra)

    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):  # type: ignore[attr-defined]
        closed, output = jax.make_jaxpr(call, return_shape=True)(example, data)
    constants, arguments = (tuple(map(_on_device, values)) for values in (closed.consts, data.values()))
    return Frozen(constants, arguments, _Program(closed.jaxpr, output))


def _is_numeric(leaf: Any) -> bool:
    return not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "OSUMm"


def _on_device(value: Any) -> Any:
    """Copy a host array, which its owner may overwrite later."""
    return value if isinstance(value, jax.Array) else jnp.array(value)


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    if jaxpr in _fingerprints:
        return _fingerprints[jaxpr]
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(variable), variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars))
    operations = tuple(
        (step.primitive, tuple(map(name, (*step.invars, *step.outvars))), _settings(step.params)) for step in jaxpr.eqns
    )
    _fingerprints[jaxpr] = inputs, operations, tuple(map(name, jaxpr.outvars))
    return _fingerprints[jaxpr]


def _settings(params: dict[str, Any]) -> Hashable:
    # A custom derivative is wrapped anew at each trace. Its source line names it, unless it closes over arrays.
    by_source = _DERIVATIVE_RULES if not params.get("num_consts") else ()
    return tuple(
        (key, getattr(getattr(value, "debug_info", None), "func_src_info", None) if key in by_source else _value(value))
        for key, value in sorted(params.items())
    )


def _value(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(Same, value.consts))
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_value, value))
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value
