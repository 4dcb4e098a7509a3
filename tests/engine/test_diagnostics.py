import warnings

import jax
import numpy as np
import pytest
from scipy import signal
from statistics_ import assert_within

from jaxent._base.compiling import rule
from jaxent.engine.diagnostics import convergence

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz


@pytest.fixture(params=["in NumPy", "traced"])
def summarise(request):
    judge = (
        rule()(convergence.judge_series)
        if request.param == "in NumPy"
        else jax.jit(convergence.judge_series, static_argnums=1)
    )
    return lambda draws, superchain: judge(draws[..., None], superchain)


def autoregressive(seed, correlation, chains, draws):
    noise = np.random.default_rng(seed).standard_normal((chains, draws + 200))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 200:].astype(np.float32)


@pytest.mark.parametrize(("correlation", "shift"), [(0.0, 0.0), (0.8, 0.0), (-0.3, 0.0), (0.5, 0.5)])
def test_agreement_with_arviz(summarise, seed, correlation, shift):
    x = autoregressive(seed, correlation, 8, 2000)
    x[0] += shift
    rhat, ess, _ = summarise(x, 1)
    assert rhat[0] == pytest.approx(arviz.rhat(x, method="split"), abs=1e-3)  # Ours leaves out a factor (n − 1)/n.
    # To the autocorrelation time, ArviZ adds the first correlation beyond Geyer's sum. That is noise of this size.
    time = x.size / arviz.ess(x, method="mean")
    assert_within(
        x.size / ess[0], time, np.sqrt((1 + correlation**2) / (1 - correlation**2) / x.size), slack=time / 500
    )


def test_many_short_chains_have_the_closed_form_size(summarise, seed):
    rhat, ess, drift = summarise(autoregressive(seed, 0.5, 2048, 100), 8)
    assert ess[0] == pytest.approx(2048 * 100 / 3, rel=0.2)
    assert rhat[0] < 1.01 and drift[0] < 4.5


def test_nested_rhat_sees_superchains_that_remember_their_ancestor(summarise, seed):
    x = autoregressive(seed, 0.0, 2048, 1)
    assert summarise(x, 128)[0][0] < 1.02
    x += np.repeat(np.linspace(-1, 1, 16), 128)[:, None]
    assert summarise(x, 128)[0][0] > 1.1
