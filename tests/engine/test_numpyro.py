"""NumPyro models, the summary and the export to ArviZ."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import special, stats
from statistics_ import assert_chain_mean, assert_within

import jaxent
from benchmarks.posteriors.models import MODELS, Problem

EFFECTS = np.array([28, 8, -3, 7, -1, 1, 18, 12], np.float32)
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18], np.float32)


pytestmark = pytest.mark.usefixtures("usual_promotion")


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


def schools(errors, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(errors)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, errors), obs=y)


def hierarchy_mean(means, variances, log_prior):
    """E[τ] by quadrature, for groups about a mean that is N(0, 5²)."""
    mu, tau = np.meshgrid(np.linspace(-20, 30, 1001), np.geomspace(1e-3, 200, 600))
    likelihood = sum(stats.norm.logpdf(m, mu, np.sqrt(v + tau**2)) for m, v in zip(means, variances, strict=True))
    return np.sum(special.softmax(likelihood + stats.norm.logpdf(mu, 0, 5) + log_prior(tau) + np.log(tau)) * tau)


@pytest.fixture(scope="module")
def posterior(usual_promotion):
    return jaxent.from_numpyro(schools, ERRORS, y=EFFECTS)


@pytest.fixture
def run(posterior, key):
    return jaxent.sample(posterior, key=key)


def test_draws_are_constrained_and_hold_the_deterministic_sites(run):
    draws = jax.device_get(run.draws)
    assert set(draws) == {"mu", "tau", "theta", "z"}
    assert_chain_mean(draws["tau"], hierarchy_mean(EFFECTS, ERRORS**2, stats.halfcauchy(scale=5).logpdf))
    assert np.allclose(draws["theta"], draws["mu"][..., None] + draws["tau"][..., None] * draws["z"], atol=1e-4)


def test_the_summary_agrees_with_arviz(run, arviz):
    table = run.summary()
    theirs = arviz.summary(run.to_arviz(), round_to="none").astype(float)
    assert set(table.index) == set(theirs.index)
    theirs = theirs.loc[table.index]
    assert np.allclose(table[["mean", "sd"]], theirs[["mean", "sd"]], atol=1e-3)
    # ArviZ ignores the negative correlations that inertia brings, so the errors are judged by the chains' own means.
    tau = np.asarray(run.draws["tau"], float)
    scores = special.ndtri(stats.rankdata(tau).reshape(tau.shape) / (tau.size + 1))
    relative_error = 1 / np.sqrt(2 * len(tau))
    assert_within(table.loc["tau", "mcse_mean"] / stats.sem(tau.mean(1)), 1, relative_error)
    assert_within(table.loc["tau", "ess_bulk"] ** -0.5 / stats.sem(scores.mean(1)), 1, relative_error)
    assert table.loc["theta[0]", "95%"] == pytest.approx(np.quantile(run.draws["theta"][..., 0], 0.95), abs=0.02)


def test_arviz_gets_the_observations_and_their_likelihood(run, arviz):
    data = run.to_arviz(log_likelihood=True)
    assert np.array_equal(data.observed_data["y"], EFFECTS)
    assert np.allclose(data.log_likelihood["y"], stats.norm.logpdf(EFFECTS, run.draws["theta"], ERRORS), atol=1e-4)
    assert (data.sample_stats["diverging"].sum() > 0) == (run.report.divergences > 0)
    kinetic = np.asarray(data.sample_stats["energy"] + data.sample_stats["lp"])
    assert_chain_mean(kinetic, 10 / 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loo = arviz.loo(data)
    # Vehtari, Gelman and Gabry (2017) give −30.7 to one decimal.
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(-30.7, abs=0.15)


def test_a_draw_or_a_part_of_one_is_a_start(posterior, run, key):
    draw = jax.tree.map(lambda leaf: leaf[0, 0], run.draws)
    space = posterior._as_target(draw).space
    assert np.allclose(space.point(space.origin())["theta"], draw["theta"], atol=1e-4)
    with pytest.raises(jaxent.InputError, match=r"init\['tau'\].*outside"):
        jaxent.sample(posterior, {"tau": -1.0}, key=key)
    with pytest.raises(jaxent.InputError, match="mu, tau, z"):
        jaxent.sample(posterior, {"sigma": 1.0}, key=key)
    with pytest.raises(jaxent.InputError, match="starts="):
        jaxent.sample(posterior, {"z": np.zeros((4, 8))}, key=key)


def test_integer_sites_stay_exact(key):
    days = np.array([20240101, 20240103, 20240105])

    def model():
        scores = numpyro.sample("scores", dist.Normal().expand([3]))
        numpyro.deterministic("day", jnp.asarray(days)[jnp.argmax(scores)])
        numpyro.deterministic("up", scores > 0)

    posterior = jaxent.from_numpyro(model)
    first = jaxent.sample(posterior, key=key, chains=64, draws=41)
    for run in (first, first.extend(40)):
        for draws, flag in ((run.draws, bool), (run.to_arviz().posterior, np.int8)):
            assert [draws[name].dtype for name in ("scores", "day", "up")] == [np.float32, np.int32, flag]
            assert np.array_equal(draws["day"], days[np.argmax(np.asarray(draws["scores"]), -1)])
            assert np.array_equal(draws["up"], draws["scores"] > 0)
        assert run.summary().loc["day", ["5%", "50%", "95%"]].tolist() == days.tolist()
    share = jaxent.expect(lambda sites: sites["day"] % 100, posterior, key=key)
    assert_within(share.value, 3, share.stderr)


def test_leave_one_out_skips_masked_observations(key, arviz):
    mask = np.arange(8) != 2

    def model():
        with numpyro.plate("schools", 8):
            numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 5)), ERRORS).mask(mask), obs=EFFECTS)

    run = jaxent.sample(jaxent.from_numpyro(model), key=key, chains=64, draws=40)
    data = run.to_arviz(log_likelihood=True)
    assert np.allclose(data.log_likelihood["y"], stats.norm.logpdf(EFFECTS, run.draws["mu"], ERRORS)[..., mask])
    assert np.array_equal(data.log_likelihood["y_unmasked"], np.flatnonzero(mask))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert arviz.loo(data).n_data_points == 7


def test_plates_name_the_dimensions(key):
    def model(y):
        with numpyro.plate("level", 2):
            level = numpyro.sample("level", dist.Normal().expand([3]).to_event(1))
            numpyro.deterministic("twice", 2 * level)
            numpyro.deterministic("total", level.sum())
            with numpyro.plate("chain", 4):
                numpyro.sample("y", dist.Normal(level).to_event(1), obs=y)
        with numpyro.plate("draw", 5):
            numpyro.sample("x", dist.Normal())

    run = jaxent.sample(jaxent.from_numpyro(model, np.zeros((4, 2, 3))), key=key, chains=64, draws=40)
    data = run.to_arviz(log_likelihood=True, predictive=True)
    assert {name: array.dims[2:] for name, array in data.posterior.data_vars.items()} == {
        "level": ("level_plate", "level_dim_1"),
        "twice": ("level_plate", "twice_dim_1"),
        "total": (),
        "x": ("draw_plate",),
    }
    dims = ("chain_plate", "level_plate", "y_dim_2")
    assert data.observed_data["y"].dims == data.posterior_predictive["y"].dims[2:] == dims
    assert data.log_likelihood["y"].dims == ("chain", "draw", *dims[:2])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("k", dist.Poisson(3.0)), "'k' is discrete.*Sum it out"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
        (lambda: numpyro.factor("y", np.nan * numpyro.sample("x", dist.Normal())), "NaN in the data"),
    ],
)
def test_models_that_cannot_be_sampled_say_why(model, message):
    with pytest.raises(jaxent.InputError, match=message):
        jaxent.from_numpyro(model)


def test_a_bare_model_is_sent_to_the_front_door(key):
    with pytest.raises(jaxent.InputError, match="from_numpyro"):
        jaxent.sample(schools, key=key)


@pytest.mark.slow
def test_expectations_and_probabilities_are_of_the_sites(key):
    posterior = jaxent.from_numpyro(lambda: numpyro.sample("rate", dist.Gamma(3.0, 2.0)))
    mean = jaxent.expect(lambda sites: sites["rate"], posterior, key=key)
    assert_within(mean.value, 1.5, mean.stderr)
    found = jaxent.rare.probability(lambda sites: 8 - sites["rate"], posterior, key=key)
    assert_within(found.value, stats.gamma(3, scale=0.5).sf(8), found.stderr)


@pytest.mark.slow
def test_the_descent_stays_out_of_the_neck_of_a_centred_hierarchy(key):
    rng = np.random.default_rng(0)
    y = 1.4 + 0.33 * rng.normal(size=(60, 1)) + 0.75 * rng.normal(size=(60, 10))

    def model():
        law = dist.Normal(numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(1)))
        numpyro.sample("y", dist.Normal(numpyro.sample("level", law.expand([60, 1])), 0.75), obs=y)

    run = jaxent.sample(jaxent.from_numpyro(model), key=key)
    assert_chain_mean(run.draws["tau"], hierarchy_mean(y.mean(1), np.full(60, 0.75**2 / 10), stats.halfnorm.logpdf))


@pytest.mark.slow
def test_latent_values_that_are_observed_to_four_decimals(key):
    y = 7 + np.random.default_rng(0).normal(size=100)

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 100))
        law = dist.Normal(mu, numpyro.sample("s", dist.LogNormal(0, 0.4))).expand([100])
        numpyro.sample("y", dist.Normal(numpyro.sample("x", law), 1e-4), obs=y)

    draws = jaxent.sample(jaxent.from_numpyro(model), key=key, draws=20).draws
    assert_chain_mean(draws["mu"], y.mean())
    assert_chain_mean(np.mean((np.asarray(draws["x"], float) - y) ** 2, -1) / 1e-8, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_posteriors_have_stans_moments(data, key, name):
    problem = Problem.read(data, name)
    run = jaxent.sample(jaxent.from_numpyro(problem.model, problem.data), key=key)
    assert max(problem.errors(run.draws)) < 0.1


def test_a_plain_run_has_labelled_rows(key):
    run = jaxent.sample(lambda x: jnp.sum(x**2) / 2, jnp.zeros((2, 2)), key=key, chains=64, draws=20)
    assert list(run.summary().index) == ["x[0, 0]", "x[0, 1]", "x[1, 0]", "x[1, 1]"]
    with pytest.raises(jaxent.InputError, match="observed site"):
        run.to_arviz(log_likelihood=True)
