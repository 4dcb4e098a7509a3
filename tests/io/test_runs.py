"""Runs, estimates and states in files."""

import copy
import pickle
import zipfile
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from statistics_ import assert_chain_mean
from storing import STORED, stored_model

import jaxent


def potential(x):
    return jnp.sum(x["a"] ** 2) / 2 + x["b"]


START = {"a": np.zeros(2, np.float32), "b": np.float32(1)}
SUPPORT = {"b": jaxent.Positive()}


def round_trip(result, folder, **handed):
    jaxent.save(result, folder / "result.jaxent")
    return jaxent.load(folder / "result.jaxent", **handed)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize("method", [None, jaxent.RandomWalk(), jaxent.AdaptiveVerlet(), jaxent.Tempered(rungs=4)])
def test_a_run_comes_back_whole_and_goes_on_as_it_would_have(tmp_path, key, method):
    run = jaxent.sample(potential, START, key=key, support=SUPPORT, chains=64, draws=20, method=method)
    loaded = round_trip(run, tmp_path)
    assert_same(
        (loaded.draws, loaded.weights, loaded.report, loaded.state), (run.draws, run.weights, run.report, run.state)
    )
    pd.testing.assert_frame_equal(loaded.summary(), run.summary())
    assert loaded.to_arviz().sample_stats["energy"].equals(run.to_arviz().sample_stats["energy"])
    assert_same(*(jaxent.sample(potential, each.state, key=key, draws=20).draws for each in (loaded, run)))
    assert all(name.endswith((".npy", ".json")) for name in zipfile.ZipFile(tmp_path / "result.jaxent").namelist())
    with pytest.raises(jaxent.InputError, match=r"run\.state"):
        loaded.extend(1)


def test_a_result_can_be_sent_to_another_process(key):
    run = jaxent.sample(potential, START, key=key, support=SUPPORT, chains=64, draws=20)
    found = jaxent.expect(potential, potential, run.state, key=key)
    sent = pickle.loads(pickle.dumps((run, found)))
    assert_same((sent[0].draws, sent[0].state, sent[1]), (run.draws, run.state, found))
    assert copy.deepcopy(run).extend(5).draws["b"].shape == (64, 25)


def test_a_batch_of_states_comes_back(tmp_path, key):
    run = jaxent.sample(potential, START, key=key, support=SUPPORT, chains=64, draws=20)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), run.state)
    assert_same(round_trip(batch, tmp_path), batch)


class Pair(NamedTuple):
    second: jax.Array
    first: jax.Array


def test_an_estimate_and_a_state_come_back_whole(tmp_path, key):
    fn = lambda x: Pair(x["b"], x["a"] ** 2)
    found = jaxent.expect(fn, potential, START, key=key, support=SUPPORT)
    loaded = round_trip(found, tmp_path)
    for name in ("value", "stderr", "replicates"):
        assert_same(getattr(loaded, name), getattr(found, name)._asdict())
    assert str(loaded.report) == str(found.report)
    states = loaded.state, round_trip(found.state, tmp_path), found.state
    values = [jaxent.expect(fn, potential, state, key=key, steps=2).value for state in states]
    assert_same(values[:2], values[1:])


def test_a_network_is_handed_in_again(tmp_path, key):
    network = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=key)
    prior = lambda network: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(eqx.filter(network, eqx.is_array))) / 2
    run = jaxent.sample(prior, network, key=key, chains=64, draws=20)
    with pytest.raises(jaxent.InputError, match="init="):
        round_trip(run, tmp_path)
    for other in (eqx.nn.Linear(1, 1, key=key), eqx.nn.MLP(1, 1, 3, 1, key=key)):
        with pytest.raises(jaxent.InputError, match="not like the point"):
            round_trip(run, tmp_path, init=other)
    loaded = round_trip(run, tmp_path, init=network)
    assert eqx.tree_equal(loaded.draws, run.draws)
    pd.testing.assert_frame_equal(loaded.summary(), run.summary())
    assert_chain_mean(jaxent.sample(prior, loaded.state, key=key).draws.layers[0].weight ** 2, 1)


def test_functions_that_a_file_cannot_hold_are_asked_for(tmp_path, key):
    disc, flat = jaxent.Region(lambda x: 1 - x @ x), lambda x: 0 * x[0]
    state = round_trip(jaxent.sample(flat, jnp.zeros(2), key=key, support=disc, chains=64), tmp_path).state
    with pytest.raises(jaxent.InputError, match="Region"):
        jaxent.sample(flat, state, key=key)
    assert_chain_mean(jaxent.sample(flat, state, key=key, support=disc).draws ** 2, 1 / 4)
    handed = jaxent.load(tmp_path / "result.jaxent", support=disc).state
    assert_chain_mean(jaxent.sample(flat, handed, key=key).draws ** 2, 1 / 4)
    method = jaxent.Gibbs(lambda key, x: jax.random.normal(key))
    state = round_trip(jaxent.sample(None, 0.0, key=key, method=method, chains=64), tmp_path).state
    with pytest.raises(jaxent.InputError, match="`method=` again"):
        jaxent.sample(None, state, key=key)
    assert_chain_mean(jaxent.sample(None, state, key=key, method=method).draws ** 2, 1)


def test_a_numpyro_run_takes_its_model_for_arviz(tmp_path, key, usual_promotion):
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.deterministic("sign", jnp.where(mean > 0, 20240101, 0))
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    posterior = jaxent.from_numpyro(model, 3.0)
    run = jaxent.sample(posterior, key=key)
    loaded = round_trip(run, tmp_path)
    assert_same(loaded.draws, run.draws)
    assert_chain_mean(jaxent.sample(posterior, loaded.state, key=key).draws["mean"], 1.5)
    with pytest.raises(jaxent.InputError, match="potential="):
        loaded.to_arviz(log_likelihood=True)
    both = [each.to_arviz(log_likelihood=True) for each in (run, round_trip(run, tmp_path, potential=posterior))]
    assert both[0].log_likelihood["y"].equals(both[1].log_likelihood["y"])
    with pytest.raises(jaxent.InputError, match="other data"):
        round_trip(run, tmp_path, potential=jaxent.from_numpyro(model, 2.0))


@pytest.mark.parametrize("name", [name for name in STORED if name.startswith("chains_")])
def test_the_chains_of_a_stored_file_go_on(key, name):
    stored = stored_model(name)
    run = jaxent.sample(lambda x: x @ x / 2, getattr(stored, "state", stored), key=key, draws=200)
    weights = 1.0 if run.weights is None else run.weights[..., None] * run.weights.size
    assert_chain_mean(weights * (run.draws**2 - 1), 0, slack=0.02)  # The bias of the unadjusted schemes.
