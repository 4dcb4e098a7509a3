"""`max_gradients`, and what the defaults spend."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from statistics_ import assert_chain_mean, assert_within

import jaxent
from benchmarks.gpu.programs import as_on_a_gpu

COUNT = []


@jax.custom_vjp
def counted(x):
    return x


def _count(x):
    COUNT.append(x.size // 2)
    return x


counted.defvjp(
    lambda x: (x, None),
    lambda _, slope: (
        jax.pure_callback(_count, jax.ShapeDtypeStruct(slope.shape, slope.dtype), slope, vmap_method="expand_dims"),
    ),
)


def steep(x):
    return jnp.sum(counted(x) ** 4)


def funnel(x):
    return x[0] ** 2 / 18 + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 + (len(x) - 1) * x[0] / 2


def double_well(x, height=4.5):
    return height * (x**2 - 1) ** 2


@pytest.mark.parametrize(
    ("budget", "options"),
    [
        (2500, {}),
        (6000, {}),
        (40_000, {"draws": 5000}),
        (40_000, {"chains": 300, "draws": 3, "thin": 2, "warmup": 5}),
        pytest.param(30_000, {"method": jaxent.Tempered(rungs=4)}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("device", [contextlib.nullcontext, pytest.param(as_on_a_gpu, marks=pytest.mark.slow)])
def test_the_gradients_that_are_really_taken_fit_the_budget(key, budget, options, device):
    start = jnp.array([300.0, -40.0])
    COUNT.clear()
    with warnings.catch_warnings(action="ignore", category=jaxent.ConvergenceWarning), device():
        run = jaxent.sample(steep, start, key=key, max_gradients=budget, **options)
        assert budget / 10 < sum(COUNT) <= budget and run.report.gradients <= budget
        COUNT.clear()
        found = jaxent.expect(jnp.square, lambda x: steep(x - 50), run.state, key=key, max_gradients=budget, rtol=1e-6)
        assert budget / 10 < sum(COUNT) <= budget and found.report.gradients <= budget
    assert not found.report.converged


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(3000, 300_000), st.sampled_from([0.5, 3.0, 20.0]), st.sampled_from([None, 2]))
def test_no_budget_is_exceeded(budget, height, steps):
    options = {"key": jax.random.key(budget), "args": (height,), "max_gradients": budget, "chains": 32}
    with warnings.catch_warnings(action="ignore", category=jaxent.ConvergenceWarning):
        assert jaxent.sample(double_well, 1.0, **options).report.gradients <= budget
        assert jaxent.expect(lambda x, _: x > 0, double_well, 1.0, steps=steps, **options).report.gradients <= budget


@pytest.mark.slow
def test_the_budget_holds_under_jit(key):
    COUNT.clear()
    with jaxent.unchecked():
        run = jax.jit(lambda key: jaxent.sample(steep, jnp.array([300.0, -40.0]), key=key, max_gradients=8000))(key)
    assert run.report.gradients <= 8000 and 800 < sum(COUNT) <= 8000


def test_a_modest_budget_gives_a_small_sound_run(key):
    run = jaxent.sample(lambda x: x @ x / 2, jnp.zeros(3), key=key, max_gradients=30_000)
    assert run.report.converged and run.report.gradients <= 30_000
    assert_chain_mean(run.draws**2, 1)


def test_a_budget_that_runs_out_says_so_and_its_advice_works(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="`max_gradients` was too small") as heard:
        run = jaxent.sample(double_well, 0.0, key=key, max_gradients=100_000)
    assert "Tempered" not in str(heard[0].message)
    stepped = jaxent.expect(jnp.square, double_well, run.state, key=key, steps=3).report
    assert not stepped.converged and "had not settled" in stepped.advice[-1]
    assert_chain_mean(jaxent.sample(double_well, run.state, key=key, max_gradients=10**8).draws > 0, 0.5)


def test_draws_that_do_not_fit_are_cut_with_a_warning(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="`max_gradients` was too small"):
        run = jaxent.sample(lambda x: x**2 / 2, 0.0, key=key, chains=64, draws=10**6, max_gradients=200_000)
    assert 500 < run.draws.shape[1] < 800
    assert_chain_mean(run.draws**2, 1)


def test_a_budget_for_nothing_names_one_that_will_do(key):
    with pytest.raises(jaxent.InputError, match="Give at least") as raised:
        jaxent.sample(jnp.square, 0.0, key=key, max_gradients=50)
    least = int(str(raised.value).split("at least ")[1].split(", ")[0].replace(",", ""))
    with pytest.warns(jaxent.ConvergenceWarning):
        assert jaxent.sample(jnp.square, 0.0, key=key, max_gradients=least).report.gradients <= least


def test_a_hopeless_run_ends_soon(key):
    easy = jaxent.sample(lambda x: jnp.sum(x**4), jnp.zeros(10), key=key).report.gradients
    with pytest.warns(jaxent.ConvergenceWarning, match=r"`\.state`|Reparametrise"):
        reports = [jaxent.sample(funnel, jnp.zeros(10), key=own).report for own in jax.random.split(key, 10)]
    assert np.sum([report.gradients > 10 * easy for report in reports]) <= 1  # A rare warm-up settles by chance.
    assert not any(report.converged for report in reports)


@pytest.mark.parametrize(("fn", "rtol"), [(jnp.square, 1e-5), (lambda x: x > 8, 1e-2)])
def test_a_tolerance_that_is_out_of_reach_is_given_up_unless_there_is_a_budget(key, fn, rtol):
    normal = lambda x: x**2 / 2
    easy = jaxent.expect(jnp.square, normal, 0.0, key=key).report.gradients
    with pytest.warns(jaxent.ConvergenceWarning, match="out of reach"):
        assert jaxent.expect(fn, normal, 0.0, key=key, rtol=rtol).report.gradients < 20 * easy
    with pytest.warns(jaxent.ConvergenceWarning, match="out of reach"):
        assert jaxent.expect(fn, normal, 0.0, key=key, rtol=rtol, max_steps=10_000).report.kept == 10_000


def test_a_tolerance_that_is_just_within_reach_is_met(key):
    found = jaxent.expect(lambda x: x > 4.5, lambda x: x**2 / 2, 0.0, key=key, rtol=0.15)
    assert_within(found.value, stats.norm.sf(4.5), found.stderr)


def test_a_slow_law_gets_the_draws_that_are_enough(key):
    run = jaxent.sample(double_well, 0.0, key=key)
    assert 1500 < run.report.ess < 15_000 and run.report.gradients < 5e7
    moment = lambda power: integrate.quad(lambda x: x**power * np.exp(-double_well(x)), -3, 3)[0]
    assert_chain_mean(run.draws**2, moment(2) / moment(0))
    assert_within(run.draws.mean(), 0, run.draws.std() / np.sqrt(run.report.ess))


def test_going_on_from_a_run_that_gave_up_masters_a_slower_law(key):
    with pytest.warns(jaxent.ConvergenceWarning, match=r"`\.state`"):
        run = jaxent.sample(double_well, 0.0, key=key, args=(7.0,), chains=256)
    with jaxent.unchecked(), warnings.catch_warnings(action="ignore", category=jaxent.ConvergenceWarning):
        for _ in range(3):
            run = jaxent.sample(double_well, run.state, key=key, args=(7.0,))
    assert run.report.converged
    assert_chain_mean(run.draws > 0, 0.5)


def test_a_budget_makes_a_run_that_gave_up_persist(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="may spend all of it"):
        run = jaxent.sample(double_well, 0.0, key=key, args=(8.0,), chains=256)
    assert_chain_mean(jaxent.sample(double_well, run.state, key=key, args=(8.0,), max_gradients=10**9).draws > 0, 0.5)


def test_a_long_run_says_what_it_is_doing_in_a_log(key, capsys):
    jaxent.expect(jnp.square, double_well, 0.0, key=key, progress=True)
    jaxent.sample(double_well, 0.0, key=key, progress=True)
    log = capsys.readouterr().err
    assert "\r" not in log and all(
        words in log for words in ("evaluations a chain", "states a chain", "transitions apart")
    )
