"""Six posteriors of posteriordb, each from five of NumPyro's default starts, beside NumPyro's NUTS.

Usage: python -m benchmarks.posteriors [NAME ...]
"""

import os
import statistics
import sys

from benchmarks.posteriors.models import MODELS
from benchmarks.posteriors.runs import NUTS_CHAINS, STARTS, Outcome
from benchmarks.tools import DATA, NO_DATA, in_new_process


def measure(sampler: str, name: str) -> tuple[float, list[Outcome]]:
    """The seconds of a first call in a new process, and the warm runs."""
    os.environ["JAX_NUM_CPU_DEVICES"] = str(NUTS_CHAINS if sampler == "nuts" else 1)  # As NumPyro's manual advises.
    cold, outcomes = in_new_process("benchmarks.posteriors.runs", sampler, name)
    return cold, [Outcome(*outcome) for outcome in outcomes]


def main(names: list[str]) -> None:
    print("| posterior | right | NUTS right | cold, s | NUTS cold, s | warm, s | NUTS warm, s | warm, to equal ESS |")
    print("|---|---|---|---|---|---|---|---|")
    cold_ratios = []
    warm_ratios = []
    silent = 0
    for name in names:
        cold, ours = measure("ours", name)
        peer_cold, peers = measure("nuts", name)
        median = lambda outcomes, field: statistics.median(getattr(outcome, field) for outcome in outcomes)
        cold_ratios.append(peer_cold / cold)
        warm_ratios.append(median(ours, "speed") / median(peers, "speed"))
        silent += sum(outcome.converged and not outcome.is_right for outcome in ours)
        right = sum(outcome.converged and outcome.is_right for outcome in ours)
        print(
            f"| {name} | {right} of {STARTS} | {sum(outcome.is_right for outcome in peers)} of {STARTS} | {cold:.1f} | "
            f"{peer_cold:.1f} | {median(ours, 'seconds'):.2f} | {median(peers, 'seconds'):.2f} | "
            f"{warm_ratios[-1]:.1f}× |",
            flush=True,
        )
    print(
        f"\nIn geometric mean: {statistics.geometric_mean(warm_ratios):.1f}× NUTS warm, and "
        f"{statistics.geometric_mean(cold_ratios):.2f}× cold. Runs that were wrong and said converged: {silent}."
    )


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS)) if DATA.is_dir() else print(NO_DATA)
