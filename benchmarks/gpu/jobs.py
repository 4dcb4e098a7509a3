"""The jobs of `make gpu-report`. Each runs in a process of its own, on JAX's default device, and checks its answer."""

import itertools
import math
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

import jaxent
from benchmarks.engine import ours, settings
from benchmarks.engine.draws import effective_size
from benchmarks.engine.peers import ensemble
from benchmarks.engine.targets import TARGETS, Target
from benchmarks.gpu.potentials import WITH_A_SCAN
from benchmarks.maxent import peers, problem
from benchmarks.maxent.__main__ import ladder
from benchmarks.tools import timed
from jaxent import fields, maxent, plom
from jaxent._base.devices import describe_device, on_cpu
from jaxent.engine.targets.laws import make_target

QUARTIC = TARGETS["quartic"]
MARKOV = WITH_A_SCAN["hidden Markov"]
STANDARD_ERRORS = 5
"""A right answer misses by so many about once in a million."""
HMC_STEPS = 8


class Result(NamedTuple):
    first: float
    warm: float
    """Seconds of the first call, and of the fastest later one."""
    work: float
    """What a call yields: gradients, effective draws, or 1."""
    is_right: bool


def device() -> tuple[str, bool]:
    return f"{describe_device()}, JAX {jax.__version__}", on_cpu()


def _time(call: Callable[[Array], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The first call's result and seconds, and the seconds of the fastest later one."""
    key = jax.block_until_ready(jax.random.key(0))
    found, first = timed(call, key)
    return found, first, min(timed(call, key)[1] for _ in range(repeats))


def _chains(small: bool) -> int:
    return 64 if small else 256 if on_cpu() else 4096


def draws(by_peer: bool, small: bool) -> Result:
    """The README's potential, whose moments follow from its transfer operator. The work is in effective draws."""
    chains = 256 if small else 2048
    if by_peer:
        options = {name: settings.load(QUARTIC, "chees")[name] for name in ("warmup", "diagonal", "acceptance", "rate")}
        found, *seconds = _time(ensemble.prepare_draws(QUARTIC, "chees", chains=chains, draws=100, **options))
    else:
        run, *seconds = _time(ours.prepare_draws(QUARTIC, chains=chains))
        found = np.swapaxes(run.draws, 0, 1)
    size, is_biased = effective_size(QUARTIC, np.mean(np.asarray(found, float) ** 2, axis=0))
    return Result(*seconds, size, not is_biased)


def _long_run(target: Target, gradients: int, chains: int, hmc: dict[str, Any] | None) -> tuple[Any, float, float]:
    """Of E[x²], with about so many gradients of each chain."""
    if hmc is not None:
        run = ensemble.prepare(target, "hmc", chains=chains, length=HMC_STEPS, burn_in=40, **hmc)
        return _time(lambda key: run(key, gradients // HMC_STEPS), 1)
    steps = jaxent.Adjusted().steps(make_target(target.potential, target.init, (), None))
    return _time(lambda key: ours.prepare(target, chains=chains)(key, gradients // steps), 1)


def _agrees(found: tuple[Array, Array, Array], truth: np.ndarray, slack: float) -> bool:
    return bool(np.all(np.abs(found[0] - truth) <= STANDARD_ERRORS * found[1] + slack * truth))


def steps(by_peer: bool, small: bool) -> Result:
    """The work is in gradients."""
    hmc = {"step_size": 0.25, "inverse_mass": settings.load(QUARTIC, "hmc")["inverse_mass"]} if by_peer else None
    found, *seconds = _long_run(QUARTIC, 2000 if small else 40_000, _chains(small), hmc)
    return Result(*seconds, float(found[2]), _agrees(found, QUARTIC.second_moment, 1e-4))


def _markov_moments(nodes: int = 13) -> tuple[np.ndarray, np.ndarray]:
    """The variances and E[x²], by Gauss-Hermite quadrature on a grid that follows its own moments."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=MARKOV.size)))
    energies = jax.jit(jax.vmap(MARKOV.potential))
    mean, variance = np.zeros(MARKOV.size), np.full(MARKOV.size, 0.05)
    for _ in range(4):
        x = mean + np.sqrt(variance) * points[grid]
        logs = np.sum(np.log(weights[grid]) + points[grid] ** 2 / 2, axis=1) - np.asarray(energies(x), float)
        mean, second = (np.average(x**power, 0, np.exp(logs - logs.max())) for power in (1, 2))
        variance = second - mean**2
    return variance, second


def scan(by_peer: bool, small: bool) -> Result:
    """A hidden Markov model of 200 readings. The work is in gradients."""
    variance, truth = _markov_moments()
    target = Target("hidden Markov", MARKOV.potential, MARKOV.start)
    hmc = {"step_size": 0.25, "inverse_mass": variance.tolist()} if by_peer else None
    found, *seconds = _long_run(target, 200 if small else 1600, _chains(small), hmc)
    return Result(*seconds, float(found[2]), _agrees(found, truth, 1e-3))


def maximum_entropy(by_peer: bool, small: bool) -> Result:
    """Until three moments of each coordinate are within 1%, by quadrature. Adam gets a finished fit's chains free."""
    wanted = problem.targets(2 if small else 10)
    start = np.zeros(wanted.shape[1])
    fit = partial(maxent.fit, problem.features, wanted, start)
    solver = lambda _, seed, effort: fit(key=jax.random.key(seed), tolerance=0.04 / effort**0.5).multipliers
    solver, effort = (peers.adam(fit(key=jax.random.key(0)), wanted, 0.03), 250) if by_peer else (solver, 2)
    first, second = (timed(solver, wanted, 0, effort)[1] for _ in range(2))
    seconds, miss = ladder(solver, wanted, effort)
    return Result(first - second + seconds, seconds, 1, bool(miss <= problem.ACCURACY))


def table(by_peer: bool, small: bool) -> Result:
    """New rows must have the given means and spreads, and the output must follow its formula."""
    rows, copies = (100, 10) if small else (500, 40)
    x = np.random.default_rng(0).normal(size=(rows, 4))
    formula = lambda x: np.sin(x[:, 0]) + x[:, 1] * x[:, 2] / 2
    given = np.column_stack([x, formula(x)])

    def learn(key: Array) -> np.ndarray:
        if by_peer:
            import plom as pyplom

            return pyplom.PLoM(n_jobs=os.cpu_count(), verbose=0, random_state=0).fit(given).sample(n_samples=copies)
        return plom.fit(pd.DataFrame(given, columns=list("abcdy")), key=key).sample(key, rows * copies).to_numpy()

    new, *seconds = _time(learn, 1)
    misses = [new.mean(0) - given.mean(0), new.std(0) - given.std(0), new[:, 4] - formula(new)]
    return Result(*seconds, 1, all(np.sqrt(np.mean(miss**2)) < 0.2 for miss in misses))


def field(by_peer: bool, small: bool) -> Result:
    """Set-up and draws of an exponential covariance, which must show at a lag of one length."""
    side, count, length = (128, 40, 4) if small else (1024, 40, 20)

    def simulate(key: Array) -> Any:
        if not by_peer:
            return fields.gaussian(fields.Exponential(float(length)), fields.Grid((side, side))).sample(key, count)
        import gaussianfft

        variogram = gaussianfft.variogram(gaussianfft.VariogramType.EXPONENTIAL, 3 * length)
        padding = math.ceil(-length * math.log(1e-3))
        one = partial(gaussianfft.advanced.simulate, variogram, side, 1.0, side, 1.0, padx=padding, pady=padding)
        return np.reshape([one() for _ in range(count)], (count, side, side))

    found, *seconds = _time(simulate, 1)
    products = np.mean(np.asarray(found[:, length:] * found[:, :-length], float), axis=(1, 2))
    is_right = abs(products.mean() - math.exp(-1)) <= STANDARD_ERRORS * products.std(ddof=1) / math.sqrt(count)
    return Result(*seconds, 1, bool(is_right))


warnings.simplefilter("ignore", jaxent.ConvergenceWarning)  # The answers are judged by their true values.
