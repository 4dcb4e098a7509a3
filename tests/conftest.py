"""Tests run under strict dtype and rank promotion. JAXENT_TEST_SEED moves all statistical tests to other seeds."""

import os
import zlib
from pathlib import Path

import hypothesis
import jax
import pytest

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile("jaxent", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("jaxent")


@pytest.fixture
def seed(request):
    return zlib.crc32(f"{request.node.name}{os.environ.get('JAXENT_TEST_SEED', '')}".encode()) // 2


@pytest.fixture
def key(seed):
    return jax.random.key(seed)


@pytest.fixture
def float64():
    yield jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def data():
    """The folder of other people's real files. It is not part of the project."""
    folder = Path(os.environ.get("JAXENT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the folder of real data is absent; JAXENT_DATA names it")
    return folder
