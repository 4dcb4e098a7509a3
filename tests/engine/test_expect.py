import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engine_targets import family, quartic_moment, settings
from scipy import stats
from statistics_ import assert_within

import jaxent

ZERO = np.zeros(4, np.float32)


def summaries(x, *_):
    return {"mean": x[1], "square": x[0] ** 2, "event": x[2] > 0.5}


def expect(key, law=None, **options):
    return jaxent.expect(summaries, family, ZERO, key=key, args=settings(**law or {}), **options)


def quartic_tail(edge):
    x = np.linspace(-6, 6, 1_200_001)
    density = np.exp(-(x**2) / 2 - x**4 / 4)
    return density[x > edge].sum() / density.sum()


LAWS = {
    "gaussian": ({"mean": 1.0}, {"mean": 1, "square": 2, "event": stats.norm.sf(-0.5)}),
    "quartic": ({"quartic": 1}, {"mean": 0, "square": quartic_moment(2), "event": quartic_tail(0.5)}),
    "mild funnel": ({"funnel": 0.5}, {"mean": 0, "square": 1}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in LAWS), ("quartic", {"estimator": "independent"}), ("quartic", {"chains": 4})],
)
def test_95_percent_intervals_cover_the_truth(key, name, options):
    law, truth = LAWS[name]
    estimates = [expect(k, law, rtol=0.03, **options) for k in jax.random.split(key, 200)]
    covered = [abs(e.value[k] - truth[k]) < 1.96 * e.stderr[k] for e in jax.device_get(estimates) for k in truth]
    assert 0.90 <= np.mean(covered) <= 0.99


def test_it_stops_soon_after_the_tolerance_is_met(key):
    law, truth = LAWS["gaussian"]
    estimate = expect(key, law, rtol=1e-3)
    relative = [estimate.stderr[name] / estimate.value[name] for name in truth]
    assert 0.9e-3 < max(relative) <= 1.001e-3
    for name in truth:
        assert_within(estimate.value[name], truth[name], estimate.stderr[name])
    assert estimate.report.trace.conv[-1] == pytest.approx(8, rel=0.01)
    assert "square: " in str(estimate)


def test_the_budget_ends_it_loudly(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="max_steps"):
        estimate = expect(key, rtol=1e-5, max_steps=50)
    assert estimate.report.kept * estimate.report.thin <= 50
    with pytest.raises(jaxent.ConvergenceError) as caught:
        expect(key, rtol=1e-5, max_steps=50, throw=True)
    assert caught.value.result.value["square"] == estimate.value["square"]


def test_a_large_mean_keeps_its_small_spread(key):
    estimate = expect(key, {"mean": 1e4}, rtol=0, atol={"mean": 3e-3, "square": 100.0, "event": 1.0})
    assert_within(estimate.value["mean"], 1e4, estimate.stderr["mean"])
    assert (estimate.value["event"], estimate.stderr["event"]) == (1, 0)


def test_an_event_that_is_never_seen_is_not_a_confident_zero(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="never seen"):
        jaxent.expect(lambda x, *_: x[0] > 8, family, ZERO, key=key, args=settings(), max_steps=200)


@pytest.mark.slow
def test_under_jit_a_bad_start_is_a_run_time_error(key):
    @jax.jit
    def mean(centre):
        return jaxent.expect(lambda x: x, lambda x: (x - centre) ** 2, 0.0, key=key)

    estimate = mean(3.0)
    assert_within(estimate.value, 3, estimate.stderr)
    with pytest.raises(
        (RuntimeError, ValueError), match="InputError: `init` is outside the support, or the potential is not finite"
    ):
        jax.block_until_ready(mean(jnp.nan))


def test_memory_does_not_grow_with_the_budget(key):
    def arrays(steps):
        run = lambda key: jaxent.expect(jnp.square, lambda x: x @ x, ZERO, key=key, max_steps=steps)
        return jax.make_jaxpr(run)(key).pretty_print().replace(str(steps), "steps").split()

    assert arrays(1003) == arrays(100_003)
