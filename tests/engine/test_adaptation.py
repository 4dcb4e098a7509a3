"""Each rule of the warm-up, against what is known for a Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxent
from jaxent.engine.adaptation.damping import largest_width
from jaxent.engine.adaptation.mass_matrix import MassMatrixRule
from jaxent.engine.adaptation.window import Window
from jaxent.engine.diagnostics.mixing import measure_mixing
from jaxent.engine.kernels.mass import MassMatrix
from jaxent.engine.targets.space import make_space
from jaxent.engine.targets.target import Target, freeze_potential


def test_the_mass_matrix_is_a_gaussians_covariance_from_any_ensemble(seed):
    root = stats.ortho_group.rvs(5, random_state=seed) * [3, 2, 1, 0.5, 0.2]
    covariance = root @ root.T
    positions = np.random.default_rng(seed).uniform(2, 5, (2, 5, 40))  # Nothing like the law.
    window = Window(None, jnp.float32(positions), None, jnp.float32(np.linalg.solve(covariance, positions)))
    mass, curvature, stable = jax.jit(MassMatrixRule().update, static_argnums=2)(
        MassMatrix.from_diagonal(jnp.ones(5), "dense"), window, False
    )
    factor = np.asarray(mass.push(jnp.eye(5)), float)
    whitened = np.linalg.solve(root, factor)
    assert mass.coupled and not stable and curvature == 0
    np.testing.assert_allclose(np.linalg.svd(whitened)[1], 1, rtol=0.05)


@pytest.mark.parametrize("width", [1, 6])
def test_a_wide_axis_is_found_and_chance_makes_none(seed, width):
    """Among 1,000 coordinates, the widest axis of 600 standard normal draws has a deviation of 2.3."""
    random = np.random.default_rng(seed)
    draws = random.standard_normal((1000, 600))
    draws += (width - 1) * draws.mean(0, keepdims=True)
    found = jax.jit(largest_width)(MassMatrix.from_diagonal(jnp.ones(1000), "diagonal"), jnp.float32(draws))
    assert found == pytest.approx(width, rel=0.25)


def autoregressive(seed, correlation, size, chains):
    noise = np.random.default_rng(seed).standard_normal((105, size + 1, chains))
    series = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[-5:].astype(np.float32)
    return series[:, :-1], series[:, -1]


def test_mixing_is_measured_as_the_closed_form_gives_it(seed):
    quick, slow = (jax.jit(measure_mixing)(*autoregressive(seed, share, 3, 4000)) for share in (0.5, 0.9))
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
