"""`rare.probability`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checkpoints import checkpointing
from jaxent._base.checks import check_choice, check_count, check_key, check_number, deliver, is_traced
from jaxent._base.chunks import drive, uninterrupted
from jaxent._base.compiling import compiled
from jaxent._base.errors import InputError
from jaxent._base.gradients import constant
from jaxent._base.sharding import mesh_of, to_one_device
from jaxent.engine.adaptation.warmup import default_chains, warm_up
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.estimators.annealing import Normaliser, log_normaliser
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.random import key_from, seed_from
from jaxent.rare.importance import find_design_points
from jaxent.rare.problem import read_problem
from jaxent.rare.replicates import Plan, Totals, add_replicates, open_plan
from jaxent.rare.report import Probability, Report
from jaxent.rare.sensitivities import follow_problem
from jaxent.rare.subset import STATES, Levels, find_levels


def probability(
    limit_state: Callable[..., Any],
    potential: Any,
    init: Any = None,
    *,
    key: Array | None = None,
    args: tuple[Any, ...] = (),
    support: Any = None,
    method: str = "subset",
    rtol: float = 0.05,
    max_evaluations: int = 30_000_000,
    devices: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Probability:
    """Estimate P(limit_state(X, *args) ≤ 0). `value` differentiates in whatever the limit state and the law hold.

    Args:
        limit_state: a JAX function of one point that returns a scalar margin.
        potential: a model from `vectors`, `maxent.fit` or `jaxent.from_numpyro`; or a potential as for
            `jaxent.sample`, with its `init` and `support`.
        method: "subset" needs no gradient of the limit state, and finds any number of failure modes. "importance" is
            far faster where a few design points dominate, but cannot see one that its search missed. "monte-carlo"
            assumes nothing.
        rtol: the coefficient of variation at which to stop.
        max_evaluations: the budget, in evaluations of the limit state.

    The other arguments are those of `jaxent.sample`.
    """
    key, mesh, budget = check_key(key), mesh_of(devices), check_count(max_evaluations, "max_evaluations")
    check_choice(method, "method", ("subset", "importance", "monte-carlo"))
    check_number(rtol, "rtol")
    live = read_problem(limit_state, potential, init, args, support)
    problem, (tuning, normalising, searching, repeating) = constant(live), _split(key)
    chains, limits = default_chains(problem.target.space.size), jax.device_put((np.float32(rtol), np.float32(budget)))
    ensemble, normaliser, points, settled = None, None, None, None
    with checkpointing(checkpoint, (problem, key, method, limits, mesh)):
        if problem.vector is None:
            walk, warm = warm_up(problem.target, Adjusted(), tuning, chains, None, progress)
            ensemble, settled = Ensemble(problem.target, walk, warm.relaxation_time), warm.settled
        if method == "importance":
            normaliser = None if ensemble is None else log_normaliser(ensemble, normalising)
            sampler, first, points = find_design_points(problem, ensemble, normaliser, searching, STATES * chains)
        else:
            adapts = method == "subset"
            sampler, first = find_levels(problem, ensemble, searching, adapts, chains)  # type: ignore[assignment]
        plan, totals = open_plan(problem, sampler, first, repeating, limits, mesh)
        totals = uninterrupted(drive(add_replicates, plan, totals, "estimating", progress))
    plan, totals = to_one_device((plan, totals), mesh)
    if not is_traced(totals) and jax.device_get(totals.undefined):
        raise InputError(
            "`limit_state` returned NaN at a point that the law can reach. Decide whether such a point fails, and "
            "return a margin there, as with jnp.where(defined, margin, -1)."
        )
    result = _conclude(plan, totals, settled, normaliser, points, method)
    if is_traced(live):
        result = Probability(follow_problem(result.value, live, plan, totals, ensemble), result.stderr, result.report)
    return deliver(result, result.report.converged, lambda: repr(result), throw=throw)


@compiled("glue")
def _split(key: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(key_from(seed_from(key)), 4))


@compiled("glue", "method")
def _conclude(
    plan: Plan, totals: Totals, settled: Array | None, normaliser: Normaliser | None, points: Any, method: str
) -> Probability:
    value, stderr, unseen = plan.unit * totals.mean, plan.unit * totals.stderr, totals.largest == 0
    lawful, levels = jnp.ones((), bool) if settled is None else settled, None
    if normaliser is not None:
        stderr, lawful = jnp.hypot(stderr, value * normaliser.stderr), lawful & normaliser.converged
    # Three failures would have shown. Of a chain's states at its last level, only one counts as independent.
    bound = jnp.ones_like(value)
    if isinstance(plan.sampler, Levels):
        bound = jnp.minimum(3 * plan.unit * STATES / totals.count, 1)
        index = jnp.arange(1, len(plan.sampler.thresholds), dtype=jnp.int32)
        levels = jnp.where(index < plan.sampler.count, plan.sampler.thresholds[1:], jnp.nan)
    faults = {
        "undefined": totals.undefined > 0,
        "law": ~lawful,
        "unseen": unseen,
        "uneven": ~totals.is_even & ~unseen,
        "tolerance": ~totals.meets(plan.rtol) & totals.is_even,
    }
    converged = ~jnp.stack(list(faults.values())).any()
    report = Report(
        converged, unseen, totals.count.astype(jnp.int32), totals.evaluations, levels, points, faults, method
    )
    value = jnp.where(totals.undefined > 0, jnp.nan, jnp.where(unseen, bound, value))
    return Probability(value, jnp.where(unseen, jnp.nan, stderr), report)
