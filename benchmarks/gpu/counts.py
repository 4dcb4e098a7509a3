"""What an eager call would cost on a GPU, as far as that can be counted without one."""

from typing import NamedTuple

import jax

import jaxent
from benchmarks.gpu.compiler import A100, Card, Program
from benchmarks.gpu.eager import recording
from benchmarks.gpu.potentials import Problem
from benchmarks.gpu.programs import CHAINS, as_on_a_gpu
from jaxent.engine.adaptation.exploration import idle_walk
from jaxent.engine.driver import Driver
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.random import seed_from
from jaxent.engine.targets.laws import make_target
from jaxent.engine.window import Recorder, Stretch, block_length


class Counts(NamedTuple):
    programs: int
    seconds: float
    """That XLA's GPU compiler takes for all of them on this machine."""
    has_triton: bool
    kernels: float
    """For each gradient."""
    chains: int


def _kernels_a_gradient(window: Program, kernel: Kernel) -> float:
    (block,) = (loop for loop in window.loops if loop.trips is None)
    assert not block.branches and all(loop.is_queued for loop in block.inner), "The host waits inside a block."
    return block.launches / (block_length(kernel) * kernel.evaluations)


def count_call(problem: Problem, call: str, card: Card = A100) -> Counts:
    """A default `sample` or `expect`."""
    key = jax.random.key(0)
    with as_on_a_gpu(card.usable_memory):
        with recording() as launched:
            if call == "sample":
                report = jaxent.sample(problem.potential, problem.start, key=key).report
            else:
                report = jaxent.expect(lambda x: x[0] ** 2, problem.potential, problem.start, key=key).report
        programs = [program.compile(card) for program in launched]
        window = [program for program, source in zip(programs, launched, strict=True) if source.name == "_window"][-1]
        kernel = jaxent.Adjusted().kernel(make_target(problem.potential, problem.start, (), None))
        kernels = _kernels_a_gradient(window, kernel)
    seconds = sum(program.seconds for program in programs)
    return Counts(len(programs), seconds, any(program.has_triton for program in programs), kernels, int(report.chains))


def kernels_in_a_run(problem: Problem, gradients: float, card: Card = A100) -> float:
    """For each gradient of the window that a run of this length compiles. No chain is moved."""
    with as_on_a_gpu(card.usable_memory), recording() as launched:
        target = make_target(problem.potential, problem.start, (), None)
        driver = Driver.of(target, Recorder(draws=True), CHAINS).for_gradients(gradients)
        walk = idle_walk(driver, jaxent.Adjusted(), seed_from(jax.random.key(0)))
        driver.run(walk, Stretch(0))
        return _kernels_a_gradient(launched[-1].compile(card), walk.kernel)
