"""The ways in which jaxent fails. This module does not import JAX."""

import warnings
from typing import Any


class InputError(ValueError):
    """The request cannot be served as given. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """A solve failed. `result` keeps what it had reached."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ConvergenceWarning(UserWarning):
    """A result came back that should not be trusted. Its report says why."""


class DataWarning(UserWarning):
    """Something in the data was left out, assumed or looks wrong."""


def notify(message: str) -> str:
    warnings.warn(message, DataWarning, stacklevel=4)
    return message
