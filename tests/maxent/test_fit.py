"""One family of features on one kind of support serves most tests, so they share the compiled solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from statistics_ import assert_follows, assert_mean, assert_within
from storing import stored_model

import jaxent
from jaxent import maxent

NAMES = ("x", "x2", "x3", "x4", "abs", "log", "log1m", "again")


def fit(key, lower=-np.inf, upper=np.inf, scales=None, **targets):
    """The features that have no target are switched off: they are zero, and so is their target."""
    scale = jnp.array([(scales or {}).get(name, name in targets) for name in NAMES], jnp.float32)

    def features(x):
        values = (x, x**2, x**3, x**4, jnp.abs(x), jnp.log(jnp.abs(x)), jnp.log(jnp.abs(1 - x)), 2 * x + x**2)
        return {name: jnp.where(scale[k] == 0, 0, scale[k] * values[k]) for k, name in enumerate(NAMES)}

    return maxent.fit(features, dict.fromkeys(NAMES, 0.0) | targets, 0.3, key=key, support=jaxent.Box(lower, upper))


def assert_multipliers(model, **truth):
    assert_within(*([tree[name] for name in truth] for tree in (model.multipliers, truth, model.stderr)))


psi = special.digamma
CLOSED_FORMS = {
    "gaussian": (stats.norm(3, 2), {"x": 3, "x2": 13}, {"x": -0.75, "x2": 0.125}),
    "far from the start": (stats.norm(-50, 2), {"x": -50, "x2": 2504}, {"x": 12.5, "x2": 0.125}),
    "exponential": (stats.expon(scale=1e3), {"x": 1e3}, {"x": 1e-3}),
    "gamma": (stats.gamma(3, scale=2), {"x": 6, "log": psi(3) + np.log(2)}, {"x": 0.5, "log": -2}),
    "beta": (stats.beta(2, 5), {"log": psi(2) - psi(7), "log1m": psi(5) - psi(7)}, {"log": -1, "log1m": -4}),
    "laplace": (stats.laplace(0, 2), {"abs": 2}, {"abs": 0.5}),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(key, name):
    law, targets, multipliers = CLOSED_FORMS[name]
    model = fit(key, *law.support(), **targets)
    assert_multipliers(model, **multipliers)
    draws = np.asarray(model.sample(jax.random.fold_in(key, 1), 5000))
    assert_follows(draws, law)
    assert_mean((draws[256:] - draws.mean()) * (draws[:-256] - draws.mean()), 0)  # Each pair is from one chain.

    # Quadrature of the fitted law itself checks the normaliser apart from the fit's own error.
    x = np.linspace(*law.ppf([1e-9, 1 - 1e-7]), 200_001).astype(np.float32)
    energy = np.asarray(jax.jit(jax.vmap(model.potential))(x), float)
    log_z = np.log(np.trapezoid(np.exp(energy.min() - energy), x)) - energy.min()
    assert_within(model.log_normaliser.value, log_z, model.log_normaliser.stderr, slack=1e-4)
    assert_within(model.entropy.value, log_z + np.trapezoid(np.exp(-energy - log_z) * energy, x), model.entropy.stderr)
    assert float(model.log_prob(x[999])) == pytest.approx(-energy[999] - float(model.log_normaliser.value), abs=1e-3)
    assert name not in ("gamma", "beta") or model.log_prob(-1.0) == -np.inf


def test_two_humps_against_quadrature(key):
    truth = {"x": 0.3, "x2": -2.0, "x3": -0.2, "x4": 1.0}
    moment = lambda p: integrate.quad(lambda x: x**p * np.exp(-np.polyval([1, -0.2, -2, 0.3, 0], x)), -5, 5)[0]
    targets = {name: moment(power + 1) / moment(0) for power, name in enumerate(truth)}
    model = fit(key, **targets)
    assert_multipliers(model, **truth)
    report = model.report
    assert report.iterations <= 12 and report.trace[report.iterations] < report.trace[0] / 20
    assert all(f" {name} " in str(report) for name in truth)


def test_requests_of_different_sizes_share_one_loop(key, compilations):
    model = stored_model("maxent")
    few = model.sample(key, 3)
    compilations.clear()
    many = model.sample(key, 100_000)
    assert (len(few), len(many)) == (3, 100_000) and "_window" not in compilations
    np.testing.assert_allclose(few, many[:3], rtol=1e-5)


def test_the_errors_of_the_multipliers_are_honest(key):
    fits = [fit(k, 0, x=2.0) for k in jax.random.split(key, 40)]
    scores = np.array([(model.multipliers["x"] - 0.5) / model.stderr["x"] for model in fits])
    assert 0.3 < np.sqrt(np.mean(scores**2)) < 1.3


def test_a_solution_on_the_edge_of_the_admissible_set(key):
    model = fit(key, x=0, x2=1, x3=0, x4=3)
    assert_multipliers(model, x2=0.5, x4=0)
    assert model.multipliers["x4"] > -1e-6


def test_features_that_differ_in_scale_by_1e8(key):
    assert_multipliers(fit(key, scales={"x": 1e-4, "x2": 1e4}, x=1e-4, x2=2e4), x=-1e4, x2=0.5e-4)


def test_dependent_features_whose_targets_agree(key):
    model = fit(key, x=1, x2=2, again=4)
    assert_follows(model.sample(key, 5000), stats.norm(1))


def test_fixed_multipliers_and_inequalities(key):
    unit = maxent.Fixed(0.5)
    model = fit(key, x2=unit, x=maxent.Between(lower=2.0))
    assert model.multipliers["x2"] == 0.5
    assert_multipliers(model, x=-2)
    assert_within(model.report.achieved["x2"], 5, model.report.stderr["x2"], slack=0.04)  # 4 times the mean's tolerance
    assert fit(key, x2=unit, x=maxent.Between(upper=2.0)).multipliers["x"] == 0
    assert_multipliers(fit(key, x=maxent.Within(3.0, 1.0), x2=maxent.Between(upper=5.0)), x=-2, x2=0.5)


IMPOSSIBLE = {
    "negative variance": ({"x": 1, "x2": 0.5}, "No law on this support", {"x", "x2"}),
    "mean outside the support": ({"lower": 0, "x": -1}, "No law on this support", {"x"}),
    "kurtosis too low": ({"x": 0, "x2": 1, "x3": 1, "x4": 1.8}, "No law on this support|out of reach", {"x4"}),
    "a mean alone": ({"x": 1}, "spread without end", {"x"}),
    "third moment with no fourth": ({"x": 0, "x2": 1, "x3": 0.5}, "improper", {"x3"}),
    "symmetric and heavy-tailed": ({"x": 0, "x2": 1, "x3": 0, "x4": 4}, "improper", {"x4"}),
    "dependent features that disagree": ({"x": 1, "x2": 2, "again": 5}, "depend on each other", {"x", "x2", "again"}),
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_impossible_targets_are_named(key, name):
    targets, message, guilty = IMPOSSIBLE[name]
    with pytest.raises(jaxent.ConvergenceError, match=message) as caught:
        fit(key, **targets)
    report = caught.value.result.report
    assert not report.converged and guilty <= set(report.at_fault) <= set(targets)


@pytest.mark.parametrize(
    ("features", "targets", "message"),
    [
        (lambda x: {"a": x}, {"a": np.zeros(3)}, r"'a'.*\(2,\).*\(3,\)"),
        (lambda x: {"a": x}, {"b": np.zeros(2)}, "structure of the features"),
        (lambda x: {"a": x}, {"a": [0, np.nan]}, r"a\[1\] is NaN"),
        (lambda x: x, maxent.Between(1, 0), "wrong way round"),
        (lambda x: {"log": jnp.log(x)}, {"log": [0, 0]}, r"log\[0\] is not finite at `init`"),
    ],
)
def test_bad_input(key, features, targets, message):
    with pytest.raises(jaxent.InputError, match=message):
        maxent.fit(features, targets, jnp.zeros(2), key=key)
