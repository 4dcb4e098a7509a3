"""The Gaussian-process regression, against the bordered kriging system, SciPy and scikit-learn."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats
from sklearn.gaussian_process import kernels

from jaxent import _gp

ROWS, LENGTHS = 60, np.array([0.7, 1.5])


def covariance_of(parameters, smoothness=2.5):
    return _gp.Stationary(jnp.exp(parameters[:2]), jnp.exp(parameters[2]), jnp.exp(parameters[3]), smoothness)


def matrix_of(parameters, first, second=None):
    length, variance, noise = np.exp(parameters[:2]), *np.exp(parameters[2:])
    matrix = variance * kernels.Matern(length, nu=2.5)(first, second)
    return matrix + noise * np.eye(len(first)) if second is None else matrix


def likelihood_of(parameters, inputs, values, basis):
    contrasts = linalg.null_space(basis.T)
    return stats.multivariate_normal(cov=contrasts.T @ matrix_of(parameters, inputs) @ contrasts).logpdf(
        values @ contrasts
    )


def kriged(parameters, inputs, values, points):
    basis, at_points = (np.column_stack([np.ones(len(x)), x]) for x in (inputs, points))
    system = np.block([[matrix_of(parameters, inputs), basis], [basis.T, np.zeros((3, 3))]])
    right = np.vstack([matrix_of(parameters, inputs, points), at_points.T])
    weights = np.linalg.solve(system, right)
    return values @ weights[: len(values)], np.exp(parameters[2]) - (weights * right).sum(0)


@pytest.fixture
def problem(seed):
    generator, truth = np.random.default_rng(seed), np.log([*LENGTHS, 1.3, 0.05])
    inputs = generator.normal(size=(ROWS, 2))
    values = generator.multivariate_normal(1 + inputs[:, 0], matrix_of(truth, inputs))
    return truth, inputs, values, np.column_stack([np.ones(ROWS), inputs])


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, math.inf])
def test_the_covariances_are_scikit_learns(problem, smoothness):
    truth, inputs, _, _ = problem
    found = jax.jit(lambda p, x: covariance_of(p, smoothness)(x, x))(truth, inputs)
    np.testing.assert_allclose(found, 1.3 * kernels.Matern(LENGTHS, nu=smoothness)(inputs), atol=3e-6)


def test_padding_and_repeated_terms_leave_the_posterior_of_universal_kriging(problem):
    truth, inputs, values, basis = problem
    pad = lambda array: np.concatenate([array, np.full((4, *array.shape[1:]), np.nan)])
    repeated = lambda basis: np.column_stack([basis, basis[:, 1] - basis[:, 2], 0 * basis[:, 0]])
    data = _gp.observe(pad(inputs), pad(values), basis=pad(repeated(basis)), valid=np.arange(ROWS + 4) < ROWS)
    posterior = _gp.condition(covariance_of(jnp.asarray(truth)), data)
    points = 2 * inputs[:9]
    at_points = repeated(np.column_stack([np.ones(9), points]))
    summary = jax.jit(lambda p, x, f: (p.mean(x, f), p.variance(x, f), *p.leave_one_out()))
    mean, variance, residuals, variances = map(np.asarray, summary(posterior, points, at_points))
    np.testing.assert_allclose([mean, variance], kriged(truth, inputs, values, points), atol=5e-4)
    for row in range(5):
        others = np.arange(ROWS) != row
        mean, variance = kriged(truth, inputs[others], values[others], inputs[[row]])
        np.testing.assert_allclose([residuals[row], variances[row]], [*values[row] - mean, *variance + 0.05], atol=5e-4)
    assert not residuals[ROWS:].any() and np.isinf(variances[ROWS:]).all()
    assert float(posterior.solved.log_likelihood) == pytest.approx(
        likelihood_of(truth, inputs, values, basis), abs=5e-3
    )


def test_both_custom_derivatives_match_finite_differences(problem):
    truth, inputs, values, basis = problem
    data = _gp.observe(inputs, values, basis=basis)
    expected = optimize.approx_fprime(truth, likelihood_of, 1e-6, inputs, values, basis)
    for likelihood in (_gp.restricted_likelihood, lambda *given: _gp.condition(*given).solved.log_likelihood):
        gradient = jax.jit(jax.grad(lambda p, likelihood=likelihood: likelihood(covariance_of(p), data)))(truth)
        np.testing.assert_allclose(gradient, expected, atol=0.01)


def test_the_maximum_is_scipys_also_at_a_bound(problem):
    _, inputs, values, basis = problem
    data = _gp.observe(inputs, values, basis=basis)
    for lower in (np.full(4, -5.0), np.array([-5, -5, -5, -1.0])):
        fit = _gp.maximise(covariance_of, jnp.zeros(4), data, lower=lower, upper=3.0, tolerance=1e-3)
        found = np.asarray(fit.parameters, float)
        best = optimize.minimize(
            lambda p: -likelihood_of(p, inputs, values, basis), found, bounds=[(low, 3) for low in lower]
        )
        assert fit.converged and (found >= lower).all()
        assert likelihood_of(found, inputs, values, basis) > -best.fun - 0.05


def test_a_smooth_function_without_noise_is_learnt_in_float32_under_vmap(seed):
    inputs, points = np.random.default_rng(seed).uniform(-1.7, 1.7, (2, 150, 3)).astype(np.float32)
    inputs[1] = inputs[0]
    truth = lambda x: np.stack([np.sin(x[:, 0]) * x[:, 1], np.cos(x[:, 2])])

    def predict(values):
        data = _gp.observe(inputs, values)
        fit = _gp.fit_stationary(data, math.inf)
        return _gp.condition(fit.covariance, data).mean(jnp.asarray(points)), fit.covariance.lengths

    means, lengths = jax.jit(jax.vmap(predict))(truth(inputs))
    assert np.std(means - truth(points), axis=1).max() < 0.01
    assert lengths[0, 2] > 10 * lengths[0, 0] and lengths[1, 0] > 10 * lengths[1, 2]
