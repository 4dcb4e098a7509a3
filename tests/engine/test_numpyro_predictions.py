"""Predictions of NumPyro models, and the comparison of models in ArviZ."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats
from statistics_ import assert_chain_mean, assert_mean, assert_within

import jaxent
from jaxent._base import devices

X = np.linspace(-1, 2, 12)
Y = 1.5 * X + np.random.default_rng(0).normal(size=12)
NEW = np.array([-3.0, 0.5, 4.0])
SIZES = {"chains": 128, "draws": 50}


pytestmark = pytest.mark.usefixtures("usual_promotion")


def line(x, y=None, extra=False):
    mean = numpyro.deterministic("mean", numpyro.sample("slope", dist.Normal(0, 2)) * x)
    if extra:
        mean += numpyro.sample("offset", dist.Normal(5, 3))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def exact(x, y, at):
    """The mean and the variance of the line's predictions."""
    variance = 1 / (x @ x + 1 / 4)
    return variance * (x @ y) * at, 1 + variance * at**2


def assert_moments(values, mean, variance):
    assert_chain_mean(values, mean)
    assert_chain_mean((np.asarray(values) - mean) ** 2, variance)


@pytest.fixture(scope="module")
def posterior(usual_promotion):
    return jaxent.from_numpyro(line, X, Y)


@pytest.fixture
def run(posterior, key):
    return jaxent.sample(posterior, key=key, **SIZES)


@pytest.fixture
def other(key):
    return jax.random.fold_in(key, 1)


@pytest.mark.parametrize(
    ("args", "at"),
    [((), X), ((NEW,), NEW), ((NEW, None), NEW), ((X, Y), X), ((NEW, Y), NEW), ((pd.Series(NEW),), NEW)],
    ids=["fitted", "left out", "None", "again", "old y", "pandas"],
)
def test_predictions_have_the_closed_forms_moments(run, other, args, at):
    found = run.predict(other, *args)
    assert set(found) == {"mean", "y"}
    assert np.allclose(found["mean"], run.draws["slope"][..., None] * at, atol=1e-5)
    assert_moments(found["y"], *exact(X, Y, at))
    noise = np.asarray(found["y"] - found["mean"])
    for axis in range(3):
        assert_mean((noise * np.roll(noise, 1, axis)).ravel(), 0)


def test_a_site_that_the_call_adds_is_drawn_as_numpyro_draws_it(run, key, other):
    found = run.predict(other, NEW, extra=True)
    theirs = numpyro.infer.Predictive(line, run.draws, batch_ndims=2)(jax.random.fold_in(key, 2), NEW, extra=True)
    assert found.keys() == theirs.keys()
    assert_moments(found["offset"], 5, 9)
    for power in (1, 2):
        assert_chain_mean(found["y"] ** power - theirs["y"] ** power, 0)


def test_new_rows_of_the_same_shape_compile_nothing(run, other, compilations):
    run.predict(other, NEW)
    compilations.clear()
    run.predict(other, NEW + 1)
    assert not compilations


def test_one_law_for_many_observations_under_a_mask(key, other):
    def masked(y):
        law = dist.Normal(numpyro.sample("mean", dist.Normal(0, 2))).mask(~np.isnan(y))
        numpyro.sample("y", law, obs=np.nan_to_num(y))

    def bare(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 2))), obs=y)

    for model, y in ((masked, np.append(Y, np.nan)), (bare, Y)):
        found = jaxent.sample(jaxent.from_numpyro(model, y), key=key, **SIZES).predict(other)["y"]
        assert found.shape[2:] == y.shape
        mean, variance = exact(np.ones(12), Y, 1)
        assert_moments(found, mean, variance)
        assert_chain_mean((found[..., 0] - found[..., 1]) ** 2, 2)


def test_a_scan_forecasts_from_its_observations(key, other):
    def walk(y, ahead=0):
        drift = numpyro.sample("drift", dist.Normal(0, 2))
        step = lambda last, _: (jnp.log(numpyro.sample("y", dist.LogNormal(last + drift, 1))), None)
        with numpyro.handlers.condition(data={"y": jnp.exp(y)}):
            scan(step, 0.0, None, length=len(y) + ahead)

    run = jaxent.sample(jaxent.from_numpyro(walk, Y), key=key, **SIZES)
    found = np.log(run.predict(other, Y, ahead=2)["y"])
    before = np.concatenate([np.broadcast_to([0, *Y], (*found.shape[:2], 13)), found[..., -2:-1]], -1)
    noise = found - before - run.draws["drift"][..., None]
    assert_moments(noise, 0, 1)
    assert_chain_mean(noise[..., 1:] * noise[..., :-1], 0)


def test_latent_sites_that_no_longer_fit(key, other):
    def model(rows, steps):
        with numpyro.plate("rows", rows):
            numpyro.sample("effect", dist.Normal())
        scan(lambda last, _: (numpyro.sample("state", dist.Normal(last)), None), 0.0, None, length=steps)

    run = jaxent.sample(jaxent.from_numpyro(model, 1, 3), key=key, **SIZES)
    longer = run.predict(other, 1, 4)["state"]
    assert np.array_equal(longer[..., :3], run.draws["state"])
    assert_moments(longer[..., 3] - longer[..., 2], 0, 1)
    with pytest.raises(jaxent.InputError, match=r"'effect'.*\(1,\).*\(5,\)"):
        run.predict(other, 5, 3)
    with pytest.raises(jaxent.InputError, match="shorter"):
        run.predict(other, 1, 2)


def test_fixed_random_parameters_are_those_of_the_fit(key, other):
    def model():
        level = numpyro.sample("level", dist.Normal())
        numpyro.deterministic("sum", level + numpyro.param("fixed", lambda key: jax.random.normal(key)))

    run = jaxent.sample(jaxent.from_numpyro(model), key=key, **SIZES)
    assert np.allclose(run.predict(other)["sum"], run.draws["sum"], atol=1e-5)


def test_what_cannot_be_predicted(run, key, monkeypatch):
    scale = 1.0
    changed = jaxent.sample(jaxent.from_numpyro(lambda: line(scale * X, Y)), key=key, **SIZES)
    scale = 2.0
    with pytest.raises(jaxent.InputError, match="has changed"):
        changed.predict(key)
    with pytest.raises(jaxent.InputError, match="random key"):
        run.predict(NEW)
    with pytest.raises(jaxent.InputError, match="potential=posterior"):
        eqx.tree_at(lambda run: run._model, run, None).predict(key)
    monkeypatch.setattr(devices, "device_memory", lambda: 1e9)
    with pytest.raises(jaxent.InputError, match="fewer rows"):
        run.predict(key, np.zeros(10**5))


def test_a_run_from_jit_predicts_too(key, other):
    sample = jax.jit(lambda y: jaxent.sample(jaxent.from_numpyro(line, X, y), key=key, **SIZES))
    assert_moments(sample(Y).predict(other)["y"], *exact(X, Y, X))


def test_a_posterior_with_new_data_is_not_traced_again():
    assert len({jax.tree.structure(jaxent.from_numpyro(line, X, y)) for y in (Y, Y + 1)}) == 1


def test_all_groups_are_thinned_alike(run):
    counts = np.zeros(run._rest.divergences.shape, np.float32)
    counts[0, 7:] = 1
    run = eqx.tree_at(lambda run: run._rest.divergences, run, counts)
    data, again = (run.to_arviz(log_likelihood=True, predictive=True, thin=5) for _ in range(2))
    mean = np.asarray(run.draws["mean"])[:, ::5]
    assert np.array_equal(data.posterior["mean"], mean)
    assert np.allclose(data.log_likelihood["y"], stats.norm.logpdf(Y, mean), atol=1e-4)
    assert_moments(data.posterior_predictive["y"].values - mean, 0, 1)
    assert np.array_equal(data.posterior_predictive["y"], again.posterior_predictive["y"])
    assert np.argwhere(data.sample_stats["diverging"].values).tolist() == [[0, 2]]
    with pytest.raises(jaxent.InputError, match="thin"):
        run.to_arviz(thin=0)


def test_arviz_compares_models_as_exact_leave_one_out_does(run, key):
    flat = jaxent.sample(jaxent.from_numpyro(line, np.ones(12), Y), key=key, **SIZES)
    data = {"line": run, "flat": flat}
    data = {name: run.to_arviz(log_likelihood=True, predictive=True, thin=2) for name, run in data.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        loo = arviz.loo(data["line"], pointwise=True)
        assert list(arviz.compare(data).index) == ["line", "flat"]
        if arviz.__version__.startswith("0."):
            arviz.plot_ppc(data["line"], num_pp_samples=5)
            pytest.importorskip("matplotlib.pyplot").close("all")
        else:
            arviz.plot_ppc_dist(data["line"], num_samples=5, backend="none")
    mean, variance = np.transpose([exact(np.delete(X, i), np.delete(Y, i), X[i]) for i in range(12)])
    ratios = np.exp(-data["line"].log_likelihood["y"].values).mean(1)
    found = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert_within(found, stats.norm.logpdf(Y, mean, np.sqrt(variance)), stats.sem(ratios) / ratios.mean(0))
