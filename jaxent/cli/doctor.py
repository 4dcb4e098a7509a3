"""`jaxent doctor`: what jaxent runs on, and whether it gives right answers there."""

import argparse
import importlib.metadata
import math
import os
import platform
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np

import jaxent
from jaxent._base.devices import GIGABYTE, describe_device, device_memory, on_cpu
from jaxent._base.errors import ConvergenceError
from jaxent._base.precision import matmul

TRITON_FLAG = "--xla_gpu_enable_triton_gemm=false"
"""jaxent's own programs get this option anyway."""
_PATIENCE = 20
"""Seconds for nvidia-smi, which hangs on a broken driver."""
_ORDER = 256
"""Of the test matrix. A GPU uses its reduced precision only on products of some size."""
_FULL_PRECISION = 1e-4
"""A float32 product is off by about 1e-6, and a TF32 one by about 1e-3."""
_STANDARD_ERRORS = 5
"""A sound installation misses by so many less than once in a million checks."""


def nvidia_cards() -> list[str]:
    if (program := shutil.which("nvidia-smi")) is None:
        return []
    try:
        listing = subprocess.run([program, "-L"], capture_output=True, text=True, timeout=_PATIENCE, check=False).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [line.split(" (UUID")[0] for line in listing.splitlines() if line.startswith("GPU")]


def _plugin_faults() -> list[str]:
    """A line for each CUDA plugin that was built for another jaxlib."""
    jaxlib = importlib.metadata.version("jaxlib")
    faults = []
    for package in importlib.metadata.distributions():
        plugin = re.fullmatch(r"jax[-_](cuda\d+)[-_](plugin|pjrt)", package.name or "")
        if plugin and package.version != jaxlib:
            faults.append(
                f"WARNING: {package.name} {package.version} does not match jaxlib {jaxlib}, so the GPU may go unused. "
                f"Run: pip install 'jax[{plugin[1]}]=={jaxlib}'"
            )
    return sorted(faults)


def _sums_are_right() -> bool:
    """A sum that jaxlib 0.10.2 miscompiles on a CPU."""
    random = np.random.default_rng(0)
    a, b, c = (
        random.normal(size=shape).astype(np.float32) for shape in ((1, 63, 16, 19), (64, 63, 1, 19), (64, 63, 16))
    )
    function = lambda a, b, c: c * (a * b).sum(3)
    return bool(np.allclose(jax.jit(function)(a, b, c), function(a, b, c), atol=1e-3))


def run(options: argparse.Namespace) -> None:
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("jaxent", "jax", "jaxlib", "equinox")
    )
    print(f"{versions}; Python {platform.python_version()}")
    for fault in _plugin_faults():  # Before the first use of a device, which such a plugin can make fail.
        print(fault)
    print(f"Devices: {jax.device_count()} × {describe_device()}; {device_memory() / GIGABYTE:,.1f} GB")
    if on_cpu() and (cards := nvidia_cards()):
        forced = os.environ.get("JAX_PLATFORMS") == "cpu"
        cure = (
            "Unset JAX_PLATFORMS." if forced else "Install the extra `cuda13`, or `cuda` for a driver older than 580."
        )
        print(f"An NVIDIA card is present ({cards[0]}), but JAX runs on the CPU. {cure}")
    if not on_cpu() and TRITON_FLAG not in os.environ.get("XLA_FLAGS", ""):
        print(f"To call jaxent inside your own `jax.jit`, set XLA_FLAGS={TRITON_FLAG}. It saves seconds of compiling.")
    matrix = np.random.default_rng(0).normal(size=(_ORDER, _ORDER)).astype(np.float32)
    exact = matrix.astype(float) @ matrix.astype(float)
    on_device = jnp.asarray(matrix)
    own, default = (
        np.abs(product(on_device, on_device) - exact).max() / math.sqrt(_ORDER) for product in (matmul, jnp.matmul)
    )
    print(
        f"Precision: {jnp.zeros(()).dtype} by default; matrix products are off by {own:.0e} (JAX's own: {default:.0e})"
    )
    if not _sums_are_right():
        raise ConvergenceError(
            "This jaxlib miscompiles some large sums, so results may be wrong and still look converged. Install "
            "another: pip install --upgrade 'jax!=0.10.2' 'jaxlib!=0.10.2'"
        )
    print("Self-check: E[x²] under exp(−x⁴/4) ...", flush=True)
    found = jaxent.expect(jnp.square, lambda x: x**4 / 4, 0.0, key=jax.random.key(0), rtol=0.002, throw=True)
    truth = 2 * math.gamma(0.75) / math.gamma(0.25)
    print(f"  {found.value:.4f} ± {found.stderr:.4f}; the true value is {truth:.4f}")
    if not (abs(float(found.value) - truth) < _STANDARD_ERRORS * float(found.stderr) and own < _FULL_PRECISION):
        raise ConvergenceError("The self-check FAILED. Do not trust results from this installation.")
    print("The self-check passed.")
