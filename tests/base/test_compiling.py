import numpy as np
import pytest

from jaxent._base import compiling


@pytest.mark.parametrize("kind", compiling._OPTIONS)
def test_the_installed_compiler_gets_large_sums_right(kind, seed):
    shapes = (1, 63, 16, 19), (64, 63, 1, 19), (64, 63, 16)
    arrays = [np.random.default_rng(seed).normal(size=shape).astype(np.float32) for shape in shapes]
    function = lambda a, b, c: c * (a * b).sum(3)
    np.testing.assert_allclose(compiling.compiled(kind)(function)(*arrays), function(*arrays), atol=1e-3)


def test_an_unknown_option_does_not_cost_the_others(monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, "wide", {"xla_no_such_option": 1, "xla_backend_optimization_level": 1})
    assert compiling._options("wide") == {"xla_backend_optimization_level": 1}
