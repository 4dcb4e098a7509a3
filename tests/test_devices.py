"""What can be checked of a GPU without one: the programs lower for CUDA, with no callback and no float64."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxent
from jaxent import fields, seismic

potential = lambda x: jnp.sum(x**4) + x[0] * x[1]
START = np.zeros(3, np.float32)
PROGRAMS = {
    "sample": lambda key: jaxent.sample(potential, START, key=key).draws,
    "expect": lambda key: jaxent.expect(jnp.square, potential, START, key=key, method=jaxent.BAOAB()).value,
    "field": lambda key: fields.gaussian(fields.Exponential(3.0), fields.Grid((9, 9))).sample(key, 2),
    "spectrum": lambda key: jax.grad(lambda a: seismic.response_spectrum(a, 0.01, 0.05))(jax.random.normal(key, (99,))),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_cuda(key, name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"])(key).mlir_module()
    assert "stablehlo" in text and not re.search(r"custom_call @\S*callback|[<x]f64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
