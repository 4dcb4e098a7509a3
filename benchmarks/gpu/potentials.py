"""Potentials whose steps are short enough that a GPU's time goes into launching kernels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_RANDOM = np.random.default_rng(0)
_DESIGN = _RANDOM.normal(size=(1000, 25)).astype(np.float32)
_LABELS = np.sign(_DESIGN @ _RANDOM.normal(0, 0.2, 25) + _RANDOM.logistic(size=1000)).astype(np.float32)
_SERIES = (_RANDOM.normal(size=200) + np.repeat(_RANDOM.choice([-1, 1], 20), 10)).astype(np.float32)


def quartic(x: Array) -> Array:
    """The README's."""
    return jnp.sum(x**4 / 4 + x**2 / 2) + jnp.sum(jnp.diff(x) ** 2) / 4


def ring(x: Array) -> Array:
    return jnp.sum(x**4 / 4 + x**2 / 2 + (jnp.roll(x, 1) - x) ** 2 / 2)


def logistic(x: Array) -> Array:
    """A regression on 1,000 rows."""
    return x @ x / 2 - jnp.sum(jax.nn.log_sigmoid(_LABELS * (_DESIGN @ x)))


def hidden_markov(x: Array) -> Array:
    """200 readings of two states, by the forward algorithm. x is the log odds of leaving each, and their levels."""
    zero = jnp.zeros((), x.dtype)
    moves = jax.nn.log_softmax(jnp.array([[zero, x[0] - 2], [x[1] - 2, zero]]))
    emissions = -((_SERIES[:, None] - (x[2:] + np.array([-1, 1], np.float32))[None]) ** 2) / 2
    forward = lambda logs, emission: (emission + jax.nn.logsumexp(moves + logs[:, None], axis=0), None)
    return 2 * x @ x - jax.nn.logsumexp(lax.scan(forward, emissions[0], emissions[1:])[0])


def moving_average(x: Array) -> Array:
    """An ARMA(1, 1) model of the same readings, on x = (level, autoregression, moving average)."""

    def forecast(before: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        error = value - x[0] - x[1] * before[0] - x[2] * before[1]
        return (value, error), error

    return 8 * x @ x + jnp.sum(lax.scan(forecast, (x[0], 0 * x[0]), _SERIES)[1] ** 2) / 3


def predators(x: Array) -> Array:
    """The Lotka-Volterra equations in 80 Runge-Kutta steps, with the logarithms of their four rates in x."""
    rates = jnp.exp(x / 10) / 8
    growth = lambda logs: jnp.stack([rates[0] - rates[1] * jnp.exp(logs[1]), rates[3] * jnp.exp(logs[0]) - rates[2]])

    def step(logs: Array, _: None) -> tuple[Array, Array]:
        k1 = growth(logs)
        k2 = growth(logs + k1 / 2)
        k3 = growth(logs + k2 / 2)
        return logs + (k1 + 2 * (k2 + k3) + growth(logs + k3)) / 6, logs

    return x @ x / 2 + jnp.sum(lax.scan(step, jnp.array([0.3, 0], x.dtype), length=80)[1][::4] ** 2)


class Problem(NamedTuple):
    potential: Callable[[Array], Array]
    size: int

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.size, np.float32)


SHORT = {"quartic": Problem(quartic, 32), "ring": Problem(ring, 48), "logistic": Problem(logistic, 25)}
WITH_A_SCAN = {
    "hidden Markov": Problem(hidden_markov, 4),
    "ARMA": Problem(moving_average, 3),
    "ODE": Problem(predators, 4),
}
