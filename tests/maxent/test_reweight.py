import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from statistics_ import assert_within

import jaxent
from jaxent import maxent

COUNT = 20_000
moments = lambda x: {"x": x, "x2": x**2}


def draws(seed):
    return np.random.default_rng(seed).standard_normal(COUNT).astype(np.float32)


@given(st.integers(0, 2**31), st.floats(-1, 1), st.floats(0.2, 1.3))
def test_the_weights_are_those_of_scipys_minimum(seed, mean, variance):
    x, prior = draws(seed), np.random.default_rng(seed + 1).uniform(0.5, 1, COUNT)
    result = maxent.reweight(moments, {"x": mean, "x2": variance + mean**2}, x, weights=prior)
    gaps = np.stack([x - mean, x**2 - variance - mean**2]).astype(float)
    best = optimize.minimize(lambda m: special.logsumexp(np.log(prior) - m @ gaps), [0, 0], tol=1e-9).x
    expected = special.softmax(np.log(prior) - best @ gaps)
    assert np.abs(result.weights - expected).sum() < 1e-3
    assert float(result.ess) == pytest.approx(1 / np.sum(expected**2), rel=0.01)


def test_a_shifted_gaussian(seed, key):
    result = maxent.reweight(moments, {"x": 0.5, "x2": 1.25}, draws(seed))
    assert_within(*([tree["x"], tree["x2"]] for tree in (result.multipliers, {"x": -0.5, "x2": 0}, result.stderr)))
    assert 0.005 < result.stderr["x"] < 0.02
    assert_within(result.sample(key, 10_000).mean(), 0.5, 0.01)


def test_the_weights_follow_the_target(seed):
    x = draws(seed)
    slope = jax.grad(lambda mean: maxent.reweight(lambda x: x, mean, x).weights @ x)(0.3)
    assert float(slope) == pytest.approx(1, abs=1e-3)


def test_a_target_beyond_the_draws_and_a_nan_are_named(seed):
    x = draws(seed)
    with pytest.raises(jaxent.ConvergenceError, match="No law"):
        maxent.reweight(moments, {"x": 9.0, "x2": 82.0}, x)
    x[7] = np.nan
    with pytest.raises(jaxent.InputError, match="x is not finite for draw 7"):
        maxent.reweight(moments, {"x": 0.0, "x2": 1.0}, x)
