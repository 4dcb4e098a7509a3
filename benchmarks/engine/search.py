"""`python -m benchmarks.engine.search [target ...] [peer ...]`: tune the peers, and rewrite settings.json.

HMC starts from a grid. The others start from their stored settings, which began as their authors' advice. One setting
then moves at a time while that gains enough. Searches use seeds that the race does not.
"""

import sys
from collections.abc import Callable
from typing import Any

from benchmarks.engine import settings
from benchmarks.engine.forecast import forecast
from benchmarks.engine.hmc_grid import search_grid
from benchmarks.engine.peers import PEERS, ensemble
from benchmarks.engine.sets import ALL_TARGETS
from benchmarks.engine.targets import Target

Settings = dict[str, Any]

GAIN = 0.93  # A smaller gain is within the noise of a forecast.
TRACED = ("length", "burn_in")  # Counts that need not be compiled in while searching.
CHAINS = (16, 64, 256, 1024, 4096, 16384, 65536)
ACCEPTANCES = (0.651, 0.8, 0.9, 0.95, 0.99)
CHOICES: dict[str, dict[str, tuple]] = {
    "hmc": {"burn_in": (5, 10, 20, 40, 80, 160, 320), "chains": CHAINS},
    "laps": {"length": (2, 4, 8, 15, 30, 60), "acceptance": (0.7, 0.9, 0.97), "chains": CHAINS},
    "nuts": {"acceptance": ACCEPTANCES, "chains": CHAINS},
    "chees": {"acceptance": ACCEPTANCES, "rate": (0.025, 0.1, 0.25), "chains": CHAINS, "warmup": (75, 150, 300)},
    "meads": {"multiplier": (0.125, 0.25, 0.5, 0.75, 1.0), "chains": CHAINS},
    "mclmc": {"energy_variance": (1e-7, 1e-6, 1e-5, 3e-5, 1e-4, 5e-4, 2e-3, 1e-2), "chains": CHAINS},
}


def descend(score: Callable[[Settings], float], best: Settings, choices: dict[str, tuple]) -> tuple[Settings, float]:
    """The best settings found along each list of `choices` in turn, and their score."""
    record = score(best)
    for name, values in choices.items():
        for direction in (1, -1):
            before = record
            while 0 <= (place := values.index(best[name]) + direction) < len(values):
                candidate = best | {name: values[place]}
                if candidate["chains"] < candidate.get("tuners", 0):
                    break
                seconds = score(candidate)
                if not seconds < GAIN * record:
                    break
                best = candidate
                record = seconds
            if record < before:
                break
    return best, record


def search(target: Target, peer: str, choices: dict[str, tuple], effort: float = 1.0) -> None:
    """Tune one peer on one target, with `effort` seconds of sampling for each forecast."""

    def score(candidate: Settings) -> float:
        seconds = forecast(ensemble.prepare(target, peer, traced=TRACED, **candidate), target, effort)
        shown = {name: value for name, value in candidate.items() if not isinstance(value, list)}
        print(f"{target.name}/{peer}: {seconds:.3g} s, {shown}", flush=True)
        return seconds

    start = min(search_grid(target), key=score) if peer == "hmc" else settings.load(target, peer)
    settings.save(target, peer, *descend(score, start, choices))


def main(words: list[str]) -> None:
    if unknown := set(words) - {*ALL_TARGETS, *PEERS}:
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from {', '.join([*ALL_TARGETS, *PEERS])}.")
    for name in [name for name in ALL_TARGETS if name in words] or ALL_TARGETS:
        for peer in [peer for peer in PEERS if peer in words] or PEERS:
            search(ALL_TARGETS[name], peer, CHOICES[peer])


if __name__ == "__main__":
    main(sys.argv[1:])
