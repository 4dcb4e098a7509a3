"""Calls that JAX has moved between the versions that jaxent allows."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType

import jax
import jax.experimental


def moved(name: str, *homes: ModuleType) -> Callable[..., AbstractContextManager[object]]:
    """The context manager of this name, from the first module that has it."""
    return next(getattr(home, name) for home in homes if hasattr(home, name))


enable_x64 = moved("enable_x64", jax, jax.experimental)
