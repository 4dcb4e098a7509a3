from typing import NamedTuple

import jax.numpy as jnp

from jaxent._base import chunks


class Counter(NamedTuple):
    count: object
    status: chunks.Status


def tick(limit, state):
    count = state.count + 1
    return Counter(count, chunks.Status(count >= limit, count, count / limit))


def test_the_result_does_not_depend_on_the_chunks_and_a_bar_shows(monkeypatch, capsys):
    for seconds in (1e-7, 10):
        monkeypatch.setattr(chunks, "CHUNK_SECONDS", seconds)
        state, interrupted = chunks.drive(tick, 700.0, Counter(jnp.float32(0), chunks.not_started()), "ticking", True)
        assert (state.count, interrupted) == (700, False)
    assert "ticking" in capsys.readouterr().err


def test_no_bar_where_nobody_watches(capsys):
    chunks.drive(tick, 700.0, Counter(jnp.float32(0), chunks.not_started()), "ticking", None)
    assert capsys.readouterr().err == ""
