"""`python -m benchmarks.maxent [race] [band] [wide] [large] [loop]`"""

import importlib.util
import sys
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.maxent import peers
from benchmarks.maxent.loop import loop
from benchmarks.maxent.problem import ACCURACY, error, features, targets
from benchmarks.tools import in_new_process, peak_megabytes, timed
from jaxent import matrices, maxent
from jaxent._base.devices import describe_device

CAP = 5.0  # A peer is given up once a run takes this many seconds.
Solver = Callable[[np.ndarray, int, int], np.ndarray]


def ladder(
    solver: Solver, wanted: np.ndarray, effort: int, cap: float = CAP, most: float = np.inf
) -> tuple[float, float]:
    """Seconds and error at the first effort, of a doubling series, where two of three seeds reach the accuracy."""
    while True:
        runs = [timed(solver, wanted, 0, effort)]
        if error(runs[0][0], wanted) < 1.6 * ACCURACY:
            runs += [timed(solver, wanted, seed, effort) for seed in (1, 2)]
        miss, seconds = np.median([(error(found, wanted), seconds) for found, seconds in runs], 0)
        if miss <= ACCURACY or seconds > cap or 2 * effort > most:
            return seconds, miss
        effort *= 2


def cell(seconds: float, miss: float) -> str:
    if miss <= ACCURACY:
        return f"{seconds:.3g} s"
    return f"> {seconds:.3g} s ({f'still {miss:.1%} off' if np.isfinite(miss) else 'diverged'})"


def race() -> None:
    print("| dimensions | jaxent (compiling) | maxentropy | Adam |\n|---|---|---|---|")
    for size in (2, 10, 50, 200):
        wanted = targets(size)

        def fit(wanted: np.ndarray, seed: int, effort: int) -> maxent.Model:
            return maxent.fit(
                features, wanted, jnp.zeros(wanted.shape[1]), key=jax.random.key(seed), tolerance=0.04 / effort**0.5
            )

        model, cold = timed(fit, wanted, 0, 1)
        own = ladder(lambda *case: np.asarray(fit(*case).multipliers), wanted, 2, 60)
        other = "not installed"
        if importlib.util.find_spec("maxentropy"):
            other = cell(*ladder(peers.importance_sampling, wanted, 25_000, most=4e7 / size))
        adams = [peers.adam(model, wanted, rate) for rate in (0.003, 0.01, 0.03, 0.1)]
        best = min(adams, key=lambda adam: sum(error(adam(wanted, seed, 500), wanted) for seed in (8, 9)))
        adam = cell(*ladder(best, wanted, 250, max(CAP, own[0])))
        print(f"| {size} | {cell(*own)} ({cold - timed(fit, wanted, 0, 1)[1]:.0f} s) | {other} | {adam} |", flush=True)


def band(order: int, draws: int) -> str:
    options = {"inverse_norm": 5.6} if order == 4 else {}
    key = jax.random.key(0)
    ensemble, seconds = timed(partial(matrices.banded, np.eye(order), bandwidth=1, dispersion=0.35, key=key, **options))
    g = np.asarray(ensemble.sample(jax.random.key(1), draws), float)
    inverse_norm = options.get("inverse_norm", float(ensemble.report.achieved["inverse_norm"]))
    norms = [np.sum(m**2, (1, 2)).mean() / t for m, t in ((g, order * 1.1225), (np.linalg.inv(g), inverse_norm))]
    miss = max(np.abs(g.mean(0) - np.eye(order)).max(), *np.abs(np.array(norms) - 1))
    steps = int(ensemble.report.iterations)
    return (
        f"{order} × {order} band: {seconds:.0f} s with compiling, {steps} Newton "
        f"steps, {miss:.2%} off on {draws:,} fresh draws"
    )


def large() -> str:
    """The mean and the mean square of 500 coordinates, coupled by a base."""
    random = np.random.default_rng(0)
    size = 500
    mean = random.normal(size=size)
    variance = random.uniform(0.5, 2, size)
    base = lambda x: jnp.sum(jnp.diff(x) ** 2) / 4
    fit = partial(maxent.fit, lambda x: (x, x**2), (mean, (variance / 2 + mean**2)), jnp.zeros(size), base=base)
    model, seconds = timed(partial(fit, key=jax.random.key(0)))
    difference = np.diff(np.eye(size), axis=0)
    covariance = np.linalg.inv(difference.T @ difference / 2 + 2 * np.diag(np.asarray(model.multipliers[1], float)))
    shift = (-covariance @ np.asarray(model.multipliers[0], float) - mean) / np.sqrt(variance / 2)
    return (
        f"1,000 constraints in 500 dimensions: {seconds:.0f} s with compiling, "
        f"{int(model.report.iterations)} Newton steps, "
        f"{peak_megabytes():,.0f} MB; means within {np.abs(shift).max():.3f} standard deviations, "
        f"variances within {np.abs(np.diag(covariance) / (variance / 2) - 1).max():.1%}"
    )


def main(parts: list[str]) -> None:
    print(f"Device: {describe_device()}\n")
    if "race" in parts:
        race()
    for part, case in (("band", (4, 400_000)), ("wide", (30, 10_000))):
        if part in parts:
            print(in_new_process("benchmarks.maxent.__main__", "band", *case), flush=True)
    if "large" in parts:
        print(in_new_process("benchmarks.maxent.__main__", "large"))
    if "loop" in parts:
        loop()


if __name__ == "__main__":
    main(sys.argv[1:] or ["race", "band", "wide", "large", "loop"])
