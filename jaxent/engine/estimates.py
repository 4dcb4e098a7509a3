"""An expectation: from a function and chains in equilibrium, to a value that has an error and a derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxent._base.checks import check_count, is_traced
from jaxent._base.chunks import drive
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.gradients import constant
from jaxent._base.precision import as_floats
from jaxent._base.trees import flatten, unflatten
from jaxent.engine.chains import Walk
from jaxent.engine.report import Report
from jaxent.engine.slopes import follow_law
from jaxent.engine.streaming import add_batch, close_stream, open_stream
from jaxent.engine.target import Target
from jaxent.engine.warmup import History


class Estimate(eqx.Module):
    """An expectation. `value` and `stderr` are pytrees like the function's result."""

    value: Any
    stderr: Any
    report: Report

    def __repr__(self) -> str:
        if is_traced(self):
            return "Estimate (traced)"
        lines = []
        for (path, value), error in zip(
            jax.tree.leaves_with_path(self.value), jax.tree.leaves(self.stderr), strict=True
        ):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            value, error = (
                np.array2string(np.asarray(array), formatter={"float_kind": form.format}, threshold=8)
                for array, form in ((value, "{:.5g}"), (error, "{:.2g}"))
            )
            lines.append(f"{name}{': ' if name else ''}{value} ± {error}")
        return "\n".join([*lines, str(self.report)])


class Question(NamedTuple):
    fn: Frozen
    limits: tuple[Any, Any, Any]
    """The two tolerances and the budget."""

    @property
    def outputs(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.fn.output))


def ask(fn: Callable[..., Any], target: Target, args: Any, rtol: Any, atol: Any, max_steps: int) -> Question:
    frozen, budget = freeze(fn, target.space.start, args, name="fn"), min(check_count(max_steps, "max_steps"), 2**30)
    _check_outputs(frozen)
    limits = _check_tolerance(rtol, "rtol", frozen), _check_tolerance(atol, "atol", frozen), np.int32(budget)
    return Question(frozen, jax.device_put(constant(limits)))


def answer(
    question: Question, target: Target, walk: Walk, history: History, independent: bool, progress: bool | None
) -> Estimate:
    fixed = constant((target, question.fn))
    goal, stream = open_stream(*fixed, walk, history, question.limits, independent=independent)
    stream, interrupted = drive(add_batch, goal, stream, "estimating", progress)
    if interrupted and not stream.kept:
        raise KeyboardInterrupt
    value, stderr, report = close_stream(goal, stream, interrupted)
    if is_traced((target, question.fn)):
        states = jnp.maximum(stream.kept, 32)
        value = unflatten(follow_law(flatten(value), target, question.fn, stream.walk, states, goal.spacing), value)
    return Estimate(value, stderr, report)


def _check_outputs(fn: Frozen) -> None:
    leaves = jax.tree.leaves(fn.output)
    if not sum(leaf.size for leaf in leaves):
        raise InputError("`fn` returns no numbers. It must return an array, or a pytree of arrays.")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise InputError("`fn` returns complex numbers. Return their real and imaginary parts.")


def _check_tolerance(tolerance: Any, name: str, fn: Frozen) -> Any:
    if isinstance(tolerance, int | float) and tolerance >= 0:
        return np.float32(tolerance)
    tolerance = as_floats(tolerance, name)
    try:
        for leaf, like in zip(
            *map(jax.tree.leaves, (jax.tree.broadcast(tolerance, fn.output), fn.output)), strict=True
        ):
            np.broadcast_to(np.empty(leaf.shape, bool), like.shape)
    except ValueError:
        raise InputError(f"`{name}` must be one number, or have the shape of `fn`'s result.") from None
    if not is_traced(tolerance) and not all(np.all(leaf >= 0) for leaf in jax.device_get(jax.tree.leaves(tolerance))):
        raise InputError(f"`{name}` must not be negative or NaN.")
    return tolerance
