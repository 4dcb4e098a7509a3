"""Compile time, memory against steps, time against chains, and the cost of a step beside its bare gradient."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp

import jaxent
from benchmarks.engine import ours
from benchmarks.engine.targets import TARGETS, Target
from benchmarks.tools import in_new_process, peak_megabytes, timed, warm_and_compile
from jaxent._base.compiling import compiled
from jaxent.engine.target import over_chains

QUARTIC = TARGETS["quartic"]


def cold_start(steps: int) -> tuple[float, float]:
    """Seconds of tracing and compiling, and the peak memory after `steps` transitions."""
    run, key = ours.prepare(QUARTIC), jax.random.key(0)
    compiling = warm_and_compile(partial(run, key, 4))[2]
    jax.block_until_ready(run(key, steps))
    return compiling, peak_megabytes()


def new_arguments() -> tuple[float, float]:
    """Seconds of a first call, and of a second with other arguments."""
    potential = lambda x, centre: QUARTIC.potential(x - centre)
    call = lambda centre: jaxent.expect(
        lambda x, _: x**2, potential, QUARTIC.init, key=jax.random.key(0), args=(centre,)
    )
    return timed(call, 0.0)[1], timed(call, 1.0)[1]


def nanoseconds_a_gradient(target: Target, steps: int, chains: int | None = None) -> float:
    """The extra time of a longer run over its extra gradients, so without the warm-up."""
    run, key = ours.prepare(target, chains=chains), jax.random.key(0)
    (short, early, _), (long, late, _) = (warm_and_compile(partial(run, key, n), 3) for n in (8, steps))
    return 1e9 * (late - early) / float(long[2] - short[2])


def nanoseconds_a_bare_gradient(target: Target, chains: int = 256, steps: int = 500) -> float:
    """Gradient descent in the engine's layout and with its compiler options."""

    @compiled("loop")
    def descend(x: jax.Array) -> jax.Array:
        gradient = jax.grad(lambda x: over_chains(target.potential)(x).sum())
        return jax.lax.fori_loop(0, steps, lambda _, x: x - 1e-6 * gradient(x), x)

    start = jnp.full((target.init.size, chains), 0.1)
    return 1e9 * warm_and_compile(partial(descend, start), 3)[1] / (chains * steps)


def main() -> None:
    warnings.simplefilter("ignore", jaxent.ConvergenceWarning)
    for steps in (10**3, 10**5):
        compiling, memory = in_new_process("benchmarks.engine.scaling", "cold_start", steps)
        print(f"Quartic, {steps:,} steps: compiling {compiling:.1f} s, peak memory {memory:.0f} MB")
    print("First call {:.2f} s; second, with new args, {:.3f} s".format(*new_arguments()))
    for chains in (10**3, 10**4, 10**5):
        cost = nanoseconds_a_gradient(QUARTIC, 8 + 2 * 10**6 // chains, chains)
        print(f"{chains:,} chains: {cost:.0f} ns a step of one chain", flush=True)
    print("\n| target | step (ns) | bare gradient (ns) | ratio |\n|---|---|---|---|")
    for name, target in TARGETS.items():
        step = nanoseconds_a_gradient(target, 2000 if target.init.size < 30 or name == "quartic" else 200)
        bare = nanoseconds_a_bare_gradient(target)
        print(f"| {name} | {step:.3g} | {bare:.3g} | {step / bare:.1f} |", flush=True)
