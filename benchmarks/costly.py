"""The half of `benchmarks.reliability` that counts the calls of a black box, beside OpenTURNS."""

import contextlib
import math
import time
import warnings

import jax
import numpy as np
import openturns as ot

import jaxent
from benchmarks.limit_states import HELD_OUT, TOO_MANY_INPUTS, TUNED, Case, by_monte_carlo
from jaxent import rare

BUDGET = 300
RTOL = 0.05
PEERS_BUDGET = 20_000


class Counted:
    """Counts the calls itself, for both libraries."""

    def __init__(self, case: Case) -> None:
        self.margin = case.margin
        self.calls = 0

    def __call__(self, x: np.ndarray) -> float:
        self.calls += 1
        return float(self.margin(np.asarray(x)))


def peers_law(name: str, first: float, second: float) -> ot.Distribution:
    if name in ("lognormal", "gumbel"):
        return (ot.LogNormalMuSigma if name == "lognormal" else ot.GumbelMuSigma)(first, second).getDistribution()
    return (ot.Uniform if name == "uniform" else ot.Normal)(first, second)


def by_openturns(case: Case) -> tuple[float, list[str]]:
    """Its index, and a cell each for FORM, SORM and importance sampling. FORM takes the better of two solvers."""
    counted = Counted(case)
    law = ot.JointDistribution([peers_law(*description) for description in case.inputs])
    size = law.getDimension()

    def event() -> ot.ThresholdEvent:
        function = ot.PythonFunction(size, 1, lambda x: [counted(x)])
        deviations = np.array(law.getStandardDeviation())
        function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6 * deviations, function.getEvaluation()))
        function.setHessian(ot.CenteredFiniteDifferenceHessian(1e-3 * deviations, function.getEvaluation()))
        return ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(law)), ot.LessOrEqual(), 0.0)

    def run(method: type, kind: type) -> tuple[int, ot.AnalyticalResult]:
        solver = kind()
        solver.setStartingPoint(law.getMean())
        solver.setMaximumCallsNumber(PEERS_BUDGET)
        counted.calls = 0
        algorithm = method(solver, event())
        algorithm.run()
        return counted.calls, algorithm.getResult()

    found = []
    for kind in (ot.AbdoRackwitz, ot.Cobyla):
        with contextlib.suppress(RuntimeError, TypeError):
            found.append((*run(ot.FORM, kind), kind))
    if not found:
        return math.nan, ["fails"] * 3
    calls, form, kind = min(found, key=lambda one: (round(one[1].getHasoferReliabilityIndex(), 2), one[0]))
    cells = [cell(calls, form.getEventProbability(), case), "fails"]
    with contextlib.suppress(RuntimeError, TypeError):
        second_calls, sorm = run(ot.SORM, kind)
        cells[1] = cell(second_calls, sorm.getEventProbabilityBreitung(), case)
    ot.RandomGenerator.SetSeed(0)
    counted.calls = calls
    experiment = ot.ImportanceSamplingExperiment(ot.Normal(form.getStandardSpaceDesignPoint(), ot.Point(size, 1.0)))
    sampling = ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event()), experiment)
    sampling.setBlockSize(10)
    sampling.setMaximumOuterSampling(PEERS_BUDGET // 10)
    sampling.setMaximumCoefficientOfVariation(RTOL)
    sampling.run()
    cells.append(cell(counted.calls, sampling.getResult().getProbabilityEstimate(), case))
    return form.getHasoferReliabilityIndex(), cells


def cell(calls: int, value: float, case: Case) -> str:
    return f"{calls:,}: {value / case.truth - 1:+.0%}" if math.isfinite(value) else f"{calls:,}: none"


def design_points(case: Case) -> list[str]:
    counted = Counted(case)
    found = rare.design_point(jaxent.Costly(counted), case.laws())
    beta, cells = by_openturns(case)
    own = cell(counted.calls, found.sorm, case) + ("" if found.report.converged else ", warns")
    return [f"{found.beta:.4f}", f"{abs(found.beta - beta):.0e}", own, *cells]


def learning(case: Case, seeds: int) -> list[str]:
    studies = []
    for seed in range(seeds):
        counted = Counted(case)
        begin = time.process_time()
        found = rare.probability(jaxent.Costly(counted), case.laws(), key=jax.random.key(seed), max_evaluations=BUDGET)
        miss = abs(float(found.value) - case.truth)
        seconds = time.process_time() - begin
        studies.append((counted.calls, miss / case.truth, miss / float(found.stderr), found.report.converged, seconds))
    calls, misses, errors, converged, seconds = np.array(studies, float).T
    return [
        f"{np.median(calls):.0f} ({calls.max():.0f})",
        f"{np.sum(misses <= 0.1)} of {seeds}",
        f"{misses.max():.1%}",
        f"{converged.sum():.0f}",
        f"{errors[converged > 0].max():.1f}" if converged.any() else "",
        f"{np.median(seconds):.1f} ({seconds.max():.0f})",
    ]


def compare(seeds: int, names: list[str] | None) -> None:
    warnings.simplefilter("ignore")
    ot.Log.Show(ot.Log.NONE)
    cases = {
        name: case._replace(truth=by_monte_carlo(case)) if math.isnan(case.truth) else case
        for name, case in (TUNED | HELD_OUT | TOO_MANY_INPUTS).items()
        if not names or name in names
    }
    print("| problem | β | off the peer's | FORM and SORM | peer's FORM | peer's SORM | peer's importance sampling |")
    print("|---" * 7 + "|")
    for name, case in cases.items():
        if name not in TOO_MANY_INPUTS:
            print("|", " | ".join([name, *design_points(case)]), "|", flush=True)
    print("\n| problem | inputs | truth | runs | within 10% | worst | converged | worst, in errors | CPU seconds |")
    print("|---" * 9 + "|")
    for name, case in cases.items():
        cells = [name, str(len(case.inputs)), f"{case.truth:.3e}", *learning(case, seeds)]
        print("|", " | ".join(cells), "|", flush=True)
