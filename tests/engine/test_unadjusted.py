import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engine_targets import quartic_moment
from scipy import linalg
from statistics_ import assert_chain_mean, assert_mean, assert_within

import jaxent
from jaxent.engine.state import Chains
from jaxent.engine.targets.space import make_space
from jaxent.engine.targets.target import Target, freeze_potential

SCHEMES = {
    "verlet": jaxent.StormerVerlet,
    "baoab": jaxent.BAOAB,
    "euler": jaxent.Euler,
    "implicit": lambda *settings: jaxent.SemiImplicit(*settings, stiffness=1.0),
}


def well(x, stiffness, quartic):
    return jnp.sum(stiffness * x**2 / 2 + quartic * x**4 / 4)


def stationary_variance(name, k, h, f):
    """Of x under each scheme for the potential k x²/2, from its discrete Lyapunov equation."""
    if name == "euler":
        return f * (4 - f * h + 2 * k * h * h) / (k * (f - 2 * k * h) * (4 - f * h + k * h * h))
    return 1 / k


@pytest.mark.parametrize("name", SCHEMES)
def test_stationary_variance_on_a_gaussian(key, name):
    step = 0.3 if name == "euler" else 0.9
    run = jaxent.sample(well, jnp.zeros(2), key=key, args=(1.0, 0.0), method=SCHEMES[name](step, 1.5), warmup=400)
    assert_chain_mean(run.draws**2, stationary_variance(name, 1.0, step, 1.5))


def one_step(name, step, quartic, u, v, noise):
    space = make_space(jnp.zeros(1), None)
    target = Target(freeze_potential(well, space, (1.0, quartic)), space)
    position = jnp.asarray(u)[None]
    chains = Chains(position, jnp.asarray(v)[None], *target.evaluate(position), None, None)
    end = SCHEMES[name](step, 1.5).filled(jnp.float64).move(target, chains, jnp.asarray(noise)[None])
    return np.asarray(end.position[0]), np.asarray(end.velocity[0])


def test_stormer_verlet_is_the_papers_recurrence(float64):
    u, v, noise, h, f = np.array([0.7]), np.array([-0.4]), np.array([1.3]), 0.2, 1.5
    half, b = u + h / 2 * v, f * h / 4
    velocity = (1 - b) / (1 + b) * v + h / (1 + b) * -(half + half**3) + np.sqrt(f) / (1 + b) * np.sqrt(h) * noise
    np.testing.assert_allclose(one_step("verlet", h, 1.0, u, v, noise), (half + h / 2 * velocity, velocity), 1e-13)


def exact_moments(step, degree=12):
    """E[u²], E[uv] and E[v²] a short time after (0.7, −0.4): the exponential of the generator, on polynomials."""
    index = {(i, j): n for n, (i, j) in enumerate(np.ndindex(degree, degree))}
    generator = np.zeros((len(index),) * 2)
    for (i, j), n in index.items():
        terms = {(i - 1, j + 1): i, (i + 1, j - 1): -j, (i + 3, j - 1): -j, (i, j): -0.75 * j}
        for power, weight in (terms | {(i, j - 2): 0.75 * j * (j - 1)}).items():
            if power in index:
                generator[n, index[power]] += weight
    moments = linalg.expm(step * generator) @ [0.7**i * (-0.4) ** j for i, j in index]
    return moments[[index[power] for power in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))]]


@pytest.mark.parametrize(("name", "order"), [("verlet", 2), ("baoab", 2), ("euler", 1), ("implicit", 1)])
def test_weak_order(float64, name, order):
    """A scheme has weak order p if one step errs by h^(p+1). The noise is integrated by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)

    def error(step):
        u, v = one_step(name, step, 1.0, np.full(20, 0.7), np.full(20, -0.4), nodes)
        return np.linalg.norm(np.array([u, v, u * u, u * v, v * v]) @ weights / weights.sum() - exact_moments(step))

    assert np.log2(error(0.01) / error(0.005)) == pytest.approx(order + 1, abs=0.05)


def test_semi_implicit_takes_steps_far_beyond_the_explicit_limit(key):
    stiffness = np.array([[400.0, 20.0], [20.0, 2.0]], np.float32)
    method = jaxent.SemiImplicit(0.5, 1.5, stiffness=stiffness)
    run = jaxent.sample(lambda x: x @ stiffness @ x / 2, jnp.zeros(2), key=key, method=method, warmup=1000)
    assert_chain_mean(run.draws[..., :, None] * run.draws[..., None, :], np.linalg.inv(stiffness))


def test_a_step_that_blows_up_is_not_converged(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="smaller step"):
        method = jaxent.StormerVerlet(3.0, 1.5)
        jaxent.sample(well, jnp.zeros(2), key=key, args=(1.0, 0.0), method=method, warmup=400)


def test_open_settings_are_found(key):
    run = jaxent.sample(well, jnp.zeros(2), key=key, args=(1e4, 1e8), method=jaxent.StormerVerlet())
    assert_chain_mean((100 * run.draws) ** 2, quartic_moment(2), slack=0.005 * quartic_moment(2))
    assert "biased by its step" in str(run.report)


@pytest.mark.slow
def test_the_adaptive_step_tames_a_start_that_ruins_a_fixed_one(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="blow up"):
        fixed = jaxent.StormerVerlet(0.25, 1.5)
        jaxent.sample(well, jnp.full(2, 7.0), key=key, args=(1.0, 1.0), method=fixed, warmup=400)
    method = jaxent.AdaptiveVerlet(0.25, 1.5)
    run = jaxent.sample(well, jnp.full(2, 7.0), key=key, args=(1.0, 1.0), method=method, warmup=3000)
    weights = np.asarray(run.weights, float)
    assert run.report.divergences == 0
    assert weights[:, 0].mean() > weights[:, -1].mean()
    sums = len(weights) * (weights[..., None] * (np.asarray(run.draws) ** 2 - quartic_moment(2))).sum(1)
    assert_mean(sums, 0, slack=0.005 * quartic_moment(2))  # The bias at the final step of 0.11.
    estimate = jaxent.expect(
        lambda x, *_: x**2, well, jnp.full(2, 7.0), key=key, args=(1.0, 1.0), method=method, warmup=3000
    )
    assert_within(estimate.value, quartic_moment(2), estimate.stderr, slack=0.005 * quartic_moment(2))


def test_correlated_noise_correlates_the_coordinates(key):
    root = jnp.array([[1.0, 0.0], [0.8, 0.6]])
    method = jaxent.BAOAB(0.5, 1.5, noise=lambda key: root @ jax.random.normal(key, (2,)))
    run = jaxent.sample(well, jnp.zeros(2), key=key, args=(1.0, 0.0), method=method, warmup=400)
    assert_chain_mean(run.draws[..., :, None] * run.draws[..., None, :], [[1, 0.8], [0.8, 1]])
