"""Units, origins, the order of the observations and `jit` change no answer."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from statistics_ import assert_mean
from surveys import MAP_ORIGIN, survey

from jaxent import fields, marginals

UNITS = st.sampled_from([1e-9, 1.0, 1e9])
ORIGINS = st.sampled_from([np.zeros(2), MAP_ORIGIN, np.array([-1e9, 1e9])])
SEEDS = st.integers(0, 2**31)
CLOUD = np.random.default_rng(0).uniform(0, 100, (200, 2))


def kernel_in(metre=1.0, unit=1.0):
    return fields.Exponential(15 * metre, 0.8 * unit**2, nugget=0.2 * unit**2)


def changes(examples):
    """Of the unit of length, that of the values, and the origin. The seed draws the survey and its order."""

    def decorate(test):
        test = given(metre=UNITS, unit=UNITS, origin=ORIGINS, draw=SEEDS)(test)
        test = example(metre=1e-9, unit=1e9, origin=MAP_ORIGIN, draw=1)(test)
        test = example(metre=1e9, unit=1e-9, origin=np.array([-1e9, 1e9]), draw=2)(test)
        return settings(max_examples=examples)(test)

    return decorate


@pytest.mark.filterwarnings("ignore::jaxent.DataWarning")
@changes(6)
def test_variograms_and_fits(metre, unit, origin, draw):
    points, values = survey(kernel_in(), 200, draw)
    order = np.random.default_rng(draw).permutation(200)
    moved = metre * (points + origin)[order], unit * (values + origin[0])[order]
    plain, changed = fields.variogram(points, values), fields.variogram(*moved)
    np.testing.assert_array_equal(changed.pairs, plain.pairs)
    np.testing.assert_allclose(changed.distance / metre, plain.distance, rtol=1e-6)
    np.testing.assert_allclose(changed.semivariance / unit**2, plain.semivariance, rtol=1e-6)
    plain, changed = fields.fit_kernel(points, values).report, fields.fit_kernel(*moved).report
    for name, scale in {"length": metre, "variance": unit**2, "nugget": unit**2}.items():
        assert changed.estimate[name] / scale == pytest.approx(plain.estimate[name], abs=0.1 * plain.stderr[name])
        assert changed.stderr[name] / scale == pytest.approx(plain.stderr[name], rel=0.1)


@pytest.mark.filterwarnings("ignore::jaxent.DataWarning")
@pytest.mark.parametrize(
    "kind", ["grid", "points", "lognormal", pytest.param("neighbourhoods", marks=pytest.mark.slow)]
)
@changes(1)
def test_conditioned_fields(kind, metre, unit, origin, draw):
    points, values = survey(kernel_in(), 150, 0)  # One survey, so that the examples share compiled code.
    key, count = jax.random.key(draw), 100

    def conditioned(metre, unit, origin, order):
        on_grid = kind in ("grid", "neighbourhoods")
        domain = (
            fields.Grid((40, 40), 2.5 * metre, metre * origin) if on_grid else fields.Points(metre * (CLOUD + origin))
        )
        places, kernel = metre * (points + origin)[order], kernel_in(metre, unit)
        if kind == "lognormal":
            field = fields.translation(kernel, domain, marginal=marginals.lognormal(mean=unit, std=unit / 3))
            field = field.condition(places, unit * np.exp(values / 3)[order], 0.01 * unit, trend="constant")
            return field, *field.moments()
        options = {"trend": "linear", "neighbours": 100 if kind == "neighbourhoods" else None}
        field = fields.gaussian(kernel, domain).condition(places, unit * values[order], 0.1 * unit, **options)
        return field, field.mean, field.variance

    plain, mean, variance = conditioned(1.0, 1.0, np.zeros(2), np.arange(150))
    changed, *moments = conditioned(metre, unit, origin, np.random.default_rng(draw).permutation(150))
    slack = 1e-5 + 2 * getattr(plain.report, "mean_error", 0)
    np.testing.assert_allclose([moments[0] / unit, moments[1] / unit**2], [mean, variance], atol=slack)
    assert changed.report.converged
    scores = (np.asarray(changed.sample(key, count), float) / unit - mean) ** 2 / variance
    assert_mean(scores.reshape(count, -1).mean(1), 1)


def test_a_call_under_jit(key, seed):
    points, values = survey(kernel_in(), 50, seed)
    field = fields.gaussian(kernel_in(), fields.Grid((40, 40), 2.5, MAP_ORIGIN))
    field = field.condition(points + MAP_ORIGIN, values, trend="constant")
    traced = jax.jit(lambda field, key: field.sample(key, 2))(field, key)
    np.testing.assert_allclose(traced, field.sample(key, 2), atol=1e-4)


@pytest.mark.parametrize(("on_grid", "metre", "unit"), [(True, 1e-9, 1e9), (False, 1e9, 1e-9)])
def test_a_kernel_that_is_made_under_jit(on_grid, metre, unit, key):
    def draws(length):
        origin = metre * MAP_ORIGIN
        domain = fields.Grid((40, 40), metre, origin) if on_grid else fields.Points(metre * CLOUD / 3 + origin)
        field = fields.gaussian(fields.Exponential(length, unit**2), domain)
        return field.sample(key, 2000).reshape(2000, -1) / unit, field.report.converged

    found, converged = jax.jit(draws)(3.0 * metre)
    places = fields.Grid((40, 40)).coordinates.reshape(-1, 2) if on_grid else CLOUD / 3
    products = np.asarray(found[:, :1] * found, float)
    expected = np.exp(-np.linalg.norm(places - places[0], axis=1) / 3)
    assert converged
    assert_mean(products, expected)
