"""The protocol that every sampler of the engine benchmark is measured by.

The error of a run is max_i |estimate of E[x_i²] − truth_i| / sd(x_i²), pooled over its chains and its draws after
warm-up. The figure is the wall time, warm-up included and compilation apart, of the first run on a ladder of lengths
whose median error over seeds is at most `ACCURACY`.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.engine.targets import Target

ACCURACY = 0.01
FIRST_LENGTH = 4
FINEST_RUNG = 1.12  # ratio of two lengths tried in turn, near the accuracy

# run(key, iterations) -> (means of x² with shape (chains, d), gradients used): a whole run, adaptation included.
# `iterations` is a Python int, and a new value must not recompile.
Run = Callable[[jax.Array, int], tuple[Any, Any]]


@dataclass(frozen=True)
class Resumable:
    """A `Run` in stages, which lets `measure` lengthen a run without repeating it."""

    start: Callable[[jax.Array], Any]  # key -> state after the warm-up
    advance: Callable[[Any, int], Any]  # state, further iterations -> state
    read: Callable[[Any], tuple[Any, Any]]  # state -> what a `Run` returns

    def __call__(self, key: jax.Array, iterations: int) -> tuple[Any, Any]:
        return self.read(self.advance(self.start(key), iterations))


@dataclass(frozen=True)
class Measurement:
    """Medians over seeds. If the accuracy was not `reached`, they describe the longest run that was tried."""

    reached: bool
    seconds: float  # a lower bound unless `reached`
    error: float
    iterations: int
    gradients: float
    ess_per_second: float  # of the worst x_i², warm-up included
    compile_seconds: float
    seeds: int

    def __str__(self) -> str:
        return f"{'' if self.reached else '> '}{self.seconds:.3g} s"


class Outcome(NamedTuple):
    """One seed at one length."""

    residuals: np.ndarray  # (chain's mean − truth) / spread, with shape (chains, d)
    gradients: float
    seconds: float

    @property
    def error(self) -> float:
        """The error of the pooled estimate; infinite if any chain returned NaN."""
        error = float(np.abs(self.residuals.mean(0)).max())
        return error if math.isfinite(error) else math.inf


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of a call, and the seconds until the device had finished it."""
    begin = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - begin


class Trial:
    """One seed of a sampler."""

    def __init__(self, run: Run, target: Target, seed: int) -> None:
        self.run, self.key = run, jax.random.key(seed)
        self.truth, self.spread = target.second_moment, target.spread
        self.state, self.length, self.seconds = None, 0, 0.0

    def whole(self, iterations: int) -> Outcome:
        """Run from the start."""
        return self._score(*timed(self.run, self.key, iterations))

    def lengthen(self, iterations: int) -> Outcome:
        """The same outcome as `whole`, continued from the previous length where the sampler allows it."""
        if not isinstance(self.run, Resumable):
            return self.whole(iterations)
        if self.state is None:
            self.state, self.seconds = timed(self.run.start, self.key)
        self.state, seconds = timed(self.run.advance, self.state, iterations - self.length)
        self.length, self.seconds = iterations, self.seconds + seconds
        return self._score(self.run.read(self.state), self.seconds)

    def _score(self, result: tuple[Any, Any], seconds: float) -> Outcome:
        return Outcome((np.asarray(result[0], np.float64) - self.truth) / self.spread, float(result[1]), seconds)


def median(outcomes: list[Outcome], field: str) -> float:
    """The median of a field over seeds."""
    return float(np.median([getattr(outcome, field) for outcome in outcomes]))


def effective_samples(outcomes: list[Outcome]) -> float:
    """The effective size of one run in its worst coordinate, from its chains' squared errors against the truth.

    With few chains and seeds the worst of many noisy estimates errs on the low side.
    """
    residuals = np.array([outcome.residuals for outcome in outcomes])
    return float(residuals.shape[1] / np.mean(residuals**2, (0, 1)).max())


def measure(
    run: Run, target: Target, *, seeds: int = 5, cap: float = 15.0, budget: float = 20.0, first_seed: int = 0
) -> Measurement:
    """Lengthen `run` until it meets the accuracy, or until one run takes `cap` seconds.

    Each rung goes half-way to the length that the 1/√n law predicts, and only the real error ends the ladder.
    The last seeds are dropped, two at a time, when a run of each would take over `budget` seconds in all.
    `run` must not have been called yet, or its compilation goes uncounted.
    """
    trials = [Trial(run, target, first_seed + seed) for seed in range(seeds)]
    cold = trials[0].whole(FIRST_LENGTH).seconds
    outcomes = [trials[0].lengthen(FIRST_LENGTH)]
    iterations, overhead = FIRST_LENGTH, outcomes[0].seconds
    expected = overhead
    while True:
        while len(trials) > 2 and len(trials) * expected > budget:
            del trials[-2:]
        outcomes = [trial.lengthen(iterations) for trial in trials]
        error, seconds = median(outcomes, "error"), median(outcomes, "seconds")
        if error <= ACCURACY or seconds >= cap:
            break
        sampling = max(seconds - overhead, 0.1 * seconds)
        growth = min((error / ACCURACY) ** 2 / 2, 4.0, 1 + (cap - seconds) / sampling)
        growth = max(growth, FINEST_RUNG)
        iterations, expected = math.ceil(growth * iterations), seconds + (growth - 1) * sampling
    if seconds < 0.5:  # short enough for the pauses between stages to count
        seconds = median([trial.whole(iterations) for trial in trials], "seconds")
    return Measurement(
        reached=error <= ACCURACY,
        seconds=seconds,
        error=error,
        iterations=iterations,
        gradients=median(outcomes, "gradients"),
        ess_per_second=effective_samples(outcomes) / seconds,
        compile_seconds=max(cold - overhead, 0.0),
        seeds=len(trials),
    )
