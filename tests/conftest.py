"""Tests run under strict dtype and rank promotion. JAXENT_TEST_SEED moves all statistical tests to other seeds."""

import gc
import os
import zlib
from pathlib import Path

import hypothesis
import jax
import pytest

# With a core of its own, a worker is much faster: XLA then hands no tiny kernels from thread to thread.
if hasattr(os, "sched_setaffinity") and "PYTEST_XDIST_WORKER" in os.environ:
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % workers :: workers] or cores)

# The command line keeps compiled code. That of the tests does not belong in the user's own cache.
# Each worker has a folder, because two that import ArviZ at once collide on a file that it keeps there.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "programs" / os.environ.get("PYTEST_XDIST_WORKER", "main")
os.environ["XDG_CACHE_HOME"] = str(CACHE)

# Most of the suite's time goes into compiling, and both workers need many of the same programs.
jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(CACHE.parent / "jax")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile("jaxent", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("jaxent")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Every compiled kernel takes memory maps, and Linux ends a process that has about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def seed(request):
    return zlib.crc32(f"{request.node.name}{os.environ.get('JAXENT_TEST_SEED', '')}".encode()) // 2


@pytest.fixture
def key(seed):
    return jax.random.key(seed)


@pytest.fixture(scope="module")
def usual_promotion():
    """Users and NumPyro do not write for strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def float64():
    yield jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_x64", False)


_listening = []


def _hear(event, duration, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        for seen in _listening:
            seen.append(fun_name.removeprefix("jit(").removesuffix(")"))


jax.monitoring.register_event_duration_secs_listener(_hear)  # The oldest JAX cannot take a listener off again.


@pytest.fixture
def compilations():
    """A list that gets the name of each program that XLA compiles."""
    _listening.append([])
    yield _listening[-1]
    _listening.pop()


@pytest.fixture
def data():
    """The folder of other people's real files. It is not part of the project."""
    folder = Path(os.environ.get("JAXENT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the folder of real data is absent; JAXENT_DATA names it")
    return folder
