"""jaxent as a run for `measure`: the public call, with no setting but the length."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

import jaxent
from benchmarks.engine.measure import Run
from benchmarks.engine.targets import Target


def prepare(target: Target, **options: Any) -> Run:
    def run(key: jax.Array, iterations: int) -> tuple[Any, Any, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxent.ConvergenceWarning)  # rtol=0 spends the whole budget, and says so
            estimate = jaxent.expect(
                jnp.square, target.potential, target.init, key=key, rtol=0, max_steps=iterations, **options
            )
        return estimate.value, estimate.stderr, estimate.report.gradients

    return run
