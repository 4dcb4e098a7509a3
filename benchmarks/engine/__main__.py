"""`python -m benchmarks.engine [part or target ...]`: the engine beside BlackJAX, and how it scales.

The parts are "race" and "scaling". Targets restrict the race.
"""

import statistics
import sys

from benchmarks.engine import ours, peers, scaling
from benchmarks.engine.measure import Measurement, measure
from benchmarks.engine.targets import TARGETS, Target
from jaxent._base.devices import describe_device

BUDGET = 6.0  # seconds for one rung of all seeds


def race(target: Target) -> dict[str, Measurement]:
    """A peer is stopped once a run has taken twice jaxent's time, within limits of 3 and 10 seconds."""
    results = {"jaxent": measure(ours.prepare(target), target, cap=30.0, budget=2 * BUDGET)}
    cap = min(max(3.0, 2 * results["jaxent"].seconds), 10.0)
    for peer in peers.PEERS:
        results[peer] = measure(peers.prepare_best(target, peer), target, cap=cap, budget=BUDGET)
    return results


def seconds(result: Measurement) -> float:
    return result.seconds if result.reached else max(result.seconds, result.forecast)


def print_race(names: list[str]) -> None:
    print("Seconds to the accuracy, with effective samples a second and seconds of compiling in brackets.")
    print("~ marks a run that was stopped, and whose time is extrapolated by the 1/√n law.\n")
    print(f"| target | jaxent | {' | '.join(peers.PEERS)} | best peer ÷ jaxent | NUTS ÷ jaxent |\n{'|---' * 8}|")
    ratios = []
    for name in names:
        results = race(TARGETS[name])
        cells = [
            f"{'' if r.reached else '~'}{seconds(r):.3g} ({r.ess_per_second:,.0f}; {r.compile_seconds:.0f})"
            for r in results.values()
        ]
        own = seconds(results.pop("jaxent"))
        ratios.append((min(map(seconds, results.values())) / own, seconds(results["nuts"]) / own))
        print(f"| {name} | {' | '.join(cells)} | {ratios[-1][0]:.1f} | {ratios[-1][1]:.0f} |", flush=True)
    best, nuts = map(statistics.geometric_mean, zip(*ratios, strict=True))
    print(f"| geometric mean {'| ' * 6}{best:.1f} | {nuts:.0f} |\n")


def main(words: list[str]) -> None:
    if unknown := set(words) - {"race", "scaling", *TARGETS}:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from race, scaling, {', '.join(TARGETS)}.")
    print(f"Device: {describe_device()}\n")
    if not words or set(words) != {"scaling"}:
        print_race([name for name in TARGETS if name in words] or list(TARGETS))
    if not words or "scaling" in words:
        scaling.main()


if __name__ == "__main__":
    main(sys.argv[1:])
