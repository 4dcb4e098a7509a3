"""Running a trace with the chains last gives what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxent._base.traces import operations
from jaxent.engine.targets.target import over_chains

SIZE, CHAINS = 6, 24
MATRIX = np.linspace(-1, 1, SIZE * SIZE, dtype=np.float32).reshape(SIZE, SIZE) ** 3
INDEX = np.array([4, 0, 0, 5, 2, 2])


@jax.custom_jvp
def with_own_slope(x, y):
    return x * y


with_own_slope.defjvp(lambda primals, tangents: (with_own_slope(*primals), 3 * tangents[0]))


def recur(x):
    """One part of the carry stays shared, and two come to depend on the chain, one after the other."""

    def step(carry, entry):
        count, near, far = carry
        return (count + 1, jnp.sin(near) + entry[0] * x[0], near * count), (far + entry[1], count)

    series, counts = jax.lax.scan(step, (0.0, 0.0, 0.0), (x, MATRIX[0]), reverse=True)[1]
    return series + counts


# Each maps a vector to one of the same size, so that they can be composed.
MAPS = {
    "roll": lambda x: jnp.roll(x, 2) * x,
    "pad": lambda x: jnp.pad(jnp.diff(x), (1, 0), constant_values=x[0]),
    "lattice": lambda x: (jnp.roll(x.reshape(2, 3), 1, 1).T * MATRIX[:3, :2]).ravel(),
    "column order": lambda x: jax.lax.reshape(x.reshape(2, 3), (SIZE,), (1, 0)),
    "scalar times data": lambda x: x[1] * MATRIX[2] - jnp.where(MATRIX[3] > 0, x[0], x),
    "gather": lambda x: x[INDEX] + x.reshape(3, 2)[INDEX % 3, INDEX % 2],
    "gather at the point": lambda x: x * jnp.asarray(MATRIX[0])[jnp.argmax(x)] + x[jnp.argmin(x)],
    "scatter": lambda x: jnp.ones(SIZE).at[INDEX].add(x).at[1].set(x[3]) + x.at[2:4].set(1.0),
    "scatter at the point": lambda x: x.at[jnp.argmax(x)].add(x[0]),
    "products": lambda x: MATRIX @ x + x @ MATRIX + jnp.tanh(x @ x) + x @ MATRIX[0],
    "products of matrices": lambda x: (x.reshape(2, 3) @ jnp.outer(x[:3], x[3:])).ravel() / 9,
    "reductions": lambda x: jnp.cumsum(x) - x.max() + jax.nn.logsumexp(x) + jnp.prod(jnp.tanh(x)),
    "custom derivatives": lambda x: jnp.logaddexp(x, MATRIX[1]) + with_own_slope(x, MATRIX[0]) + jax.nn.relu(x),
    "scan": recur,
    "clip": lambda x: jnp.clip(x, -0.5, jnp.abs(x[0])) ** 2,
    "stack": lambda x: jnp.stack([x[0], 1.0, x[2], 2.0, x[1], x[5]]),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(3 + x**2) + MATRIX, x),
    "branch": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "constant": lambda x: jnp.arange(SIZE, dtype=x.dtype),
}


def assert_like_vmap(function, position):
    both = lambda x: {"value": function(x), "gradient": jax.grad(lambda x: jnp.sum(jnp.sin(function(x))))(x)}
    found = jax.jit(over_chains(both))(position)
    truth = jax.jit(jax.vmap(both, -1, -1))(position)
    for name, array in truth.items():
        np.testing.assert_allclose(found[name], array, rtol=2e-3, atol=1e-4 * (1 + np.abs(array).max()))


@pytest.fixture
def position(seed):
    return np.random.default_rng(seed).standard_normal((SIZE, CHAINS), np.float32)


@pytest.mark.parametrize("name", MAPS)
def test_values_and_gradients(name, position):
    assert_like_vmap(MAPS[name], position)


@settings(max_examples=10)
@given(st.lists(st.sampled_from(sorted(MAPS.keys() - {"solve", "branch"})), min_size=2, max_size=3))
def test_compositions(names):
    def composed(x):
        for name in names:
            x = jnp.tanh(MAPS[name](x)) + x / 2
        return x

    assert_like_vmap(composed, np.random.default_rng(0).standard_normal((SIZE, CHAINS), np.float32))


def test_a_custom_derivative_survives(position):
    slope = jax.grad(lambda position: over_chains(lambda x: with_own_slope(x, x))(position).sum())(position)
    np.testing.assert_array_equal(slope, 3)


@pytest.mark.parametrize(("name", "chains_last"), [("roll", True), ("gather", True), ("solve", False)])
def test_the_layout_follows_the_trace(name, chains_last, position):
    program = jax.make_jaxpr(over_chains(jax.grad(lambda x: MAPS[name](x).sum())))(position)
    shapes = [variable.aval.shape for operation in operations(program.jaxpr) for variable in operation.outvars]
    assert all(shape[-1] == CHAINS for shape in shapes if CHAINS in shape) == chains_last
