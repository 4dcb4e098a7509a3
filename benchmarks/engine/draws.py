"""Effective samples a second when the draws are kept: `jaxent.sample` beside hand-tuned HMC with as many chains."""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.engine import ours, settings
from benchmarks.engine.peers import ensemble
from benchmarks.engine.tables import figure, print_header, print_row
from benchmarks.engine.targets import Target
from benchmarks.tools import timed

CHAINS = (256, 2048)
# Draws of each chain: few where a transition is costly, and at most 300 MB of them with 2,048 chains.
DRAWS = {
    "quartic": 400,
    "gaussian": 25,
    "banana": 400,
    "logistic": 50,
    "volatility": 50,
    "schools": 400,
    "lattice": 200,
    "dense": 200,
    "groups": 100,
    "series": 100,
    "tails": 400,
    "large": 20,
}
MOST_NUMBERS = 10**7  # Chains times coordinates. A larger case takes minutes on a CPU, and is run only on request.
BIAS = 6.0  # Standard errors. Chance does not put even the worst of 10,000 means so far from the truth.
QUICK_CALL = 0.3  # Seconds. A warm call below them is repeated, because the clock's noise would show.
REPEATS = 3

LEGEND = f"""Effective samples a second of the worst x_i², from the spread between chains, warm-up included.
In brackets: cold, with compiling. † marks draws with a mean of x_i² over {BIAS:g} standard errors from the truth."""


class Rate(NamedTuple):
    """Effective samples a second."""

    warm: float
    cold: float
    biased: bool

    def __str__(self) -> str:
        return f"{figure(self.warm)} ({figure(self.cold)}){' †' if self.biased else ''}"


def effective_size(target: Target, means: np.ndarray) -> tuple[float, bool]:
    """From each chain's means of x², the effective size of the worst coordinate and whether any is biased."""
    residuals = (means - target.second_moment) / target.spread
    variances = residuals.var(0, ddof=1) / len(residuals)
    allowed = BIAS * np.sqrt(variances + target.reference_error**2)
    return float(1 / variances.max()), not np.all(np.abs(residuals.mean(0)) <= allowed)


def rate(target: Target, sample: Callable[[jax.Array], jax.Array], draw_axis: int) -> Rate:
    """Time a first call and later ones, each with its own key, and score their draws off the clock."""

    def call(seed: int) -> tuple[float, bool, float]:
        draws, seconds = timed(sample, jax.random.key(seed))
        means = np.asarray(jnp.mean(draws**2, draw_axis), np.float64)
        return *effective_size(target, means), seconds

    calls = [call(0), call(1)]
    if calls[1][2] < QUICK_CALL:
        calls += [call(seed) for seed in range(2, 1 + REPEATS)]
    sizes, biases, seconds = zip(*calls, strict=True)
    size = statistics.median(sizes)
    return Rate(size / statistics.median(seconds[1:]), size / seconds[0], any(biases))


def hmc_rate(target: Target, chains: int) -> Rate:
    options = settings.load(target, "hmc") | {"chains": chains, "draws": DRAWS[target.name]}
    return rate(target, ensemble.prepare_draws(target, "hmc", **options), draw_axis=0)


def jaxent_rate(target: Target, chains: int) -> Rate:
    sample = ours.prepare_draws(target, chains=chains, draws=DRAWS[target.name])
    return rate(target, lambda key: sample(key).draws, draw_axis=ours.DRAW_AXIS)


def print_table(title: str, targets: list[Target], everything: bool) -> None:
    """`everything` includes the cases above `MOST_NUMBERS`."""
    print_header(title, ["target", "chains", "draws", "jaxent", "HMC", "jaxent ÷ HMC"])
    ratios = []
    for target in targets:
        for chains in CHAINS:
            case = [target.name, f"{chains:,}", str(DRAWS[target.name])]
            if chains * target.init.size > MOST_NUMBERS and not everything:
                print_row([*case, "not run", "not run", ""])
                continue
            own = jaxent_rate(target, chains)
            peer = hmc_rate(target, chains)
            ratios.append((own.warm / peer.warm, own.cold / peer.cold))
            print_row([*case, str(own), str(peer), "{:.2f} ({:.2f})".format(*ratios[-1])])
    for name, summary in (("geometric mean", statistics.geometric_mean), ("worst case", min)):
        print_row([name, "", "", "", "", "{:.2f} ({:.2f})".format(*map(summary, zip(*ratios, strict=True)))])
