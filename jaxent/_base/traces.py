"""Walking through the trace of a function."""

from collections.abc import Iterator

import jax
from jax.extend import core


def inner_programs(operation: core.JaxprEqn) -> list[core.Jaxpr]:
    """The bodies of a call, a loop or a branch."""
    settings = jax.tree.leaves(list(operation.params.values()))
    programs = [part for part in settings if isinstance(part, core.Jaxpr | core.ClosedJaxpr)]
    return [part.jaxpr if isinstance(part, core.ClosedJaxpr) else part for part in programs]


def operations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for operation in jaxpr.eqns:
        yield operation
        for inner in inner_programs(operation):
            yield from operations(inner)
