"""`python -m benchmarks.gpu`: the host's waits, the loops and the memory of the main programs on a GPU.

Without a GPU it needs the environment of `make gpu-counts`, and compiles for an A100.
"""

import contextlib

import jax

import jaxent
from benchmarks.gpu.compiler import compile_for_gpu
from benchmarks.gpu.programs import PROGRAMS, as_on_a_gpu, block_of_steps
from benchmarks.gpu.waits import count_waits
from jaxent._base.devices import describe_device, on_cpu

STEPS = 40


def main() -> None:
    key = jax.random.key(0)
    planning = as_on_a_gpu if on_cpu() else contextlib.nullcontext
    print(f"Compiled for: {'an A100' if on_cpu() else describe_device()}\n")
    print("| call | waits a gradient | loops | of which with a known trip count | memory (MB) |\n|---|---|---|---|---|")
    for name, make in PROGRAMS.items():
        call = make()
        with planning():
            (gradients, _), waits = count_waits(call, key)
            program = compile_for_gpu(call, key)
        loops = [loop for outer in program.loops for loop in outer.everything()]
        known = sum(loop.trips is not None for loop in loops)
        print(
            f"| {name} | {waits / gradients:.3f} | {len(loops)} | {known} | {program.memory / 1e6:,.0f} |", flush=True
        )
    print("\n| kernel | kernel launches a step |\n|---|---|")
    for name, method in {"default": jaxent.Adjusted(), "Störmer-Verlet": jaxent.StormerVerlet(0.1, 2.0)}.items():
        with planning():
            loops = compile_for_gpu(block_of_steps(method, STEPS), key).loops
        print(f"| {name} | {max(loop.launches for loop in loops) / STEPS:.1f} |", flush=True)


if __name__ == "__main__":
    main()
