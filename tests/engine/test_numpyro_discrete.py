"""NumPyro models whose discrete latent sites are summed out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from statistics_ import assert_chain_mean

import jaxent

Y = np.array([-0.4, 0.3, 2.0, 2.9, 0.1, 3.3])
MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])
GRID = np.linspace(-12, 12, 4001)
PARALLEL = {"enumerate": "parallel"}


pytestmark = pytest.mark.usefixtures("usual_promotion")


def shift():
    return numpyro.sample("shift", dist.Normal(0, 3))


def mixture(rows, y=None, infer=PARALLEL):
    step = shift()
    with numpyro.plate("rows", rows):
        label = numpyro.sample("label", dist.Bernoulli(0.3), infer=dict(infer))
        numpyro.sample("y", dist.Normal(step * label, 1), obs=y)


def padded(y):
    step = shift()
    with numpyro.plate("rows", len(y) + 1), numpyro.handlers.mask(mask=np.arange(len(y) + 1) < len(y)):
        label = numpyro.sample("label", dist.Bernoulli(0.3))
        numpyro.sample("y", dist.Normal(step * label, 1), obs=np.append(y, 99.0))


def mixture_density(y, step):
    return np.logaddexp(np.log(0.7) + stats.norm.logpdf(y), np.log(0.3) + stats.norm.logpdf(y, step))


def scanned(y, length=None):
    step = shift()

    def move(state, seen):
        state = numpyro.sample("state", dist.Categorical(jnp.asarray(MOVES)[state]), infer=dict(PARALLEL))
        numpyro.sample("y", dist.Normal(step * state, 1), obs=seen)
        return state, None

    scan(move, 0, None if y is None else jnp.asarray(y), length=length)


def looped(y):
    from numpyro.contrib.funsor import config_enumerate, markov

    step, state = shift(), 0
    with config_enumerate(lambda: None):
        for t in markov(range(len(y))):
            state = numpyro.sample(f"state{t}", dist.Categorical(jnp.asarray(MOVES)[state]))
            numpyro.sample(f"y{t}", dist.Normal(step * state, 1), obs=y[t])


def switched(y):
    step, on = shift(), numpyro.sample("on", dist.Bernoulli(0.3))
    with numpyro.plate("rows", len(Y)):
        numpyro.sample("y", dist.Normal(step * on, 1), obs=y)


def over_paths(step):
    """The hidden Markov model's log likelihood, as a sum over all 64 paths."""
    paths = np.array(list(itertools.product([0, 1], repeat=len(Y))))
    prior = np.log(MOVES[np.pad(paths[:, :-1], ((0, 0), (1, 0))), paths]).sum(1)
    return special.logsumexp(prior + stats.norm.logpdf(Y, step * paths).sum(1))


@pytest.fixture(scope="module")
def run(usual_promotion):
    return jaxent.sample(jaxent.from_numpyro(mixture, len(Y), Y), key=jax.random.key(0), chains=128, draws=50)


def test_a_mixture_has_the_moments_that_quadrature_gives(key):
    weights = special.softmax(mixture_density(Y, GRID[:, None]).sum(1) + stats.norm.logpdf(GRID, 0, 3))
    draws = jaxent.sample(jaxent.from_numpyro(mixture, len(Y), Y), key=key, chains=128, draws=50).draws
    assert set(draws) == {"shift"}
    assert_chain_mean(draws["shift"], weights @ GRID)
    assert_chain_mean((draws["shift"] - weights @ GRID) ** 2, weights @ (GRID - weights @ GRID) ** 2)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda y: mixture(len(y), y, infer={}), lambda step: mixture_density(Y, step).sum()),
        (padded, lambda step: mixture_density(Y, step).sum() + np.log(2)),  # A masked label has two values of weight 1.
        (scanned, over_paths),
        (looped, over_paths),
        (switched, lambda step: special.logsumexp(stats.norm.logpdf(Y, [[0], [step]]).sum(1), b=[0.7, 0.3])),
    ],
    ids=["unmarked", "masked", "scan", "markov", "global"],
)
def test_the_potential_is_that_of_the_sum(model, truth):
    potential = jax.jit(jaxent.from_numpyro(model, Y)._target.potential.__call__)
    for step in (-1.0, 2.5):
        assert -potential({"shift": step}) == pytest.approx(truth(step) + stats.norm.logpdf(step, 0, 3), abs=1e-4)


def test_a_site_that_no_label_reaches_needs_no_plate():
    def model():
        scales = numpyro.sample("scales", dist.Exponential(1.0).expand([2]))
        numpyro.sample("other", dist.Normal(0, scales[0]), obs=Y[:3])
        with numpyro.plate("rows", len(Y)):
            numpyro.sample("y", dist.Normal(0, scales[numpyro.sample("label", dist.Bernoulli(0.3))]), obs=Y)

    scales = np.array([0.5, 2.0])
    rows = np.log(stats.norm.pdf(Y[:, None], 0, scales) @ [0.7, 0.3])
    truth = rows.sum() + stats.norm.logpdf(Y[:3], 0, 0.5).sum() + np.sum(np.log(scales) - scales)
    assert -jaxent.from_numpyro(model)._target.potential({"scales": jnp.log(scales)}) == pytest.approx(truth, abs=1e-4)


def test_a_mixtures_likelihood_and_predictions(run, key):
    step = np.asarray(run.draws["shift"])[..., None]
    data = run.to_arviz(log_likelihood=True, predictive=True)
    assert np.allclose(data.log_likelihood["y"], mixture_density(Y, step), atol=1e-4)
    assert_chain_mean(data.posterior_predictive["y"].values - 0.3 * step, 0)
    assert set(run.predict(key)) == {"y"}
    new = run.predict(key, 4)
    assert_chain_mean(new["label"], 0.3)
    assert_chain_mean((new["y"] - step * new["label"]) ** 2, 1)


def test_a_chain_of_states_is_simulated_but_not_conditioned(key):
    run = jaxent.sample(jaxent.from_numpyro(scanned, Y), key=key, chains=128, draws=50)
    with pytest.raises(jaxent.InputError, match="no log likelihood each"):
        run.to_arviz(log_likelihood=True)
    with pytest.raises(jaxent.InputError, match="None for those observations"):
        run.to_arviz(predictive=True)
    second = run.predict(key, None, length=2)["state"][..., 1]
    assert_chain_mean(second, (MOVES @ MOVES)[0, 1])


def test_a_site_that_all_rows_share_is_not_drawn_from_its_prior(key):
    run = jaxent.sample(jaxent.from_numpyro(switched, Y), key=key, chains=128, draws=50)
    with pytest.raises(jaxent.InputError, match="no log likelihood each"):
        run.to_arviz(log_likelihood=True)
    with pytest.raises(jaxent.InputError, match=r"'on'.*infer_discrete"):
        run.predict(key, None)
    inferred = numpyro.infer.Predictive(switched, run.draws, infer_discrete=True, batch_ndims=2)(key, Y)
    assert inferred["on"].mean() > 0.9


def test_a_shared_site_is_found_behind_the_labels_of_the_rows(key):
    def model(y):
        step, on = shift(), numpyro.sample("on", dist.Bernoulli(0.3))
        with numpyro.plate("rows", len(Y)):
            label = numpyro.sample("label", dist.Bernoulli(0.1 + 0.5 * on))
            numpyro.sample("y", dist.Normal(step * label, 1), obs=y)

    with pytest.raises(jaxent.InputError, match=r"'on'.*infer_discrete"):
        jaxent.sample(jaxent.from_numpyro(model, Y), key=key, chains=128, draws=50).predict(key, None)


def with_labels(use, law=None):
    def model():
        step = shift()
        with numpyro.plate("rows", len(Y)):
            use(step, numpyro.sample("label", law or dist.Bernoulli(0.3)))

    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_labels(lambda step, z: numpyro.deterministic("mean", step * z)), "'mean' depend on a discrete site"),
        (with_labels(lambda step, z: numpyro.sample("x", dist.Uniform(0, 1.0 + z))), "'x' depend on a discrete site"),
        (with_labels(lambda step, z: numpyro.sample("y", dist.Normal(step * z.sum()), obs=Y)), "another density"),
        (with_labels(lambda step, z: numpyro.sample("y", dist.Normal(step * z @ Y), obs=Y)), "cannot enumerate"),
        (with_labels(lambda step, z: None, dist.DiscreteUniform(1, 6)), "start at 1"),
        (lambda: mixture(len(Y), Y, {"enumerate": "sequential"}), "in parallel"),
        (lambda: (shift(), numpyro.sample("z", dist.Bernoulli(0.3).expand([3]))), "in no plate"),
        (
            lambda: numpyro.sample("y", dist.Normal(shift() * numpyro.sample("z", dist.Bernoulli(0.3))), obs=Y),
            "no plate",
        ),
        (lambda: numpyro.sample("z", dist.Bernoulli(0.3)), "observed or discrete"),
    ],
)
def test_what_the_enumeration_would_get_wrong_is_refused(model, message):
    with pytest.raises(jaxent.InputError, match=message):
        jaxent.from_numpyro(model)
