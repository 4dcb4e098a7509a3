import jax.numpy as jnp
import numpy as np
import pytest
from storing import assert_survives_storage

import jaxent
from jaxent import marginals, reduction, vectors

BLADES = 72
RING = (2 * np.eye(BLADES) - np.roll(np.eye(BLADES), 1, 0) - np.roll(np.eye(BLADES), -1, 0)).astype(np.float32)
LOAD = np.exp(2j * np.pi * 3 * np.arange(BLADES) / BLADES).astype(np.complex64)
MISTUNING = vectors.nataf([marginals.normal(0, 0.015)] * BLADES)


def ring(theta):
    """Blades of unit mass, coupled to their neighbours, with 2% damping, at the resonance of engine order 3."""
    stiffness = (
        jnp.diag(1 + theta) + 0.1 * RING - (1 + 0.2 * (1 - np.cos(2 * np.pi * 3 / BLADES).item())) * jnp.eye(BLADES)
    )
    return stiffness.astype(jnp.complex64) + 0.02j * jnp.eye(BLADES, dtype=jnp.complex64), LOAD


def errors(system, cases, found):
    exact = np.array([np.linalg.solve(np.asarray(matrix, complex), load) for matrix, load in map(system, cases)])
    return np.linalg.norm(np.asarray(found.value) - exact, axis=1) / np.linalg.norm(exact, axis=1)


def test_14_krylov_vectors_solve_a_mistuned_ring(key, tmp_path):
    model, cases = reduction.fit(ring, MISTUNING, key=key, size=14), MISTUNING.sample(key, 32)
    found = model.solve(cases)
    true = errors(ring, cases, found)
    assert true.max() < 0.01 and np.all((true < 3 * found.residual + 1e-5) & (found.residual < 3 * true))
    assert_survives_storage(model, tmp_path, key, 32, system=ring)


@pytest.mark.parametrize("basis", ["eigenvector", "taylor", "krylov"])
def test_each_basis_finds_its_size(key, basis):
    """A bar on springs, with three random stretches, given as a product."""

    def bar(theta):
        springs = jnp.repeat(theta, 24)
        return lambda u: (RING @ u) + 0.01 * springs * u, jnp.ones(BLADES)

    inputs = vectors.nataf([marginals.lognormal(mean=1, std=0.2)] * 3)
    model, cases = reduction.fit(bar, inputs, key=key, basis=basis, tolerance=1e-3), inputs.sample(key, 32)
    dense = lambda theta: (RING + 0.01 * np.diag(np.repeat(theta, 24)), np.ones(BLADES))
    assert model.report.size <= 21 and np.median(errors(dense, np.asarray(cases), model.solve(cases))) < 1e-3


def test_too_few_vectors_warn(key):
    with pytest.warns(jaxent.ConvergenceWarning, match="Raise `size`"):
        reduction.fit(ring, MISTUNING, key=key, size=3, basis="eigenvector")
    with pytest.raises(jaxent.InputError, match="the load has 2 entries"):
        reduction.fit(lambda theta: (jnp.diag(theta), theta[:2]), MISTUNING, key=key)
