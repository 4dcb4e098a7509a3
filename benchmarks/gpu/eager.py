"""The programs that an eager call launches, so that each can be compiled for a card, and its waits be counted."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import equinox as eqx
import jax
from jax.extend import core

from benchmarks.gpu.compiler import A100, Card, Program, compile_for_gpu
from benchmarks.gpu.waits import counting
from jaxent._base import compiling
from jaxent._base.traces import body_of, operations


@dataclasses.dataclass
class Launched:
    name: str
    trace: core.ClosedJaxpr
    options: dict[str, Any]
    waits: int = 0
    """Inside all its launches, plus one for each, since the host may read its results."""

    def holds(self, primitive: str) -> bool:
        return any(step.primitive.name == primitive for step in operations(body_of(self.trace)))

    def compile(self, card: Card = A100) -> Program:
        return compile_for_gpu(core.jaxpr_as_fun(self.trace), *self.trace.in_avals, card=card, options=self.options)


@contextlib.contextmanager
def recording(counts_waits: bool = False) -> Iterator[list[Launched]]:
    """A list that gets each program at its first launch. Counting the waits runs every launch twice."""
    launch = compiling._launch
    programs: list[Launched] = []
    known: dict[int, tuple[Launched, Callable]] = {}

    def watch(variant: Callable, options: dict[str, Any], args: tuple, kwargs: dict[str, Any]) -> Any:
        if compiling.inside_a_trace():
            return launch(variant, options, args, kwargs)
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        call = lambda args, kwargs: eqx.filter(variant()(*args, **kwargs), eqx.is_array)
        outer = body_of(jax.make_jaxpr(lambda arrays: call(*eqx.combine(arrays, rest)))(arrays))
        step = outer.eqns[-1]
        trace = step.params["jaxpr"]
        if id(trace) not in known:
            programs.append(Launched(step.params["name"], trace, options))
            known[id(trace)] = programs[-1], counting(trace)
        program, count = known[id(trace)]
        if counts_waits:
            values = dict(zip(outer.invars, jax.tree.leaves(arrays), strict=True))
            operands = [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in step.invars]
            program.waits += 1 + int(count(*operands)[1])
        return launch(variant, options, args, kwargs)

    with mock.patch.object(compiling, "_launch", watch):
        yield programs
