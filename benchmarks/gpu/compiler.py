"""XLA's GPU compiler, for the GPU at hand or else for an A100 that is only described to it."""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.experimental import topologies

A100_MEMORY = 42_298_834_944
"""In bytes, of the card with 40 GB."""
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 1_555_200_000_000,
    "device_memory_size": A100_MEMORY,
    "cuda_compute_capability": "{major: 8}",
}
_LAUNCHES = re.compile(r" (fusion|custom-call|copy|sort|fft|dot)\(")


class Loop(NamedTuple):
    """A loop of a compiled program."""

    trips: int | None
    """None if the host must wait at every test."""
    kernels: int
    """Launched by one trip, without those of the loops inside."""
    branches: int
    inner: list["Loop"]

    def everything(self) -> list["Loop"]:
        return [self, *(loop for inner in self.inner for loop in inner.everything())]

    @property
    def is_queued(self) -> bool:
        """Whether the host can queue all of it ahead."""
        return all(loop.trips is not None and not loop.branches for loop in self.everything())

    @property
    def launches(self) -> int:
        """Of a loop that is queued ahead."""
        return (self.trips or 1) * (self.kernels + sum(loop.launches for loop in self.inner))


class Program(NamedTuple):
    loops: list[Loop]
    """The outermost ones."""
    memory: int
    """In bytes."""


def compile_for_gpu(function: Callable[[Array], object], key: Array) -> Program:
    if jax.default_backend() == "gpu":
        device = jax.local_devices()[0]
    else:
        card = " ".join(f"{name}: {value}" for name, value in _A100.items())
        versions = "dnn_version_info {major: 9 minor: 10} runtime_version {major: 12 minor: 8}"
        description = f'gpu_device_info {{{card}}} platform_name: "CUDA" device_description_str: "A100" {versions}'
        device = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]
    argument = jax.ShapeDtypeStruct(key.shape, key.dtype, sharding=jax.sharding.SingleDeviceSharding(device))
    compiled = jax.jit(function).lower(argument).compile()
    sizes = compiled.memory_analysis()
    memory = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return Program(read_loops(compiled.as_text()), memory)


def read_loops(text: str) -> list[Loop]:
    """From the text of a compiled program."""
    bodies = dict(re.findall(r"^(?:%|(?=ENTRY))(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def read(name: str, trips: int | None) -> Loop:
        kernels = 0
        branches = 0
        inner = []
        for line in bodies[name].splitlines():
            if " while(" in line:
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                inner.append(read(re.search(r"body=%([\w.-]+)", line)[1], known and int(known[1])))
            elif called := re.search(r" (conditional|call)\(.*?\)(.*?)(, metadata|$)", line):
                branches += called[1] == "conditional"
                parts = [read(part, 1) for part in re.findall(r"%([\w.-]+)", called[2]) if part in bodies]
                kernels += sum(part.kernels for part in parts)
                branches += sum(part.branches for part in parts)
                inner += [loop for part in parts for loop in part.inner]
            elif _LAUNCHES.search(line):
                kernels += 1
        return Loop(trips, kernels, branches, inner)

    return read("ENTRY", 1).inner
