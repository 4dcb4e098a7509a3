"""`jax.jit` with compiler options that suit a CPU. Other platforms, and calls inside a user's `jit`, get none."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import numpy as np

from jaxent._base.devices import on_cpu

P = ParamSpec("P")
T = TypeVar("T")

# Despite its name, this preset also runs the engine's loops faster. Their kernels are too small to share out.
_SERIAL = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE", "xla_cpu_enable_concurrency_optimized_scheduler": False}
# The older code generator compiles in half the time. Its code is about a fifth slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_OPTIONS: dict[str, dict[str, Any]] = {
    "loop": _SERIAL,
    "brief": _SERIAL | _QUICK,
    "setup": _QUICK,
    "glue": _QUICK | {"xla_backend_optimization_level": 0},
}
_current_trace = getattr(jax.extend.core, "take_current_trace", None) or jax.core.take_current_trace  # type: ignore[attr-defined]
_GLUE_ENTRIES = 2**17  # Unoptimised code is about ten times slower, which only small arrays can afford.


@functools.cache
def _options(kind: str) -> dict[str, Any] | None:
    """The options of a kind, unless this platform or this version of XLA has no use for them."""
    if not on_cpu():
        return None
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(_OPTIONS[kind])
    except (RuntimeError, ValueError):
        return None
    return _OPTIONS[kind]


def inside_a_trace() -> bool:
    """Also where every argument is concrete. JAX refuses compiler options on a nested `jit`."""
    with _current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def compiled(kind: str, *static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compile a "loop" that takes the time, a "brief" one, a "setup" that runs once, or mere "glue"."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.cache
        def variant(kind: str | None) -> Callable[P, T]:
            return jax.jit(function, static_argnames=static, compiler_options=_options(kind) if kind else None)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if inside_a_trace():
                return variant(None)(*args, **kwargs)
            large = kind == "glue" and any(
                getattr(leaf, "size", 0) > _GLUE_ENTRIES for leaf in jax.tree.leaves((args, kwargs))
            )
            return variant("setup" if large else kind)(*args, **kwargs)

        return call

    return decorate
