"""The main programs under XLA's real GPU compiler, for three cards. `make gpu-check` runs this, with no GPU."""

import jax
import jax.numpy as jnp
import pytest

import jaxent
from benchmarks.gpu import lean
from benchmarks.gpu.compiler import A100, H100, T4, compile_for_gpu
from benchmarks.gpu.counts import count_call, kernels_in_a_run
from benchmarks.gpu.potentials import SHORT, WITH_A_SCAN
from benchmarks.gpu.programs import PROGRAMS, as_on_a_gpu
from jaxent._base import devices
from jaxent._base.compiling import NO_TRITON
from jaxent.engine import draws


def test_loops_and_branches_are_read_from_the_compiled_program(key):
    def function(key):
        branch = lambda _, x: jax.lax.cond(x[0, 0] > 0, lambda: x @ x, lambda: jnp.sort(x))
        some = lambda x: jax.lax.fori_loop(0, 7, branch, x)
        return jax.lax.while_loop(lambda x: x.sum() < 9, some, jax.random.normal(key, (64, 64)))

    (outer,) = compile_for_gpu(function, key).loops
    assert outer.trips is None and [(loop.trips, loop.branches) for loop in outer.inner] == [(7, 1)]
    assert not outer.inner[0].is_queued


@pytest.mark.parametrize("name", PROGRAMS)
def test_inner_loops_have_known_trip_counts_and_the_memory_fits(key, name):
    call = PROGRAMS[name]()
    with as_on_a_gpu():
        program = compile_for_gpu(call, key, card=T4)
    innermost = [loop for outer in program.loops for loop in outer.everything() if not loop.inner]
    unknown = [loop for loop in innermost if not loop.is_queued]
    assert innermost and not unknown
    assert 0 < program.memory < T4.usable_memory


def test_a_triton_product_is_recognised():
    product = lambda a, b: jnp.tanh(a) @ b
    shapes = [jax.ShapeDtypeStruct((1024, 1024), jnp.float32)] * 2
    assert compile_for_gpu(product, *shapes).has_triton
    assert not compile_for_gpu(product, *shapes, options=NO_TRITON).has_triton


@pytest.mark.parametrize("call", ["sample", "expect"])
@pytest.mark.parametrize(("name", "card"), [("quartic", T4), ("ring", A100), ("logistic", H100)])
def test_an_eager_call_has_three_programs_and_a_lean_step(name, card, call):
    counts = count_call(SHORT[name], call, card)
    assert counts.programs <= 3 and not counts.has_triton
    assert 1 < counts.kernels <= 1.3 * lean.kernels_a_gradient(SHORT[name], counts.chains, card)


@pytest.mark.parametrize("name", WITH_A_SCAN)
def test_a_long_run_unrolls_the_scans_of_its_potential(name):
    short, long = (kernels_in_a_run(WITH_A_SCAN[name], gradients, H100) for gradients in (100, 10_000))
    assert long <= short / 5


@pytest.mark.parametrize("size", [1000, 4000, 20_000])
def test_the_default_sizes_fit_a_t4(key, size):
    with as_on_a_gpu(T4.usable_memory):
        call = lambda key: jaxent.sample(lambda x: jnp.sum(x**4), jnp.zeros(size), key=key).draws
        assert compile_for_gpu(call, key, card=T4).memory < 0.8 * T4.usable_memory


@pytest.mark.parametrize(("size", "chains", "kept"), [(10_000, 2048, 20), (100, 4096, 2000)])
def test_a_large_run_needs_no_more_memory_than_its_check_allows_for(key, size, chains, kept, monkeypatch):
    allowed = []
    monkeypatch.setattr(draws, "check_memory", lambda needed, *_: allowed.append(needed))
    call = lambda key: jaxent.sample(lambda x: jnp.sum(x**4), jnp.zeros(size), key=key, chains=chains, draws=kept).draws
    with as_on_a_gpu(A100.usable_memory):
        memory = compile_for_gpu(call, key).memory
        assert 4 * size * chains * kept < memory < allowed[0] < devices.device_memory()
