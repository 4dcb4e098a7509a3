import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statistics_ import assert_chain_mean, assert_follows, assert_mean

import jaxent
from jaxent.engine.targets.transforms import Interval, LogCholesky

gaussian = lambda x: jnp.sum(x**2) / 2


def test_truncated_gaussian(key):
    run = jaxent.sample(gaussian, jnp.zeros(2), key=key, support=jaxent.Box(-0.5, 0.5))
    assert np.all(np.abs(run.draws) < 0.5)
    assert_chain_mean(run.draws**2, 0.080589)


@pytest.mark.parametrize(("width", "variance", "outside"), [(0.04, 0.081934, 0.029), (0.1, 0.088929, 0.071)])
def test_smoothed_indicator(key, width, variance, outside):
    run = jaxent.sample(gaussian, jnp.zeros(2), key=key, support=jaxent.Smoothed(jaxent.Box(-0.5, 0.5), width))
    assert run.weights is None
    assert_chain_mean(run.draws**2, variance)
    assert_chain_mean(np.abs(run.draws) > 0.5, outside, slack=0.0005)  # The reference has two digits.


def test_the_quadratic_penalty(key):
    """The example of Soize (2008), section 9.1: a flat density on (−1, 1), with half a Gaussian on each side."""
    width = 0.1
    tail = width * np.sqrt(np.pi / 2)
    run = jaxent.sample(lambda x: 0.0, 0.0, key=key, support=jaxent.Smoothed(jaxent.Box(-1, 1), width, penalty=True))
    assert_chain_mean(np.abs(run.draws) > 1, tail / (1 + tail))
    assert_chain_mean(run.draws**2, (1 / 3 + tail + 2 * width**2 + tail * width**2) / (1 + tail))


def test_the_penalty_counts_the_distance_to_any_set():
    x = jnp.array([1.5, 0.5])
    for support, distance in (
        (jaxent.Box(upper=1), 0.5),
        (jaxent.Polytope([[30.0, 40.0]], [15.0]), 1.0),
        (jaxent.Region(lambda x: 7 * (1 - jnp.linalg.norm(x))), np.sqrt(2.5) - 1),
    ):
        barrier = jaxent.Smoothed(support, 0.2, penalty=True).bind(x).barrier
        assert barrier(x) == pytest.approx((distance / 0.2) ** 2 / 2, rel=1e-5)
        assert barrier(x / 10) == 0 and jnp.all(jax.grad(barrier)(x / 10) == 0)


@pytest.mark.slow
def test_reweighting_restores_the_truncated_law(key):
    support = jaxent.Smoothed(jaxent.Box(-0.5, 0.5), 0.1, reweight=True)
    run = jaxent.sample(gaussian, jnp.zeros(2), key=key, support=support)
    assert_mean(2048 * np.sum(run.weights[..., None] * (run.draws**2 - 0.080589), 1), 0)


@pytest.mark.slow
def test_a_support_for_each_leaf(key):
    def potential(x):
        share = x["share"]
        return x["rate"] + jnp.log(x["rate"]) / 2 - jnp.log(share) - 4 * jnp.log1p(-share) + gaussian(x["free"])

    support = {"rate": jaxent.Positive(), "share": jaxent.Box(0, 1)}
    draws = jaxent.sample(potential, {"rate": 1e-3, "share": 0.9, "free": 0.0}, key=key, support=support).draws
    for name, law in (("rate", stats.gamma(0.5)), ("share", stats.beta(2, 5)), ("free", stats.norm)):
        assert_follows(draws[name][:, -1], law)
    assert draws["rate"].min() > 0


@pytest.mark.slow
def test_the_sg_plus_ensemble(key):
    def potential(g):
        return (1 - 11 / 3) * jnp.linalg.slogdet(g)[1] + 25 / 6 * jnp.trace(g)

    start = jnp.array([[2.0, 0.5], [0.5, 1.0]])
    g = np.asarray(jaxent.sample(potential, start, key=key, support=jaxent.PositiveDefinite()).draws)
    assert np.linalg.eigvalsh(g).min() > 0 and np.array_equal(g, g.swapaxes(-1, -2))
    assert_chain_mean(g, np.eye(2))
    assert_chain_mean((g - np.eye(2)) ** 2, [[0.24, 0.12], [0.12, 0.24]])


def test_uniform_on_a_simplex(key):
    simplex = jaxent.Polytope(np.vstack([-np.eye(5), np.ones(5)]), [0, 0, 0, 0, 0, 1])
    x = np.asarray(jaxent.sample(lambda x: 0.0, jnp.full(5, 0.01), key=key, support=simplex).draws)
    assert x.min() > 0 and x.astype(float).sum(-1).max() < 1 + 1e-6
    assert_follows(x[:, -1, 0], stats.beta(1, 5))
    assert_chain_mean(x**2, 1 / 21)


def test_a_region_that_is_not_convex(key):
    ring = jaxent.Region(lambda x: jnp.array([x @ x - 1, 4 - x @ x]))
    x = np.asarray(jaxent.sample(gaussian, jnp.array([1.5, 0.0]), key=key, support=ring).draws)
    half_square = (x**2).sum(-1) / 2
    assert half_square.min() > 0.5 - 1e-6 and half_square.max() < 2 + 1e-6
    assert_follows(half_square[:, -1], stats.truncexpon(1.5, loc=0.5))
    assert_chain_mean(x, 0)


@jax.jit
def interval_and_slope(transform, u):
    return *transform.place(u), jax.grad(lambda u: transform.place(u)[0][0])(u)


distances = st.floats(1e-3, 1e3) | st.just(np.inf)


@given(st.floats(-10, 10), distances, distances, st.floats(-5, 5) | st.floats(-60, 60))
def test_an_interval_transform_stays_inside_and_knows_its_slope(start, below, above, u):
    start, lower, upper, u = (np.array([v], np.float32) for v in (start, start - below, start + above, u))
    x, log_slope, slope = interval_and_slope(Interval(start, lower, upper), u)
    assert lower < x < upper
    if abs(u) <= 5 and min(below, above) > 0.1:
        assert np.exp(log_slope) == pytest.approx(float(slope[0]), rel=1e-4)


def test_the_log_cholesky_transform_knows_its_jacobian(key):
    start = jnp.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 3.0]])
    transform, u = LogCholesky(start, jnp.linalg.cholesky(start)), jax.random.normal(key, (6,)) / 2
    jacobian = jax.jit(jax.jacfwd(lambda u: transform.place(u)[0][np.tril_indices(3)]))(u)
    assert jax.jit(LogCholesky.place)(transform, u)[1] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)


def test_a_constant_force_against_a_wall_gives_the_exponential_law(key):
    run = jaxent.sample(lambda x: x[0], jnp.ones(1), key=key, support=jaxent.Polytope([[-1.0]], [0.0]))
    assert_chain_mean(run.draws, 1)
