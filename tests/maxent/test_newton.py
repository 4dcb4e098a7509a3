import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxent.maxent.constraints import Constraints
from jaxent.maxent.curvature import Dense, Moments
from jaxent.maxent.newton import newton_step

SIZE = 12
step_of = jax.jit(newton_step, static_argnums=5)


@given(st.integers(0, 2**31))
def test_one_step_solves_a_gaussian_problem_with_inequalities(number):
    """The features are Gaussian, so their best means are those nearest to the untilted ones within the bounds."""
    random = np.random.default_rng(number)
    covariance = 0.9 ** np.abs(np.subtract.outer(range(SIZE), range(SIZE)))
    untilted, now = random.normal(0, 0.3, SIZE), random.normal(0, 0.1, SIZE) * random.integers(0, 2, SIZE)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    best = optimize.lsq_linear(whiten, whiten @ untilted, (-0.2, 0.2), "bvls").x

    ones, single = jnp.ones(SIZE), lambda array: jnp.asarray(array, jnp.float32)
    constraints = Constraints(-0.2 * ones, 0.2 * ones, ones < 0, 0 * ones)
    moments = Moments(single(untilted - covariance @ now), ones, 0 * ones, ones[:, None], Dense(single(covariance)))
    step = step_of(constraints, moments, single(now), single(100), None, True)
    np.testing.assert_allclose(untilted - covariance @ (now + np.asarray(step.change)), best, atol=1e-3)
