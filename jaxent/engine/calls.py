"""`jaxent.sample` and `jaxent.expect`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import check_choice, check_count, check_key, deliver, is_traced, refuse_gradients
from jaxent._base.chunks import drive
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.precision import as_floats
from jaxent.engine.chains import Method
from jaxent.engine.report import Report
from jaxent.engine.run import Run, check_room, collect, open_run
from jaxent.engine.space import make_space
from jaxent.engine.streaming import add_batch, close_stream, open_stream
from jaxent.engine.target import Target, freeze_potential
from jaxent.engine.warmup import check_method, natural_width, warm_up, working_bytes

_NO_GRADIENT = (
    "jaxent.{} cannot be differentiated: following its chains would give a biased gradient. "
    "Wrap what it reads in `jax.lax.stop_gradient`."
)


def _prepare(potential: Any, init: Any, args: Any, support: Any, method: Any, call: str) -> tuple[Target, Method]:
    space = make_space(init, support)
    target = Target(freeze_potential(potential, space, args), space)
    return refuse_gradients((target, check_method(method, target)), _NO_GRADIENT.format(call))


def sample(
    potential: Callable[..., Any],
    init: Any,
    *,
    key: Array | None = None,
    chains: int = 2048,
    draws: int = 100,
    args: tuple[Any, ...] = (),
    support: Any = None,
    method: Method | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Run:
    """Draw from the law with density ∝ exp(−potential(x, *args)).

    Args:
        potential: a JAX function of one point that returns a scalar.
        init: one point, as any pytree of real arrays. It sets the shapes and the floating-point type.
        key: a JAX random key.
        chains: the number of independent chains.
        draws: the states kept from each.
        args: further arguments of the potential. New arrays or floats of the same shape do not compile again.
        support: a support for the whole point, or a pytree of them.
        method: the integrator. The default is `Adjusted()`, which is tuned and exact in law.
        warmup: transitions to discard after any tuning. If the method leaves nothing to tune, they are all there is.
        thin: transitions between two draws. The default follows the measured correlation.
        progress: whether to show a bar. The default shows one on long runs, in a terminal or a notebook.
        throw: raise instead of warning when the chains have not converged, under `jit` too.
    """
    key, chains, draws = check_key(key), check_count(chains, "chains"), check_count(draws, "draws")
    warmup = None if warmup is None else check_count(warmup, "warmup", 0)
    thin = None if thin is None else check_count(thin, "thin")
    target, method = _prepare(potential, init, args, support, method, "sample")
    check_room(target, chains, draws)
    walk, history = warm_up(target, method, key, chains, warmup, progress)
    run = collect(*open_run(target, walk, history, draws, thin), progress)
    return deliver(run, run.report.converged, lambda: str(run.report), throw=throw)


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


def expect(
    fn: Callable[..., Any],
    potential: Callable[..., Any],
    init: Any,
    *,
    key: Array | None = None,
    args: tuple[Any, ...] = (),
    rtol: Any = 1e-2,
    atol: Any = 0.0,
    max_steps: int = 100_000,
    estimator: str = "ergodic",
    chains: int | None = None,
    support: Any = None,
    method: Method | None = None,
    warmup: int | None = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Estimate:
    """Estimate E[fn(X, *args)] under the density ∝ exp(−potential(x, *args)), keeping no draws.

    It runs until every entry has `stderr ≤ atol + rtol · |value|`. For an entry that takes both signs and whose mean
    cannot be told from zero, its standard deviation stands in for |value|.

    Args:
        fn: a JAX function of one point that returns a pytree of real or boolean arrays.
        rtol: the relative tolerance: a number, or a pytree like `fn`'s result.
        atol: the absolute tolerance, likewise.
        max_steps: the budget, in transitions of each chain after the warm-up.
        estimator: "ergodic" averages along the chains (Soize 2008, eq. 53). "independent" evaluates `fn` only at
            independent states (eq. 55), which is better when `fn` costs much more than the potential.
        chains: the default suits the device.

    The other arguments are those of `sample`.
    """
    key, max_steps = check_key(key), min(check_count(max_steps, "max_steps"), 2**30)
    check_choice(estimator, "estimator", ("ergodic", "independent"))
    warmup = None if warmup is None else check_count(warmup, "warmup", 0)
    target, method = _prepare(potential, init, args, support, method, "expect")
    frozen = refuse_gradients(freeze(fn, target.space.start, args, name="fn"), _NO_GRADIENT.format("expect"))
    outputs = _check_outputs(frozen)
    limits = (_check_tolerance(rtol, "rtol", frozen), _check_tolerance(atol, "atol", frozen), max_steps)
    chains = natural_width(target.space.size) if chains is None else check_count(chains, "chains")
    check_memory(
        working_bytes(target, chains) + 8 * outputs * chains * target.space.dtype.itemsize,
        f"{chains:,} chains of {target.space.size:,} coordinates and {outputs:,} values",
        "Ask for fewer chains.",
    )
    walk, history = warm_up(target, method, key, chains, warmup, progress)
    goal, stream = open_stream(target, frozen, walk, history, limits, independent=estimator == "independent")
    stream, interrupted = drive(add_batch, goal, stream, "estimating", progress)
    if interrupted and not stream.kept:
        raise KeyboardInterrupt
    estimate = Estimate(*close_stream(goal, stream, interrupted))
    return deliver(estimate, estimate.report.converged, lambda: str(estimate.report), throw=throw)


def _check_outputs(fn: Frozen) -> int:
    leaves = jax.tree.leaves(fn.output)
    if not sum(leaf.size for leaf in leaves):
        raise InputError("`fn` returns no numbers. It must return an array, or a pytree of arrays.")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise InputError("`fn` returns complex numbers. Return their real and imaginary parts.")
    return sum(leaf.size for leaf in leaves)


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
