"""Each rule of the warm-up, against what is known for a Gaussian."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jaxent
from jaxent._base.compiling import rule
from jaxent._base.host import in_numpy
from jaxent.engine.adaptation import mass_matrix
from jaxent.engine.diagnostics.mixing import judge_mixing, lagged_products
from jaxent.engine.kernels.mass import MassMatrix
from jaxent.engine.targets.space import make_space
from jaxent.engine.targets.target import Target, freeze_potential
from jaxent.engine.window import Window


@pytest.fixture(params=["in NumPy", "traced"])
def apply(request):
    """Each rule is written once, and must give the same either way."""
    return lambda function, *arrays: (rule() if request.param == "in NumPy" else jax.jit)(function)(*arrays)


def whiten(kind, positions, gradients):
    mass = MassMatrix.from_diagonal(np.ones(positions.shape[1], np.float32), kind)
    window = Window(None, positions, positions[:, 0], gradients, None, None)
    spreads = mass_matrix.measure_spreads(mass, window, mass_matrix.LEAST_PRODUCT)
    return mass_matrix.whiten(mass, spreads, window, mass_matrix.LEAST_PRODUCT, False)


def test_the_mass_matrix_is_a_gaussians_covariance_from_any_ensemble(apply, seed):
    root = stats.ortho_group.rvs(5, random_state=seed) * [3, 2, 1, 0.5, 0.2]
    positions = np.random.default_rng(seed).uniform(2, 5, (2, 5, 40))  # Nothing like the law.
    gradients = np.linalg.solve(root @ root.T, positions)
    (mass, curvature, _), stable = apply(
        functools.partial(whiten, "dense"), np.float32(positions), np.float32(gradients)
    )
    whitened = np.linalg.solve(root, np.asarray(mass.push(jnp.eye(5)), float))
    assert mass.coupled and not stable and curvature == 0
    np.testing.assert_allclose(np.linalg.svd(whitened)[1], 1, rtol=0.05)


@given(st.integers(0, 2**31), st.integers(2, 12), st.floats(0.01, 1.5))
def test_no_coupling_that_would_pay_is_skipped(seed, size, unevenness):
    random = np.random.default_rng(seed)
    axes = [stats.ortho_group.rvs(size, random_state=random) for _ in range(2)]
    x = (axes[0] * random.lognormal(0, unevenness, size)) @ axes[0].T
    g = np.linalg.inv(x) + (axes[1] * random.uniform(0, unevenness, size)) @ axes[1].T  # As Cramér and Rao require.
    with in_numpy():
        gain = mass_matrix._gain(mass_matrix._balance(x, g, floor=0)[0])
        assert mass_matrix._most_gain(x, g) >= 0.999 * gain
        assert gain < mass_matrix._LEAST_GAIN or mass_matrix._largest_difference(x, g) > mass_matrix._LEAST_MISFIT


@pytest.mark.parametrize("width", [1, 6])
def test_a_wide_axis_is_found_and_chance_makes_none(apply, seed, width):
    """Among 1,000 coordinates, the widest axis of 600 standard normal draws has a deviation of 2.3."""
    noise = np.random.default_rng(seed).standard_normal((1, 1000, 600), np.float32)
    draws, gradients = (noise + (factor - 1) * noise.mean(1, keepdims=True) for factor in (width, 1 / width))
    assert apply(functools.partial(whiten, "diagonal"), draws, gradients)[0].width == pytest.approx(width, rel=0.25)
    coupled = apply(functools.partial(whiten, "low-rank"), draws, gradients)[0]
    assert coupled.mass.coupled == (width > 1) and coupled.width == pytest.approx(1, rel=0.25)


def measure_mixing(positions, energies):
    return judge_mixing(lagged_products(positions, energies), energies.shape[1])


def autoregressive(seed, correlation, size, chains):
    noise = np.random.default_rng(seed).standard_normal((105, size + 1, chains))
    series = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[-5:].astype(np.float32)
    return series[:, :-1], series[:, -1]


def test_mixing_is_measured_as_the_closed_form_gives_it(apply, seed):
    quick, slow = (apply(measure_mixing, *autoregressive(seed, share, 3, 4000)) for share in (0.5, 0.9))
    assert not quick.slow and slow.slow
    assert quick.relaxation_time == pytest.approx(-1 / np.log(0.5), rel=0.15)
    assert slow.relaxation_time == pytest.approx(-1 / np.log(0.9), rel=0.15)


def test_few_chains_of_many_coordinates_are_seldom_slow_by_chance(seed):
    verdicts = [jax.jit(measure_mixing)(*autoregressive(seed + run, 0.0, 500, 64)).slow for run in range(20)]
    assert np.mean(verdicts) <= 0.25


@pytest.mark.parametrize(("persistence", "kept"), [(0.0, 0.5), (0.5, 0.8)])
def test_a_length_that_is_traced_becomes_the_damping_that_travels_as_far(persistence, kept):
    space = make_space(jnp.zeros(2), None)
    target = Target(freeze_potential(lambda x: x @ x, space), space)
    kernel = jax.jit(lambda length: jaxent.Adjusted(0.25, length, persistence=persistence).kernel(target))(3.0)
    assert kernel.evaluations == 4 and kernel.persistence == pytest.approx(kept)
    assert jaxent.Adjusted(0.25, 3.0).kernel(target).evaluations == 12
