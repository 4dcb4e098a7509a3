"""The score by which settings are searched: the time to the accuracy, predicted from a few short runs."""

import math

from benchmarks.engine.measure import COARSEST_RUNG, Outcome, Resumable, Trial, median, predicted_error
from benchmarks.engine.targets import Target

SEEDS = range(100, 115)  # Apart from those of the race.
FEWEST_SEEDS = 2  # Adaptation varies much between seeds.
LUCK = 1.3  # A real error of up to this many predicted ones is put down to chance, and beyond that to bias.
NEVER = 1e6  # Seconds, for a sampler that returns NaN.


def expected_error(outcomes: list[Outcome]) -> float:
    """The error that the standard errors predict, or the real one where that shows a bias."""
    return max(predicted_error(outcomes), median(outcomes, "error") / LUCK)


def forecast(run: Resumable, target: Target, effort: float) -> float:
    """Seconds to the accuracy by the 1/√n law, from about `effort` seconds of sampling shared between seeds."""
    scout = Trial(run, target, SEEDS[0])
    scout.whole(1)  # compiles
    outcome = scout.lengthen(1)
    shortest = outcome.seconds
    allowance = effort / FEWEST_SEEDS
    while (sampled := outcome.seconds - shortest) < allowance / 1.5 and predicted_error([outcome]) > target.accuracy:
        needed = (predicted_error([outcome]) / target.accuracy) ** 2
        growth = min(COARSEST_RUNG, max(needed, 1.2), allowance / max(sampled, 1e-9))
        outcome = scout.lengthen(math.ceil(growth * scout.length))
    seeds = max(FEWEST_SEEDS, int(effort / outcome.seconds))
    outcomes = [outcome] + [Trial(run, target, seed).whole(scout.length) for seed in SEEDS[1:seeds]]
    seconds = median(outcomes, "seconds")
    share = sampled / outcome.seconds  # of the time, spent after the warm-up
    lengthening = (expected_error(outcomes) / target.accuracy) ** 2
    return min(seconds * (1 - share + max(share, 0.01) * lengthening), NEVER)
