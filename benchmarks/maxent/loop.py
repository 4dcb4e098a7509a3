"""Fits in a loop, each from the model before, against fits from a point. The cost is counted in gradients."""

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.maxent.problem import POWERS, exact_means, features, targets
from jaxent import maxent
from jaxent.engine.driver import Driver
from jaxent.engine.window import Stretch, Walk, Window

ROUNDS = 20


@contextlib.contextmanager
def counting() -> Iterator[list[int]]:
    """A list that gets the gradients of each window of an eager call, over all its chains."""
    counts: list[int] = []
    run = Driver.run

    def counted(driver: Driver, walk: Walk, stretch: Stretch) -> Window:
        window = run(driver, walk, stretch)
        counts.append(int(window.walk.evaluations - walk.evaluations) * walk.chains.count)
        return window

    with mock.patch.object(Driver, "run", counted):
        yield counts


def rounds(size: int, growth: float, is_warm: bool) -> tuple[float, float]:
    """The mean gradients of a fit while the law widens, and the true error of its means over the reported one."""
    init = jnp.zeros(size)
    model = maxent.fit(features, targets(size), init, key=jax.random.key(0), progress=False)
    scores = []
    with counting() as counts:
        for number in range(1, ROUNDS + 1):
            wanted = targets(size) * (1 + growth) ** (number * POWERS[:, None])
            model = maxent.fit(features, wanted, model if is_warm else init, key=jax.random.key(number), progress=False)
            scores.append((model.report.achieved - exact_means(model.multipliers)) / model.report.stderr)
    return sum(counts) / ROUNDS, float(np.sqrt(np.mean(np.square(scores))))


def loop() -> None:
    print("| dimensions | change of scale | cold | warm | share | true / reported error |\n|---|---|---|---|---|---|")
    for size in (2, 10, 50):
        for growth in (0.002, 0.01, 0.05):
            (cold, _), (warm, honesty) = (rounds(size, growth, is_warm) for is_warm in (False, True))
            figures = f"{cold / 1e6:.2f} | {warm / 1e6:.2f} | {warm / cold:.0%} | {honesty:.2f}"
            print(f"| {size} | {growth:.1%} | {figures} |", flush=True)
