"""`python -m benchmarks.devices`: one device against all, where a CPU gets one for each core; and the time to start."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import jax

from benchmarks.tools import in_new_process, timed, warm_and_compile
from jaxent._base.devices import describe_device

STEPS = {"quartic": 1000, "logistic": 50}


def seconds(spread: bool) -> dict[str, float]:
    """The same chains and steps either way, warm-up included."""
    if spread:
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    from benchmarks.engine import ours  # Its targets start JAX's backend.
    from benchmarks.engine.targets import TARGETS

    options = {"chains": 256 * os.cpu_count(), "devices": "all" if spread else None}
    runs = {name: partial(ours.prepare(TARGETS[name], **options), jax.random.key(0), STEPS[name]) for name in STEPS}
    return {name: warm_and_compile(run, 3)[1] for name, run in runs.items()}


def process_seconds(*words: str, **settings: object) -> float:
    return timed(partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True, **settings))[1]


def seconds_after_jax(statement: str) -> float:
    program = f"import jax, time; begin = time.perf_counter(); {statement}; print(time.perf_counter() - begin)"
    return float(subprocess.check_output([sys.executable, "-c", program]))


def main() -> None:
    print(f"Device: {describe_device()}\n")
    one, every = (in_new_process("benchmarks.devices", "seconds", spread) for spread in (False, True))
    for name in STEPS:
        print(f"{name}: {one[name]:.3g} s on one device, {every[name]:.3g} s on all: {one[name] / every[name]:.2f}×")
    for statement in ("import jaxent", "import jaxent; jaxent.sample"):
        print(f"`{statement}` after JAX: {min(seconds_after_jax(statement) for _ in range(3)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        settings = {"cwd": folder, "env": os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}}
        cold, cached = (process_seconds("-m", "jaxent", "demo", **settings) for _ in range(2))
    print(f"`jaxent demo`: {cold:.0f} s, and {cached:.0f} s from its cache")


if __name__ == "__main__":
    main()
