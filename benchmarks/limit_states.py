"""Reliability problems with known answers. Failure is g ≤ 0, and inputs are independent.

The names RPn are those of TNO's black-box reliability challenge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats


class Case(NamedTuple):
    margin: Callable[[np.ndarray], np.ndarray]
    """Of one point, or of many along a second axis."""
    inputs: list[tuple[str, float, float]]
    """Each law's name, mean and standard deviation; or the ends of a uniform one."""
    truth: float

    def laws(self) -> list[object]:
        return [_law(*description) for description in self.inputs]


def _law(name: str, first: float, second: float) -> object:
    if name == "lognormal":
        variance = math.log1p((second / first) ** 2)
        return stats.lognorm(math.sqrt(variance), scale=first * math.exp(-variance / 2))
    if name == "gumbel":
        scale = second * math.sqrt(6) / math.pi
        return stats.gumbel_r(first - np.euler_gamma * scale, scale)
    return stats.uniform(first, second - first) if name == "uniform" else stats.norm(first, second)


def _mean(function: Callable[[float], float], law: object = stats.norm) -> float:
    return integrate.quad(lambda t: law.pdf(t) * function(t), law.ppf(1e-14), law.isf(1e-14), epsabs=0, limit=200)[0]


def _oscillator(x: np.ndarray) -> np.ndarray:
    mass, first, second, reach, force, duration = x
    frequency = np.sqrt((first + second) / mass)
    return 3 * reach - np.abs(2 * force / (mass * frequency**2) * np.sin(frequency * duration / 2))


def _rp38(x: np.ndarray) -> np.ndarray:
    top = x[3] ** 2 - 4 * x[4] * x[5] * x[6] ** 2 + x[3] * (x[5] + 4 * x[4] + 2 * x[5] * x[6])
    return 15.59e4 - x[0] * x[1] ** 3 / (2 * x[2] ** 3) * top / (x[3] * x[4] * (x[3] + x[5] + 2 * x[5] * x[6]))


Z = ("normal", 0.0, 1.0)

TUNED = {
    "frame (RP8)": Case(
        lambda x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
        [("lognormal", 120, 12)] * 4 + [("lognormal", 50, 10), ("lognormal", 40, 8)],
        7.898e-4,
    ),
    "shaft (RP14)": Case(
        lambda x: x[0] - 32 / (np.pi * x[1] ** 3) * np.sqrt(x[2] ** 2 * x[3] ** 2 / 16 + x[4] ** 2),
        [("uniform", 70, 80), ("normal", 39, 0.1), ("gumbel", 1500, 350), ("normal", 400, 0.1), ("normal", 25e4, 35e3)],
        7.729e-4,
    ),
    "RP35": Case(
        lambda z: np.minimum(2 - z[1] + np.exp(-0.1 * z[0] ** 2) + (0.2 * z[0]) ** 4, 4.5 - z[0] * z[1]),
        [Z] * 2,
        3.479e-3,
    ),
    "four branches": Case(
        lambda z: np.minimum(
            3 + 0.1 * (z[0] - z[1]) ** 2 - np.abs(z[0] + z[1]) / 2**0.5, 7 / 2**0.5 - np.abs(z[0] - z[1])
        ),
        [Z] * 2,
        2.223e-3,
    ),
    "RP107": Case(lambda z: 5 * 10**0.5 - z.sum(0), [Z] * 10, 2.867e-7),
}

# The truth is by quadrature, or where it is NaN by `by_monte_carlo`.
HELD_OUT = {
    "oscillator": Case(
        _oscillator,
        [("normal", *pair) for pair in ((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2))],
        math.nan,
    ),
    "RP38": Case(
        _rp38,
        [("normal", mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)],
        math.nan,
    ),
    "RP53": Case(
        lambda x: np.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
        [("normal", 1.5, 1), ("normal", 2.5, 1)],
        _mean(lambda t: stats.norm.sf(20 * (np.sin(2.5 * t) + 2) / (t * t + 4) - 1.5), stats.norm(1.5)),
    ),
    "paraboloid": Case(
        lambda z: 4.5 - z[0] - 0.08 * (z[1:] ** 2).sum(0),
        [Z] * 10,
        _mean(lambda t: stats.norm.sf(4.5 - 0.08 * t), stats.chi2(9)),
    ),
    "product": Case(
        lambda x: 60 - x.prod(0),
        [("lognormal", 1, 0.5)] * 8,
        stats.norm.sf((math.log(60) + 4 * math.log(1.25)) / math.sqrt(8 * math.log(1.25))),
    ),
}

TOO_MANY_INPUTS = {"RP63": Case(lambda z: 0.1 * (z[1:] ** 2).sum(0) - 4.5 - z[0], [Z] * 100, 3.769e-4)}


def by_monte_carlo(case: Case, draws: int = 4_000_000) -> float:
    """Within 0.6% for a probability of 0.008."""
    rng = np.random.default_rng(0)
    return float(np.mean(case.margin(np.array([law.rvs(draws, random_state=rng) for law in case.laws()])) <= 0))
