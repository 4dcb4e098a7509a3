"""The models in NumPyro, with the site names and the data fields of posteriordb."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpyro import distributions as dist
from numpyro.distributions import constraints

Data = dict[str, np.ndarray]
_STEPS_A_YEAR = 4
"""Of the classical Runge-Kutta scheme, which stands in for Stan's adaptive one."""


def _without_prior(name: str, support: constraints.Constraint, *shape: int) -> Array:
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def eight_schools(data: Data) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(data["y"])):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def earnings(data: Data) -> None:
    beta = _without_prior("beta", constraints.real_vector, 2)
    sigma = _without_prior("sigma", constraints.positive)
    numpyro.sample("earn", dist.Normal(beta[0] + beta[1] * data["height"], sigma), obs=data["earn"])


def arma11(data: Data) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    phi = numpyro.sample("phi", dist.Normal(0, 2))
    theta = numpyro.sample("theta", dist.Normal(0, 2))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))

    def forecast(before: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        error = value - mu - phi * before[0] - theta * before[1]
        return (value, error), error

    errors = lax.scan(forecast, (mu, jnp.zeros_like(mu)), data["y"])[1]
    numpyro.factor("y", dist.Normal(0, sigma, validate_args=False).log_prob(errors))


def gauss_mix(data: Data) -> None:
    mu = _without_prior("mu", constraints.ordered_vector, 2)
    numpyro.factor("mu prior", dist.Normal(0, 2).log_prob(mu))
    sigma = numpyro.sample("sigma", dist.HalfNormal(jnp.full(2, 2.0)))
    theta = numpyro.sample("theta", dist.Beta(5, 5))
    first, second = (dist.Normal(mu[k], sigma[k]).log_prob(data["y"]) for k in range(2))
    numpyro.factor("y", jnp.logaddexp(first + jnp.log(theta), second + jnp.log1p(-theta)))


def hmm(data: Data) -> None:
    rows = [numpyro.sample(name, dist.Dirichlet(jnp.ones(2))) for name in ("theta1", "theta2")]
    log_moves = jnp.log(jnp.stack(rows))
    mu = _without_prior("mu", constraints.positive_ordered_vector, 2)
    numpyro.factor("mu prior", dist.Normal(np.array([3.0, 10.0])).log_prob(mu))
    emissions = dist.Normal(mu).log_prob(data["y"][:, None])

    def forward(log_states: Array, emission: Array) -> tuple[Array, None]:
        return emission + logsumexp(log_moves + log_states[:, None], axis=0), None

    numpyro.factor("y", logsumexp(lax.scan(forward, emissions[0], emissions[1:])[0]))


def lotka_volterra(data: Data) -> None:
    means = np.array([1, 0.05, 1, 0.05])
    theta = numpyro.sample("theta", dist.TruncatedNormal(means, np.array([0.5, 0.05, 0.5, 0.05]), low=0.0))
    sigma = numpyro.sample("sigma", dist.LogNormal(jnp.full(2, -1.0)))
    first = jnp.log(numpyro.sample("z_init", dist.LogNormal(jnp.full(2, math.log(10)))))

    def growth(logs: Array) -> Array:
        prey, predators = jnp.exp(logs)
        return jnp.stack([theta[0] - theta[1] * predators, theta[3] * prey - theta[2]]) / _STEPS_A_YEAR

    def runge_kutta(logs: Array, _: None) -> tuple[Array, Array]:
        k1 = growth(logs)
        k2 = growth(logs + k1 / 2)
        k3 = growth(logs + k2 / 2)
        k4 = growth(logs + k3)
        return logs + (k1 + 2 * (k2 + k3) + k4) / 6, logs

    path = lax.scan(runge_kutta, first, length=_STEPS_A_YEAR * len(data["ts"]) + 1)[1][::_STEPS_A_YEAR]
    counts = np.concatenate([data["y_init"][None], data["y"]])
    numpyro.sample("log counts", dist.Normal(path, sigma), obs=np.log(counts))


MODELS = {model.__name__: model for model in (eight_schools, earnings, arma11, gauss_mix, hmm, lotka_volterra)}


class Problem(NamedTuple):
    model: Callable[[Data], None]
    data: Data
    reference: dict[str, dict[str, float]]
    """Stan's "mean" and "sd" of each entry, which it counts from 1."""

    @classmethod
    def read(cls, folder: Path, name: str) -> "Problem":
        content = json.loads((folder / "posteriors" / f"{name}.json").read_text())
        data = {field: np.array(values, np.float32) for field, values in content["data"].items()}
        return cls(MODELS[name], data, content["reference"])

    def entries(self, draws: dict[str, Array]) -> np.ndarray:
        """(chains, draws, entries), in the order of the reference."""
        columns = []
        for entry in self.reference:
            site, _, number = entry.rstrip("]").partition("[")
            values = np.asarray(draws[site], float)
            columns.append(values[..., int(number) - 1] if number else values)
        return np.stack(columns, axis=-1)

    def errors(self, draws: dict[str, Array]) -> tuple[float, float]:
        """The worst of the means, in standard deviations, and the worst relative one of the standard deviations."""
        mean, sd = (np.array([entry[moment] for entry in self.reference.values()]) for moment in ("mean", "sd"))
        entries = self.entries(draws)
        return np.max(np.abs(entries.mean((0, 1)) - mean) / sd), np.max(np.abs(entries.std((0, 1)) / sd - 1))
