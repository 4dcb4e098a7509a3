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


def test_a_function_may_branch_on_a_plain_argument():
    assert freeze(lambda x, power: jnp.sum(x * 2 if power > 1 else x), X, (1.5,), name="f")(X) == 6


def test_numpy_inside_is_named():
    with pytest.raises(InputError, match=r"cannot trace `f`.*jax\.numpy"):
        freeze(lambda x: np.exp(x), X, name="f")


SCALE = 2.0


def test_a_function_that_cannot_have_changed_is_not_traced_again(monkeypatch):
    data = jnp.ones(3)
    helper = lambda x: SCALE * x
    function = lambda x: jnp.sum(helper(x) * data)
    first = freeze(function, X, name="f")
    assert freeze(function, X, name="f") is first
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert freeze(function, X, name="f")(X) == 15
    data = 2 * data
    assert freeze(function, X, name="f")(X) == 30
