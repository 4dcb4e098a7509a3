"""A change of units or of origin, another order of the inputs, or a `jit` leaves every answer the same.

Each case poses one problem about three inputs in a random frame, and takes its answer back to standard units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from statistics_ import assert_mean, assert_within

import jaxent
from jaxent import chaos, filtering, marginals, matrices, maxent, mixtures, rare, reduction, vectors

MEAN = np.array([1.0, -0.5, 2.0])
COVARIANCE = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 0.5]])
SPREAD = np.sqrt(np.diag(COVARIANCE))
DRAWS = 20_000


class Frame(NamedTuple):
    """The user's point is `origin + unit * z[order]`, for a point z in standard units."""

    unit: np.ndarray
    origin: np.ndarray
    order: np.ndarray

    def place(self, z):
        return self.origin + self.unit * z[..., self.order]

    def standard(self, x):
        xp = jnp if isinstance(x, jax.core.Tracer) else np
        x = x if xp is jnp else np.asarray(x, float)
        like = lambda row: xp.broadcast_to(xp.asarray(row, x.dtype), x.shape)
        return ((x - like(self.origin)) / like(self.unit))[..., np.argsort(self.order) if xp is np else self.back]

    @property
    def back(self):
        return jnp.argsort(jnp.asarray(self.order))

    @property
    def covariance(self):
        return COVARIANCE[np.ix_(self.order, self.order)] * np.outer(self.unit, self.unit)


def frames(seed):
    """Tiny units, huge ones, a mixture of both, and map coordinates."""
    random = np.random.default_rng(seed)
    units = (np.full(3, 1e-9), np.full(3, 1e9), 10 ** random.permutation([-9.0, 0, 9]), np.full(3, 8000.0))
    origins = (0, 0, 0, np.array([5e5, 5e6, -4e6]))
    for unit, origin in zip(units, origins, strict=True):
        yield Frame(unit * random.uniform(1, 2, 3), origin + np.zeros(3), random.permutation(3))


def potential(x, frame):
    z = frame.standard(x) - MEAN.astype(np.float32)
    return z @ np.linalg.inv(COVARIANCE).astype(np.float32) @ z / 2


def assert_gaussian(z):
    assert_mean(z, MEAN)
    assert_mean((z - MEAN)[:, :, None] * (z - MEAN)[:, None], COVARIANCE)


def laws(frame, name="gumbel"):
    pairs = zip(frame.place(MEAN), frame.unit * SPREAD[frame.order], strict=True)
    return [getattr(marginals, name)(mean=mean, std=std) for mean, std in pairs]


def sample(frame, key):
    run = jaxent.sample(potential, frame.origin, args=(frame,), key=key, chains=512, draws=8)
    assert_gaussian(frame.standard(run.draws[:, -1]))


def expect(frame, key):
    found = jaxent.expect(lambda x, _: x, potential, frame.origin, args=(frame,), key=key, rtol=0, atol=frame.unit / 50)
    assert_within(frame.standard(found.value), MEAN, (np.asarray(found.stderr) / frame.unit)[np.argsort(frame.order)])


def maximum_entropy(frame, key):
    mean = frame.place(MEAN)
    targets = (mean, np.diag(frame.covariance) + mean**2)
    model = maxent.fit(lambda x: (x, x**2), targets, frame.origin, key=key)
    z = (frame.standard(model.sample(key, 4000)) - MEAN) / SPREAD
    assert_mean(np.concatenate([z, z**2 - 1], axis=1), 0, slack=0.03)


def reweight(frame, key):
    z = np.random.default_rng(0).normal(size=(2000, 3)) * 2
    found = maxent.reweight(lambda x: x, frame.place(MEAN), frame.place(z))
    tilt = (np.asarray(found.multipliers) * frame.unit)[np.argsort(frame.order)]
    assert np.allclose(special.softmax(-z @ tilt) @ z, MEAN, atol=1e-3)


def gaussian_vector(frame, key):
    model = vectors.gaussian(frame.place(MEAN), frame.covariance)
    assert_gaussian(frame.standard(model.sample(key, DRAWS)))
    first = int(np.argmin(frame.order))
    z = frame.standard(model.condition({first: float(frame.place(MEAN + 1)[first])}).sample(key, DRAWS))
    assert_mean(z[:, 1:], (MEAN + COVARIANCE[0])[1:])


def nataf(frame, key):
    correlation = (COVARIANCE / np.outer(SPREAD, SPREAD))[np.ix_(frame.order, frame.order)]
    assert_gaussian(frame.standard(vectors.nataf(laws(frame), correlation).sample(key, DRAWS)))


def marginal(frame, key):
    mean, std = frame.place(MEAN)[0], frame.unit[0]
    truth = stats.norm(mean, std)
    built = [marginals.as_marginal(truth), marginals.from_moments([mean, mean**2 + std**2])]
    built.append(
        marginals.from_density(lambda x: np.exp(-(((x - mean) / std) ** 2) / 2), mean - 9 * std, mean + 9 * std)
    )
    for law in built:
        assert np.allclose((np.asarray(law.from_normal([-3.0, 0, 2]), float) - mean) / std, [-3, 0, 2], atol=2e-3)
    for name in ("lognormal", "gamma", "weibull"):
        law = getattr(marginals, name)(mean=3 * std, std=std)
        assert np.allclose([law.mean / std, law.std / std], [3, 1], rtol=1e-3)


def probability(frame, key):
    inputs = vectors.gaussian(frame.place(MEAN), frame.covariance)
    margin = lambda x, frame: (10 - frame.standard(x).sum()) * frame.unit[0]
    for method in ("subset", "importance"):
        found = rare.probability(margin, inputs, args=(frame,), key=key, method=method)
        assert_within(found.value, stats.norm(MEAN.sum(), COVARIANCE.sum() ** 0.5).sf(10), found.stderr)


def sobol_indices(frame, key):
    response = lambda x, frame: frame.unit[0] ** 2 * frame.standard(x).sum()
    projected = chaos.project(response, laws(frame, "uniform"), degree=2, args=(frame,))
    x = vectors.nataf(laws(frame, "uniform")).sample(key, 100)
    regressed = chaos.regress(x, frame.unit[0] ** 2 * frame.standard(x).sum(1), laws(frame, "uniform"), degree=2)
    for expansion in (projected, regressed):
        assert np.allclose(expansion.sobol.total, (SPREAD**2 / np.sum(SPREAD**2))[frame.order], atol=1e-3)
        assert expansion.report.error < 1e-3


def mixture(frame, key):
    z = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 300)
    model = mixtures.fit(frame.place(z), key=key, components=1, rank=2)
    truth = stats.multivariate_normal(z.mean(0), np.cov(z.T, bias=True)).logpdf(z[:5])
    assert np.allclose(model.log_prob(frame.place(z[:5])) + np.log(frame.unit).sum(), truth, atol=2e-3)


def random_matrices(frame, key):
    draws = np.asarray(matrices.positive_definite(frame.covariance, dispersion=0.3).sample(key, DRAWS), float)
    assert_mean(draws / np.outer(frame.unit, frame.unit), COVARIANCE[np.ix_(frame.order, frame.order)])


def particle_filter(frame, key):
    unit, origin = jnp.float32(frame.unit[0]), jnp.float32(frame.origin[0])
    found = filtering.particle_filter(
        lambda key: origin + unit * jax.random.normal(key),
        lambda key, x: x,
        lambda y, x: jax.scipy.stats.norm.logpdf(y, x, unit),
        np.array([frame.origin[0] + frame.unit[0]]),
        key=key,
    )
    assert_within((np.asarray(found.mean, float) - frame.origin[0]) / frame.unit[0], 0.5, found.stderr / unit, 1e-4)


def reduced_model(frame, key):
    stiffness, load = jnp.asarray(frame.unit[:2], jnp.float32)
    coupling = np.float32(1) * np.diag(np.ones(11, np.float32), 1)
    matrix = lambda z: jnp.diag(3 + jnp.tile(z, 4) / 10) - coupling - coupling.T
    system = lambda x: (stiffness * matrix(frame.standard(x)), load * jnp.ones(12))
    model = reduction.fit(system, vectors.gaussian(frame.place(MEAN), frame.covariance), key=key)
    truth = np.linalg.solve(matrix(jnp.asarray(MEAN + 1, jnp.float32)), np.ones(12))
    assert np.allclose(model.solve(frame.place(MEAN + 1))[0] * stiffness / load, truth, rtol=0.01)


QUICK = (reweight, gaussian_vector, nataf, marginal, sobol_indices, random_matrices)
SLOW = (sample, expect, maximum_entropy, probability, mixture, particle_filter, reduced_model)


@pytest.mark.parametrize("case", [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)])
def test_units_origins_and_order_change_nothing(case, seed, key):
    for frame in frames(seed):
        case(frame, key)


JITTED = {
    "reweight": lambda a, key: maxent.reweight(lambda x: x, a, np.arange(6.0)).weights,
    "gaussian vector": lambda a, key: vectors.gaussian(MEAN, a * COVARIANCE.astype(np.float32)).sample(key, 4),
    "nataf": lambda a, key: vectors.nataf([marginals.gamma(mean=a, std=1.0)] * 2, [[1, 0.5], [0.5, 1]]).sample(key, 4),
    "matrices": lambda a, key: matrices.positive_definite(a * jnp.eye(2), dispersion=0.3).sample(key, 4),
    "chaos": lambda a, key: chaos.project(lambda x: jnp.exp(x[0] / a), [marginals.normal()], degree=4).coefficients,
}


@pytest.mark.parametrize("name", JITTED)
def test_jit_changes_nothing(name, key):
    plain = JITTED[name](jnp.float32(2), key)
    assert np.allclose(jax.jit(JITTED[name])(jnp.float32(2), key), plain, rtol=2e-3, atol=1e-5)
