import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxent import InputError
from jaxent._base.frozen import freeze

X = jnp.ones(3)
call = jax.jit(lambda function, x: function(x))


def test_changed_globals_are_seen():
    state = {"scale": 2.0, "data": np.ones(3, np.float32)}
    function = lambda x: state["scale"] * jnp.sum(x * state["data"])
    assert call(freeze(function, X, name="f"), X) == 6
    state["scale"] = 3.0
    assert call(freeze(function, X, name="f"), X) == 9
    state["data"][:] = 2
    assert call(freeze(function, X, name="f"), X) == 18


def test_an_equal_function_with_new_data_does_not_compile(compilations):
    def make(data):
        return freeze(lambda x, shift: jnp.sum(jax.nn.softplus(x * data)) + shift, X, (float(data[0]),), name="f")

    first, second = make(np.ones(3, np.float32)), make(np.zeros(3, np.float32))
    call(first, X)
    compilations.clear()
    assert float(call(second, X)) == pytest.approx(3 * np.log(2))
    assert not compilations


@pytest.mark.parametrize("in_a_scan", [False, True])
def test_the_data_of_a_jitted_function_are_not_compiled_in(in_a_scan, compilations):
    def make(data):
        inner = jax.jit(lambda x: jnp.sum(jnp.cos(x) * data))
        function = (lambda x: jax.lax.map(inner, x[None])[0]) if in_a_scan else inner
        return freeze(function, X, name="f")

    first, second = (make(jax.device_put(np.full(3, value, np.float32))) for value in (1, 2))
    assert float(call(first, X)) == pytest.approx(3 * np.cos(1))
    compilations.clear()
    assert float(call(second, X)) == pytest.approx(6 * np.cos(1))
    assert not compilations


def test_a_function_may_branch_on_a_plain_argument():
    assert freeze(lambda x, power: jnp.sum(x * 2 if power > 1 else x), X, (1.5,), name="f")(X) == 6


def test_numpy_inside_is_named():
    with pytest.raises(InputError, match=r"cannot trace `f`.*jax\.numpy"):
        freeze(lambda x: np.exp(x), X, name="f")


SCALE = 2.0


def test_a_changed_global_or_closure_is_seen(monkeypatch):
    data = jnp.ones(3)
    helper = lambda x: SCALE * x
    function = lambda x: jnp.sum(helper(x) * data)
    assert call(freeze(function, X, name="f"), X) == 6
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert call(freeze(function, X, name="f"), X) == 15
    data = 2 * data
    assert call(freeze(function, X, name="f"), X) == 30


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_that_is_changed_in_place_is_seen(dtype):
    closed, passed = np.zeros(3, dtype), np.zeros(3, dtype)
    users_own = jax.jit(lambda x: x - passed)
    users_own(X)
    function = lambda x, given: jnp.sum(x * closed) + 10 * jnp.sum(x * given)
    first = freeze(function, X, (passed,), name="f")
    assert call(first, X) == 0
    closed += 1
    passed += 2
    assert call(freeze(function, X, (passed,), name="f"), X) == 63
    assert call(first, X) == 0


def by_closure(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def by_array(slope):
    return by_closure(np.full(3, slope, np.float32))


def by_defjvps(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda tangent, result, x: slope * tangent)
    return function


def by_static_argument(slope):
    function = jax.custom_vjp(lambda slope, x: x, nondiff_argnums=(0,))
    function.defvjp(lambda slope, x: (x, None), lambda slope, _, cotangent: (slope * cotangent,))
    return functools.partial(function, slope)


def inside_a_loop(slope):
    return jax.jit(lambda x: jax.lax.scan(lambda x, _: (by_closure(slope)(x), None), x, length=1)[0])


@pytest.mark.parametrize("make", [by_closure, by_array, by_defjvps, by_static_argument, inside_a_loop])
def test_custom_derivatives_share_code_only_if_they_agree(make):
    frozen = [freeze(lambda x, slope=slope: make(slope)(x).sum(), X, name="f") for slope in (1.0, 3.0, 3.0)]
    gradient = jax.jit(lambda function: jax.grad(function)(X)[0])
    assert [gradient(function) for function in frozen] == [1, 3, 3]
    assert frozen[1].program == frozen[2].program


def test_rules_that_differ_in_the_second_derivative_alone_do_not_share_code():
    def make(curvature):
        function = jax.custom_jvp(lambda x: x * x / 2)
        function.defjvp(lambda primals, tangents: (function(*primals), by_closure(curvature)(*primals) * tangents[0]))
        return freeze(lambda x: function(x).sum(), X, name="f")

    second = jax.jit(lambda function: jax.hessian(function)(X)[0, 0])
    assert [second(make(curvature)) for curvature in (1.0, 3.0)] == [1, 3]
