"""Seconds to the same verified accuracy, for `jaxent.expect` and for the peers."""

import statistics
from typing import NamedTuple

from benchmarks.engine import ours, settings
from benchmarks.engine.measure import Measurement, measure
from benchmarks.engine.peers import LABELS, PEERS, ensemble
from benchmarks.engine.tables import figure, print_header, print_row
from benchmarks.engine.targets import Target

ALWAYS_RACED = ["hmc", "laps", "nuts"]  # Of the other peers, only the one that the search found fastest.
LONGEST_RUN = 15.0  # Seconds. Any sampler is stopped after a run this long.
PATIENCE = 2.0  # A peer is stopped after a run this many times as long as the best peer's: it can no longer win.
MOST_GRACE = 1.5  # Seconds beyond the best peer's time. It limits the patience where runs are long.
RUNG_BUDGET = 1.5  # Seconds for one run of each seed. Beyond them, there are fewer seeds.

LEGEND = """Seconds until every E[x_i²] is within the accuracy, warm-up included. In brackets: cold, with compiling.
"> t" is a sampler that was stopped after a run of t seconds. An empty cell was not raced."""


class Ratio(NamedTuple):
    """The best peer's time over jaxent's. It is only a bound if one of the two was stopped."""

    value: float
    peers_stopped: bool
    jaxent_stopped: bool

    def __str__(self) -> str:
        if self.peers_stopped and self.jaxent_stopped:
            return "unknown"
        return f"{'> ' if self.peers_stopped else '< ' if self.jaxent_stopped else ''}{self.value:.2f}"


def default_peers(target: Target) -> list[str]:
    others = [peer for peer in PEERS if peer not in ALWAYS_RACED]
    return ALWAYS_RACED + settings.ranked(target, others)[:1]


def race_peers(target: Target, peers: list[str]) -> dict[str, Measurement]:
    """The likeliest winner goes first, so that the others can be stopped early."""
    results = {}
    cap = LONGEST_RUN
    for peer in settings.ranked(target, peers):
        run = ensemble.prepare(target, peer, **settings.load(target, peer))
        results[peer] = measure(run, target, cap=cap, budget=RUNG_BUDGET)
        if results[peer].reached:
            seconds = results[peer].seconds
            cap = min(cap, PATIENCE * seconds, seconds + MOST_GRACE)
    return results


def compare(own: Measurement, peers: list[Measurement], field: str) -> Ratio:
    """The ratio of warm or of cold seconds. A stopped peer with the least time makes it a lower bound."""
    best = min(peers, key=lambda result: getattr(result, field))
    return Ratio(getattr(best, field) / getattr(own, field), not best.reached, not own.reached)


def geometric_mean(ratios: list[Ratio]) -> Ratio:
    values, peers_stopped, jaxent_stopped = zip(*ratios, strict=True)
    return Ratio(statistics.geometric_mean(values), any(peers_stopped), any(jaxent_stopped))


def worst_case(ratios: list[Ratio]) -> Ratio:
    """Where jaxent was stopped, the true ratio may lie below the least that was seen."""
    return min(ratios)._replace(jaxent_stopped=any(ratio.jaxent_stopped for ratio in ratios))


def cell(result: Measurement) -> str:
    bound = "" if result.reached else "> "
    return f"{bound}{figure(result.seconds)} ({bound}{figure(result.cold_seconds)})"


def print_table(title: str, targets: list[Target], peers: list[str]) -> None:
    """Race the named `peers`, or each target's default ones if there are none."""
    rivals = {target: peers or default_peers(target) for target in targets}
    columns = [peer for peer in PEERS if any(peer in chosen for chosen in rivals.values())]
    print_header(title, ["target", "accuracy", "jaxent", *map(LABELS.get, columns), "best peer ÷ jaxent"])
    warm = []
    cold = []
    for target in targets:
        own = measure(ours.prepare(target), target, cap=LONGEST_RUN, budget=RUNG_BUDGET)
        results = race_peers(target, rivals[target])
        warm.append(compare(own, list(results.values()), "seconds"))
        cold.append(compare(own, list(results.values()), "cold_seconds"))
        cells = [cell(results[peer]) if peer in results else "" for peer in columns]
        print_row([target.name, f"{target.accuracy:g}", cell(own), *cells, f"{warm[-1]} ({cold[-1]})"])
    for name, summary in (("geometric mean", geometric_mean), ("worst case", worst_case)):
        print_row([name, *[""] * (len(columns) + 2), f"{summary(warm)} ({summary(cold)})"])
