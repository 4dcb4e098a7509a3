"""Blocks, tiles and probes decide how the work is laid out. They change no chain's path."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_ import FALSE_ALARM

import jaxent
from benchmarks.gpu.programs import as_on_a_gpu
from jaxent._base.devices import on_cpu
from jaxent.engine import window
from jaxent.engine.adaptation.exploration import idle_walk
from jaxent.engine.adaptation.plans import plain_stage
from jaxent.engine.driver import Driver, discard
from jaxent.engine.random import seed_from
from jaxent.engine.targets.laws import make_target
from jaxent.engine.window import Recorder, Stretch

METHODS = {
    "default": jaxent.Adjusted(0.5, 1.0, persistence=0.5, scales=1.0),
    "scheme": jaxent.BAOAB(0.5, 1.5),
    "own noise": jaxent.BAOAB(0.5, 1.5, noise=lambda key: jax.random.normal(key, (3,))),
    "random walk": jaxent.RandomWalk(1.0),
    "gibbs": jaxent.Gibbs(lambda key, x: x / 2 + jax.random.normal(key, (3,))),
}
gaussian = lambda x: jnp.sum(x * x) / 2


def first_walk(key, name, chains):
    target = make_target(gaussian, jnp.zeros(3), (), None)
    return target, plain_stage(METHODS[name].bind(target, ()), target, seed_from(key), chains)[0].walk


@pytest.mark.parametrize("name", ["default", "scheme"])
def test_a_gpu_fills_its_last_block_before_the_last_state(key, name):
    with as_on_a_gpu():
        target, walk = first_walk(key, name, 24)
        look = lambda walk: walk.chains.position
        path = jax.jit(lambda: window.record(target, walk, look, Stretch(20))[1])()
        end, kept = jax.jit(lambda spacing: window.record(target, walk, look, Stretch(3, spacing, 2)))(3)
        exact = discard(Driver.plain(target, 24), walk, 13, False)
    assert end.transitions == end.chains.clock == 20 and exact.transitions == 13
    np.testing.assert_allclose(kept, path[np.array([4, 7, 19])], atol=1e-5)
    np.testing.assert_allclose(exact.chains.position, path[12], atol=1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_a_chain_has_the_same_path_in_any_tile(key, name):
    target, walk = first_walk(key, name, 72)
    whole, tiled = (Driver.of(target, Recorder(draws=True), width).run(walk, Stretch(3, 2)) for width in (72, 24))
    for found, truth in zip(*map(jax.tree.leaves, (tiled, whole)), strict=True):
        np.testing.assert_allclose(found, truth[: len(found)] if np.ndim(found) else truth, atol=1e-5)


@pytest.mark.parametrize("plan", [contextlib.nullcontext, as_on_a_gpu])
def test_the_window_probes_the_potential(key, plan):
    """The last three points lie at a kink, where the potential is NaN, and beyond a wall."""
    points = np.array([[3e17, 2.0, 0.0, -1.0, 5.0], [1.0, 0.5, 1.0, 1.0, 3.0]], np.float32)
    with plan():
        target = make_target(lambda x: jnp.sqrt(x[0]) + x[1] ** 2, np.ones(2), (), jaxent.Polytope([[0, 1]], [2]))
        driver = Driver.of(target, Recorder(), 64)
        energy, gradient = driver.probe(idle_walk(driver, jaxent.Adjusted(), seed_from(key)), points)
    np.testing.assert_allclose(energy, [3e17**0.5, 2**0.5 + 0.25, 1, np.inf, np.inf], rtol=1e-6)
    np.testing.assert_allclose(gradient[:, :3], [[0.5 / 3e17**0.5, 0.5 / 2**0.5, np.inf], [2, 1, 2]], rtol=1e-6)


def assert_uncorrelated(rows):
    """Each row is a vector of independent standard normal values."""
    correlations = np.corrcoef(rows)[np.triu_indices(len(rows), 1)]
    assert np.abs(correlations).max() < stats.norm.isf(FALSE_ALARM / 2 / correlations.size) / np.sqrt(rows.shape[1])


@pytest.mark.slow
def test_chains_of_many_coordinates_share_no_noise_across_tiles_or_an_extension(key):
    """Copies of one pilot chain that shared their noise would stay equal."""
    run = jaxent.sample(gaussian, jnp.zeros(8200), key=key, chains=300, draws=1, thin=8)
    assert run._sequel[0].driver.width < 300 or not on_cpu()
    assert_uncorrelated(np.asarray(run.extend(1).draws).reshape(600, -1))


def test_tiles_keep_no_slots_that_are_mostly_empty(key):
    target, walk = first_walk(key, "default", 72)
    window = Driver.of(target, Recorder(draws=True), 24).run(walk, Stretch(2))
    assert len(window.positions) == len(window.notes.divergences) == 2 or not on_cpu()
