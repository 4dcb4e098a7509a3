import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats
from statistics_ import assert_follows, assert_mean

from jaxent.engine import random as noise


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_the_cipher_is_threefry(words):
    words = jnp.array(np.array(words, np.uint32))
    ours = jax.jit(noise.threefry)(jax.random.wrap_key_data(words[:2]), words[2], words[3])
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
