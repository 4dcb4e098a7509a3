"""A second `jax.grad` of a call, with no `jit` around it, compiles nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxent
from jaxent import fields, marginals, matrices, maxent, rare, seismic, vectors

GRID = fields.Grid((16,), spacing=1.0)
LAWS = {name: getattr(marginals, name) for name in ("gamma", "weibull")}
well = lambda x, stiffness: stiffness * x**2 / 2


def path(a, key):
    method = jaxent.BAOAB(0.5, 1.0)
    return jaxent.sample(well, 0.0, args=(a,), key=key, method=method, warmup=60, thin=4, chains=64, draws=4).draws


def fitted(a, key):
    model = maxent.fit(jnp.square, a, 0.0, key=key, tolerance=0.05)
    return model.multipliers + model.expect(jnp.abs, key=key).value


QUICK = {
    "gaussian field": lambda a, key: fields.gaussian(fields.Exponential(a), GRID).sample(key, 2),
    "gaussian vector": lambda a, key: vectors.gaussian(np.zeros(2), a * jnp.eye(2)).sample(key, 2),
    "matrices": lambda a, key: matrices.positive_definite(a * jnp.eye(2), dispersion=a / 9).sample(key, 2),
    "spectrum": lambda a, key: seismic.response_spectrum(a * jnp.sin(jnp.arange(200.0)), 0.01, np.array([0.1, 1])),
}
SLOW = {
    "marginals": lambda a, key: sum(law(mean=a, std=a / 4).sample(key, 2) for law in LAWS.values()),
    "expect": lambda a, key: jaxent.expect(lambda x, _: x**2, well, 0.0, args=(a,), key=key).value,
    "sample": path,
    "maxent": fitted,
    "reweight": lambda a, key: maxent.reweight(lambda x: x, a, np.arange(6.0)).multipliers,
    "translation field": lambda a, key: fields.translation(
        fields.Exponential(a), GRID, marginal=marginals.lognormal(mean=a, std=1.0)
    ).sample(key, 2),
    "nataf": lambda a, key: vectors.nataf(
        [marginals.lognormal(mean=a, std=1.0)] * 2, jnp.eye(2) + (1 - jnp.eye(2)) * a / 9
    ).sample(key, 2),
    "rare": lambda a, key: (
        rare.probability(lambda x: a - x[0], vectors.gaussian(np.zeros(1), np.eye(1)), key=key).value
    ),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_second_gradient_compiles_nothing(name, key, compilations):
    slope = jax.grad(lambda a, key: jnp.sum((QUICK | SLOW)[name](a, key) ** 2))
    first, second = jnp.float32(2), jnp.float32(2.1)
    other = jax.random.fold_in(key, 1)
    slope(first, key)
    compilations.clear()
    assert 0 < abs(float(slope(second, other))) < np.inf
    assert not compilations
