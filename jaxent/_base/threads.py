"""Calls that run at the same time. XLA releases Python's lock while it compiles, and while a program runs."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxent._base.versions import enable_x64

T = TypeVar("T")

_SETTINGS: dict[str, Callable] = {
    "jax_enable_x64": enable_x64,
    "jax_default_device": jax.default_device,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
}
"""A `with` statement sets these for its own thread alone, and a program is compiled again if they differ."""


def side_by_side(calls: Sequence[Callable[[], T]]) -> list[T]:
    """The results of eager calls, on as many threads as there are cores."""
    settings = {context: getattr(jax.config, name) for name, context in _SETTINGS.items()}

    def run(call: Callable[[], T]) -> T:
        with contextlib.ExitStack() as stack:
            for context, value in settings.items():
                stack.enter_context(context(value))
            return call()

    return list(_pool().map(run, calls))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores, "jaxent")
