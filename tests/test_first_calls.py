"""The programs that each main call compiles. They are what a first call waits for."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions

import jaxent
from jaxent import maxent
from jaxent._base.devices import on_cpu

START = np.zeros(8, np.float32)


def ring(x):
    return jnp.sum(x**4 / 4 + x**2 / 2 + (jnp.roll(x, 1) - x) ** 2 / 8)


def schools():
    scale = numpyro.sample("scale", distributions.HalfNormal(5.0))
    effects = numpyro.sample("effects", distributions.Normal(0, 1).expand([4]))
    numpyro.sample("seen", distributions.Normal(scale * effects, 10.0), obs=np.array([28, 8, -3, 7], np.float32))


def moments(size):
    targets = np.tile(np.array([[1.0], [2.5]], np.float32), size)
    return lambda key: maxent.fit(lambda x: jnp.stack([x**2, x**4]), targets, np.zeros(size), key=key).sample(key, 100)


CALLS = {
    "sample": (lambda key: jaxent.sample(ring, START, key=key), 1, 3),
    "expect": (lambda key: jaxent.expect(jnp.square, ring, START, key=key), 1, 3),
    "NumPyro": (lambda key: jaxent.sample(jaxent.from_numpyro(schools), key=key), 2, 4),
    "maxent, 2 numbers": (moments(2), 3, 14),
    "maxent, 20 numbers": (moments(20), 4, 14),
}
"""With the most programs on a CPU and on a GPU."""


@pytest.fixture
def fresh(key, compilations):
    jax.clear_caches()
    compilations.clear()
    return compilations


def test_the_counter_sees_a_program_and_a_stray_operation(fresh):
    jax.jit(ring)(START)
    assert fresh == ["ring"]
    jnp.cosh(START)
    assert fresh == ["ring", "cosh"]


@pytest.mark.parametrize("name", CALLS)
def test_one_window_and_few_others(name, key, fresh):
    call, *most = CALLS[name]
    call(key)
    assert fresh.count("_window") == 1 and len(fresh) <= most[not on_cpu()], fresh
    fresh.clear()
    call(key)
    assert not fresh


def test_the_potential_is_traced_once(key):
    calls = []
    jaxent.sample(lambda x: calls.append(x) or ring(x), START, key=key)
    assert len(calls) == 1


def test_an_extension_compiles_no_window(key, fresh):
    run = jaxent.sample(ring, START, key=key, chains=256)
    for draws in (100, 100, 37):
        fresh.clear()
        run = run.extend(draws)
        assert fresh == ([] if on_cpu() else ["_join"])
