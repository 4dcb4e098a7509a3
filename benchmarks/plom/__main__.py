"""`python -m benchmarks.plom [quality] [aside] [speed] [race] [whole] [large] [memory]`. The first four by default."""

import math
import sys
import warnings
from functools import partial

import jax
import numpy as np

import jaxent
from benchmarks.plom import quality
from benchmarks.plom.problems import ASIDE, TUNED
from benchmarks.tools import DATA, in_new_process, peak_megabytes, timed, warm_and_compile
from jaxent import plom
from jaxent._base.devices import describe_device

PAPER = {"constraints": None, "bounds": None}


def table(rows: int, columns: int) -> np.ndarray:
    """A noisy curved surface."""
    random = np.random.default_rng(0)
    return np.sin(random.normal(size=(rows, 3)) @ random.normal(size=(3, columns))) + random.normal(
        0, 0.1, (rows, columns)
    )


def learn(given: np.ndarray, replicas: int, **settings: object) -> np.ndarray:
    return plom.fit(given, key=jax.random.key(0), **settings).sample(jax.random.key(1), replicas * len(given))


def race(rows: int = 2000, columns: int = 9, replicas: int = 10) -> None:
    """Both take the paper's settings and number of steps. pyplom's ε has no factor 4, and its m omits the constant."""
    given = table(rows, columns)
    silverman = (4 / (rows * (2 + columns))) ** (1 / (columns + 4))
    step = 2 * math.pi * silverman / math.sqrt(silverman**2 + 1 - 1 / rows) / 20
    steps = math.ceil(4 * math.log(100) / (1.5 * step))
    same = {"dmaps_epsilon": 4 * 15.0, "dmaps_m_override": columns, "ito_f0": 1.5, "ito_dr": step, "ito_steps": steps}
    theirs = timed(partial(quality.pyplom, given, replicas, **same))[1]
    print(f"{rows:,} × {columns} to {replicas * rows:,} rows, {steps} steps a replica. pyplom: {theirs:.1f} s\n")
    settings = PAPER | {"epsilon": 15.0, "basis": columns + 1}
    _, seconds, compiling = warm_and_compile(partial(learn, given, replicas, **settings))
    print(f"jaxent: {seconds:.2f} s, {theirs / seconds:.1f}× faster; compiling {compiling:.1f} s", flush=True)


def speed() -> str:
    """In a new process, so that the fit compiles all that it needs."""
    jax.config.update("jax_enable_compilation_cache", False)
    rows = table(2000, 10)
    model, fitting = timed(partial(plom.fit, rows[:1000], key=jax.random.key(0)))
    ask = lambda: model.predict(dict(enumerate(rows[1000:, :9].T)), key=jax.random.key(0)).quantile(0.05)
    _, asking, first = warm_and_compile(ask)
    drawing = timed(partial(model.sample, jax.random.key(1), 100_000))[1]
    return (
        "| fit of 1,000 × 10, cold | 1,000 queries | the first call's extra | 100,000 rows |\n|---|---|---|---|\n"
        f"| {fitting:.1f} s | {asking:.2f} s | {first:.1f} s | {drawing:.1f} s |\n"
    )


def default_memory(rows: int) -> str:
    seconds = timed(partial(learn, table(rows, 9), 1))[1]
    return f"- {rows:,} × 9, the default: {seconds:.0f} s, {peak_megabytes():,.0f} MB"


def whole() -> str:
    """The default on the whole well log, with its text columns and its gaps."""
    given = jaxent.read_table(DATA / "well-log.csv")
    model, seconds = timed(partial(plom.fit, given, key=jax.random.key(0)))
    return f"well-log.csv in {seconds:.0f} s and {peak_megabytes():,.0f} MB\n{model.report}"


def cost(rows: int, columns: int, replicas: int, settings: dict) -> str:
    seconds = timed(partial(learn, table(rows, columns), replicas, **PAPER, **settings))[1]
    return f"- {rows:,} × {columns}, {replicas} replicas, {settings}: {seconds:.0f} s, {peak_megabytes():,.0f} MB"


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore", jaxent.DataWarning)
    print(f"Device: {describe_device()}\n")
    alone = partial(in_new_process, "benchmarks.plom.__main__")
    if "quality" in parts:
        quality.main(TUNED)
    if "aside" in parts:
        quality.main(ASIDE)
    if "speed" in parts:
        print(alone("speed"), flush=True)
    if "race" in parts:
        race()
    if "whole" in parts and DATA.is_dir():
        print(alone("whole"), flush=True)
    if "large" in parts:
        print(alone("cost", 13_056, 32, 3, {"basis": 50, "epsilon": 100, "warmup": 330}), flush=True)
    if "memory" in parts:
        for rows in (17_500, 35_000, 70_000):
            print(alone("cost", rows, 9, 1, {"warmup": 1}), flush=True)
        for rows in (25_000, 100_000):
            print(alone("default_memory", rows), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["quality", "aside", "speed", "race"])
