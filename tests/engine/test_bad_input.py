import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engine_targets import family, settings
from scipy import stats
from statistics_ import assert_chain_mean, assert_follows

import jaxent

ZERO = np.zeros(4, np.float32)
REFUSED = {
    "one scalar": lambda: {"potential": lambda x, *_: x**2},
    "not finite at `init`": lambda: {"args": settings(edge=-1)},
    "NaN or infinity": lambda: {"init": ZERO + np.nan},
    "real numbers": lambda: {"init": "zero"},
    "outside the support": lambda: {"support": jaxent.Positive()},
    "Box is empty": lambda: {"support": jaxent.Box(1, 0)},
    "Polytope is empty": lambda: {"support": jaxent.Polytope([[1, 0, 0, 0], [-1, 0, 0, 0]], [0, -1])},
    "do not fit `init`": lambda: {"support": jaxent.Box(np.zeros(3), 1)},
    "real margins": lambda: {"support": jaxent.Region(lambda x: x @ x < 1)},
    "square matrices": lambda: {"support": jaxent.PositiveDefinite()},
    "its parentheses": lambda: {"support": jaxent.Positive},
    "key is missing": lambda: {"key": None},
    "one JAX random key": lambda: {"key": 0},
    "whole number": lambda: {"chains": 0},
    "must be a tuple": lambda: {"args": ZERO},
    "must be an integrator": lambda: {"method": "nuts"},
    "positive number": lambda: {"method": jaxent.StormerVerlet(step=-0.1)},
    r"16,000\.0 GB": lambda: {"chains": 10**6, "draws": 10**6},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(key, message):
    with pytest.raises(jaxent.InputError, match=message):
        jaxent.sample(**{"potential": family, "init": ZERO, "key": key, "args": settings()} | REFUSED[message]())


@pytest.mark.parametrize("method", [None, jaxent.BAOAB(0.1, 1.0), jaxent.Tempered()])
def test_a_gradient_that_is_nan_everywhere_is_refused_and_the_advice_works(key, method):
    apart = lambda x: jnp.linalg.norm(x[:, None] - x[None], axis=-1)
    start = np.eye(3, dtype=np.float32)
    with pytest.raises(jaxent.InputError, match=r"gradient of `potential` is NaN.*x\[0, 0\].*masked out"):
        jaxent.sample(lambda x: jnp.sum(jnp.triu(apart(x), 1)) + jnp.sum(x**2), start, key=key, method=method)
    if method is None:
        first, second = np.triu_indices(3, 1)
        mended = lambda x: jnp.linalg.norm(x[first] - x[second], axis=-1).sum() + jnp.sum(x**2)
        assert jaxent.sample(mended, start, key=key, chains=64).report.converged


@pytest.mark.parametrize("method", [None, jaxent.BAOAB(0.1, 1.0)])
def test_a_gradient_that_is_nan_at_the_start_alone_does_no_harm(key, method):
    run = jaxent.sample(jnp.linalg.norm, np.zeros(2, np.float32), key=key, chains=256, method=method)
    assert_chain_mean(np.linalg.norm(run.draws, axis=-1), 2, slack=0 if method is None else 0.02)


def test_a_gradient_of_draws_is_refused(key):
    with pytest.raises(jaxent.InputError, match="cannot be differentiated"):
        jax.grad(lambda m: jaxent.sample(lambda x: (x - m) ** 2, 0.0, key=key).draws.mean())(1.0)


def test_chains_that_meet_nan_are_contained_and_counted(key):
    clean = jaxent.sample(family, ZERO, key=key, args=settings())
    run = jaxent.sample(family, ZERO, key=key, args=settings(edge=3.8))
    assert run.report.divergences > 0 and np.isfinite(run.draws).all()
    assert run.report.step_size > 0.7 * clean.report.step_size
    assert_follows(run.draws[:, -1, 0], stats.norm)


NEVER_CONFIDENT = {
    "flat direction": {"root": [0, 1, 1, 1]},
    "endless slope": {"root": [0, 1, 1, 1], "tilt": 1},
    "funnel": {"funnel": 3},
    "half the law is NaN": {"edge": 0.1},
    "spread lost in float32": {"mean": 1e8},
}


@pytest.mark.parametrize("name", NEVER_CONFIDENT)
@pytest.mark.slow
def test_never_a_confident_number(key, name):
    with pytest.warns(jaxent.ConvergenceWarning, match="NOT converged"):
        run = jaxent.sample(family, ZERO, key=key, args=settings(**NEVER_CONFIDENT[name]))
    assert not run.report.converged and run.report.advice


def test_nan_in_the_function_is_named(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="`fn` returned NaN"):
        jaxent.expect(lambda x, *_: jnp.log(x[0]), family, ZERO, key=key, args=settings())
