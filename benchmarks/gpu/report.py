"""`make gpu-report`: jaxent on this machine's GPU, beside the peers and the CPU, in one Markdown table.

Each job runs alone in a new process, with no cache on disk. The word "small" chooses sizes that only test the report.
It exits with 1 if one of jaxent's answers is wrong.
"""

import functools
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.engine.tables import figure
from benchmarks.tools import in_new_process

JOBS = "benchmarks.gpu.jobs"
"""This process leaves the card to them."""
FILE = Path("gpu-report.md")


class Timing(NamedTuple):
    """As `jobs.Result`."""

    first: float
    warm: float
    work: float
    is_right: bool


class Row(NamedTuple):
    title: str
    job: str
    peer: str
    cost: Callable[[Timing], float]
    """Less is better."""
    aim: str = ""


_first = lambda timing: timing.first
_warm = lambda timing: timing.warm
_nanoseconds = lambda timing: 1e9 * timing.warm / timing.work
ROWS = [
    Row("a first `sample`, s", "draws", "BlackJAX's ChEES-HMC", _first, "2"),
    Row("an effective draw, ns", "draws", "BlackJAX's ChEES-HMC", _nanoseconds, "8"),
    Row("a gradient, ns", "steps", "BlackJAX's HMC", _nanoseconds, "1.3"),
    Row("a gradient that holds a scan, ns", "scan", "BlackJAX's HMC", _nanoseconds, "4"),
    Row("a maximum-entropy fit, first call, s", "maximum_entropy", "Adam", _first),
    Row("the same, warm", "maximum_entropy", "Adam", _warm),
    Row("learning from a table, first call, s", "table", "pyplom, on the CPU", _first),
    Row("the same, warm", "table", "pyplom, on the CPU", _warm),
    Row("Gaussian fields, first call, s", "field", "gaussianfft, on the CPU", _first),
    Row("the same, warm", "field", "gaussianfft, on the CPU", _warm),
]


@functools.cache
def run(job: str, by_peer: bool, small: bool, **environment: str) -> Timing | None:
    """None if the job failed, which it has then said why."""
    print(f"{job}: {'the peer' if by_peer else 'jaxent'}{' on the CPU' if environment else ''} ...", file=sys.stderr)
    try:
        return Timing(*in_new_process(JOBS, job, by_peer, small, **environment))
    except subprocess.CalledProcessError:
        return None


def cell(row: Row, timing: Timing | None) -> str:
    return "failed" if timing is None else figure(row.cost(timing)) + ("" if timing.is_right else " †")


def main(words: list[str]) -> int:
    if words not in ([], ["small"]):
        sys.exit("Usage: python -m benchmarks.gpu.report [small]")
    begin, small = time.monotonic(), bool(words)
    device, is_cpu = in_new_process(JOBS, "device")
    lines = [
        f"| time of | jaxent on {device} | peer | its time | peer ÷ jaxent | aim on a GPU | on the CPU | answer |",
        "|---|---|---|---|---|---|---|---|",
    ]
    all_right = True
    for row in ROWS:
        own, peer = run(row.job, False, small), run(row.job, True, small)
        on_the_cpu = own if is_cpu else run(row.job, False, small, JAX_PLATFORMS="cpu")
        is_right = all(timing is not None and timing.is_right for timing in (own, on_the_cpu))
        all_right &= is_right
        ratio = figure(row.cost(peer) / row.cost(own)) if own and peer else ""
        cells = [cell(row, own), row.peer, cell(row, peer), ratio, row.aim, cell(row, on_the_cpu)]
        lines.append(f"| {' | '.join([row.title, *cells, 'right' if is_right else 'WRONG'])} |")
    sizes = "These are the small sizes, which only test the report. " if small else ""
    lines.append(f"\n† missed the true values. {sizes}The report took {(time.monotonic() - begin) / 60:.1f} minutes.\n")
    FILE.write_text("\n".join(lines), encoding="utf-8")
    print("\n".join(lines), f"It is in {FILE}.", sep="\n")
    return 0 if all_right else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
