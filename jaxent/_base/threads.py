"""Calls that run at the same time. XLA releases Python's lock while it compiles, and while a program runs."""

import concurrent.futures
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

import jax
import threadpoolctl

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
    return [calls[0]()] if len(calls) == 1 else [future.result() for future in _start(calls)]


@contextlib.contextmanager
def compiling_meanwhile(calls: Sequence[Callable[[], object]]) -> Iterator[None]:
    """The calls are made only so that their programs get compiled. Any error shows when a program is really needed."""
    futures = _start(calls)
    try:
        yield
    finally:
        wait(futures)


def _start(calls: Sequence[Callable[[], T]]) -> list[Future[T]]:
    settings = {context: getattr(jax.config, name) for name, context in _SETTINGS.items()}

    def run(call: Callable[[], T]) -> T:
        with contextlib.ExitStack() as stack:
            for context, value in settings.items():
                stack.enter_context(context(value))
            return call()

    def start(call: Callable[[], T]) -> Future[T]:
        with contextlib.suppress(RuntimeError):  # Python's pools take no more work once the main thread has ended.
            return _pool().submit(contextvars.copy_context().run, run, call)
        finished: Future[T] = Future()
        finished.set_result(call())
        return finished

    return list(map(start, calls))


@functools.cache
def _pool() -> Executor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return concurrent.futures.ThreadPoolExecutor(cores, "jaxent")


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """After a product, BLAS's idle threads spin for a tenth of a second, and take the cores from XLA.

    The limit holds for the whole process. So it is set by the first thread that comes, and lifted by the last.
    """
    with _blas_lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
