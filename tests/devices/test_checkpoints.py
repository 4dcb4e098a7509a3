"""A run that is ended and resumed gives the bits of one left alone. Warm calls move nothing to the device unasked."""

import itertools
import shutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxent
from jaxent import marginals, maxent, rare, seismic, vectors
from jaxent._base import checkpoints

START, TARGETS, RECORD = jnp.zeros(2), jnp.array([0.5, 2.0]), jnp.ones(50)
PLANE = vectors.nataf([marginals.normal()] * 2)
potential = lambda x: jnp.sum(x * x) / 2 + x[0] * x[1] / 2
CALLS = {
    "sample": lambda key, **more: jaxent.sample(potential, START, key=key, chains=301, draws=220, **more).draws,
    "expect": lambda key, **more: (
        jaxent.expect(jnp.square, potential, START, key=key, chains=301, rtol=0.005, **more).value
    ),
    "fit": lambda key, **more: (
        maxent.fit(jnp.square, TARGETS, START, key=key, base=lambda x: x @ x / 2, **more).multipliers
    ),
    "rare": lambda key, **more: rare.probability(lambda x: 4 - x[0], PLANE, key=key, **more).value,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_any_file_that_a_run_leaves_resumes_it(key, name, tmp_path, monkeypatch):
    alone, copies, record = CALLS[name](key), [], checkpoints.Stage.record

    def keep(stage, *state):
        record(stage, *state)
        stage._journal.write()
        copies.append(shutil.copy(tmp_path / "run", tmp_path / str(len(copies))))

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Stage, "record", keep)
        np.testing.assert_array_equal(CALLS[name](key, checkpoint=tmp_path / "run"), alone)
    assert len(copies) > 3
    calls = itertools.count()
    monkeypatch.setattr(checkpoints.Stage, "record", lambda *arguments: (next(calls), record(*arguments))[1])
    for path in copies[:: len(copies) // 6 + 1]:
        np.testing.assert_array_equal(CALLS[name](key, checkpoint=path), alone)
    before = next(calls)
    np.testing.assert_array_equal(CALLS[name](key, checkpoint=copies[-1]), alone)
    assert next(calls) - before == 1  # The work is not done again.
    with pytest.raises(jaxent.InputError, match="another call"):
        CALLS[name](jax.random.fold_in(key, 1), checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    program = """
import os, signal, sys, jax, jax.numpy as jnp, jaxent
from jaxent._base import checkpoints
def record(stage, state, outputs=(), plain=checkpoints.Stage.record):
    plain(stage, state, outputs)
    if len(outputs) == 2:
        stage._journal.write()
        os.kill(os.getpid(), signal.SIGTERM)
checkpoints.Stage.record = record
potential = lambda x: jnp.sum(x * x) / 2 + x[0] * x[1] / 2
jaxent.sample(potential, jnp.zeros(2), key=jax.random.key(0), chains=301, draws=220, checkpoint=sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "run"]).returncode == -signal.SIGTERM
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        resumed = CALLS["sample"](jax.random.key(0), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed, CALLS["sample"](jax.random.key(0)))


def test_another_file_is_not_overwritten(key, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(jaxent.InputError, match="not a checkpoint"):
        CALLS["sample"](key, checkpoint=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CALLS, "spectrum"])
def test_warm_calls_make_no_hidden_transfer(key, name):
    call = CALLS.get(name, lambda key: seismic.response_spectrum(RECORD, 0.01, [0.1, 1.0]))
    first = call(key)
    with jax.transfer_guard("disallow"):
        again = call(key)
    np.testing.assert_array_equal(first, again)
