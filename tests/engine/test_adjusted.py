"""Exact draws stay exact under every adjusted kernel, at steps so long that many moves are refused."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_ import assert_follows, assert_mean

import jaxent
from jaxent.engine.kernels.hamiltonian import GeneralisedHMC
from jaxent.engine.kernels.mass import MassMatrix
from jaxent.engine.random import seed_from
from jaxent.engine.state import Chains
from jaxent.engine.targets.space import make_space
from jaxent.engine.targets.target import Target, freeze_potential
from jaxent.engine.window import Walk, advance

COUNT = 40_000


def _move(target, kernel, position, velocity, key):
    chains = Chains(position, velocity, *target.evaluate(position), seed_from(key), jnp.int32(0))
    return advance(target, Walk.start(kernel, chains), 20)


move = jax.jit(_move)


def check(key, seed, potential, law, support=None, coupling=(None, None), persistence=0.0, curvature=0.0):
    random = np.random.default_rng(seed)
    space = make_space(jnp.full(3, 0.5), support)
    target = Target(freeze_potential(potential, space), space)
    kernel = jaxent.Adjusted(0.9, 2.5, persistence=persistence, scales=1.0).kernel(target)
    scales = MassMatrix(jnp.array([1.0, 0.6, 1.2]) * float(law.std()), jnp.asarray(True), *coupling)
    kernel = dataclasses.replace(kernel, mass=scales, curvature=jnp.float32(curvature))
    start = law.rvs((3, COUNT), random_state=random).astype(np.float32)
    walk = move(target, kernel, start, random.standard_normal((3, COUNT), np.float32), key)
    x = np.asarray(walk.chains.position)
    assert 0.2 < walk.tally.acceptance.mean() / 20 < 0.9
    assert abs(np.corrcoef(x[0], start[0])[0, 1]) < 0.2
    for row in x:
        assert_follows(row, law)
    assert_mean(x.T**2, law.moment(2))
    assert_mean(x[0] * x[1], law.mean() ** 2)
    assert_follows(walk.chains.velocity[0], stats.norm)


@pytest.mark.parametrize(("persistence", "curvature"), [(0.0, 0.0), (0.8, 0.0), (0.5, 1.3)])
@pytest.mark.parametrize("kind", ["diagonal", "dense", "low-rank"])
def test_smooth_law(key, seed, kind, persistence, curvature):
    coupling = {
        "diagonal": (None, None),
        "dense": (jnp.array([[1.0, 0.4, 0.0], [-0.2, 0.9, 0.3], [0.5, 0.0, 0.7]]), None),
        "low-rank": (jnp.array([[0.3], [-0.4], [0.1]]), jnp.array([[0.6], [0.8], [0.0]])),
    }[kind]
    potential = lambda x: jnp.sum(jnp.exp(x) - 2 * x)
    check(key, seed, potential, stats.loggamma(2), None, coupling, persistence, curvature)


@pytest.mark.parametrize("persistence", [0.0, 0.8])
def test_walls(key, seed, persistence):
    cube = jaxent.Polytope(np.vstack([np.eye(3), -np.eye(3)]), [2, 2, 2, 0, 0, 0])
    check(key, seed, lambda x: jnp.sum(x**2) / 2, stats.truncnorm(0, 2), cube, persistence=persistence)


def test_a_kernel_that_did_not_turn_back_would_be_seen(key, seed, monkeypatch):
    """The check above has the power to see a small fault of the test."""
    plain = GeneralisedHMC.propose_and_test

    def faulty(kernel, target, start):
        end, info = plain(kernel, target, start)
        return end._replace(velocity=jnp.where(end.position == start.position, start.velocity, end.velocity)), info

    monkeypatch.setattr(GeneralisedHMC, "propose_and_test", faulty)
    monkeypatch.setitem(globals(), "move", jax.jit(lambda *arguments: _move(*arguments)))
    with pytest.raises(AssertionError):
        check(key, seed, lambda x: jnp.sum(jnp.exp(x) - 2 * x), stats.loggamma(2), persistence=0.8)
