import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statistics_ import assert_mean
from storing import assert_survives_storage

import jaxent
from jaxent import fields

GRID = fields.Grid((8, 8), 10 / 7)
KERNEL = fields.SquaredExponential(2 * np.sqrt(2 / np.pi))  # The paper's exp(−π r² / 4ℓ²), whose integral is ℓ = 2.
gaussian = lambda x: x @ x / 2


def assert_within_a_percent(values, truth):
    """The mean over fields and nodes is within 1%, and is known well enough to say so."""
    each = np.asarray(values, float).reshape(len(values), 64, -1).mean(1) / np.ravel(truth)
    assert np.all(each.std(0) / np.sqrt(len(each)) < 0.003)
    assert_mean(each, 1, slack=0.005)


@pytest.mark.slow
def test_the_papers_truncated_gaussian(key, tmp_path):
    """Its application 1, at every point of a field."""
    field = fields.langevin(gaussian, jnp.zeros(2), KERNEL, GRID, key=key, support=jaxent.Box(-0.5, 0.5))
    draws = np.asarray(field.sample(key, 10_000))
    assert draws.shape == (10_000, 8, 8, 2) and np.abs(draws).max() < 0.5
    assert_within_a_percent(draws**2, 0.080589)
    assert_survives_storage(field, tmp_path, key, 10_000, potential=gaussian)


@pytest.mark.slow
def test_the_papers_matrix_field(key):
    """Its applications 2 and 3, from its own potential."""
    potential = lambda g: (1 - 11 / 3) * jnp.log(g[0, 0] * g[1, 1] - g[0, 1] ** 2) + 25 / 6 * jnp.trace(g)
    field = fields.langevin(potential, jnp.eye(2), KERNEL, GRID, key=key, support=jaxent.PositiveDefinite())
    g = np.asarray(field.sample(key, 6000), float)
    assert np.linalg.eigvalsh(g).min() > 0
    assert_within_a_percent(np.sum(g**2, (-1, -2)), 2.72)
    found = fields.correlation(g[..., 0, 0], GRID, mean=1.0)
    assert np.all(field.report.lengths < 2) and field.report.asked_lengths == pytest.approx([2, 2], rel=1e-3)
    # For so smooth a correlation, the trapezoidal rule on this grid is right to 1%.
    assert (
        abs(np.trapezoid(found.value, found.lags) - field.report.lengths[0, 0])
        < 0.02 + 4.3 * 10 / 7 * found.stderr[:4].sum()
    )


def test_a_gaussian_potential_passes_each_kernel_through(key):
    kernels, line = [fields.Exponential(2.0), fields.Exponential(6.0)], fields.Grid(12)
    field = fields.langevin(gaussian, jnp.zeros(2), kernels, line, key=key, method=jaxent.AdaptiveVerlet())
    draws = np.asarray(field.sample(key, 20_000))
    assert_mean(draws * draws[:, :1], np.exp(-np.arange(12)[:, None] / [2, 6]), slack=0.006)


@pytest.mark.slow
def test_elasticity_tensors_with_calibrated_lengths(key, tmp_path):
    field = fields.elasticity(210e9, 0.3, fields.Exponential(3.0), GRID, dispersion=0.2, key=key, calibrate=True)
    assert field.report.lengths.mean(0) == pytest.approx([3, 3], rel=0.01)
    c = np.asarray(field.sample(key, 300), float)
    assert c.shape == (300, 8, 8, 6, 6) and np.linalg.eigvalsh(c).min() > 0
    compliance = np.diag([1.3] * 3 + [2.6] * 3) - 0.3 * np.outer(np.arange(6) < 3, np.arange(6) < 3)
    root = np.linalg.cholesky(compliance / 210e9)
    g = root.T @ c @ root
    assert_mean(g.mean((1, 2)), np.eye(6), slack=0.001)
    assert_mean(np.sum((g - np.eye(6)) ** 2, (-1, -2)).mean((1, 2)) / 6, 0.04, slack=0.0002)
    assert_survives_storage(field, tmp_path, key, 300)


def test_a_step_that_is_too_long_is_reported(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="NOT converged"):
        support, method = jaxent.Box(-0.5, 0.5), jaxent.StormerVerlet(step=1.3)
        field = fields.langevin(gaussian, jnp.zeros(2), KERNEL, GRID, key=key, support=support, method=method)
    assert field.report.bias > 0.01
    with pytest.raises(jaxent.InputError, match="uncouple"):
        fields.langevin(gaussian, jnp.zeros(2), KERNEL, GRID, key=jax.random.key(0), method=jaxent.Adjusted())
