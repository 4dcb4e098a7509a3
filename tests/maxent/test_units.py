"""Raw moments in the user's own units, and draws that are not real numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxent
from jaxent import maxent

powers = lambda x: jnp.stack([x, x**2, x**3, x**4])
SKEWED = stats.beta(3, 6, loc=1000 - 2.236, scale=6.708)


def raw_moments(law):
    return np.array([law.expect(lambda x, power=power: x**power, epsabs=0, epsrel=1e-13) for power in (1, 2, 3, 4)])


def shape_of(model, law):
    """The skewness and the kurtosis under the fitted multipliers, by quadrature."""
    x = np.linspace(max(law.mean() - 8 * law.std(), 0), law.mean() + 8 * law.std(), 4001)
    weights = special.softmax(-np.polyval([*np.asarray(model.multipliers, float)[::-1], 0], x))
    z = x - weights @ x
    z /= np.sqrt(weights @ z**2)
    return weights @ z**3, weights @ z**4


def assert_has_the_shape(model, law):
    """The tolerance of 0.01 is in standard deviations of z³ and z⁴, which are about 4 and 10."""
    skewness, kurtosis = shape_of(model, law)
    assert skewness == pytest.approx(law.stats("s"), abs=0.04)
    assert kurtosis == pytest.approx(law.stats("k") + 3, abs=0.1)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_four_raw_moments_of_a_strength(key, unit):
    law = stats.weibull_min(7, scale=40 * unit)
    targets = np.array([law.moment(power) for power in (1, 2, 3, 4)])
    assert_has_the_shape(maxent.fit(powers, targets, 37 * unit, key=key, support=jaxent.Positive()), law)


def test_moments_that_float32_has_lost_are_refused(key):
    with pytest.raises(jaxent.ConvergenceError, match=r"too nearly dependent[\s\S]*float64"):
        maxent.fit(powers, raw_moments(SKEWED), 1000.0, key=key, support=jaxent.Positive())
    with pytest.raises(jaxent.ConvergenceError, match="too nearly dependent"):
        maxent.reweight(powers, raw_moments(SKEWED), np.random.default_rng(0).normal(1000, 1.5, 2000))


@pytest.mark.slow
def test_float64_finds_them(key, float64):
    assert_has_the_shape(maxent.fit(powers, raw_moments(SKEWED), 1000.0, key=key), SKEWED)


def test_targets_keep_the_digits_that_float32_lacks():
    x = np.random.default_rng(0).normal(300, 1.5, 20_000).astype(np.float32)
    found = maxent.reweight(lambda x: jnp.stack([x, x * x]), np.array([300.00001, 300.00001**2 + 1]), x)
    weights = np.asarray(found.weights, float) / np.sum(found.weights, dtype=float)
    assert weights @ (x - weights @ x) ** 2 == pytest.approx(1, abs=1e-3)  # The rounded targets give 1.008.


def test_identifiers_and_categories_stay_whole():
    draws = {"id": np.arange(6) + 20_240_001, "face": np.arange(6)}
    found = maxent.reweight(lambda draw: jnp.arange(1.0, 7)[draw["face"]], 4.5, draws)
    assert np.array_equal(found.draws["id"], draws["id"])
    assert np.allclose(found.weights[::5], [0.05435, 0.34749], atol=1e-4)  # Jaynes' die.
    with pytest.raises(jaxent.InputError, match="beyond 32 bits"):
        maxent.reweight(lambda x: x, 1.0, np.arange(6) * 2**40)


def test_shares_may_disagree_by_their_rounding_alone():
    reweight = lambda shares: maxent.reweight(lambda k: jax.nn.one_hot(k, 3), shares, np.array([0, 1, 1, 2, 2, 2]))
    found = reweight([0.333, 0.333, 0.333])
    assert np.allclose(found.report.achieved, 1 / 3, atol=1e-4)
    assert "rounding" in str(found.report)
    assert "rounding" not in str(reweight([0.2, 0.3, 0.5]).report)
    with pytest.raises(jaxent.ConvergenceError, match="disagree"):
        reweight([0.333, 0.333, 0.331])
