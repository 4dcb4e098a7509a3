"""A number with its error."""

from typing import NamedTuple

from jax import Array


class Measured(NamedTuple):
    value: Array
    stderr: Array
