import functools
import warnings

import jax
import numpy as np
import pytest
from scipy import signal

from jaxent.engine.diagnostics import convergence

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz


@functools.partial(jax.jit, static_argnums=1)
def summarise(draws, superchain):
    """From sums that grow in uneven batches, as they do in a run."""
    length = len(draws)
    batches = [convergence.HalfSums.of(draws[start : start + 301], length, start) for start in range(0, length, 301)]
    sums = jax.tree.map(lambda *parts: sum(parts), *batches)
    few = draws.shape[-1] < convergence.MANY_CHAINS
    return convergence.summarise(sums, length, superchain, draws if few else None)


def autoregressive(seed, correlation, chains, draws):
    noise = np.random.default_rng(seed).standard_normal((chains, draws + 200))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 200:].astype(np.float32)


@pytest.mark.parametrize(("correlation", "shift"), [(0.0, 0.0), (0.8, 0.0), (-0.3, 0.0), (0.5, 0.5)])
def test_agreement_with_arviz(seed, correlation, shift):
    x = autoregressive(seed, correlation, 8, 2000)
    x[0] += shift
    rhat, ess, _ = summarise(x.T[:, None], 1)
    assert rhat[0] == pytest.approx(arviz.rhat(x, method="split"), abs=1e-3)  # Ours leaves out a factor (n − 1)/n.
    assert ess[0] == pytest.approx(arviz.ess(x, method="mean"), rel=0.02)


def test_many_short_chains_have_the_closed_form_size(seed):
    rhat, ess, drift = summarise(autoregressive(seed, 0.5, 2048, 100).T[:, None], 8)
    assert ess[0] == pytest.approx(2048 * 100 / 3, rel=0.2)
    assert rhat[0] < 1.01 and drift[0] < 4.5


def test_nested_rhat_sees_superchains_that_remember_their_ancestor(seed):
    x = autoregressive(seed, 0.0, 2048, 1)
    assert summarise(x.T[:, None], 128)[0][0] < 1.02
    x += np.repeat(np.linspace(-1, 1, 16), 128)[:, None]
    assert summarise(x.T[:, None], 128)[0][0] > 1.1
