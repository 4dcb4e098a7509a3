"""What the device is, and what fits on it."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax

from jaxent._base.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

GIGABYTE = 1e9
_USUAL_ACCELERATOR = 11 * GIGABYTE
"""The default sizes are chosen for the T4 that Colab gives. JAX takes three quarters of its 16 GB."""


def default_device() -> Any:
    """That of `jax.default_device`, which may also name a platform."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_the_inputs_device(function: Callable[P, T]) -> Callable[P, T]:
    """As in JAX, an argument that is committed to a device decides where the call runs and where its result lies."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for leaf in jax.tree.leaves((args, kwargs)):
            is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
            if is_concrete and leaf.committed and len(leaf.devices()) == 1:
                with jax.default_device(*leaf.devices()):
                    return function(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def platform() -> str:
    return default_device().platform


def on_cpu() -> bool:
    return platform() == "cpu"


def describe_device() -> str:
    device = default_device()
    return f"CPU, {os.cpu_count()} cores" if on_cpu() else f"{device.platform.upper()}, {device.device_kind}"


def device_memory() -> float:
    """Bytes that the default device can hold; infinity where the system does not say."""
    return _capacity(default_device())


@functools.cache
def _capacity(device: Any) -> float:
    limits = [float((device.memory_stats() or {}).get("bytes_limit", "inf"))]
    if device.platform == "cpu":
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(ValueError, OSError):
                limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits)


def memory_in_use() -> float:
    """Bytes, on a device that counts them. Default sizes ignore this, so that a call always gives the same shapes."""
    return (default_device().memory_stats() or {}).get("bytes_in_use", 0)


def per_device(cpu: int, accelerator: int) -> int:
    """The numbers to work on at once: few enough for a CPU's cache, or enough to fill a T4.

    A smaller accelerator gets a half, a quarter and so on.
    """
    if on_cpu():
        return cpu
    halvings = math.ceil(math.log2(max(_USUAL_ACCELERATOR / device_memory(), 1)))
    return max(accelerator >> halvings, cpu)


def check_memory(needed: float, what: str, cure: str) -> None:
    """Refuse a request of `needed` bytes that the device cannot hold beside what it holds already."""
    used = memory_in_use()
    if needed > device_memory() - used:
        in_use = f", of which your arrays take {used / GIGABYTE:,.1f} GB" if used > GIGABYTE / 20 else ""
        raise InputError(
            f"{what} would need about {needed / GIGABYTE:,.1f} GB of memory, and the device has "
            f"{device_memory() / GIGABYTE:,.1f} GB{in_use}. {cure}"
        )
