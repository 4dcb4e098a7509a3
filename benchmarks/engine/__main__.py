"""`python -m benchmarks.engine [word ...]`: the engine beside its peers, and how it scales.

Each kind of word narrows the run, and a kind that is absent leaves its default:

- parts: race, draws, scaling. Default: all three.
- sets (tuning, held-out) and names of targets. Default: all twelve targets.
- peers in the race: hmc, laps, nuts, chees, meads, mclmc. Default: the first three, and the best of the others.

The word "all" races every peer, and runs the largest case of the draws.
"""

import os
import sys

# The memory is measured in another process, which needs room on the same GPU. JAX reads this when it starts.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

from benchmarks.engine import draws, race, scaling
from benchmarks.engine.peers import PEERS
from benchmarks.engine.sets import ALL_TARGETS, SETS
from benchmarks.engine.targets import Target
from jaxent._base.devices import describe_device, platform

PARTS = ["race", "draws", "scaling"]
OTHER_DEVICE = (
    "The peers' settings were searched on a CPU. `python -m benchmarks.engine.search` tunes them for this device."
)


def chosen_sets(words: list[str]) -> dict[str, list[Target]]:
    """The targets that the words ask for, under the title of their set."""
    everything = set(words).isdisjoint([*SETS, *ALL_TARGETS])
    chosen = {}
    for set_name, members in SETS.items():
        if targets := [target for name, target in members.items() if everything or set_name in words or name in words]:
            chosen[f"{set_name.capitalize()} targets"] = targets
    return chosen


def main(words: list[str]) -> None:
    known = [*PARTS, *SETS, *ALL_TARGETS, *PEERS, "all"]
    if unknown := set(words) - set(known):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    parts = [part for part in PARTS if part in words] or PARTS
    peers = [peer for peer in PEERS if peer in words or "all" in words]
    sets = chosen_sets(words)
    print(f"Device: {describe_device()}", flush=True)
    if platform() != "cpu":
        print(OTHER_DEVICE)
    if "race" in parts:
        print(f"\n## Race\n\n{race.LEGEND}")
        for title, targets in sets.items():
            race.print_table(title, targets, peers)
    if "draws" in parts:
        print(f"\n## Draws\n\n{draws.LEGEND}")
        for title, targets in sets.items():
            draws.print_table(title, targets, "all" in words)
    if "scaling" in parts:
        print(f"\n## Scaling\n\n{scaling.LEGEND}")
        scaling.print_calls()
        for title, targets in sets.items():
            scaling.print_steps(title, targets)


if __name__ == "__main__":
    main(sys.argv[1:])
