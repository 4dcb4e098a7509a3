"""Chains that go on from a state, or that start at given points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from statistics_ import assert_chain_mean, assert_mean, assert_within

import jaxent
from jaxent.engine.targets.space import make_space

ZERO = np.zeros(4, np.float32)
QUARTIC_VARIANCE = special.gamma(3 / 4) / special.gamma(1 / 4)


def quartic(x, centre, width):
    return jnp.sum(((x - centre) / width) ** 4)


def moments(x, centre, width):
    z = (x - centre) / width
    return jnp.stack([z[0] + 1, jnp.mean(z**2)])


TRUTH = [1, QUARTIC_VARIANCE]


@pytest.fixture
def found(key):
    return jaxent.expect(moments, quartic, ZERO, key=jax.random.fold_in(key, 1), args=(0.0, 1.0))


@pytest.mark.parametrize(("centre", "width"), [(0.1, 1), (2, 1), (0, 3), (0, 100), (0, 0.01), (5000, 1), (-300, 0.1)])
def test_the_answer_is_right_however_far_the_law_has_moved(found, key, centre, width):
    again = jaxent.expect(moments, quartic, found.state, key=key, args=(float(centre), float(width)), rtol=3e-3)
    assert_within(again.value, TRUTH, again.stderr)
    first = jaxent.sample(quartic, found.state, key=key, args=(float(centre), float(width)), draws=1).draws[:, 0]
    assert_mean(jax.vmap(moments, (0, None, None))(first, centre, width), TRUTH)


def test_a_law_that_narrows_keeps_the_modes_that_its_chains_are_in(key):
    well = lambda x, height: height * (x**2 - 1) ** 2
    state = jaxent.sample(well, 0.0, key=key, args=(1.0,)).state
    for height in (12.0, 1000.0):
        with pytest.warns(jaxent.ConvergenceWarning):
            assert 0 < (jaxent.sample(well, state, key=key, args=(height,)).draws > 0).mean() < 1


def test_a_wall_that_recedes_is_followed(key):
    uniform = lambda x, length: jnp.where((x > 0) & (x < length), 0.0, jnp.inf)
    state = jaxent.sample(uniform, 0.5, key=key, args=(1.0,), method=jaxent.RandomWalk()).state
    assert_mean(jaxent.sample(uniform, state, key=key, args=(3.0,), draws=1).draws[:, 0], 1.5)


def test_a_law_that_widens_along_no_axis_is_noticed(key):
    along = lambda x, width: (x.mean() / width) ** 2 * len(x)
    potential = lambda x, width: (x @ x - along(x, 1) + along(x, width)) / 2
    first = jaxent.expect(along, potential, jnp.zeros(20), key=key, args=(1.0,))
    assert not jaxent.expect(along, potential, first.state, key=key, args=(20.0,), steps=3).report.converged
    again = jaxent.expect(along, potential, first.state, key=key, args=(20.0,))
    assert_within(again.value, 1, again.stderr)
    assert again.report.gradients < 5 * first.report.gradients


def test_steps_from_a_checkpoint_are_not_taken_twice(found, key, tmp_path):
    options = {"key": key, "args": (0.0, 1.0), "steps": 200, "checkpoint": tmp_path / "steps"}
    first, second = (jaxent.expect(moments, quartic, found.state, **options) for _ in range(2))
    np.testing.assert_array_equal(first.value, second.value)


def test_the_warm_up_is_as_long_as_the_change_needs(found, key):
    same, near, far = (
        jaxent.expect(moments, quartic, found.state, key=key, args=(centre, 1.0)).report for centre in (0.0, 0.02, 50.0)
    )
    assert 0 == same.warmup < near.warmup < min(found.report.warmup // 2, far.warmup)


def test_going_on_compiles_nothing(found, key, compilations):
    jaxent.expect(moments, quartic, found.state, key=key, args=(1.0, 2.0))
    assert not compilations


def test_a_key_that_is_used_again_gives_new_draws(key):
    potential = lambda x, centre: (x - centre) ** 2 / 2
    run = jaxent.sample(potential, 0.0, key=key, args=(0.0,), chains=256, draws=20)
    np.testing.assert_array_equal(run.state.points, run.draws[:, -1])
    np.testing.assert_array_equal((longer := run.extend(7)).state.points, longer.draws[:, -1])
    for centre in (0.0, 0.0, 100.0, 200.0):
        before, run = (
            run.draws - run.draws.mean(),
            jaxent.sample(potential, run.state, key=key, args=(centre,), draws=20),
        )
        assert_chain_mean(before * (run.draws - centre), 0)


@pytest.mark.slow
def test_a_state_is_a_carry_without_steps_too(found, key):
    def step(state, centre):
        again = jaxent.expect(moments, quartic, state, key=key, args=(centre, 1.0))
        return again.state, (again.value, again.stderr, again.report.warmup)

    value, stderr, warmup = jax.lax.scan(step, found.state, jnp.array([0.0, 0.02, 2.0, 900.0, 900.0]))[1]
    assert_within(value, TRUTH, stderr)
    assert warmup[0] == warmup[4] == 0 < warmup[1] < warmup[2]


def follow(fn, potential, state, key, path, steps, **options):
    def step(state, args):
        found = jaxent.expect(fn, potential, state, key=key, args=args, steps=steps, **options)
        return found.state, (found.value, found.stderr, found.report)

    return jax.lax.scan(step, state, path)


def test_steps_are_counted_exactly(key):
    calls = []

    def update(key, x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jax.random.normal(key)

    method = jaxent.Gibbs(update)
    state = jaxent.sample(None, 0.0, key=key, chains=2, draws=1, warmup=20, method=method).state
    for steps in (3, 205):
        jax.effects_barrier()
        calls.clear()
        report = jaxent.expect(jnp.square, None, state, key=key, steps=steps, method=method, rtol=1e-9).report
        jax.effects_barrier()
        assert len(calls) == 2 * steps and report.kept == steps and report.warmup == 0 and report.converged


def test_the_tuning_follows_a_drift_by_a_factor_of_100(found, key):
    for end in (100, 0.01):
        widths = jnp.geomspace(1, end, 300)
        state, (value, _, report) = follow(moments, quartic, found.state, key, (0 * widths, widths), 3)
        assert report.converged.all() and report.acceptance.min() > 0.6
        # The width changes by 1.5% a call, and the chains lag by less than one call.
        assert_mean(value[::3], TRUTH, slack=0.03 * QUARTIC_VARIANCE)
        ess = jaxent.expect(moments, quartic, state, key=key, args=(0.0, widths[-1]), steps=100).report.ess
        fresh = jaxent.expect(moments, quartic, found.state, key=key, args=(0.0, 1.0), steps=100).report.ess
        assert np.all(ess > fresh / 2)


def test_each_call_rescales_the_kernel_before_it_moves(key):
    potential = lambda x, widths: jnp.sum((x / widths) ** 2) / 2
    state = jaxent.expect(potential, potential, ZERO, key=key, args=(ZERO + 1,)).state
    widths = np.array([0.5, 1, 2, 3], np.float32)
    after = jaxent.expect(potential, potential, state, key=key, args=(widths,), steps=1).state
    scales = [each._tuning.kernel.mass.diagonal for each in (state, after)]
    np.testing.assert_allclose(scales[1] / scales[0], widths, rtol=0.25)  # A floor under the force holds widening back.


def test_the_tuning_follows_a_ridge_that_forms(key):
    def potential(x, width):
        return (x[0] + x[1]) ** 2 / 4 + ((x[0] - x[1]) / width) ** 2 / 4

    along = lambda x, width: (x[0] + x[1]) ** 2 / 2
    first = jaxent.expect(along, potential, ZERO[:2], key=key, args=(1.0,), steps=50)
    state = follow(along, potential, first.state, key, (jnp.geomspace(1, 0.01, 200),), 2)[0]
    last = jaxent.expect(along, potential, state, key=key, args=(0.01,), steps=50)
    assert_within(last.value, 1, last.stderr)
    assert last.stderr < 2 * first.stderr


def test_while_the_law_stays_the_kernel_stays_and_few_chains_are_exact(key):
    first = jaxent.expect(moments, quartic, ZERO, key=key, args=(0.0, 1.0), chains=4, steps=1)
    state, (value, *_) = follow(moments, quartic, first.state, key, (jnp.zeros(20_000), jnp.ones(20_000)), 1)
    assert_mean(value.reshape(100, -1, 2).mean(1), TRUTH)
    np.testing.assert_allclose(*(each._tuning.kernel.mass.diagonal for each in (state, first.state)), rtol=1e-2)


def test_a_jump_that_the_steps_cannot_follow_is_reported_but_does_not_warn(found, key):
    jump = {"key": key, "args": (5.0, 1.0), "steps": 3}
    lagging = jaxent.expect(moments, quartic, found.state, **jump)
    assert not lagging.report.converged and "leave `steps` out" in lagging.report.advice[0]
    with pytest.raises(jaxent.ConvergenceError):
        jaxent.expect(moments, quartic, found.state, **jump, throw=True)
    cured = jaxent.expect(moments, quartic, lagging.state, key=key, args=(5.0, 1.0))
    assert_within(cured.value, TRUTH, cured.stderr)


class Energy(eqx.Module):
    centre: jax.Array
    log_width: jax.Array

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2 * jnp.exp(-2 * self.log_width)) / 2


def test_an_energy_model_is_trained_to_its_maximum_likelihood(key):
    data = jnp.array([[3.0, -1.0]]) + jnp.array([[0.5, 2.0]]) * jax.random.normal(key, (500, 2))

    def loss(model, state):
        found = jaxent.expect(model, jax.lax.stop_gradient(model), state, key=key, steps=2)
        return jax.vmap(model)(data).mean() - found.value, found.state

    def step(carry, _):
        slope, state = jax.grad(loss, has_aux=True)(*carry)
        return (jax.tree.map(lambda leaf, change: leaf - 0.1 * change, carry[0], slope), state), carry[0]

    model = Energy(jnp.zeros(2), jnp.zeros(2))
    state = jaxent.expect(model, model, ZERO[:2], key=key).state
    path = jax.lax.scan(step, (model, state), length=6400)[1]
    settled = jnp.concatenate([path.centre, path.log_width], 1)[400:].reshape(30, -1, 4).mean(1)
    assert_mean(settled, np.append(data.mean(0), np.log(data.std(0))), slack=1e-3)  # That of a constant rate.


@pytest.mark.parametrize("steps", [None, 4, 150])
def test_the_replicates_give_a_derivative_its_error(found, key, steps):
    def replicates(width, key):
        square = lambda x, centre, width: x[0] ** 2
        again = jaxent.expect(square, quartic, found.state, key=key, args=(0.0, width), steps=steps, rtol=0.05)
        return again.replicates, again.value

    if steps is None:
        slopes, slope = map(
            np.array, zip(*(jax.jacobian(replicates)(1.0, k) for k in jax.random.split(key, 12)), strict=True)
        )
    else:  # Chains that share their start would not be independent of each other's.

        def step(state, _):
            square = lambda x, centre, width: x[0] ** 2

            def both(width):
                again = jaxent.expect(square, quartic, state, key=key, args=(0.0, width), steps=steps)
                return (again.replicates, again.value), again.state

            slopes, state = jax.jacobian(both, has_aux=True)(1.0)
            return state, slopes

        slopes, slope = map(np.asarray, jax.lax.scan(step, found.state, length=300 if steps == 4 else 40)[1])
    np.testing.assert_allclose(slopes.mean(1), slope, rtol=1e-4)
    assert_mean(slope, 2 * QUARTIC_VARIANCE)
    # Student's t of 15 degrees of freedom has the variance 15/13, and its square has the standard deviation 1.84.
    t = (slope - 2 * QUARTIC_VARIANCE) / (slopes.std(1, ddof=1) / 4)
    assert_within(np.mean(t**2), 15 / 13, 1.84 / np.sqrt(len(t)))


def test_the_replicates_are_means_whose_mean_is_the_value(key):
    found = jaxent.expect(
        lambda x: {"square": x**2}, lambda x: x @ x / 2, jnp.zeros(200), key=key, chains=100, rtol=0.05
    )
    replicates = np.asarray(found.replicates["square"])
    assert replicates.shape == (16, 200)
    np.testing.assert_allclose(replicates.mean(0), found.value["square"], rtol=1e-5)
    assert_mean(replicates.var(0, ddof=1) / 16 - found.stderr["square"] ** 2, 0)


def test_steps_differentiate_through_a_while_loop(key):
    def potential(x, stiffness):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, stiffness / 2))[1]

    fn = lambda x, stiffness: x**2
    state = jaxent.expect(fn, potential, 0.0, key=key, args=(1.0,)).state
    slopes = jax.jacrev(lambda k: jaxent.expect(fn, potential, state, key=key, args=(k,), steps=2).replicates)(1.0)
    assert_within(slopes.mean(), -1, 1.5 * slopes.std(ddof=1) / 4)  # Student's law has wider tails.


def test_a_state_keeps_its_support_and_refuses_another(key):
    potential = lambda x, rate: rate * x.sum()
    state = jaxent.sample(potential, jnp.ones(2), key=key, args=(1.0,), support=jaxent.Positive(), chains=256).state
    for support in (None, jaxent.Positive()):
        assert_chain_mean(jaxent.sample(potential, state, key=key, args=(50.0,), support=support).draws, 0.02)
    for support in (jaxent.Simplex(), jaxent.Box(0.0, 5.0)):
        with pytest.raises(jaxent.InputError, match=r"starts=state\.points"):
            jaxent.sample(potential, state, key=key, args=(1.0,), support=support)


def test_a_state_of_other_bounds_is_refused(key):
    potential = lambda x: x
    state = jaxent.sample(potential, 0.5, key=key, support=jaxent.Box(0.0, 1.0), chains=256).state
    wider = {"key": key, "support": jaxent.Box(0.0, 50.0)}
    with pytest.raises(jaxent.InputError, match="other bounds"):
        jaxent.sample(potential, state, **wider)
    assert_chain_mean(jaxent.sample(potential, starts=state.points, **wider).draws, 1)


def test_a_wrong_state_gets_a_clear_error(found, key):
    options = {"key": key, "args": (0.0, 1.0)}
    for wrong, words in [
        (lambda: jaxent.sample(lambda x: x @ jnp.ones(3), found.state, key=key), r"float32\[4\]"),
        (lambda: jaxent.sample(quartic, found.state, chains=7, **options), "`chains` cannot be 7"),
        (lambda: jaxent.sample(quartic, found, **options), r"its `\.state`"),
        (lambda: jaxent.sample(quartic, found.state, starts=ZERO[None], **options), "not both"),
        (lambda: jaxent.sample(quartic, jax.tree.map(lambda a: np.stack([a, a]), found.state), **options), "several"),
        (lambda: jaxent.sample(quartic, found.state, key=key, args=(np.nan, 1.0)), "NaN"),
        (lambda: jaxent.expect(moments, quartic, found.state, key=key, args=(np.nan, 1.0), steps=3), "NaN"),
    ]:
        with pytest.raises(jaxent.InputError, match=words):
            wrong()


def test_chains_that_the_new_law_excludes_are_replaced(key):
    potential = lambda x, edge: jnp.where(x > edge, x - edge, jnp.inf)
    method = jaxent.RandomWalk()
    state = jaxent.sample(potential, 1.0, key=key, args=(0.0,), method=method, chains=256).state
    assert_chain_mean(jaxent.sample(potential, state, key=key, args=(1.0,)).draws, 2)
    assert jaxent.expect(lambda x, edge: x > edge, potential, state, key=key, args=(1.0,), steps=1).value == 1


def test_a_numpyro_state_goes_on_with_new_data(key):
    def model(y, prior):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", prior)), obs=y)

    posterior = lambda y, prior=dist.Gamma(2.0, 1.0): jaxent.from_numpyro(model, np.array(y), prior)  # noqa: B008
    state = jaxent.sample(posterior([1, 3]), key=key).state
    assert_chain_mean(jaxent.sample(posterior([40, 50, 60]), state, key=key).draws["rate"], 152 / 4)
    with pytest.raises(jaxent.InputError, match="two bounds"):
        jaxent.sample(posterior([1, 3], dist.Uniform(0.0, 9.0)), state, key=key)
    with pytest.raises(jaxent.InputError, match="Pass that model"):
        jaxent.sample(lambda x: x["rate"] ** 2, state, key=key)
    starts = {"rate": np.linspace(0.1, 9, 80)}
    assert_chain_mean(jaxent.sample(posterior([1, 3]), starts=starts, key=key).draws["rate"], 2)


def test_an_expectation_differentiates_in_what_a_numpyro_model_closes_over(key):
    def posterior(prior_mean):
        def model():
            numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(prior_mean, 1.0)), 1.0), obs=3.0)

        return jaxent.from_numpyro(model)

    state = jaxent.sample(posterior(0.0), key=key).state
    mean = lambda prior_mean: jaxent.expect(lambda x: x["mean"], posterior(prior_mean), state, key=key).replicates
    slopes = jax.jacobian(mean)(1.0)
    assert_within(slopes.mean(), 0.5, 1.5 * slopes.std(ddof=1) / 4)


def test_gibbs_takes_its_new_arguments(key):
    method = jaxent.Gibbs(lambda key, x, mean: mean + 0.9 * (x - mean) + 0.19**0.5 * jax.random.normal(key))
    state = jaxent.sample(None, 0.0, key=key, args=(0.0,), method=method, chains=256).state
    assert_mean(jaxent.sample(None, state, key=key, args=(20.0,), method=method, draws=1).draws[:, 0], 20)
    means = follow(lambda x, mean: x, None, state, key, (jnp.zeros(3),), 2, method=method)[1]
    assert_within(means[0], 0, means[1])
    with pytest.raises(jaxent.InputError, match="`method=` again"):
        jaxent.sample(None, state, key=key, args=(20.0,))


@pytest.mark.slow
def test_a_tempered_state_weighs_modes_that_have_changed(key):
    potential = lambda x, share: -jnp.logaddexp(jnp.log(share) - (x + 8) ** 2 / 2, jnp.log1p(-share) - (x - 8) ** 2 / 2)
    state = jaxent.sample(potential, 8.0, key=key, args=(0.3,), chains=256, method=jaxent.Tempered()).state
    for share in (0.3, 0.35, 0.9):
        assert_chain_mean(jaxent.sample(potential, state, key=key, args=(share,), draws=20).draws < 0, share)
    left = follow(lambda x, share: x < 0, potential, state, key, (jnp.linspace(0.3, 0.7, 60),), 10)[1]
    assert_within(left[0][-1], 0.7, left[1][-1], slack=0.01)  # The share moves by 0.007 a call.


def test_each_chain_begins_at_its_start(key):
    starts = np.repeat([-8.0, 8.0], [30, 70])
    with pytest.warns(jaxent.ConvergenceWarning, match="separated modes"):
        run = jaxent.sample(lambda x: (jnp.abs(x) - 8) ** 2 / 2, key=key, starts=starts)
    np.testing.assert_array_equal(np.sign(run.draws.mean(1)), np.sign(starts))
    method = jaxent.BAOAB(1e-4, 1.0)
    with pytest.warns(jaxent.ConvergenceWarning):
        run = jaxent.sample(jnp.square, key=key, starts=starts[25:35], method=method, warmup=0, thin=1, draws=1)
    np.testing.assert_allclose(run.draws[:, 0], starts[25:35], atol=1e-3)


def test_starts_from_a_wide_prior_reach_a_narrow_law(key):
    starts = 30 * jax.random.normal(key, (200, 4))
    found = jaxent.expect(moments, quartic, key=key, args=(3.0, 0.1), starts=starts)
    assert found.report.chains == 200
    assert_within(found.value, TRUTH, found.stderr)


def test_wrong_starts_get_a_clear_error(key):
    potential = lambda x: jnp.sum(x - jnp.log(x))
    good = np.ones((5, 2), np.float32)
    bad = np.where(np.arange(5)[:, None] == 3, -good, good)
    for options, words in [
        ({"starts": bad, "support": jaxent.Positive()}, "Point 3 of `starts`"),
        ({"starts": bad}, "not finite at point 3"),
        ({"starts": good, "init": np.ones(3)}, "One point has the shape"),
        ({"starts": good[0], "init": good[0]}, "one more axis"),
        ({"starts": good, "chains": 4}, "`chains` cannot be 4"),
    ]:
        with pytest.raises(jaxent.InputError, match=words):
            jaxent.sample(potential, key=key, **options)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_locate_undoes_place(number):
    parts = {
        "box": (
            np.array([0.3, 5.0, -2.0, 7.0]),
            jaxent.Box(np.array([0, 1, -np.inf, -np.inf]), np.array([1, np.inf, 0, np.inf])),
        ),
        "matrix": (np.array([[[2.0, 0.5], [0.5, 1.0]]] * 2), jaxent.PositiveDefinite()),
        "soft": (np.eye(2), jaxent.Smoothed(jaxent.PositiveDefinite(), 0.1)),
        "shares": (np.array([[0.2, 0.3, 0.5]] * 2), jaxent.Simplex()),
        "levels": (np.array([-1.0, 0.0, 3.0]), jaxent.Ordered()),
        "times": (np.array([2.0, 3.0]), jaxent.Ordered(1.0)),
        "correlation": (np.eye(3), jaxent.Correlation()),
    }
    space = make_space(*({name: pair[side] for name, pair in parts.items()} for side in (0, 1)))
    u = np.random.default_rng(number).uniform(-1, 1, space.size).astype(np.float32)
    np.testing.assert_allclose(space.locate(space.place(u)[0]), u, atol=1e-4)
