import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from statistics_ import assert_within
from storing import assert_survives_storage

import jaxent
from jaxent import filtering

STEPS, STUDENT = 30, 1.6  # Errors come from 16 filters, and Student's tail is this much wider at the tests' level.
initial = lambda key, bend: jax.random.normal(key)
drift = lambda x, bend, sin=jnp.sin: 0.8 * x + bend * sin(x)
transition = lambda key, x, bend: drift(x, bend) + jax.random.normal(key)
reading = lambda x, bend: x + bend * x * x / 10
likelihood = lambda y, x, bend: norm.logpdf(y, reading(x, bend), 1.0)


def observe(seed, bend):
    random, x, seen = np.random.default_rng(seed), 0.0, []
    for _ in range(STEPS):
        x = drift(x, bend, np.sin) + random.normal()
        seen.append(reading(x, bend) + random.normal())
    return np.where(np.arange(STEPS) == 7, np.nan, seen)


def kalman(observations):
    mean, variance, total, found = 0.0, 1.0, 0.0, []
    for y in observations:
        mean, variance = 0.8 * mean, 0.64 * variance + 1
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, (variance + 1) ** 0.5)
            mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        found.append((mean, variance**0.5))
    return *np.transpose(found), total


def on_a_grid(observations, bend=2.0):
    x = np.linspace(-15, 15, 1201)
    moves, mass, total, found = stats.norm.pdf(x[:, None], drift(x, bend, np.sin)) / 40, stats.norm.pdf(x) / 40, 0.0, []
    for y in observations:
        mass = moves @ mass * (1 if np.isnan(y) else stats.norm.pdf(y, reading(x, bend)))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        found.append((mass @ x, (mass @ (x - mass @ x) ** 2) ** 0.5))
    return *np.transpose(found), total


@pytest.mark.parametrize(("bend", "exact"), [(0.0, kalman), (2.0, on_a_grid)])
def test_against_exact_filters(key, seed, bend, exact, tmp_path):
    observations = observe(seed, bend)
    found = filtering.particle_filter(
        initial, transition, likelihood, observations, key=key, args=(bend,), particles=2**17
    )
    mean, std, total = exact(observations)
    assert_within(found.mean, mean, STUDENT * found.stderr)
    assert_within(found.log_likelihood.value, total, STUDENT * found.log_likelihood.stderr)
    assert np.median(np.abs(found.std / std - 1)) < 0.01 and np.median(found.stderr) < 0.01
    assert_survives_storage(found, tmp_path, key, 10)


def test_weights_count_strings_without_two_ones_in_a_row(key):
    def step(key, last, _):
        free = last == 0
        return (jax.random.bernoulli(key) & free).astype(last.dtype), jnp.where(free, jnp.log(2.0), 0)

    for resample in (0.0, 1.0):
        found = filtering.sequential(lambda key: jnp.int32(0), step, np.arange(20), key=key, resample=resample)
        assert_within(found.log_likelihood.value, np.log(17_711), STUDENT * found.log_likelihood.stderr)


def test_collapse_and_nan_are_reported(key, seed):
    run = lambda y, bend: filtering.particle_filter(
        initial, transition, likelihood, y, key=key, args=(bend,), particles=2**17
    )
    with pytest.warns(jaxent.ConvergenceWarning, match="collapsed at step 12. Use more"):
        run(np.where(np.arange(STEPS) == 12, 60, observe(seed, 0.0)), 0.0)
    with pytest.raises(jaxent.InputError, match="At step 0"):
        run(observe(seed, 0.0), np.nan)
