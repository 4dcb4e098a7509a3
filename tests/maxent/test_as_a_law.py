"""A fitted model in place of a potential, or of a marginal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_ import assert_chain_mean, assert_within

import jaxent
from jaxent import marginals, maxent, rare


@pytest.fixture(scope="module")
def model():
    return maxent.fit(lambda x: x, 2.0, init=1.0, support=jaxent.Positive(), key=jax.random.key(0))


@pytest.fixture
def law(model):
    return stats.expon(scale=1 / float(model.multipliers))


def test_it_is_sampled_on_its_own_support(model, law, key):
    assert_chain_mean(jaxent.sample(model, key=key, chains=256).draws, law.mean())
    with pytest.raises(jaxent.InputError, match="own support"):
        jaxent.sample(model, key=key, support=jaxent.Positive())


@pytest.mark.slow
def test_it_gives_expectations_and_failure_probabilities(model, law, key):
    square = jaxent.expect(jnp.square, model, key=key)
    assert_within(square.value, law.moment(2), square.stderr)
    found = rare.probability(lambda x: 20 - x, model, key=key)
    assert_within(found.value, law.sf(20), found.stderr)


def test_it_is_a_marginal_far_into_both_tails(model, law):
    z = np.array([-5, -1, 0, 2, 6], np.float32)
    assert np.allclose(marginals.as_marginal(model).from_normal(z), law.isf(stats.norm.sf(z.astype(float))), rtol=1e-3)
