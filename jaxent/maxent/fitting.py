"""`maxent.fit`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checkpoints import checkpointing
from jaxent._base.checks import check_count, check_key, check_number, deliver, is_traced, refuse_gradients
from jaxent._base.compiling import compiled
from jaxent._base.control import unless
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.frozen import freeze
from jaxent._base.gradients import constant
from jaxent._base.sharding import mesh_of
from jaxent._base.trees import entry_names, flatten, unflatten
from jaxent.engine.adaptation.warmup import default_chains, working_bytes
from jaxent.engine.estimators.score import follow_law
from jaxent.engine.targets.space import MOVING_SUPPORT, make_space
from jaxent.engine.targets.supports import sharp_supports
from jaxent.engine.targets.target import check_start, flat_potential, freeze_potential
from jaxent.maxent.constraints import Constraints, has_inequalities, read_targets
from jaxent.maxent.curvature import LARGEST_DENSE
from jaxent.maxent.model import Model
from jaxent.maxent.report import make_report
from jaxent.maxent.scaffold import erect
from jaxent.maxent.solver import Settings, Solution, follow_targets, multiplier_errors, solve
from jaxent.maxent.tilted import Tilted
from jaxent.maxent.warm import least_states, scatter_chains


def fit(
    features: Callable[..., Any],
    targets: Any,
    init: Any,
    *,
    key: Array | None = None,
    support: Any = None,
    base: Callable[..., Any] | None = None,
    tolerance: float = 0.01,
    max_steps: int = 100_000,
    chains: int | None = None,
    devices: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Model:
    """The law ∝ exp(−base(x) − ⟨multipliers, features(x)⟩) under which E[features(X)] = targets.

    Args:
        features: a JAX function of one point that returns a pytree of arrays.
        targets: the same pytree of values. In place of one, `Between`, `Within` or `Fixed`.
        init: any point of the support. It sets the shapes and the floating-point type.
        key: a JAX random key.
        support: a support for the whole point, or a pytree of them.
        base: the potential of the law that is to be changed as little as possible. The default is flat.
        tolerance: for each residual, as a share of its feature's standard deviation. The cost grows as 1/tolerance².
        max_steps: the most states that one iteration may take from each chain.
        chains: the default suits the device. Fewer, down to 64, settle sooner under a dear potential.
        devices: as in `jaxent.sample`. Each takes a share of every sample.
        checkpoint: as in `jaxent.sample`.
        progress: whether to show a bar. The default shows one on long fits, in a terminal or a notebook.
        throw: make a failure under `jit`, `vmap` or `grad` a run-time error. Elsewhere it always raises.

    Raises:
        ConvergenceError: naming the constraints at fault. Its `result` is the model that had been reached.
    """
    key, max_steps = check_key(key), check_count(max_steps, "max_steps")
    check_number(tolerance, "tolerance")
    space = refuse_gradients(make_space(constant(init), sharp_supports(support)), MOVING_SUPPORT)
    frozen = freeze(features, space.start, name="features")
    given = read_targets(targets, frozen.output, space.dtype)
    potential = freeze_potential(base or flat_potential, space, name="base")
    law, constraints, findings, finite = _prepare(constant(potential), space, constant(frozen), given)
    check_start(law, findings, "base")
    if not is_traced(finite) and not np.all(finite):
        raise InputError(
            f"The feature {entry_names(frozen.output, 'feature')[np.argmin(finite)]} is not finite at `init`. "
            "Start where every feature is defined, and declare any bounds with `support=`."
        )
    count, chains = (
        len(law.multipliers),
        default_chains(space.size) if chains is None else check_count(chains, "chains", 64),
    )
    states = least_states(count, chains)
    hessian = 8 * count**2 if count <= LARGEST_DENSE else 4 * states * chains * space.size
    needed = working_bytes(law, chains) + space.dtype.itemsize * (hessian + 2e4 * count)
    check_memory(needed, f"{count - 1:,} constraints on {space.size:,} coordinates", "Use fewer.")

    settings = Settings(*jax.device_put(tuple(map(np.float32, (tolerance, states, max(max_steps, states))))))
    law, fixed = dataclasses.replace(law, mesh=mesh_of(devices)), constant(constraints)

    def start(law: Tilted) -> Any:
        return scatter_chains(law, key, chains).measure(law.multipliers, settings.effort)  # type: ignore[arg-type]

    with checkpointing(checkpoint, (law, fixed, settings, key, chains)):
        if base is None:
            first = start(erect(law, fixed))
        else:  # A proper base is its own start.
            first = start(law)
            first = unless(first[0].settled, first, lambda: start(erect(law, fixed)))
        solution = solve(fixed, first, settings, inequalities=has_inequalities(targets), progress=progress)
    source: Any = solution.source
    law = dataclasses.replace(source.law, potential=potential, features=frozen, mesh=None)
    if is_traced((constraints, law)):
        effort, spacing = (jnp.ceil(count).astype(jnp.int32) for count in (solution.effort, source.relaxation_time / 2))
        mean = jnp.append(follow_law(solution.moments.mean[:-1], law, frozen, source.walk, effort, spacing), 0)
        law = law.at(follow_targets(solution, constraints, mean))
    model = _model(solution, fixed, law, findings, key)
    return deliver(model, model.report.converged, lambda: str(model.report), throw=throw, fatal=True)


@compiled("glue")
def _prepare(base: Any, space: Any, features: Any, given: Constraints) -> tuple[Tilted, Constraints, Array, Array]:
    scaffold = (-np.inf, np.inf, True, 0)
    constraints = Constraints(*(jnp.append(a, jnp.asarray(b, a.dtype)) for a, b in zip(given, scaffold, strict=True)))
    origin = space.origin()
    law = Tilted(base, space, features, jax.lax.stop_gradient(constraints.value), origin, jnp.full_like(origin, 0.5))
    return law, constraints, law.inspect_start(), jnp.isfinite(flatten(law.real_features(space.start)))


@compiled("setup")
def _model(solution: Solution, constraints: Constraints, law: Tilted, findings: Array, key: Array) -> Model:
    source: Any = solution.source
    like = source.law.features.output
    solution = solution._replace(verdict=jnp.where(findings.all(), solution.verdict, 2))
    named, errors = (unflatten(array[:-1], like) for array in (law.multipliers, multiplier_errors(solution)))
    ensemble = source.ensemble._replace(target=law)
    return Model(
        named, errors, make_report(solution, constraints, like), ensemble, jax.random.bits(key, (2,), "uint32")
    )
