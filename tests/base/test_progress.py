"""What a run shows, on a clock that only its steps move."""

import io
import sys
from typing import NamedTuple

import numpy as np
import pytest

from jaxent._base import control, progress


class Counter(NamedTuple):
    count: int
    status: control.Status


class Job:
    """It is the clock, and stands for stderr."""

    def __init__(self):
        self.now = 0.0
        self.stream = io.StringIO()

    def stage(self, seconds, show=None, label="counting", detail=None, each=None):
        """A loop of steps that take a second, or that call `each`."""

        def step(state):
            if each is None:
                self.now += 1
            else:
                each()
            return Counter(state.count + 1, control.Status(state.count + 1 >= seconds, (state.count + 1) / seconds))

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "stderr", self.stream)
            control.drive(step, Counter(0, control.not_started()), label, show, detail)

    @property
    def lines(self):
        return self.stream.getvalue().split("\n")[:-1]


@pytest.fixture
def job(monkeypatch):
    job = Job()
    monkeypatch.setattr(progress, "monotonic", lambda: job.now)
    monkeypatch.setattr(progress, "_run", progress._Run())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    return job


def test_a_long_run_writes_a_few_whole_lines_and_asks_for_detail_only_then(job):
    asked = []
    job.stage(100, detail=lambda state: asked.append(state.count) or f"at {state.count}")
    assert job.lines == [
        "jaxent: counting (at 30): 30%, 00:30 elapsed",
        "jaxent: counting (at 60): 60%, 01:00 elapsed",
        "jaxent: counting (at 90): 90%, 01:30 elapsed",
    ]
    assert asked == [30, 60, 90]


def test_true_shows_from_the_start_and_false_never(job):
    job.stage(100, False, each=lambda: job.stage(40))
    assert not job.lines
    job.stage(20, True)
    assert job.lines == ["jaxent: counting: 0%, 00:00 elapsed"]


@pytest.mark.parametrize(("seconds", "pause"), [(20, 60), (1, 20)])
def test_short_calls_stay_silent(job, seconds, pause):
    for _ in range(10):
        job.stage(seconds)
        job.now += pause
    assert not job.lines


@pytest.mark.parametrize("is_terminal", [False, True])
def test_many_short_stages_are_heard(job, is_terminal):
    job.stream.isatty = lambda: is_terminal
    for _ in range(70):
        job.stage(1)
    assert job.lines == ["jaxent: counting: 0%, 00:30 elapsed", "jaxent: counting: 0%, 01:00 elapsed"]


@pytest.mark.parametrize("inner", [False, None, True])
def test_a_long_round_is_heard_through_the_loops_inside_it(job, inner):
    job.stage(2, label="outer", each=lambda: job.stage(40, inner))
    assert job.lines == ["jaxent: outer: 0%, 00:30 elapsed", "jaxent: outer: 50%, 01:00 elapsed"]


def test_a_terminal_gets_a_bar_and_no_lines(job):
    job.stream.isatty = lambda: True
    job.stage(100, detail=lambda state: f"at {state.count}")
    shown = job.stream.getvalue()
    assert "\rcounting (at 50):  50%|" in shown and "(at 1)" not in shown and "jaxent:" not in shown


def test_collect_shows_the_detail_of_its_latest_state(job, capsys):
    def step(total, _):
        job.now += 20
        return total + 1, ()

    control.collect(step, np.int32(0), 4, "adding", None, True, lambda total: f"total {total}")
    assert capsys.readouterr().err == "jaxent: adding (total 2): 50%, 00:40 elapsed\n"


def test_a_closed_pipe_does_not_end_the_run(job):
    def refuse(_):
        raise BrokenPipeError

    job.stream.write = refuse
    job.stage(40)
    assert job.now == 40
