"""The main calls, with a GPU's sizes. Each returns the gradients that one chain has spent, and its result."""

import contextlib
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxent
from benchmarks.gpu.compiler import T4
from benchmarks.gpu.potentials import ring
from jaxent import fields, marginals, maxent, plom, rare, vectors
from jaxent._base import devices
from jaxent.engine.sizes import default_chains
from jaxent.engine.targets.laws import make_target

Call = Callable[[Array], tuple[Array | float, object]]

SIZE = 8
START = np.zeros(SIZE, np.float32)
CHAINS = 4096


@contextlib.contextmanager
def as_on_a_gpu(memory: float = T4.usable_memory) -> Iterator[None]:
    """Plan as for a card. A trace holds the choices of its platform, so none may come in or stay behind."""
    jax.clear_caches()
    with (
        mock.patch.object(devices, "platform", return_value="gpu"),
        mock.patch.object(devices, "_capacity", return_value=memory),
    ):
        try:
            yield
        finally:
            jax.clear_caches()


def sampling(draws: int = 100, potential: Callable[[Array], Array] = ring, **options: object) -> Call:
    def call(key: Array) -> tuple[Array, Array]:
        run = jaxent.sample(potential, START, key=key, chains=CHAINS, draws=draws, **options)
        return run.report.gradients / CHAINS, run.draws

    return call


def expectation() -> Call:
    def call(key: Array) -> tuple[Array, Array]:
        found = jaxent.expect(jnp.square, ring, START, key=key)
        return found.report.gradients / found.report.chains, found.value

    return call


def maximum_entropy() -> Call:
    def call(key: Array) -> tuple[Array, Array]:
        model = maxent.fit(lambda x: jnp.stack([x**2, x**4]), np.array([[1, 1], [2.5, 2.5]]), START[:2], key=key)
        walk = model._ensemble.walk
        # A lower bound: the steps of trials that were turned down are not in it.
        return walk.chains.clock * walk.kernel.evaluations, model.multipliers

    return call


def table_rows() -> Call:
    angles = np.linspace(0, 6, 60)
    table = np.column_stack([np.cos(angles), np.sin(angles), angles])
    generator = plom.fit(table, key=jax.random.key(0), warmup=20)._generator
    steps = sum(int(manifold.replicas.spacing) for manifold in generator.manifolds)
    return lambda key: (3 * steps, generator.at_least_in_jax(key, 3 * generator.batch))


def langevin_fields() -> Call:
    potential = lambda x: x**4 / 4 + x**2 / 2
    field = fields.langevin(potential, 0.0, fields.Exponential(3.0), fields.Grid((8, 8)), key=jax.random.key(0))
    return lambda key: (int(field.report.steps), field.sample(key, 4))


def small_probability(by_potential: bool) -> Call:
    """In normal space no gradient is needed, so an evaluation of the limit state counts as one."""
    law = (ring, START) if by_potential else (vectors.nataf([marginals.normal()] * SIZE),)
    steps = jaxent.Adjusted().steps(make_target(ring, START, (), None)) if by_potential else 1

    def call(key: Array) -> tuple[Array, Array]:
        found = rare.probability(lambda x: (2.0 if by_potential else 3.5) - x[0], *law, key=key)
        return steps * found.report.evaluations / default_chains(SIZE), found.value

    return call


PROGRAMS: dict[str, Callable[[], Call]] = {
    "sample": sampling,
    "sample, Störmer-Verlet": lambda: sampling(method=jaxent.StormerVerlet(0.1, 2.0), warmup=200, thin=5),
    "expect": expectation,
    "maxent.fit": maximum_entropy,
    "plom, drawing": table_rows,
    "fields.langevin, drawing": langevin_fields,
    "rare.probability, marginals": lambda: small_probability(False),
    "rare.probability, a potential": lambda: small_probability(True),
}
"""Each makes its call. Any fitting that this needs is done for the device at hand, outside `as_on_a_gpu`."""
