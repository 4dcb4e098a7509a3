"""`python -m benchmarks.engine [word ...]`: the engine beside BlackJAX, and how it scales.

The words "race" and "scaling" choose a part. Names of targets and of peers restrict the race.
"""

import statistics
import sys

from benchmarks.engine import ours, peers, scaling
from benchmarks.engine.measure import Measurement, measure
from benchmarks.engine.targets import TARGETS, Target
from jaxent._base.devices import describe_device

BUDGET = 6.0  # seconds for one rung of all seeds


def race(target: Target, rivals: list[str]) -> dict[str, Measurement]:
    """A peer is stopped once a run has taken twice jaxent's time, within limits of 3 and 10 seconds."""
    results = {"jaxent": measure(ours.prepare(target), target, cap=15.0, budget=2 * BUDGET)}
    cap = min(max(3.0, 2 * results["jaxent"].seconds), 10.0)
    for peer in rivals:
        results[peer] = measure(peers.prepare_best(target, peer), target, cap=cap, budget=BUDGET)
    return results


def seconds(result: Measurement) -> float:
    return result.seconds if result.reached else max(result.seconds, result.forecast)


def print_race(names: list[str], rivals: list[str]) -> None:
    print("Seconds to the accuracy, with effective samples a second and seconds of compiling in brackets.")
    print("~ marks a run that was stopped, and whose time is extrapolated by the 1/√n law.\n")
    print(f"| target | jaxent | {' | '.join(rivals)} | best ÷ jaxent |\n{'|---' * (len(rivals) + 3)}|")
    ratios = []
    for name in names:
        results = race(TARGETS[name], rivals)
        cells = [
            f"{'' if r.reached else '~'}{seconds(r):.3g} ({r.ess_per_second:,.0f}; {r.compile_seconds:.0f})"
            for r in results.values()
        ]
        own, *others = map(seconds, results.values())
        ratios.append([other / own for other in (*others, min(others))])
        print(f"| {name} | {' | '.join(cells)} | {ratios[-1][-1]:.2f} |", flush=True)
    means = (f"{statistics.geometric_mean(column):.1f}" for column in zip(*ratios, strict=True))
    print(f"| geometric mean ÷ jaxent | 1 | {' | '.join(means)} |\n")


def main(words: list[str]) -> None:
    known = ["race", "scaling", *TARGETS, *peers.PEERS]
    if unknown := set(words) - set(known):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(known)}.")
    print(f"Device: {describe_device()}\n")
    if set(words) != {"scaling"}:
        print_race(*([name for name in every if name in words] or list(every) for every in (TARGETS, peers.PEERS)))
    if not words or "scaling" in words:
        scaling.main()


if __name__ == "__main__":
    main(sys.argv[1:])
