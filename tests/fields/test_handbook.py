import numpy as np
import pytest
from scipy import stats
from statistics_ import assert_follows, assert_mean
from storing import assert_survives_storage

import jaxent
from jaxent import fields


def test_expansions_of_given_realisations(key, seed, tmp_path):
    given = np.exp(np.cumsum(np.random.default_rng(seed).normal(0, 0.2, (3000, 10)), axis=1))
    original = fields.karhunen_loeve(given, terms=10)
    np.testing.assert_allclose(original.eigenvalues, np.linalg.eigvalsh(np.cov(given.T, ddof=0))[::-1], rtol=1e-4)
    draws = np.asarray(original.sample(key, 50_000)) - given.mean(0)
    assert_mean(draws[:, :, None] * draws[:, None], np.cov(given.T, ddof=0))
    assert stats.skew(draws[:, -1]) > 0.5
    transformed = fields.karhunen_loeve(given, terms=4, space="transformed")
    draws = np.asarray(transformed.sample(key, 300))
    assert draws.min() > 0
    assert_follows(draws[:, -1], stats.lognorm(0.2 * np.sqrt(10)))
    assert_survives_storage(transformed, tmp_path, key, 300)


spectrum = lambda w: np.exp(-(w**2) / 200) / np.sqrt(200 * np.pi)  # The correlation is exp(−50 t²).


@pytest.mark.parametrize(
    "shape", [{"envelope": lambda t: t}, {"modulation": lambda w, t: t + 0 * w}], ids=["envelope", "modulation"]
)
def test_coherence_wave_passage_and_envelope(key, shape, tmp_path):
    coherence = lambda w, distance: np.exp(-distance / 400)
    model = fields.processes(spectrum, [0, 100], dt=0.02, steps=100, coherence=coherence, velocity=500, **shape)
    draws, t = np.asarray(model.sample(key, 20_000)), model.times
    arrived = np.maximum(t - 0.2, 0)
    assert_mean(draws**2, [t**2, arrived**2], slack=1e-9)
    assert_mean(draws[:, 0, 50, None] * draws[:, 1], np.exp(-0.25) * arrived * np.exp(-50 * (t - 1.2) ** 2), slack=1e-6)
    assert_survives_storage(model, tmp_path, key, 20_000)


def test_an_impossible_coherence_is_named():
    with pytest.raises(jaxent.InputError, match="lowest eigenvalue"):
        fields.processes(spectrum, [0, 1, 2], dt=0.02, steps=50, coherence=lambda w, d: 1.0 * (d < 1.5))
