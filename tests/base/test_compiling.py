import jax
import numpy as np
import pytest
from scipy import special

from jaxent._base import compiling
from jaxent._base.frozen import freeze
from jaxent._base.host import xp
from jaxent._base.traces import body_of, operations


@pytest.mark.parametrize("kind", compiling._ON_A_CPU)
def test_the_installed_compiler_gets_large_sums_right(kind, seed):
    shapes = (1, 63, 16, 19), (64, 63, 1, 19), (64, 63, 16)
    arrays = [np.random.default_rng(seed).normal(size=shape).astype(np.float32) for shape in shapes]
    function = lambda a, b, c: c * (a * b).sum(3)
    np.testing.assert_allclose(compiling.compiled(kind)(function)(*arrays), function(*arrays), atol=1e-3)


def test_an_option_that_the_compiler_does_not_know_is_left_out(monkeypatch):
    options = {"xla_no_such_option": 1, "xla_backend_optimization_level": 1}
    monkeypatch.setitem(compiling._ON_A_CPU, "wide", options)
    monkeypatch.setattr(compiling, "NO_TRITON", options)
    monkeypatch.setattr(compiling, "_unknown_options", set())
    assert compiling.compiled("wide")(lambda x: 3 * x)(np.float32(2)) == 6
    assert compiling._unknown_options == {"xla_no_such_option"}


def softmax(x):
    return xp.exp(x) / xp.exp(x).sum()


def test_a_rule_runs_in_numpy_until_its_arrays_are_large_or_traced(compilations):
    rule = compiling.rule(cpu=10, accelerator=10)(softmax)
    few, many = (jax.device_put(np.arange(size, dtype=np.float32)) for size in (10, 11))
    assert isinstance(rule(few), np.ndarray) and not compilations
    assert jax.grad(lambda a: a * float(isinstance(rule(few), np.ndarray)))(1.0) == 1
    assert isinstance(rule(many), jax.Array) and "softmax" in compilations
    for found in (rule(few), jax.jit(rule)(few), jax.jit(lambda: rule(few))(), jax.vmap(rule)(few[None])[0]):
        np.testing.assert_allclose(found, special.softmax(np.arange(10)), rtol=1e-5)


@pytest.mark.parametrize("name", ["cholesky", "eigh", "inv", "svd"])
@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_matrix_that_cannot_be_factorised_gives_nan_in_numpy_too(name, entry):
    factorise = compiling.rule()(lambda matrix: getattr(xp.linalg, name)(matrix))
    assert all(np.isnan(part).all() for part in jax.tree.leaves(factorise(np.full((2, 2), entry, np.float32))))


def test_the_backward_pass_of_a_custom_rule_has_the_full_precision():
    product = jax.custom_vjp(lambda x: (x @ x).sum())
    product.defvjp(lambda x: (product(x), x), lambda x, weight: (weight * (x @ x),))
    frozen = freeze(product, np.eye(2, dtype=np.float32), name="f")
    program = jax.make_jaxpr(compiling.compiled("loop")(jax.grad(frozen)))(np.eye(2, dtype=np.float32))
    precisions = [str(step.params["precision"]) for step in operations(body_of(program)) if "precision" in step.params]
    assert len(precisions) == 2 and all("HIGHEST" in precision for precision in precisions)
