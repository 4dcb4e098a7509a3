"""An earlier model as `init`. Under the base b x²/2, the means (m, m² + v) of a x and (a x)² give a normal law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statistics_ import assert_mean, assert_within

import jaxent
from jaxent import maxent
from jaxent.engine.driver import Driver


def functions(a=1.0, b=0.5):
    a, b = jnp.asarray(a, "float32"), jnp.asarray(b, "float32")
    return {"features": lambda x: jnp.stack([a * x, (a * x) ** 2]), "base": lambda x: b * x * x / 2}


def fit(init, key, m=1.0, v=1.0, a=1.0, b=0.5, **options):
    return maxent.fit(targets=jnp.stack([m, m * m + v]), init=init, key=key, **functions(a, b), **options)


def multipliers(m=1.0, v=1.0, a=1.0, b=0.5):
    return np.array([-m / v, 1 / (2 * v) - b / (2 * a * a)])


def means(model, a=1.0, b=0.5):
    first, second = np.asarray(model.multipliers, float)
    v = 1 / (2 * second + b / a**2)
    return np.array([-first * v, (first * v) ** 2 + v])


def quantile_fit(init, key, share):
    return maxent.fit(lambda x: x < 0.25, share, init, key=key, support=jaxent.Box(0, 1))


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.fixture
def earlier(seed):
    return fit(0.0, jax.random.key(seed + 1))


@pytest.fixture
def gradients(monkeypatch):
    """Of each chain, in each window."""
    counts, run = [], Driver.run

    def counted(driver, walk, stretch):
        window = run(driver, walk, stretch)
        counts.append(float(window.walk.evaluations - walk.evaluations))
        return window

    monkeypatch.setattr(Driver, "run", counted)
    return counts


@pytest.mark.parametrize("name", ["m", "a", "b"])
def test_a_loop_is_cheap_and_right_and_compiles_nothing_more(name, key, gradients, compilations):
    model = fit(0.0, key)
    cold = sum(gradients)
    for number in range(1, 13):
        if number == 3:
            gradients.clear()
            compilations.clear()
        changed = {name: (0.5 if name == "b" else 1.0) + 0.02 * number}
        model = fit(model, key, **changed)
        assert_within(model.multipliers, multipliers(**changed), model.stderr)
    assert sum(gradients) / 10 < cold / 4 and not compilations


def test_the_errors_stay_honest_while_they_are_handed_on(key):
    scores = []
    for own in jax.random.split(key, 40):
        model = fit(0.0, own, tolerance=0.02)
        for a in (1.03, 1.06, 1.09):
            model = fit(model, own, a=a, tolerance=0.02)
        misses = model.report.achieved - means(model, a), model.multipliers - multipliers(a=a)
        scores.append([misses[0][0] / model.report.stderr[0], misses[1][1] / model.stderr[1]])
    assert_mean(scores, 0)
    assert_within(np.sqrt(np.mean(np.square(scores), 0)), 1, 1 / np.sqrt(2 * len(scores)))


def test_a_change_below_the_tolerance_is_followed(earlier, key):
    assert not np.any(fit(earlier, key, m=1.003, tolerance=0.03).multipliers == earlier.multipliers)


def test_a_finer_tolerance_is_met(key):
    model = fit(fit(0.0, key, tolerance=0.1), key)
    assert_within(model.multipliers, multipliers(), model.stderr)
    assert model.report.stderr[0] < 0.01 / 3


def test_means_that_rounding_has_spoilt_are_not_taken_over(key):
    """The mean square is rounded to 0.06, and only its part of the size 1 tells the variance."""
    features, model = (lambda x: jnp.stack([x, x * x])), 900.0
    for m in 900 + np.arange(6) / 100:
        model = maxent.fit(features, np.array([m, m * m + 1]), model, key=key)
        assert_within(model.multipliers[1], 0.5, model.stderr[1])


def test_far_targets_and_a_failed_model_give_the_fit_from_a_point(earlier, key):
    assert_same(fit(earlier, key, m=40.0, v=9.0), fit(0.0, key, m=40.0, v=9.0))
    failures = []
    for init in (earlier, 0.0):
        with pytest.raises(jaxent.ConvergenceError) as caught:
            fit(init, key, v=-0.5)
        failures.append(caught.value)
    assert str(failures[0]) == str(failures[1])
    assert_same(fit(failures[0].result, key), fit(0.0, key))


@pytest.mark.parametrize("options", [{"chains": 96}, {"method": jaxent.Adjusted(step=0.3)}])
def test_other_settings_are_followed(earlier, key, options):
    model = fit(earlier, key, m=1.05, **options)
    assert_within(model.multipliers, multipliers(m=1.05), model.stderr)
    walk = model._ensemble.walk
    assert walk.chains.count == 96 if "chains" in options else walk.kernel.step == np.float32(0.3)


def test_a_scheme_goes_on_and_hands_no_bias_to_the_exact_kernel(earlier, key):
    biased = fit(earlier, key, method=jaxent.Euler(0.1, 2.0), tolerance=0.02)
    assert_mean(biased.sample(key, 4000) ** 2, 2, slack=0.02 * 6**0.5)
    model = fit(biased, key, tolerance=0.02)
    assert_within(model.multipliers, multipliers(), model.stderr)


def test_a_loaded_model_serves_as_well(earlier, key, tmp_path):
    jaxent.save(earlier, tmp_path / "law.jaxent")
    loaded = jaxent.load(tmp_path / "law.jaxent", **functions())
    model = fit(loaded, key, m=1.02)
    assert_same(model, fit(earlier, key, m=1.02))
    assert jax.tree.structure(model) == jax.tree.structure(loaded)


@pytest.mark.slow
def test_a_model_is_the_carry_of_a_scan_even_through_a_failure(earlier, key):
    @jaxent.unchecked()
    def step(model, change):
        model = fit(model, key, *change)
        return model, (model.multipliers, model.stderr, model.report.converged)

    changes = np.float32([[1.02, 1, 1.02, 0.52], [30, 4, 1, 0.5], [jnp.nan, 1, 1, 0.5], [2, 1, 1, 0], [2.02, 1, 1, 0]])
    found, errors, converged = map(np.asarray, jax.lax.scan(step, earlier, changes)[1])
    assert converged.tolist() == [True, True, False, True, True]
    assert_within(found[converged], multipliers(*changes[converged].T).T, errors[converged])


@pytest.mark.slow
def test_a_loaded_model_on_a_grid_is_the_carry_of_a_scan(key, tmp_path):
    def step(model, share):
        model = quantile_fit(model, key, share)
        return model, model.multipliers

    jaxent.save(quantile_fit(0.5, key, 0.4), tmp_path / "law.jaxent")
    shares = np.float32([0.41, 0.9])
    found = jax.lax.scan(step, jaxent.load(tmp_path / "law.jaxent", features=lambda x: x < 0.25), shares)[1]
    np.testing.assert_allclose(found, np.log((1 - shares) / shares / 3), atol=2e-3)


@pytest.mark.slow
def test_derivatives_are_those_of_a_fit_from_a_point_and_none_pass_through_the_model(earlier, key):
    def second(parameters, key):
        v, a, b, factor = parameters
        scaled = jax.tree.map(lambda leaf: leaf * factor if leaf.dtype == np.float32 else leaf, earlier)
        return fit(scaled, key, jnp.float32(1), v, a, b).multipliers[1]

    slopes = jax.jit(jax.grad(second))
    found = np.array([slopes(jnp.array([1.02, 1, 0.5, 1]), own) for own in jax.random.split(key, 30)])
    # Each starts from the same model, whose multipliers may be off by the tolerance.
    assert_mean(found[:, :3], [-1 / (2 * 1.02**2), 0.5, -0.5], slack=0.01)
    assert not found[:, 3].any() and found.std(0).max() < 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": lambda x: jnp.stack([x, x**2, x**4]), "targets": jnp.ones(3)}, r"features of the shape \(2,\)"),
        ({"features": lambda x: x[:2] @ jnp.eye(2)}, r"a point of the shape \(\)"),
        ({"targets": jnp.ones(3)}, r"features of the shape \(2,\)"),
        ({"support": jaxent.Positive()}, "another support"),
        ({"support": {"x": jaxent.Positive()}}, "another support"),
        ({"base": None}, "has a base"),
    ],
)
def test_a_model_of_another_problem_is_refused(earlier, key, change, message):
    with pytest.raises(jaxent.InputError, match=message):
        maxent.fit(init=earlier, key=key, **functions() | {"targets": jnp.array([1.0, 2.0])} | change)


def test_the_support_is_kept_and_other_bounds_are_refused(key):
    model = maxent.fit(lambda x: x < 0.25, 0.5, quantile_fit(0.5, key, 0.4), key=key)
    np.testing.assert_allclose(model.multipliers, -np.log(3), atol=2e-3)
    with pytest.raises(jaxent.InputError, match="another support"):
        maxent.fit(lambda x: x < 0.25, 0.5, model, key=key, support=jaxent.Box(0, 2))


def test_an_event_that_was_shut_out_is_let_in_without_a_long_search(key, gradients):
    options = {"key": key, "base": lambda x: x @ x / 2}
    maxent.fit(lambda x: x[0] > 0, 0.3, jnp.zeros(2), **options)
    cold = sum(gradients)
    never = maxent.fit(lambda x: x[0] > 0, 0.0, jnp.zeros(2), **options)
    gradients.clear()
    model = maxent.fit(lambda x: x[0] > 0, 0.3, never, **options)
    assert_within(model.multipliers, np.log(0.7 / 0.3), model.stderr)
    assert sum(gradients) < 2 * cold
