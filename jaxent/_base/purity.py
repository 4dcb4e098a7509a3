"""Whether a function must still trace to what it did before. Tracing takes milliseconds, as long as a small run."""

import types
from collections.abc import Hashable
from dis import opname
from typing import Any

import jax

_LIBRARIES = ("jax", "jaxlib", "math")


class Same:
    """Compares an object by identity, and keeps it alive so that the identity stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


class _MayChange(Exception):
    pass


def state_of(function: Any) -> Hashable | None:
    """All that a plain function can read, if that is only numbers, JAX's arrays and calls, and other such functions."""
    try:
        return _state(function, 0)
    except (_MayChange, ValueError):  # The latter from a closure's cell that is not filled yet.
        return None


def _state(value: Any, depth: int) -> Hashable:
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if type(value) is tuple:
        return tuple(_state(item, depth) for item in value)
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return Same(value)
    if isinstance(value, types.ModuleType) and value.__name__.split(".")[0] in _LIBRARIES:
        return Same(value)
    if callable(value) and str(getattr(value, "__module__", "")).startswith(("jax.numpy", "jax._src.numpy")):
        return Same(value)
    if type(value) is not types.FunctionType or depth > 4 or value.__dict__ or value.__kwdefaults__:
        raise _MayChange
    names = _names(value.__code__)
    read = [cell.cell_contents for cell in value.__closure__ or ()]
    read += [value.__globals__[name] for name in names if name in value.__globals__]
    return Same(value.__code__), _state((value.__defaults__, *read), depth + 1)


def _names(code: types.CodeType) -> list[str]:
    imports = any(opname[operation] == "IMPORT_NAME" for operation in code.co_code[::2])
    if imports or {"globals", "eval", "exec", "open", "input", "__import__"} & set(code.co_names):
        raise _MayChange
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, types.CodeType) for name in _names(inner)),
    ]
