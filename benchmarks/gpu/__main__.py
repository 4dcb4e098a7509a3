"""`python -m benchmarks.gpu`, or `make gpu-counts`: the programs, kernels, waits and memory of the main calls on a GPU.

It needs no GPU. The calls are planned as for one and run on the CPU, and XLA's GPU compiler is told of an H100.
"""

import jax

from benchmarks.engine.tables import print_header, print_row
from benchmarks.gpu import lean
from benchmarks.gpu.compiler import H100, compile_for_gpu
from benchmarks.gpu.counts import count_call, kernels_in_a_run
from benchmarks.gpu.potentials import SHORT, WITH_A_SCAN
from benchmarks.gpu.programs import PROGRAMS, as_on_a_gpu
from benchmarks.gpu.waits import count_waits


def main() -> None:
    columns = ["potential", "call", "programs", "compiling, s", "Triton", "kernels a gradient", "lean", "ratio"]
    print_header("Eager calls", columns)
    for name, problem in SHORT.items():
        for call in ("sample", "expect"):
            found = count_call(problem, call, H100)
            floor = lean.kernels_a_gradient(problem, found.chains, H100)
            figures = (f"{value:.2f}" for value in (found.kernels, floor, found.kernels / floor))
            triton = "yes" if found.has_triton else "no"
            print_row([name, f"`{call}`", str(found.programs), f"{found.seconds:.2f}", triton, *figures])

    print_header(
        "Potentials that hold a scan", ["potential", "kernels a gradient in a run of 100", "of 10,000", "ratio"]
    )
    for name, problem in WITH_A_SCAN.items():
        short, long = (kernels_in_a_run(problem, gradients, H100) for gradients in (100, 10_000))
        print_row([name, f"{short:,.0f}", f"{long:,.0f}", f"{long / short:.2f}"])

    print_header("Whole calls under `jit`", ["call", "waits a gradient", "memory (MB)"])
    key = jax.random.key(0)
    for name, make in PROGRAMS.items():
        call = make()
        with as_on_a_gpu():
            (gradients, _), waits = count_waits(call, key)
            memory = compile_for_gpu(call, key, card=H100).memory
        print_row([name, f"{waits / gradients:.3f}", f"{memory / 1e6:,.0f}"])


if __name__ == "__main__":
    main()
