"""The protocol that every sampler of the engine benchmark is measured by.

The error of a run is max_i |estimate of E[x_i²] − truth_i| / sd(x_i²), pooled over its chains and its draws after
warm-up. The figure is the wall time, warm-up included and compilation apart, of the first run on a ladder of lengths
whose median error over seeds is at most the target's `accuracy`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.engine.targets import Target
from benchmarks.tools import timed

FIRST_LENGTH = 4  # So short that the first rung times little but the warm-up.
FINEST_RUNG = 1.15  # The ratio of two lengths tried in turn, near the accuracy: the resolution of the figure.
COARSEST_RUNG = 4.0  # The errors of short runs predict too poorly for a longer leap.
AIM = 0.7  # A rung aims at this share of the predicted length, so that the ladder comes to the accuracy from below.
FAR = 1.4  # An error of this many accuracies takes a run twice as long to remove.
MOST_SEEDS = 15  # Both counts are odd, so that the median is a majority.
FEWEST_SEEDS = 3
SHORT_RUN = 0.2  # Seconds. Below them the pauses between stages count, so a staged run is timed again in one piece.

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
    """If the accuracy was not `reached`, this describes the longest run that was tried, and the times are bounds."""

    reached: bool
    seconds: float  # the median over seeds
    cold_seconds: float  # `seconds`, plus what the first call took beyond a second one of the same length
    iterations: int
    seeds: int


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
        self.run = run
        self.key = jax.random.key(seed)
        self.truth = target.second_moment
        self.spread = target.spread
        self.state = None
        self.length = 0
        self.seconds = 0.0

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
        self.length = iterations
        self.seconds += seconds
        return self._score(self.run.read(self.state), self.seconds)

    def _score(self, result: tuple[Any, Any, Any], seconds: float) -> Outcome:
        mean, stderr, gradients = (np.asarray(part, np.float64) for part in result)
        return Outcome((mean - self.truth) / self.spread, stderr / self.spread, float(gradients), seconds)


def median(outcomes: list[Outcome], field: str) -> float:
    """The median of a field over seeds."""
    return float(np.median([getattr(outcome, field) for outcome in outcomes]))


def predicted_error(outcomes: list[Outcome]) -> float:
    """The median error that the standard errors predict. It is far less noisy than the real one, but blind to bias."""
    stderr = np.sqrt(np.mean([outcome.stderr**2 for outcome in outcomes], 0))
    normals = np.random.default_rng(0).standard_normal((min(999, 1 + 10**5 // stderr.size), stderr.size))
    return float(np.nan_to_num(np.median(np.abs(normals * stderr).max(1)), nan=np.inf))


def run_rung(trials: list[Trial], iterations: int, accuracy: float) -> tuple[bool, list[Outcome]]:
    """Whether most seeds meet the accuracy at this length, and the outcomes of as many seeds as it took to know.

    One seed decides alone if both its error and its standard errors say that the accuracy is still far.
    """
    outcomes: list[Outcome] = []
    for trial in trials:
        outcomes.append(trial.lengthen(iterations))
        if len(outcomes) == 1 and min(outcomes[0].error, predicted_error(outcomes)) > FAR * accuracy:
            return False, outcomes
        passes = sum(outcome.error <= accuracy for outcome in outcomes)
        if max(passes, len(outcomes) - passes) > len(trials) / 2:
            break
    return passes > len(trials) / 2, outcomes


def measure(run: Run, target: Target, *, cap: float, budget: float) -> Measurement:
    """Lengthen `run` until it meets the accuracy, or until one run takes `cap` seconds.

    The 1/√n law chooses the lengths to try, and only the real error ends the ladder. The last seeds are dropped, two at
    a time, when a run of each would take over `budget` seconds in all.
    `run` must not have been called yet, or its compilation goes uncounted.
    """
    trials = [Trial(run, target, seed) for seed in range(MOST_SEEDS)]
    iterations = FIRST_LENGTH
    first_call = trials[0].whole(iterations).seconds
    shortest = trials[0].lengthen(iterations).seconds
    expected = shortest
    while True:
        while len(trials) > FEWEST_SEEDS and len(trials) * expected > budget:
            del trials[-2:]
        reached, outcomes = run_rung(trials, iterations, target.accuracy)
        seconds = median(outcomes, "seconds")
        if reached or seconds >= cap:
            break
        sampling = max(seconds - shortest, 0.1 * seconds)  # The floor keeps a noisy clock from making it nil.
        error = min(median(outcomes, "error"), predicted_error(outcomes))
        growth = min(AIM * (error / target.accuracy) ** 2, COARSEST_RUNG, 1 + (cap - seconds) / sampling)
        growth = max(growth, FINEST_RUNG)
        iterations = math.ceil(growth * iterations)
        expected = seconds + (growth - 1) * sampling
    if isinstance(run, Resumable) and seconds < SHORT_RUN:
        seconds = median([trial.whole(iterations) for trial in trials[:FEWEST_SEEDS]], "seconds")
    return Measurement(reached, seconds, seconds + max(first_call - shortest, 0.0), iterations, len(trials))
