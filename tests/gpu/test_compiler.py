"""The main programs under XLA's real GPU compiler, for an A100. `make gpu-check` runs this, with no GPU."""

import jax
import jax.numpy as jnp
import pytest

import jaxent
from benchmarks.gpu.compiler import A100_MEMORY, compile_for_gpu
from benchmarks.gpu.programs import PROGRAMS, as_on_a_gpu, block_of_steps
from jaxent._base import devices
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
        program = compile_for_gpu(call, key)
    innermost = [loop for outer in program.loops for loop in outer.everything() if not loop.inner]
    unknown = [loop for loop in innermost if not loop.is_queued]
    assert innermost and not unknown
    assert 0 < program.memory < A100_MEMORY


@pytest.mark.parametrize("method", [jaxent.Adjusted(), jaxent.StormerVerlet(0.1, 2.0)])
def test_a_block_of_steps_is_queued_whole(key, method):
    with as_on_a_gpu():
        loops = compile_for_gpu(block_of_steps(method, 40), key).loops
    assert loops and all(loop.is_queued for loop in loops)


@pytest.mark.parametrize(("size", "chains", "kept"), [(10_000, 2048, 20), (100, 4096, 2000)])
def test_a_large_run_needs_no_more_memory_than_its_check_allows_for(key, size, chains, kept, monkeypatch):
    allowed = []
    monkeypatch.setattr(draws, "check_memory", lambda needed, *_: allowed.append(needed))
    call = lambda key: jaxent.sample(lambda x: jnp.sum(x**4), jnp.zeros(size), key=key, chains=chains, draws=kept).draws
    with as_on_a_gpu():
        memory = compile_for_gpu(call, key).memory
        assert 4 * size * chains * kept < memory < allowed[0] < devices.device_memory()
