import contextlib

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats
from statistics_ import assert_follows, assert_mean

from benchmarks.gpu.programs import as_on_a_gpu
from jaxent import marginals
from jaxent.engine import random as noise
from jaxent.engine.cpu.noise import threefry


@pytest.fixture(autouse=True, params=["this device's", "a GPU's"])
def generator(request):
    with as_on_a_gpu() if request.param == "a GPU's" else contextlib.nullcontext():
        yield


@hypothesis.settings(suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_the_cipher_is_threefry(words):
    words = jnp.array(np.array(words, np.uint32))
    ours = jax.jit(threefry)(jax.random.wrap_key_data(words[:2]), words[2], words[3])
    np.testing.assert_array_equal(ours, threefry_2x32(words[:2], words[2:]))


def check_laws(key, dtype):
    normal, flat = (jax.jit(f, static_argnums=(1, 2))(key, (64, 2**14), dtype) for f in (noise.gaussian, noise.uniform))
    assert normal.dtype == flat.dtype == dtype
    assert_follows(normal.ravel(), stats.norm)
    assert_follows(flat.ravel(), stats.uniform)
    x = np.asarray(normal, float).ravel()
    assert_mean(np.stack([x, x**2, x**4, np.abs(x) > 3.5], 1), [0, 1, 3, 2 * stats.norm.sf(3.5)])


def test_laws(key):
    check_laws(key, jnp.float32)


def test_laws_in_float64(key, float64):
    check_laws(key, jnp.float64)


def test_rows_chains_and_transitions_are_independent(key):
    draw = jax.jit(lambda clock: noise.gaussian(noise.key_at(noise.seed_from(key), clock), (6, 2**16), jnp.float32))
    now, later = np.asarray(draw(0)), np.asarray(draw(1))
    series = np.concatenate([now[:, ::2], now[:, 1::2], later[:, ::2]]).T
    rows, columns = np.triu_indices(18, 1)
    for values in (series, series**2 - 1):
        assert_mean(values[:, rows] * values[:, columns], 0)


def test_the_streams_of_neighbouring_keys_share_no_transition():
    clocks = jnp.arange(1000, dtype=jnp.int32)
    streams = [noise.key_words(noise.seed_from(jax.random.key(seed)), clocks) for seed in range(50)]
    assert len(np.unique(np.concatenate(np.array(streams), axis=1), axis=1).T) == 50_000


def test_the_smallest_word_reaches_far_into_the_tail(key, monkeypatch):
    monkeypatch.setattr("jaxent.engine.cpu.noise.threefry", lambda key, left, right: (0 * left, 0 * right))
    monkeypatch.setattr(jax.random, "bits", lambda key, shape, dtype: jnp.zeros(shape, dtype))
    with jax.disable_jit():
        assert np.abs(marginals.normal().sample(key, 2)).max() > 6.3
