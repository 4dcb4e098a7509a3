"""The two sets of targets, which every table reports apart."""

from benchmarks.engine.held_out import HELD_OUT
from benchmarks.engine.targets import TARGETS, Target

SETS: dict[str, dict[str, Target]] = {"tuning": TARGETS, "held-out": HELD_OUT}
ALL_TARGETS: dict[str, Target] = TARGETS | HELD_OUT
