import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statistics_ import assert_follows, assert_mean, assert_within
from storing import assert_survives_storage

import jaxent
from jaxent import marginals, vectors

pair = lambda rho: np.array([[1, rho], [rho, 1]])


def test_accept_reject(key, tmp_path):
    density = lambda x: jnp.where(x > 0, x**2 * jnp.exp(-x), 0)
    model = marginals.accept_reject(density, stats.expon(scale=3))
    assert_follows(model.sample(key, 50_000), stats.gamma(3))
    assert float(model.acceptance) == pytest.approx(2 * np.e**2 / 27 / 1.1, rel=1e-3)
    assert_survives_storage(model, tmp_path, key, 50_000, density=density)
    with pytest.raises(jaxent.InputError, match="heavier tails"):
        marginals.accept_reject(lambda x: 1 / (1 + x * x), marginals.normal())


@pytest.mark.parametrize(
    ("make", "law"),
    [(lambda a: marginals.gamma(a, 2.0), stats.gamma), (lambda a: marginals.beta(a, 2.0), stats.beta)],
)
def test_traced_tables_match_scipy(make, law):
    z, table = np.linspace(-5, 5, 11), jax.jit(lambda a, z: make(a).from_normal(z))
    for a in (0.5, 3.0, 400.0):
        true = (law(a, scale=2) if law is stats.gamma else law(a, 2)).ppf(stats.norm.cdf(z))
        np.testing.assert_allclose(table(a, z), true, rtol=1e-3)


@given(st.integers(0, 2**31), st.integers(1, 4), st.sampled_from(["auto", "principal"]))
def test_any_covariance_has_a_root(seed, rank, method):
    random = np.random.default_rng(seed)
    scale = 10.0 ** random.integers(-4, 5, (4, 1))
    root = scale * np.linalg.qr(random.normal(size=(4, rank)))[0]
    model, z = vectors.gaussian(0.0, root @ root.T, method=method), random.normal(size=rank)
    assert model.dimension == rank
    np.testing.assert_allclose(model.covariance / (scale * scale.T), root @ root.T / (scale * scale.T), atol=1e-5)
    np.testing.assert_allclose(model.to_normal(model.from_normal(z)), z, atol=1e-3)


def test_conditioning(key, tmp_path):
    mean, covariance = np.array([1.0, 2, 3]), np.array([[4, 1, 0.5], [1, 2, -0.3], [0.5, -0.3, 1]])
    model, gain = vectors.gaussian(mean, covariance).condition({0: 3.0}), covariance[:, 0] / 4
    draws = np.asarray(model.sample(key, 40_000)) - mean - 2 * gain
    assert_mean(draws, 0, slack=1e-6)
    assert_mean(draws[:, :, None] * draws[:, None], covariance - 4 * np.outer(gain, gain), slack=1e-6)
    assert_survives_storage(model, tmp_path, key, 40_000)
    with pytest.raises(jaxent.InputError, match="ties entry"):
        vectors.gaussian(0.0, np.ones((2, 2))).condition({0: 1.0, 1: 2.0})


@given(st.floats(-0.45, 0.93))
def test_nataf_corrects_the_correlation_as_the_closed_forms_do(rho):
    logs = vectors.nataf([stats.lognorm(0.8), marginals.lognormal(mu=1, sigma=0.5)], pair(rho))
    exact = np.log1p(rho * np.sqrt(np.expm1(0.64) * np.expm1(0.25))) / 0.4
    assert float(logs.gaussian_correlation[0, 1]) == pytest.approx(exact, abs=1e-5)
    flat = vectors.nataf([marginals.uniform(0, 1)] * 2, pair(rho))
    assert float(flat.gaussian_correlation[0, 1]) == pytest.approx(2 * np.sin(np.pi * rho / 6), abs=1e-5)


def test_nataf_draws(key, tmp_path):
    laws = [stats.expon(), stats.uniform(), stats.gamma(3)]
    correlation = np.array([[1, -0.5, 0.3], [-0.5, 1, 0.2], [0.3, 0.2, 1]])
    model = vectors.nataf([laws[0], marginals.uniform(0, 1), laws[2]], correlation)
    x = np.asarray(model.sample(key, 100_000))
    for column, law in zip(x.T, laws, strict=True):
        assert_follows(column, law)
    y = (x - [law.mean() for law in laws]) / [law.std() for law in laws]
    assert_mean(y[:, :, None] * y[:, None], correlation)
    z = np.asarray(model.to_normal(x[:5000]))
    assert_mean(z[:, :, None] * z[:, None], np.eye(3))
    assert_survives_storage(model, tmp_path, key, 100_000)
    for design in ("latin", "sobol"):  # Ten times closer than independent draws.
        assert_within(
            model.sample(key, 4096, design=design).mean(0),
            [1, 0.5, 3],
            np.array([1, 0.3, 1.7]) / 64 / (10 if design == "sobol" else 2),
        )


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (pair(-0.7), r"pair \(0, 1\) can have a correlation from -0.6449 to 1.0000"),
        (pair(1.2), "from -1 to 1"),
        (2 * np.eye(2), "is this a covariance"),
        ([[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]], r"pair \(1, 2\) must be from 0.6200 to 1.0000"),
        (1.45 * np.eye(3) - 0.45, r"No Gaussian vector.*pair \(1, 2\)"),
    ],
)
def test_bad_correlations(correlation, message):
    with pytest.raises(jaxent.InputError, match=message):
        vectors.nataf([marginals.exponential()] * len(correlation), correlation)


def test_designs_are_stratified_and_uniform(key):
    for design in (vectors.latin_hypercube, vectors.sobol):
        points = np.asarray(design(key, 256, 5), float)
        np.testing.assert_array_equal(np.sort(np.floor(256 * points), 0).T, np.tile(np.arange(256), (5, 1)))
        many = jax.vmap(lambda key, design=design: design(key, 8, 2)[5])(jax.random.split(key, 5000))
        assert_follows(many[:, 1], stats.uniform())
        assert_mean(many[:, 0] * many[:, 1], 0.25)
    assert np.all(np.histogram2d(*points[:, :2].T, 16, [[0, 1], [0, 1]])[0] == 1)
    assert stats.qmc.discrepancy(points) < 1.3 * stats.qmc.discrepancy(stats.qmc.Sobol(5, seed=0).random(256))
