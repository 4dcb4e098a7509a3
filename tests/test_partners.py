"""Settings of JAX and laws of SciPy that users bring along."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_ import assert_mean, assert_within
from storing import stored_model

import jaxent
from jaxent import chaos, marginals, rare, vectors


@pytest.mark.slow
def test_another_generator(seed):
    with jax.default_prng_impl("rbg"):
        key = jax.random.key(seed)
        found = rare.probability(lambda x: 3 - x[0], vectors.gaussian(np.zeros(2), np.eye(2)), key=key)
        assert_within(found.value, stats.norm.sf(3), found.stderr)
        assert np.isfinite(stored_model("maxent").entropy.value)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy has these laws from 1.16")
def test_scipys_newer_laws(key):
    draws = np.asarray(marginals.as_marginal(stats.Binomial(n=20, p=0.3)).sample(key, 100_000))
    assert (draws == draws.round()).all()
    assert_mean(draws, 6)
    assert len(np.unique(marginals.as_marginal(stats.Normal(mu=1, sigma=2)).sample(key, 100_000))) > 90_000


def test_a_constant_has_no_sobol_indices():
    constant = lambda x: 7.3 * (jnp.sin(x[1]) ** 2 + jnp.cos(x[1]) ** 2)
    expansion = chaos.project(lambda x: jnp.stack([constant(x), 1e4 + x[0]]), [stats.uniform(1, 2)] * 2, degree=4)
    with pytest.warns(jaxent.DataWarning, match="constant but for rounding") as caught:
        total = expansion.sobol.total
    assert caught[0].filename == __file__
    assert np.isnan(total[:, 0]).all()
    assert np.allclose(total[:, 1], [1, 0], atol=1e-4)
