"""jaxent's public calls as the benchmark makes them, with no setting but their size."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxent
from benchmarks.engine.measure import Run
from benchmarks.engine.targets import Target

DRAW_AXIS = 1  # of `Run.draws`, whose first axis counts the chains


def prepare(target: Target, **options: Any) -> Run:
    """`expect` as a run for `measure`."""

    def run(key: jax.Array, iterations: int) -> tuple[Any, Any, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxent.ConvergenceWarning)  # rtol=0 spends the whole budget, and says so
            estimate = jaxent.expect(
                jnp.square, target.potential, target.init, key=key, rtol=0, max_steps=iterations, **options
            )
        return estimate.value, estimate.stderr, estimate.report.gradients

    return run


def prepare_draws(target: Target, **options: Any) -> Callable[[jax.Array], Any]:
    """`sample` as a function of its key, which waits for the report as well as for the draws."""

    def sample(key: jax.Array) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxent.ConvergenceWarning)  # The draws are judged by the true values.
            run = jaxent.sample(target.potential, target.init, key=key, **options)
        jax.block_until_ready((run.draws, run.report))
        return run

    return sample
