"""The paper's method. It does not publish its data, so its circles and helix are rebuilt at the same sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, spatial, stats
from statistics_ import assert_follows

from jaxent import plom
from jaxent.plom.basis import diffusion_basis
from jaxent.plom.kernels import log_kernel_sum

PAPER = {"constraints": None, "bounds": None}


def circles(t):
    angle, second = 4 * np.pi * t, t >= 0.5
    return np.column_stack([np.cos(angle) + 2.5 * second, np.sin(angle)])


def helix(t):
    return np.column_stack([np.cos(4 * np.pi * t), np.sin(4 * np.pi * t), 4 * t])


@pytest.mark.parametrize(
    ("curve", "rows", "epsilon", "basis", "step"), [(circles, 230, 2.7318, 3, 0.1179), (helix, 400, 1.57, 4, 0.1196)]
)
@pytest.mark.slow
def test_the_papers_curves(key, seed, curve, rows, epsilon, basis, step):
    given = curve(np.arange(rows) / rows)
    given += 0.02 * np.random.default_rng(seed).standard_normal(given.shape)
    tree = spatial.KDTree(curve(np.linspace(0, 1, 20_000)))
    distance = lambda model: tree.query(model.sample(key, 8000))[0].mean()
    paper = plom.fit(given, key=key, epsilon=epsilon, basis=basis, **PAPER)
    (summary,) = paper.report.groups
    assert (summary.step, summary.bandwidth) == pytest.approx(
        (step, step * 20 / (2 * np.pi)), rel=1e-3
    )  # It truncates digits.
    assert summary.e_red < 5e-3
    unreduced = distance(plom.fit(given, key=key, basis="full", **PAPER))
    assert distance(paper) < unreduced
    assert distance(plom.fit(given, key=key)) < unreduced / 3


@pytest.mark.slow
def test_the_unreduced_equation_samples_the_kernel_density(key, seed):
    given = np.random.default_rng(seed).gamma(4, size=(230, 1))
    model = plom.fit(given, key=key, basis="full", step=0.04, warmup=1500, **PAPER)
    width, z = model.report.groups[0].bandwidth, (given[:, 0] - given.mean()) / given.std(ddof=1)
    centres = z * np.sqrt((1 - width**2) * 230 / 229)

    class Mixture:
        cdf = staticmethod(lambda x: stats.norm.cdf(x[:, None], centres, width).mean(1))

    assert_follows((model.sample(key, 3000)[:, 0] - given.mean()) / given.std(ddof=1), Mixture)


def test_the_force_is_the_derivative(seed):
    rows, centres = (
        np.random.default_rng(seed + k).normal(0, 4, (n, 3)).astype(np.float32) for k, n in enumerate((701, 900))
    )
    rows[0] = 100
    plain = lambda rows: jax.nn.logsumexp(-jnp.sum((rows[:, None] - centres[None]) ** 2, -1) / 2, 1)
    both = lambda f: jax.jit(lambda rows: (f(rows), jax.grad(lambda rows: f(rows).sum())(rows)))(rows)
    for ours, theirs in zip(both(lambda rows: log_kernel_sum(rows, centres)), both(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("dense", [True, False])
def test_the_basis_against_scipy(seed, dense):
    points = np.random.default_rng(seed).normal(size=(600, 3)).astype(np.float32)
    kernel = np.exp(-spatial.distance.cdist(points, points, "sqeuclidean") / 8)
    values, vectors = linalg.eigh(kernel, np.diag(kernel.sum(1)), subset_by_index=(590, 599))
    found = diffusion_basis(points, np.float32(2), 10, 10, dense)
    assert found.converged
    np.testing.assert_allclose(found.eigenvalues, values[::-1], rtol=2e-3)
    assert linalg.subspace_angles(np.asarray(found.vectors), vectors).max() < 0.02
