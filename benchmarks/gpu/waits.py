"""How often a GPU's host would wait for the device, counted on any machine.

XLA's GPU runtime queues a `scan` ahead. But it copies a predicate to the host at every test of a `while`, and at every
`cond`. So the function's trace is run with a counter threaded through those.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxent._base.traces import bind, body_of, inner_programs, operations, scan_parts

T = TypeVar("T")
Counted = tuple[list[Array], Array]
"""Results, and the waits so far."""


def counting(program: core.ClosedJaxpr) -> Callable[..., Counted]:
    return jax.jit(lambda *inputs: _run(program, inputs, jnp.int32(0)))


def count_waits(function: Callable[[Array], T], key: Array) -> tuple[T, int]:
    program, shape = jax.make_jaxpr(function, return_shape=True)(key)
    results, waits = counting(program)(key)
    return jax.tree.unflatten(jax.tree.structure(shape), results), int(waits)


def _run(program: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[Array], waits: Array) -> Counted:
    jaxpr = body_of(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *inputs], strict=True))
    read = lambda atom: atom.val if isinstance(atom, core.Literal) else values[atom]
    for operation in jaxpr.eqns:
        operands = [read(atom) for atom in operation.invars]
        inside = {step.primitive.name for inner in inner_programs(operation) for step in operations(inner)}
        if inside & {"while", "cond"} or operation.primitive.name in ("while", "cond"):
            results, waits = _RULES.get(operation.primitive.name, _call)(operation, operands, waits)
        else:
            results = bind(operation, operands)
        values.update(zip(operation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars], waits


def _call(operation: core.JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    return _run(operation.params.get("jaxpr") or operation.params["call_jaxpr"], operands, waits)


def _while(operation: core.JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    settings = operation.params
    tests = settings["cond_nconsts"]
    bodies = tests + settings["body_nconsts"]
    going = lambda carry: _run(settings["cond_jaxpr"], [*operands[:tests], *carry], waits)[0][0]

    def turn(state: Counted) -> Counted:
        new, waits = _run(settings["body_jaxpr"], [*operands[tests:bodies], *state[0]], state[1])
        active = going(state[0])
        if active.ndim:  # Under `vmap`, the members that are done stay as they are.
            spread = lambda like: lax.broadcast_in_dim(active, like.shape, tuple(range(active.ndim)))
            new = [lax.select(spread(after), after, before) for after, before in zip(new, state[0], strict=True)]
        return new, waits + 1

    return lax.while_loop(lambda state: going(state[0]).any(), turn, (operands[bodies:], waits + 1))


def _cond(operation: core.JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    if operation.params.get("branches_platforms") is None:  # A choice by platform is made when compiling.
        waits = waits + 1
    branches = [lambda *both, branch=branch: _run(branch, *both) for branch in operation.params["branches"]]
    return lax.switch(operands[0], branches, operands[1:], waits)


def _scan(operation: core.JaxprEqn, operands: list[Array], waits: Array) -> Counted:
    settings = operation.params
    constants, carry, series = scan_parts(operation, operands)

    def turn(state: Counted, entries: list[Array]) -> tuple[Counted, list[Array]]:
        results, waits = _run(settings["jaxpr"], [*constants, *state[0], *entries], state[1])
        return (results[: len(carry)], waits), results[len(carry) :]

    (carry, waits), stacks = lax.scan(turn, (carry, waits), series, settings["length"], settings["reverse"])
    return [*carry, *stacks], waits


_RULES = {"while": _while, "cond": _cond, "scan": _scan}
