"""The command line keeps its compiled programs on disk, so that a second run starts sooner."""

import contextlib
import importlib.metadata
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

MOST_BYTES = 200 * 10**6
"""Room for a few thousand programs."""


@contextlib.contextmanager
def keeping_compiled_code() -> Iterator[None]:
    """JAX reads these settings when it is imported. A program that has already imported it keeps its own."""
    folder = None
    if "jax" not in sys.modules:
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
        _leave_out_avx512()
        with contextlib.suppress(OSError, RuntimeError):
            folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else _own_folder()
    try:
        yield
    finally:
        if folder is not None:
            with contextlib.suppress(OSError):  # Another run may be trimming it too.
                trim(folder, MOST_BYTES)


def _own_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    (folder := Path(home, "jaxent")).mkdir(mode=0o700, parents=True, exist_ok=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    return folder


def _leave_out_avx512() -> None:
    """Before jaxlib 0.11, XLA takes two of its own hints for AVX-512 for missing features, and logs errors on loading.

    A flag of the user's comes later, and so prevails.
    """
    version = tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2]))
    if version < (0, 11) and platform.machine().lower() in ("x86_64", "amd64"):
        os.environ["XLA_FLAGS"] = f"--xla_cpu_max_isa=AVX2 {os.environ.get('XLA_FLAGS', '')}"


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the programs that have gone unread for longest."""
    for path in sorted(folder.glob("*-cache"), key=lambda path: path.stat().st_atime, reverse=True):
        most_bytes -= path.stat().st_size
        if most_bytes < 0:
            path.unlink()
