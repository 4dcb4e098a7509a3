"""Eager calls as a GPU plans them: their programs, their sizes and their answers."""

import contextlib
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statistics_ import assert_mean, assert_within

import jaxent
from benchmarks.gpu.compiler import H100, T4
from benchmarks.gpu.eager import recording
from benchmarks.gpu.programs import as_on_a_gpu
from jaxent._base import devices
from jaxent._base.compiling import NO_TRITON
from jaxent.engine import sizes

START = np.zeros(6, np.float32)
SCALES = np.geomspace(0.1, 10, 6, dtype=np.float32)


def logistic_law(x):
    """Only the potential holds a `cosh`."""
    return 2 * jnp.sum(jnp.log(jnp.cosh(x / SCALES / 2)))


def autoregression(x):
    """Its coordinates have the variances 1, 1.25, 1.3125 and so on."""
    return jnp.sum(jax.lax.scan(lambda before, value: (value, value - before / 2), 0 * x[0], x)[1] ** 2) / 2


def test_one_program_holds_the_potential_and_the_draws_follow_the_law(key):
    with as_on_a_gpu(), recording() as programs:
        run = jaxent.sample(logistic_law, START, key=key)
    assert [program.name for program in programs if program.holds("cosh")] == ["_window"]
    assert len(programs) == 3 and all(program.options == NO_TRITON for program in programs)
    assert run.report.converged
    assert_mean(np.mean(run.draws**2, axis=1), SCALES**2 * np.pi**2 / 3)


def test_products_are_compiled_only_for_a_law_that_needs_them(key):
    ridge = lambda x: jnp.sum(x**2) / 2 + 50 * jnp.sum((x[0] - x[1]) ** 2)
    with as_on_a_gpu(), recording() as programs:
        run = jaxent.sample(ridge, START, key=key)
    assert [program.holds("dot_general") for program in programs if program.name == "_window"] == [False, True]
    assert_mean(np.mean(run.draws[..., 0] * run.draws[..., 1], axis=1), 100 / 201)


def test_unrolled_scans_give_the_same_law(key, monkeypatch):
    monkeypatch.setattr(sizes, "_REPAID_LAUNCHES", 60_000)
    with as_on_a_gpu(), recording() as programs:
        short = jaxent.sample(autoregression, START, key=key, chains=512, draws=10, method=jaxent.Adjusted(scales=1.0))
        compiled = len(programs)
        long = short.extend(400)
    assert "_window" in [program.name for program in programs[compiled:]] and long._sequel[0].driver.target.unrolls
    assert_mean(np.mean(long.draws**2, axis=1), np.cumsum(0.25 ** np.arange(6)))


def test_a_long_expectation_takes_more_chains_unless_the_user_chose_them(key, monkeypatch):
    monkeypatch.setattr(sizes, "_REPAID_LAUNCHES", 2**10)
    estimate = lambda **options: jaxent.expect(jnp.square, lambda x: x**2 / 2, 0.0, key=key, **options)
    with as_on_a_gpu():
        short, long, chosen = estimate(), estimate(rtol=4e-4), estimate(rtol=4e-4, chains=4096)
    assert short.report.chains == chosen.report.chains == 4096 < long.report.chains
    assert long.report.converged and abs(long.value - 1) < 4.5 * long.stderr < 4.5 * 4.1e-4
    assert long.report.gradients < 1.5 * chosen.report.gradients


@pytest.mark.parametrize("size", [1000, 4000, 20_000])
def test_the_default_sizes_are_not_refused_on_a_t4(key, size):
    call = lambda key: jaxent.sample(lambda x: x @ x / 2, jnp.zeros(size), key=key).draws
    with as_on_a_gpu(T4.usable_memory):
        draws = jax.eval_shape(call, key)
    assert draws.shape[0] >= 64 and draws.shape[1] >= 50 and 4 * draws.size < T4.usable_memory / 3


def test_sizes_follow_the_memory():
    for memory, expected in ((H100.usable_memory, 4096), (T4.usable_memory, 4096), (4e9, 1024), (1e8, 256)):
        with as_on_a_gpu(memory):
            assert devices.per_device(256, 4096) == expected


def test_memory_that_is_in_use_counts(key, monkeypatch):
    monkeypatch.setattr(devices, "memory_in_use", lambda: 11e9)
    with as_on_a_gpu(T4.usable_memory), pytest.raises(jaxent.InputError, match=r"your arrays take 11\.0 GB"):
        jaxent.sample(lambda x: x @ x / 2, jnp.zeros(1000), key=key)


def test_the_default_device_is_honoured():
    program = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxent
from jaxent._base.devices import default_device, on_cpu
second = jax.devices("cpu")[1]
with jax.default_device(second):
    run = jaxent.sample(lambda x: x**2 / 2, 0.5, key=jax.random.key(0))
    assert on_cpu() and default_device() == second and run.draws.devices() == {second}
draws = jaxent.sample(lambda x: x**2 / 2, jax.device_put(0.5, second), key=jax.random.key(0)).draws
assert draws.devices() == {second}
with jax.default_device("cpu"):
    assert on_cpu()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


normal = lambda x: jnp.sum(x**2) / 2


def test_no_chains_proposal_shares_its_bits_with_the_test(key):
    method = jaxent.MetropolisHastings(lambda key, x: x + 1.5 * jax.random.normal(key, x.shape), symmetric=True)
    with as_on_a_gpu():
        run = jaxent.sample(normal, START[:2], key=key, chains=4, draws=4000, thin=10, warmup=200, method=method)
    batches = np.reshape(run.draws, (4, 40, 100, 2)).mean(2)
    assert_mean(batches.swapaxes(0, 1), 0)


@pytest.mark.parametrize(("size", "warmup"), [(100, 200), (2, 13), (2, 39)])
def test_a_fixed_warm_up_is_exact_so_that_paths_differentiate(key, size, warmup):
    def run(stiffness):
        options = {"chains": 64, "draws": 3, "warmup": warmup, "thin": 1, "method": jaxent.BAOAB(0.1, 1.0)}
        found = jaxent.sample(lambda x: stiffness * normal(x), np.zeros(size, np.float32), key=key, **options)
        return found.draws[:4, :, 0], found.report.warmup

    with as_on_a_gpu(), warnings.catch_warnings(action="ignore", category=jaxent.ConvergenceWarning):
        _, slope, transitions = jax.jvp(run, (1.0,), (1.0,), has_aux=True)
        np.testing.assert_allclose(slope, (run(1.01)[0] - run(0.99)[0]) / 0.02, atol=0.01)
    assert transitions == warmup


@pytest.mark.parametrize("warmup", [10, 25])
def test_a_warm_up_within_a_block_or_two_is_judged(key, warmup):
    method = jaxent.Gibbs(lambda key, x: jax.random.normal(key, x.shape))
    with as_on_a_gpu():
        report = jaxent.sample(None, START[:2], key=key, chains=64, method=method, warmup=warmup).report
    assert report.converged and report.warmup == warmup


@pytest.mark.slow
def test_few_slow_chains_have_an_honest_error(key):
    options = {"chains": 4, "method": jaxent.RandomWalk(0.05)}
    with as_on_a_gpu(), warnings.catch_warnings(action="ignore", category=jaxent.ConvergenceWarning):
        found = [jaxent.expect(lambda x: x + 10, normal, 0.0, key=one, **options) for one in jax.random.split(key, 60)]
    squares = np.array([((one.value - 10) / one.stderr) ** 2 for one in found])
    assert_within(max(squares.mean(), 1), 1, np.sqrt(2 / len(squares)))


@pytest.mark.parametrize("plan", [contextlib.nullcontext, as_on_a_gpu])
def test_settings_may_be_traced(key, plan):
    run = lambda step: jaxent.sample(normal, START[:3], key=key, chains=64, method=jaxent.Adjusted(step, scales=1.0))
    with plan():
        found = jax.jit(run)(0.3)
    assert found.report.step_size == np.float32(0.3)
    assert_mean(np.mean(found.draws**2, axis=1), 1)
