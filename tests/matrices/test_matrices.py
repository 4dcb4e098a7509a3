import jax
import numpy as np
import pytest
from scipy import stats
from statistics_ import assert_follows, assert_mean, assert_within
from storing import assert_survives_storage

import jaxent
from jaxent import matrices
from jaxent.matrices.factors import Factors


def squared_norm(batch):
    return np.sum(np.asarray(batch, float) ** 2, (1, 2))


def test_sg_plus_has_the_reference_variances(key):
    g = np.asarray(matrices.positive_definite(np.eye(2), dispersion=0.6).sample(key, 100_000))
    assert_mean((g - np.eye(2)) ** 2, [[0.24, 0.12], [0.12, 0.24]])
    assert_follows(g[:, 0, 0], stats.gamma(25 / 6, scale=6 / 25))


def test_sg_plus_has_any_mean(key):
    mean = np.array([[4e8, 1e4, 0], [1e4, 1, -5e-4], [0, -5e-4, 1e-6]])
    g = np.asarray(matrices.positive_definite(mean, dispersion=0.35).sample(key, 100_000), float)
    assert_mean(g, mean)
    inverse_root = np.linalg.inv(np.linalg.cholesky(mean))
    assert_mean(squared_norm(inverse_root @ g @ inverse_root.T - np.eye(3)) / 3, 0.35**2)
    np.linalg.cholesky(g)


@pytest.mark.slow
def test_the_papers_band_matrix(key):
    ensemble = matrices.banded(np.eye(4), bandwidth=1, dispersion=0.35, inverse_norm=5.6, key=key)
    assert ensemble.report.iterations <= 12
    truth = {"diagonal": [5.005, 5.857, 5.845, 5.465], "upper": 0, "norm": 0.056, "inverse_norm": 1.801}
    for name, value in truth.items():
        assert_within(ensemble.multipliers[name], value, ensemble.stderr[name], slack=0.02)  # The reference's own error
    g = np.asarray(ensemble.sample(jax.random.fold_in(key, 1), 300_000), float)
    assert np.abs(g.mean(0) - np.eye(4)).max() < 0.003
    assert squared_norm(g).mean() == pytest.approx(4.49, rel=0.003)
    assert squared_norm(np.linalg.inv(g)).mean() == pytest.approx(5.6, rel=0.003)
    assert np.linalg.eigvalsh(g).min() > 0 and not np.triu(g, 2).any()


@pytest.mark.slow
def test_an_unsolvable_inverse_norm_says_which_way_to_move(key):
    with pytest.raises(jaxent.ConvergenceError, match="Raise `inverse_norm`"):
        matrices.banded(np.eye(4), bandwidth=1, dispersion=0.35, inverse_norm=5.5, key=key)


@pytest.mark.parametrize("dispersion", [0.05, 0.7])
def test_an_inverse_norm_is_chosen(key, dispersion):
    ensemble = matrices.banded(np.eye(4), bandwidth=1, dispersion=dispersion, key=key, tolerance=0.03)
    spread = squared_norm(ensemble.sample(key, 300_000) - np.eye(4, dtype=np.float32)[None]) / 4
    assert spread.mean() == pytest.approx(dispersion**2, rel=0.05)


@pytest.mark.slow
def test_a_ring_whose_factor_fills_in(key, tmp_path):
    mean = np.array([[4, -1, 0, -0.1], [-1, 2, 0.5, 0], [0, 0.5, 3, 0.05], [-0.1, 0, 0.05, 0.02]])
    ensemble = matrices.sparse(mean, dispersion=0.3, key=key, tolerance=0.03)
    g = np.asarray(ensemble.sample(key, 20_000), float)
    assert_survives_storage(ensemble, tmp_path, key, 20_000)
    assert np.array_equal(g != 0, np.broadcast_to(mean != 0, g.shape)) and np.linalg.eigvalsh(g).min() > 0
    assert_within(g.mean(0), mean, g.std(0) / np.sqrt(len(g)), slack=0.03 * g.std(0))
    inverse_root = np.linalg.inv(np.linalg.cholesky(mean))
    norm = squared_norm(inverse_root @ g @ inverse_root.T)
    assert_mean(norm, 4 * 1.09, slack=0.03 * norm.std())


@pytest.mark.parametrize("order", [6, 12])
def test_the_factors_of_any_pattern_against_numpy(seed, order):
    random = np.random.default_rng(seed)
    pairs = tuple(map(tuple, np.argwhere(np.triu(random.random((order, order)) < 0.5, 1)).tolist()))
    a = {"diagonal": random.uniform(1, 1.3, order), "upper": random.normal(0, 0.3, len(pairs))}
    factors = Factors(None, pairs, order)
    factor, features = jax.jit(lambda a: (factors.factor(a), factors(a)))(a)
    g = np.asarray(factor, float).T @ np.asarray(factor, float)
    assert np.abs(g[~factors.pattern]).max(initial=0) < 1e-6
    np.testing.assert_allclose(features["inverse_norm"], np.sum(np.linalg.inv(g) ** 2), rtol=1e-4)
    np.testing.assert_allclose(features["norm"], np.sum(g**2), rtol=1e-4)
    np.testing.assert_allclose(features["upper"], g[factors.upper], atol=1e-6)


@pytest.mark.slow
def test_the_positive_expansion(key, tmp_path):
    """The paper's eigenvalues. It shows its eigenvectors only as a figure, so cosines stand in.

    `benchmarks.papers` draws a million.
    """
    roots = np.array([2.78, 1.18, 0.82, 0.48, 0.38, 0.28, 0.23, 0.21, 0.18, 0.17])
    vectors = np.cos(np.pi * np.outer((np.arange(100) + 0.5) / 100, np.arange(10)))
    mean = np.linspace(1, 3, 100)
    modes = mean[:, None] * vectors / np.linalg.norm(vectors, axis=0) * roots
    expansion = matrices.positive_expansion(mean, modes @ modes.T, terms=10, key=key, tolerance=0.015)
    assert expansion.report.iterations <= 12 and expansion.truncation_error < 1e-5
    values = np.asarray(expansion.sample(jax.random.fold_in(key, 1), 50_000))
    assert values.min() > 0
    assert_survives_storage(expansion, tmp_path, key, 100)
    x = (values - mean.astype(np.float32)) @ np.linalg.pinv(modes).T.astype(np.float32)
    assert_mean(x, 0, slack=0.015)
    assert_mean(x[:, :, None] * x[:, None], np.eye(10), slack=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: matrices.positive_definite([[1, 2], [2, 1]], dispersion=0.3), "eigenvalue -1"),
        (lambda: matrices.positive_definite([[1, 0.5], [0, 1]], dispersion=0.3), "symmetric"),
        (lambda: matrices.positive_definite(np.eye(2), dispersion=0.7), "between 0 and 0.6547"),
        (lambda: matrices.banded(np.eye(3) + 0.1, bandwidth=1, dispersion=0.3), r"\[0,2\] is not zero"),
        (lambda: matrices.banded(np.eye(3), bandwidth=1, dispersion=0.3, inverse_norm=2), "Raise it"),
        (lambda: matrices.banded(np.eye(3), bandwidth=1, dispersion=0.3), "key is missing"),
        (lambda: matrices.positive_expansion([1, -1], np.eye(2)), "positive number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxent.InputError, match=message):
        call()
