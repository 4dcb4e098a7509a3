"""Probabilities and quantiles as targets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from statistics_ import assert_follows, assert_mean, assert_within

import jaxent
from jaxent import marginals, maxent

normal = lambda x: jnp.sum(x * x) / 2
SHARES = np.array([0.05, 0.5, 0.95])


def beyond(level, probability, key):
    level = jnp.float32(level)
    return maxent.fit(lambda x: x > level, probability, 0.0, base=normal, key=key)


@pytest.mark.parametrize(("level", "probability"), [(5, 0.01), (3, 1e-4), (8, 0.3), (1, 1e-7), (-4, 0.9999)])
def test_the_odds_of_a_tail(key, level, probability):
    model = beyond(level, probability, key)
    truth = stats.norm.logsf(level) - stats.norm.logcdf(level) - special.logit(probability)
    assert_within(model.multipliers, truth, model.stderr)
    assert abs(model.multipliers - truth) < 0.005
    log_normaliser = np.log(np.sqrt(2 * np.pi) * stats.norm.cdf(level) / (1 - probability))
    assert abs(model.log_normaliser.value - log_normaliser) < 0.005


def test_draws_cross_the_barrier_also_after_storage(key, tmp_path):
    model = beyond(5, 0.01, key)
    draws = model.sample(key, 100_000)
    assert_mean(draws > 5, 0.01)
    assert_follows(draws[draws > 5], stats.truncnorm(5, np.inf))
    assert marginals.as_marginal(model).cdf(5.0) == pytest.approx(0.99, abs=1e-4)
    jaxent.save(model, tmp_path / "model.jaxent")
    loaded = jaxent.load(tmp_path / "model.jaxent", features=lambda x: x > jnp.float32(5), base=normal)
    assert np.array_equal(loaded.sample(key, 100_000), draws)


@pytest.mark.parametrize(("quantiles", "top"), [([1e-5, 1e-4, 1e-3], 1e-2), ([1e9, 1e10, 1e11], 2e11)])
def test_three_quantiles_give_a_histogram(key, quantiles, top):
    levels = np.array(quantiles, np.float32)
    model = maxent.fit(lambda x: x <= levels, SHARES, quantiles[1], support=jaxent.Box(0.0, top), key=key)
    histogram = (np.diff([0, *SHARES, 1]), np.array([0, *quantiles, top]))
    assert_follows(model.sample(key, 20_000), stats.rv_histogram(histogram, density=False))


@pytest.mark.slow
def test_a_mean_and_a_tail_without_bounds(key):
    fit = lambda mean: maxent.fit(lambda x: (x, x > 30), (mean, 0.02), 1.0, support=jaxent.Positive(), key=key)
    rate, jump = map(float, fit(3.0).multipliers)
    part = lambda power, *ends: integrate.quad(lambda x: x**power * np.exp(-rate * x - jump * (x > 30)), *ends)[0]
    total = part(0, 0, 30) + part(0, 30, 300)
    assert (part(1, 0, 30) + part(1, 30, 300)) / total == pytest.approx(3, rel=1e-3)
    assert part(0, 30, 300) / total == pytest.approx(0.02, rel=1e-3)
    with pytest.raises(jaxent.ConvergenceError, match="spread without end"):
        fit(maxent.Fixed(0.0))
    with pytest.raises(jaxent.ConvergenceError, match=r"No law|out of reach"):
        fit(0.5)


@pytest.mark.slow
def test_events_in_two_coordinates(key):
    def fit(level, probability):
        level = jnp.float32(level)
        return maxent.fit(lambda x: x.sum() > level, probability, np.zeros(2), base=normal, key=key)

    odds = lambda level, multiplier: (
        stats.norm(0, 2**0.5).logsf(level) - stats.norm(0, 2**0.5).logcdf(level) - multiplier
    )
    assert special.expit(odds(4, float(fit(4, 5e-4).multipliers))) == pytest.approx(5e-4, rel=0.1)
    with pytest.raises(jaxent.ConvergenceError, match=r"never came[\s\S]*reweight"):
        fit(9, 0.01)
    wide = 4 * jax.random.normal(key, (200_000, 2))
    weights = jnp.exp(jnp.sum(wide**2, 1) * (1 / 32 - 1 / 2))
    found = maxent.reweight(lambda x: x.sum() > 9, 0.01, wide, weights=weights)
    assert_within(odds(9, found.multipliers), special.logit(0.01), found.stderr)
