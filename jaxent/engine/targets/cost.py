"""A rough cost of a function, read from its trace. Nothing is timed, so what follows from it is reproducible."""

import functools
import math
from typing import NamedTuple

from jax.extend import core

from jaxent._base.traces import inner_programs, operations

_FREE = frozenset(
    ["reshape", "squeeze", "slice", "split", "broadcast_in_dim", "convert_element_type", "iota", "stop_gradient"]
)
_SIMPLE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "integer_pow", "square", "select_n"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "reduce_sum", "concatenate", "pad", "rev"}
    | {"transpose", "gather"}
)
_OTHER_COST = 8
"""An exponential, a logarithm or any other operation, in additions."""
_PRODUCT_COST = 0.25
"""A multiplication and addition inside a matrix product, which runs near the processor's peak."""
_PRODUCT_CALL = 16
"""What calling two products adds, for each of a few hundred chains."""
_SHORT_TRACE = 60
"""A potential of fewer operations compiles quickly."""
_LAUNCHES = (3, 10)
"""Kernels that a GPU launches for a short potential's gradient, and for each step of a scan in it."""


class Cost(NamedTuple):
    additions: float
    """What the function takes to run."""
    operations: int
    """In its trace: what it takes to compile."""
    scan_steps: int

    @property
    def is_short(self) -> bool:
        return self.operations < _SHORT_TRACE and not self.scan_steps

    def dwarfs_products(self, size: int) -> bool:
        """Whether, on a CPU, a step's two products with a dense mass matrix add under an eighth to it."""
        return 2 * _PRODUCT_COST * size**2 + _PRODUCT_CALL < self.additions / 8

    @property
    def launches(self) -> int:
        return _LAUNCHES[0] + _LAUNCHES[1] * self.scan_steps


@functools.lru_cache(maxsize=32)
def cost_of(jaxpr: core.Jaxpr) -> Cost:
    count = sum(operation.primitive.name not in _FREE for operation in operations(jaxpr))
    return Cost(_cost(jaxpr), count, _scan_steps(jaxpr))


def _scan_steps(jaxpr: core.Jaxpr) -> int:
    inside = lambda operation: sum(map(_scan_steps, inner_programs(operation)))
    return sum(
        step.params["length"] * max(inside(step), 1) if step.primitive.name == "scan" else inside(step)
        for step in jaxpr.eqns
    )


def _cost(jaxpr: core.Jaxpr) -> float:
    return sum(map(_operation_cost, jaxpr.eqns))


def _operation_cost(operation: core.JaxprEqn) -> float:
    name = operation.primitive.name
    inputs, outputs = ([getattr(v.aval, "shape", ()) for v in vs] for vs in (operation.invars, operation.outvars))
    if name in _FREE:
        return 0
    if inner := inner_programs(operation):
        return operation.params.get("length", 1) * sum(map(_cost, inner))
    if name == "dot_general":
        summed = math.prod(inputs[0][axis] for axis in operation.params["dimension_numbers"][0][0])
        return _PRODUCT_COST * summed * math.prod(outputs[0])
    return max(map(math.prod, inputs + outputs), default=0) * (1 if name in _SIMPLE else _OTHER_COST)
