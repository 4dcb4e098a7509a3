"""The protocol that every sampler of the engine benchmark is measured by.

The error of a run is max_i |estimate of E[x_i²] − truth_i| / sd(x_i²), pooled over its chains and its draws after
warm-up. The figure is the wall time, warm-up included and compilation apart, of the first run on a ladder of lengths
whose median error over seeds is at most `ACCURACY`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.engine.targets import Target
from benchmarks.tools import timed

ACCURACY = 0.01
FIRST_LENGTH = 4
FINEST_RUNG = 1.12  # ratio of two lengths tried in turn, near the accuracy

# run(key, iterations) -> (means of x², their standard errors, gradients used): a whole run, adaptation included.
# `iterations` is a Python int, and a new value must not recompile.
Run = Callable[[jax.Array, int], tuple[Any, Any, Any]]


@dataclass(frozen=True)
class Resumable:
    """A `Run` in stages, which lets `measure` lengthen a run without repeating it."""

    start: Callable[[jax.Array], Any]  # key -> state after the warm-up
    advance: Callable[[Any, int], Any]  # state, further iterations -> state
    read: Callable[[Any], tuple[Any, Any, Any]]  # state -> what a `Run` returns

    def __call__(self, key: jax.Array, iterations: int) -> tuple[Any, Any, Any]:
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
    forecast: float  # of `seconds`, from the standard errors: far less noisy, and known even if not `reached`

    def __str__(self) -> str:
        return f"{'' if self.reached else '> '}{self.seconds:.3g} s"


class Outcome(NamedTuple):
    """One seed at one length."""

    residuals: np.ndarray  # (estimate − truth) / spread
    stderr: np.ndarray  # from the spread between chains, in the same unit
    gradients: float
    seconds: float

    @property
    def error(self) -> float:
        """The error of the pooled estimate; infinite if any chain returned NaN."""
        error = float(np.abs(self.residuals).max())
        return error if math.isfinite(error) else math.inf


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

    def _score(self, result: tuple[Any, Any, Any], seconds: float) -> Outcome:
        mean, stderr, gradients = (np.asarray(part, np.float64) for part in result)
        return Outcome((mean - self.truth) / self.spread, stderr / self.spread, float(gradients), seconds)


def median(outcomes: list[Outcome], field: str) -> float:
    """The median of a field over seeds."""
    return float(np.median([getattr(outcome, field) for outcome in outcomes]))


def effective_samples(outcomes: list[Outcome]) -> float:
    """The effective size of one run in its worst coordinate. It counts variance and ignores any bias."""
    return float(1 / np.mean([outcome.stderr**2 for outcome in outcomes], 0).max())


def expected_error(outcomes: list[Outcome]) -> float:
    """The median error that the standard errors predict, or the real one where that shows a bias."""
    stderr = np.sqrt(np.mean([outcome.stderr**2 for outcome in outcomes], 0))
    predicted = np.median(np.abs(np.random.default_rng(0).standard_normal((999, stderr.size)) * stderr).max(1))
    return max(float(np.nan_to_num(predicted, nan=np.inf)), median(outcomes, "error") / 1.3)


def measure(
    run: Run, target: Target, *, seeds: int = 15, cap: float = 15.0, budget: float = 20.0, first_seed: int = 0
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
        while len(trials) > 3 and len(trials) * expected > budget:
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
        forecast=overhead + max(seconds - overhead, 0.1 * seconds) * (expected_error(outcomes) / ACCURACY) ** 2,
    )
