"""Data as people have them: in `args`, in a closure, or given to a NumPyro model."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from hypothesis import strategies as st
from numpyro import distributions as dist
from numpyro.contrib.control_flow import cond, scan
from statistics_ import assert_chain_mean

import jaxent
from jaxent._base.frozen import freeze

X = np.linspace(-1, 1, 20)
TABLE = pd.DataFrame({"x": X, "y": 2 * X, "site": ["north", "south"] * 10})
GAPS = np.ma.masked_values([4.8, 5.1, -999.0, 5.3, 4.9, -999.0, 5.0, 4.9], -999.0)


pytestmark = pytest.mark.usefixtures("usual_promotion")


def frozen(function, *args, point=0.5):
    return freeze(function, jnp.asarray(point), args, name="potential")


def misfit(slope, x, y):
    return jnp.sum((y - slope * x) ** 2) / (2 * 0.1**2)


def line(x, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal(0, 1000)) * x, 0.1), obs=y)


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (misfit, (TABLE.x, TABLE.y)),
        (misfit, (TABLE.x.astype("Float64"), TABLE.y.set_axis(range(100, 120)))),
        (lambda slope, table: misfit(slope, table.x, table["y"]), (TABLE,)),
        (lambda slope, table: misfit(slope, table.x.to_numpy(), table.y.values), (TABLE,)),
        (lambda slope, table: misfit(slope, table[:, 0], table[:, 1]), (TABLE[["x", "y"]],)),
        (lambda slope, data: misfit(slope, **data), ({"x": TABLE.x, "y": TABLE.y},)),
    ],
)
def test_pandas_in_args(function, args):
    assert frozen(function, *args)(0.5) == pytest.approx(np.sum((1.5 * X) ** 2) / 0.02, rel=1e-6)


def test_pandas_for_a_numpyro_model(key):
    for posterior in (
        jaxent.from_numpyro(line, TABLE.x, y=TABLE.y),
        jaxent.from_numpyro(lambda t: line(t.x, t.y), TABLE),
    ):
        assert_chain_mean(jaxent.sample(posterior, key=key).draws["slope"], 2)


def test_pandas_in_a_closure_gets_advice_that_works():
    for function in (lambda slope: misfit(slope, TABLE.x, TABLE.y), lambda slope: slope * jnp.sum(TABLE.x)):
        with pytest.raises(jaxent.InputError, match="to_numpy"):
            frozen(function)
    assert frozen(lambda slope: misfit(slope, TABLE.x.to_numpy(), TABLE.y.to_numpy()))(2.0) < 1e-6


def squares(mean, y):
    return jnp.sum((jnp.array(y) - mean) ** 2) / 2


def level(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 1000)), 1), obs=jnp.array(y))


@pytest.mark.parametrize(
    "call",
    [
        lambda: frozen(squares, GAPS),
        lambda: frozen(lambda mean, y: jnp.sum((y - mean) ** 2), GAPS),
        lambda: frozen(lambda mean, y: jnp.sum(mean * y), GAPS),
        lambda: frozen(lambda mean: squares(mean, GAPS)),
        lambda: frozen(lambda mean: squares(mean, GAPS - 5)),
        lambda: frozen(lambda mean, y: squares(mean, y[:, 0]), GAPS.reshape(4, 2)),
        lambda: frozen(functools.partial(squares, y=GAPS)),
        lambda: jaxent.from_numpyro(level, GAPS),
        lambda: jaxent.from_numpyro(line, 1.0, GAPS),
        lambda: jaxent.from_numpyro(lambda: level(GAPS)),
    ],
)
def test_what_a_mask_hides_is_never_used(call):
    with pytest.raises(jaxent.InputError, match="masked array"):
        call()


@pytest.mark.parametrize(
    ("function", "data"),
    [
        (lambda mean, y: squares(mean, y.compressed()), GAPS),
        (lambda mean, y: jnp.sum(jnp.where(y.mask, 0, (y.data - mean) ** 2)) / 2, GAPS),
        (squares, np.ma.masked_values(GAPS.compressed(), -999.0)),
    ],
)
def test_a_mask_that_is_honoured(function, data):
    assert frozen(function, data)(5.0) == pytest.approx(((GAPS - 5) ** 2).sum() / 2, rel=1e-4)


SECONDS = np.arange(0, 300, 5.0)


@pytest.mark.parametrize(
    "times",
    [1_750_000_000 + SECONDS, 2_460_000.5 + SECONDS / 86_400, (1_750_000_000 + SECONDS.astype(int)) * 1000],
    ids=["clock", "Julian", "milliseconds"],
)
def test_differences_of_times_keep_their_digits(times):
    elapsed = times - times[0]
    for function, args in (
        (lambda drift, t: jnp.sum(drift * (t - t[0])), (times,)),
        (lambda drift, t, origin: jnp.sum(drift * (t - origin)), (times, float(times[0]))),
    ):
        assert frozen(function, *args)(1.0) == pytest.approx(elapsed.sum(), rel=1e-5)


def test_a_function_cannot_change_the_users_arrays():
    def potential(drift, times, readings):
        times -= times[0]
        readings -= 1
        return misfit(drift, times, readings)

    times, readings = 1_750_000_000 + SECONDS, 1 + 0.02 * SECONDS
    assert frozen(potential, times, readings)(0.02) < 1e-6
    assert times[0] == 1_750_000_000 and readings[0] == 1


def test_whole_numbers_that_overflow_in_a_closure():
    nanoseconds = (1_750_000_000 + SECONDS.astype(int)) * 10**9
    with pytest.raises(jaxent.InputError, match="overflow"):
        frozen(lambda drift: jnp.sum(drift * jnp.asarray(nanoseconds)))
    assert frozen(lambda drift: jnp.sum(drift * ((nanoseconds - nanoseconds[0]) / 1e9)))(1.0) == SECONDS.sum()


@pytest.mark.parametrize("where", ["args", "closure", "device", "numpyro", "jit"])
def test_times_that_float32_ruins_are_refused(where, key):
    times, readings = 1_750_000_000 + SECONDS, 0.02 * SECONDS
    potential = lambda drift, t: misfit(drift, jnp.asarray(t) - jnp.asarray(t)[0], readings)
    calls = {
        "args": lambda t: jaxent.sample(potential, 0.0, key=key, args=(t,), chains=256).draws,
        "closure": lambda t: jaxent.expect(lambda x: x, lambda x: potential(x, t), 0.0, key=key).value,
        "device": lambda t: jaxent.sample(potential, 0.0, key=key, args=(jnp.asarray(t),), chains=256).draws,
        "numpyro": lambda t: jaxent.sample(
            jaxent.from_numpyro(lambda t: line(jnp.asarray(t) - t[0], readings), t), key=key
        ).draws["slope"],
        "jit": lambda t: jax.jit(lambda key: jaxent.expect(lambda x: x, lambda x: potential(x, t), 0.0, key=key).value)(
            key
        ),
    }
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="Subtract an origin"):
        np.asarray(calls[where](times))
    assert np.mean(calls[where](times - times[0])) == pytest.approx(0.02, rel=0.01)


def test_data_far_from_zero_whose_rounding_is_harmless(key, seed):
    random = np.random.default_rng(seed)
    pressures, days = 101_325 + random.normal(size=100), 2_460_000.0 + np.arange(100)
    potential = lambda x, p, t: jnp.sum((jnp.asarray(p) - 101_325 - x) ** 2) / 2 + x * jnp.sum(jnp.diff(t) - 1) * 100
    run = jaxent.sample(potential, 0.0, key=key, args=(pressures, days), chains=256)
    assert_chain_mean(run.draws, pressures.astype(np.float32).astype(float).mean() - 101_325)


INDEXINGS = {
    "brackets": lambda x, g: x[g],
    "inside jit": lambda x, g: jax.jit(lambda x, g: x[g])(x, g),
    "a column": lambda x, g: x[jnp.stack([0 * g, g], 1)[:, 1]],
    "from floats": lambda x, g: x[(1.0 * g).astype(int)],
    "two axes": lambda x, g: jnp.outer(jnp.ones(len(g)), x)[jnp.arange(len(g)), g],
    "vmap": lambda x, g: jax.vmap(lambda i: x[i])(g),
    "scan": lambda x, g: jax.lax.scan(lambda _, i: (None, x[i]), None, g)[1],
    "one hot": lambda x, g: jax.nn.one_hot(g, len(x)) @ x,
    "segments": lambda x, g: x * jax.ops.segment_sum(jnp.ones(len(g)), g, len(x)),
}


@pytest.mark.parametrize("index", INDEXINGS.values(), ids=INDEXINGS)
@hypothesis.settings(max_examples=5)
@hypothesis.given(size=st.integers(2, 6), more=st.lists(st.integers(0, 100), max_size=5))
def test_indices_counted_from_one(index, size, more):
    groups = np.array([*range(size), *more]) % size
    potential = lambda x, g: jnp.sum(index(x, g))
    frozen(potential, groups, point=np.ones(size))
    frozen(lambda x, g: potential(x, g - 1), groups + 1, point=np.ones(size))
    for call in (
        lambda: frozen(potential, groups + 1, point=np.ones(size)),
        lambda: frozen(lambda x: potential(x, groups + 1), point=np.ones(size)),
    ):
        with pytest.raises(jaxent.InputError, match=f"index {size} for an axis of {size}"):
            call()


def test_indices_that_are_meant():
    point = np.ones(3)
    frozen(lambda x, g: jnp.sum(x[g]), np.array([-1, -3, 2]), point=point)
    frozen(lambda x, g: jnp.sum(x.at[g].get(mode="clip")), np.array([1, 2, 3]), point=point)
    frozen(lambda x, g: jnp.sum(x.at[g].add(1.0, mode="drop")), np.array([0, 1, 3]), point=point)
    frozen(lambda x, t: jnp.sum(jnp.interp(t, jnp.arange(3.0), x)), np.array([-1.0, 7.0]), point=point)
    with pytest.raises(jaxent.InputError, match="index 3"):
        frozen(lambda x, g: jnp.sum(x[g]), np.array([0, 3]), point=point)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y: frozen(misfit, x, y),
        lambda x, y: frozen(lambda slope: misfit(slope, x, y)),
        lambda x, y: frozen(lambda slope: -jnp.mean(jax.scipy.stats.norm.logpdf(y, slope * x, 0.1))),
        lambda x, y: frozen(lambda slope: jnp.sum(jnp.exp(slope * x) - y * (slope * x))),
        lambda x, y: jaxent.from_numpyro(line, x, y),
        lambda x, y: jaxent.from_numpyro(
            lambda: numpyro.sample("y", dist.Bernoulli(logits=numpyro.sample("b", dist.Normal()) * x), obs=y > 0)
        ),
    ],
)
def test_observations_that_broadcast_to_a_square(call):
    call(X, 2 * X)
    call(X[:, None], 2 * X[:, None])
    for x, y in ((X, 2 * X[:, None]), (X[:, None], 2 * X)):
        with pytest.raises(jaxent.InputError, match="ravel"):
            call(x, y)


def test_a_column_inside_a_plate():
    def model(y):
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Poisson(3.0), obs=y)
        numpyro.sample("z", dist.Normal())

    jaxent.from_numpyro(model, np.arange(5))
    with pytest.raises(jaxent.InputError, match="ravel"):
        jaxent.from_numpyro(model, np.arange(5)[:, None])


def test_pairs_that_are_meant():
    column = X[:, None]
    frozen(lambda x: -jnp.sum(jax.nn.logsumexp(-((column - x) ** 2), axis=1)), point=X)
    frozen(lambda x: jnp.sum(jnp.exp(-((x[:, None] - x) ** 2))), point=X)
    frozen(lambda x: jnp.sum(np.eye(20) * (column * x)), point=X)
    frozen(lambda x: jnp.sum((jnp.broadcast_to(column, (20, 20)) - x) ** 2), point=X)


@pytest.mark.parametrize("flow", ["scan", "cond"])
def test_a_subsampling_plate_inside_control_flow(flow):
    def model(y, size):
        mean = numpyro.sample("mean", dist.Normal(0, 100))

        def observe(row):
            with numpyro.plate("units", 50, subsample_size=size) as chosen:
                numpyro.sample("y", dist.Normal(mean, 5), obs=row[chosen])

        if flow == "scan":
            scan(lambda _, row: (None, observe(row)), None, jnp.asarray(y))
        else:
            cond(mean > 0, observe, observe, jnp.asarray(y[0]))

    jaxent.from_numpyro(model, np.ones((4, 50)), None)
    with pytest.raises(jaxent.InputError, match="'units' subsamples"):
        jaxent.from_numpyro(model, np.ones((4, 50)), 5)


def test_sites_that_would_give_wrong_draws():
    def with_site(site):
        return lambda: site(numpyro.sample("a", dist.Normal()))

    for site, words in (
        (lambda a: numpyro.deterministic("phasor", jnp.exp(1j * a)), "'phasor' is complex"),
        (lambda a: numpyro.sample("double", dist.Delta(2 * a)), "'double' is a Delta"),
        (lambda a: numpyro.sample("double", dist.Delta(2 * a).expand([3]).to_event(1)), "'double' is a Delta"),
    ):
        with pytest.raises(jaxent.InputError, match=words):
            jaxent.from_numpyro(with_site(site))


@pytest.mark.parametrize("validate", [True, False])
def test_a_bound_that_the_data_confine(validate, key, seed):
    random = np.random.default_rng(seed)
    sizes = 0.01 * (1 + random.pareto(3, 40))
    serials = random.uniform(0, 300, 10)

    def pareto():
        least = numpyro.sample("bound", dist.Uniform(0, 1))
        numpyro.sample("sizes", dist.Pareto(least, 3.0, validate_args=validate), obs=sizes)

    def tanks():
        most = numpyro.sample("bound", dist.Pareto(1.0, 1.0))
        with numpyro.plate("tanks", 11), numpyro.handlers.mask(mask=np.arange(11) < 10):
            numpyro.sample("serials", dist.Uniform(0.0, most, validate_args=validate), obs=np.append(serials, 9999))

    for model, truth in ((pareto, sizes.min() * 121 / 122), (tanks, serials.max() * 11 / 10)):
        assert_chain_mean(jaxent.sample(jaxent.from_numpyro(model), key=key).draws["bound"], truth)


def beta_law(a):
    return lambda x: (1 - a) * (jnp.log(x) + jnp.log1p(-x))


def test_mass_that_piles_on_a_bound(key):
    model = jaxent.from_numpyro(lambda: numpyro.sample("x", dist.Beta(0.1, 0.1)))
    for call in (
        lambda: jaxent.sample(beta_law(0.1), 0.5, key=key, support=jaxent.Box(0, 1), chains=256),
        lambda: jaxent.expect(lambda x: x, beta_law(0.1), 0.5, key=key, support=jaxent.Box(0, 1)),
        lambda: jaxent.sample(lambda x: x + 0.99 * jnp.log(x), 0.5, key=key, support=jaxent.Positive()),
        lambda: jaxent.sample(model, key=key),
    ):
        with pytest.warns(jaxent.ConvergenceWarning, match="piles up"):
            call()
    logit = jaxent.sample(lambda u: -0.1 * (jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)), 0.0, key=key)
    assert_chain_mean(jax.nn.sigmoid(logit.draws), 0.5)
    assert_chain_mean(jaxent.sample(beta_law(0.5), 0.5, key=key, support=jaxent.Box(0, 1)).draws, 0.5)
