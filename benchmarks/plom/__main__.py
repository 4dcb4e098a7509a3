"""`python -m benchmarks.plom [race] [quality] [whole] [large] [memory]`"""

import math
import sys
import warnings
from functools import partial

import jax
import numpy as np

import jaxent
from benchmarks.plom import quality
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
    print(f"{rows:,} × {columns} to {replicas * rows:,} rows, {steps} steps a replica. pyplom: {theirs:.1f} s")
    for name, settings in (("same method", PAPER | {"epsilon": 15.0, "basis": columns + 1}), ("default", {})):
        _, seconds, compiling = warm_and_compile(partial(learn, given, replicas, **settings))
        print(
            f"jaxent, {name}: {seconds:.2f} s, {theirs / seconds:.1f}× faster; compiling {compiling:.1f} s", flush=True
        )


def whole() -> str:
    """The default on all complete rows of the well log, with its text columns."""
    given = jaxent.read_table(DATA / "well-log.csv")
    model, seconds = timed(partial(plom.fit, given, key=jax.random.key(0)))
    return f"well-log.csv in {seconds:.0f} s and {peak_megabytes():,.0f} MB\n{model.report}"


def cost(rows: int, columns: int, replicas: int, settings: dict) -> str:
    seconds = timed(partial(learn, table(rows, columns), replicas, **PAPER, **settings))[1]
    return f"{rows:,} × {columns}, {replicas} replicas, {settings}: {seconds:.0f} s, {peak_megabytes():,.0f} MB"


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore", jaxent.DataWarning)
    print(f"Device: {describe_device()}\n")
    alone = partial(in_new_process, "benchmarks.plom.__main__")
    if "race" in parts:
        race()
    if "quality" in parts:
        quality.main()
    if "whole" in parts and DATA.is_dir():
        print(alone("whole"), flush=True)
    if "large" in parts:
        print(alone("cost", 13_056, 32, 3, {"basis": 50, "epsilon": 100, "warmup": 330}), flush=True)
    if "memory" in parts:
        for rows in (17_500, 35_000, 70_000):
            print(alone("cost", rows, 9, 1, {"warmup": 1}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["race", "quality", "whole", "large", "memory"])
