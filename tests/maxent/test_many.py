"""Fits with many constraints, and under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from statistics_ import assert_within
from storing import assert_survives_storage

import jaxent
from jaxent import maxent
from jaxent._base.frozen import freeze
from jaxent.engine.targets.space import make_space
from jaxent.maxent import warm
from jaxent.maxent.tilted import Tilted


@pytest.mark.slow
def test_a_gaussian_with_full_covariance_in_20_dimensions(key, seed):
    random, upper = np.random.default_rng(seed), np.triu_indices(20)
    root, mean = random.normal(size=(20, 40)), random.normal(size=20)
    covariance = root @ root.T / 40 + 0.5
    targets = {"first": mean, "second": (covariance + np.outer(mean, mean))[upper]}
    features = lambda x: {"first": x, "second": jnp.outer(x, x)[upper]}
    precision = np.linalg.inv(covariance)
    for own in (key, *jax.random.split(key, 7)):
        model = maxent.fit(features, targets, jnp.zeros(20), key=own, tolerance=0.03)
        assert_within(model.multipliers["first"], -precision @ mean, model.stderr["first"])
        assert_within(model.multipliers["second"], (precision * (1 - np.eye(20) / 2))[upper], model.stderr["second"])
        # No single feature shows the narrowest direction. Noise alone, at a fifth of the tolerance in each of the 230
        # features, gives the misfit below a mean of 230 × 0.006². A fit may stop within four times its noise.
        half = np.zeros((20, 20))
        half[upper] = model.multipliers["second"]
        ratios = np.linalg.eigvals(covariance @ (half + half.T)).real
        assert np.sum((ratios - 1) ** 2) / 2 < 4 * 230 * 0.006**2


@pytest.mark.slow
def test_wishart_and_its_storage(key, tmp_path):
    freedom, scale = 7, np.array([[1.0, 0.3], [0.3, 0.5]])
    log_det = special.digamma([3.5, 3]).sum() + np.log(4 * np.linalg.det(scale))
    features = lambda g: (g, jnp.log(g[0, 0] * g[1, 1] - g[0, 1] ** 2))  # The two off-diagonal entries are one feature.
    model = maxent.fit(features, (freedom * scale, log_det), jnp.eye(2), key=key, support=jaxent.PositiveDefinite())
    assert_within(model.multipliers[0], np.linalg.inv(scale) / 2, model.stderr[0])
    assert_within(model.multipliers[1], -2, model.stderr[1])
    assert_survives_storage(model, tmp_path, key, 100, features=features)
    with pytest.raises(jaxent.InputError, match="Hand it in again"):
        jaxent.load(tmp_path / "model.jaxent")
    with pytest.raises(jaxent.InputError, match="not what this model was made with"):
        jaxent.load(tmp_path / "model.jaxent", features=lambda g: (2 * g, features(g)[1]))


@pytest.mark.slow
def test_without_forming_the_hessian(key, monkeypatch):
    monkeypatch.setattr(warm, "LARGEST_DENSE", 10)
    variance = np.linspace(0.5, 3, 13)
    features = lambda x: (x, jnp.maximum(x, 0) ** 2 + jnp.minimum(x, 0) ** 2)
    model = maxent.fit(features, (np.ones(13), 1 + variance), jnp.zeros(13), key=key, tolerance=0.03)
    assert_within(model.multipliers, (-1 / variance, 0.5 / variance), model.stderr)


@pytest.mark.slow
def test_no_coordinate_among_many_is_lost_in_a_far_well(key):
    """From a Gaussian start, a full Newton step towards this skewed law opens a deeper well on its short side."""
    grid, exact = np.linspace(-8, 8, 2001), np.array([-1.5, -0.5, 0.3])
    values = grid ** np.array([[1], [2], [4]])
    targets = np.tile(np.average(values, 1, np.exp(-exact @ values))[:, None], 150)
    features = lambda x: jnp.stack([x, x * x, (x * x) ** 2])
    for own in jax.random.split(key, 4):
        model = maxent.fit(features, targets, jnp.zeros(150), key=own, tolerance=0.1)
        assert model.report.iterations < 20
        assert_within(model.multipliers, np.tile(exact[:, None], 150), model.stderr)


def test_chains_in_a_far_well_do_not_prove_targets_impossible(key):
    space, one = make_space(jnp.zeros(1), None), jnp.ones(1)
    base, features = (freeze(function, space.start, name="function") for function in (jnp.sum, jnp.copy))
    law = Tilted(base, space, features, jnp.array([0.0, 1.0]), one, one)
    position = -20 + 1e-3 * jax.random.normal(key, (1, 64))
    source = warm.Warm.scatter(law, jaxent.Adjusted(), key, 64)
    source = eqx.tree_at(lambda source: source.walk.chains.position, source, position)
    assert source.lowest(jnp.array([[-1.0, 0.0]]), jnp.array([1.0, 0.0])) < 0
