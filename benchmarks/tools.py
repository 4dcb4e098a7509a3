"""Clocks and gauges that the benchmarks share."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

DATA = Path(os.environ.get("JAXENT_DATA", Path(__file__).parents[2] / "shared" / "data"))
NO_DATA = "Skipped: the folder of real data is absent. JAXENT_DATA names it."


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of a call, and the seconds until the device had finished it."""
    begin = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - begin


def warm_and_compile(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float, float]:
    """The result, the seconds of the fastest later call, and what the first call took beyond that."""
    cold = timed(function)[1]
    result, warm = min((timed(function) for _ in range(repeats)), key=lambda pair: pair[1])
    return result, warm, max(cold - warm, 0.0)


def peak_megabytes() -> float:
    """The most that this process has held: on the device if it says, else on the host."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if (status := Path("/proc/self/status")).exists():  # On Linux, the figure above may be the parent's.
        host = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return statistics.get("peak_bytes_in_use", host) / 1e6


def in_new_process(module: str, function: str, *args: Any, **environment: str) -> Any:
    """Call a function where nothing has been compiled or allocated yet. Arguments and result travel as JSON."""
    program = f"import json, {module} as m; print(json.dumps(m.{function}(*json.loads({json.dumps(args)!r}))))"
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | environment
    finished = subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE, env=settings)
    return json.loads(finished.stdout.splitlines()[-1])
