"""What the engine's calls cost: memory, keeping draws, more chains, and a step beside its bare gradient."""

from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.engine import ours
from benchmarks.engine.tables import figure, print_header, print_row
from benchmarks.engine.targets import TARGETS, Target
from benchmarks.tools import in_new_process, peak_megabytes, timed, warm_and_compile

QUARTIC = TARGETS["quartic"]
REPEATS = 3  # The fastest of them counts.
FEW_STEPS = 8  # A run of this length times little but the warm-up.
MEMORY_STEPS = (10**3, 10**5)
CHAIN_COUNTS = (1_000, 2_000, 2_048, 10_000, 100_000)  # 2,048 beside 2,000 shows any cost of power-of-two strides.
KEPT_CHAINS = 2048  # The default of `sample`.
KEPT_DRAWS = 400
BANANA_CHAINS = (2048, 4096)  # The default, and the ensemble of LAPS's paper.
STEP_SECONDS = 0.3  # A run is lengthened until it takes this much beyond its warm-up.
BARE_CHAINS = 256
BARE_STEPS = 300

LEGEND = "On the quartic chain unless a row names another target."


def peak_memory() -> list[float]:
    """After each of `MEMORY_STEPS`."""
    run = partial(ours.prepare(QUARTIC), jax.random.key(0))
    return [(jax.block_until_ready(run(steps)), peak_megabytes())[1] for steps in MEMORY_STEPS]


def sample_over_expect(target: Target) -> float:
    """The ratio of their times, for the same chains and the same transitions after the warm-up."""
    key = jax.random.key(0)
    sample = partial(ours.prepare_draws(target, chains=KEPT_CHAINS, draws=KEPT_DRAWS, thin=1), key)
    expect = partial(ours.prepare(target, chains=KEPT_CHAINS), key, KEPT_DRAWS)
    return warm_and_compile(sample, REPEATS)[1] / warm_and_compile(expect, REPEATS)[1]


def gradients_before_first_draw(target: Target, chains: int) -> float:
    """Those of one chain."""
    return float(ours.prepare_draws(target, chains=chains, draws=1)(jax.random.key(0)).report.gradients) / chains


def nanoseconds_a_step(target: Target, chains: int | None = None) -> float:
    """The extra time of a longer run over its extra gradients, so without the warm-up."""
    run = partial(ours.prepare(target, chains=chains), jax.random.key(0))
    short, early, _ = warm_and_compile(partial(run, FEW_STEPS))
    steps = FEW_STEPS
    late = early
    while late - early < max(STEP_SECONDS, early / 2):
        steps *= 3
        long, late = timed(run, steps)
    late = min(late, timed(run, steps)[1])
    early = min(early, timed(run, FEW_STEPS)[1])
    return 1e9 * (late - early) / (float(long[2]) - float(short[2]))


def nanoseconds_a_bare_gradient(target: Target) -> float:
    """Gradient descent under a plain `jax.jit`, with the chains first or last, whichever is faster."""

    def seconds(axis: int) -> float:
        gradient = jax.vmap(jax.grad(target.potential), axis, axis)
        descend = jax.jit(lambda x: jax.lax.fori_loop(0, BARE_STEPS, lambda _, x: x - 1e-6 * gradient(x), x))
        start = jnp.moveaxis(jnp.full((BARE_CHAINS, target.init.size), 0.1), 0, axis)
        return warm_and_compile(partial(descend, start), REPEATS)[1]

    return 1e9 * min(seconds(0), seconds(1)) / (BARE_CHAINS * BARE_STEPS)


def print_calls() -> None:
    print_header("Warm calls", ["quantity", "value"])
    for steps, peak in zip(MEMORY_STEPS, in_new_process(__name__, "peak_memory"), strict=True):
        print_row([f"peak memory of `expect` after {steps:,} transitions", f"{peak:.0f} MB"])
    ratio = sample_over_expect(QUARTIC)
    print_row([f"`sample` ÷ `expect`, {KEPT_CHAINS:,} chains and {KEPT_DRAWS} transitions", f"{ratio:.2f}"])
    for chains in CHAIN_COUNTS:
        print_row([f"a step of one chain among {chains:,}", f"{figure(nanoseconds_a_step(QUARTIC, chains))} ns"])
    for chains in BANANA_CHAINS:
        gradients = gradients_before_first_draw(TARGETS["banana"], chains)
        print_row([f"banana, {chains:,} chains: gradients of each before its first draw", f"{gradients:,.0f}"])


def print_steps(title: str, targets: list[Target]) -> None:
    print_header(title, ["target", "a step of one chain (ns)", "its bare gradient (ns)", "ratio"])
    for target in targets:
        step = nanoseconds_a_step(target)
        bare = nanoseconds_a_bare_gradient(target)
        print_row([target.name, figure(step), figure(bare), f"{step / bare:.1f}"])
