"""`maxent.fit`."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxent._base.alarms import deliver
from jaxent._base.checkpoints import checkpointing
from jaxent._base.checks import check_count, check_key, check_number, is_traced, refuse_gradients
from jaxent._base.compiling import compiled, from_host, inside_a_trace, rule
from jaxent._base.control import branch
from jaxent._base.devices import check_memory, on_cpu, on_the_inputs_device
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.gradients import constant
from jaxent._base.host import hp, is_numpy, xp
from jaxent._base.jumps import has_jumps
from jaxent._base.progress import Bar
from jaxent._base.sharding import Devices, mesh_of
from jaxent._base.threads import compiling_meanwhile
from jaxent._base.trees import entry_names, flatten
from jaxent._base.types import Count, FilePath, Function
from jaxent.engine.adaptation.exploration import idle_walk
from jaxent.engine.draws import entries_of
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.estimators.score import Means, follow_law
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.random import seed_from
from jaxent.engine.sizes import default_chains, working_bytes
from jaxent.engine.state import Vectors
from jaxent.engine.targets.space import MOVING_SUPPORT, Space, make_space
from jaxent.engine.targets.supports import Support, sharp_supports
from jaxent.engine.targets.target import check_start, flat_potential, freeze_potential, start_findings
from jaxent.engine.window import Stretch
from jaxent.maxent import refitting
from jaxent.maxent.constraints import Constraints, has_inequalities, read_targets, with_certain_events
from jaxent.maxent.curvature import LARGEST_DENSE, Moments
from jaxent.maxent.model import Model
from jaxent.maxent.quadrature import solve_on_a_grid
from jaxent.maxent.regulariser import regularised
from jaxent.maxent.report import Report, make_report
from jaxent.maxent.resolution import far_changes, has_unseen_directions, is_lost
from jaxent.maxent.schemes import HANDOVER_TOLERANCE, SCHEME_PATIENCE, MethodChoice, Scheme, hand_over, read_method
from jaxent.maxent.shapes import FeatureMask
from jaxent.maxent.solver import PATIENCE, Settings, Solution, Verdict, follow_targets, multiplier_errors, solve
from jaxent.maxent.tilted import Tilted
from jaxent.maxent.warm import Warm, driver_of, least_states

_FEWEST_CHAINS = 64
"""With fewer, the scatter between chains says too little about the error of a mean."""
_ENTRIES_A_FEATURE = 2e4
"""Of memory, for the features' values at a batch of states and at the far points."""
_SLOPE_SPACING = 0.5
"""Relaxation times between the states from which a derivative is estimated."""


@on_the_inputs_device
def fit(
    features: Function,
    targets: PyTree,
    init: PyTree[ArrayLike] | Model,
    *,
    key: PRNGKeyArray | None = None,
    support: PyTree[Support | None] = None,
    base: Function | None = None,
    method: MethodChoice = None,
    tolerance: float = 0.01,
    max_steps: int = 100_000,
    chains: int | None = None,
    devices: Devices = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Model:
    """Find the law of maximum entropy under which the features have the given means.

    Its density is proportional to exp(−base(x) − ⟨multipliers, features(x)⟩).

    Args:
        features: a JAX function of one point that returns a pytree of arrays.
        targets: the same pytree of values. In place of one, `Between`, `Within` or `Fixed`.
        init: any point of the support. It sets the shapes and the floating-point type. Or an earlier model with
            features of the same shapes, which brings its support and makes a fit near it cheap.
        key: a JAX random key.
        support: a support for the whole point, or a pytree of them.
        base: the potential of the law that is to be changed as little as possible. The default is flat.
        method: the integrator. The default is `Adjusted()`, which is exact. With `StormerVerlet`, `BAOAB`, `Euler` or
            `SemiImplicit`, that scheme's own draws meet the targets, so the multipliers absorb its bias. For settings
            that follow the multipliers, as in the paper, pass a function from the multipliers to the scheme.
        tolerance: for each residual, as a share of its feature's standard deviation. The cost grows as 1/tolerance².
            A probability must also be within 10 tolerances of its own size.
        max_steps: the most states that one iteration may take from each chain.
        chains: the default suits the device. Fewer, down to 64, settle sooner under a costly potential.
        devices: as in `jaxent.sample`. Each takes a share of every sample.
        checkpoint: as in `jaxent.sample`.
        progress: whether to show a bar, or lines in a log file. The default shows them on long fits.
        throw: raise on a failure inside `jaxent.unchecked()` too. Elsewhere a failure always raises.

    Returns:
        The fitted law, with its `multipliers` and a `report` on each constraint.

    Raises:
        ConvergenceError: naming the constraints at fault. Its `result` is the model that had been reached.

    References:
        Jaynes (1957), "Information theory and statistical mechanics".

        Soize (2008), "Construction of probability distributions in high dimension using the maximum entropy
        principle", sections 2 to 6.

    Examples:
        A positive number of which only the mean is known has the exponential law.

        >>> import jax, jaxent
        >>> from jaxent import maxent
        >>> model = maxent.fit(lambda x: x, 2.0, 1.0, key=jax.random.key(0), support=jaxent.Positive())
        >>> print(f"{model.multipliers:.1f}")
        0.5
    """
    key = check_key(key)
    max_steps = check_count(max_steps, "max_steps")
    check_number(tolerance, "tolerance")
    init = constant(init)
    earlier = init if isinstance(init, Model) else None
    space = make_space(init, sharp_supports(support)) if earlier is None else refitting.space_of(earlier, support)
    space = refuse_gradients(space, MOVING_SUPPORT)
    with refitting.explaining(earlier):
        frozen = freeze(features, space.start, name="features")
        refitting.check_functions(earlier, frozen, base)
        given = read_targets(targets, frozen.output, space.dtype)
        potential = freeze_potential(base or flat_potential, space, name="base")
    jumps = has_jumps(constant(frozen), space.start)
    is_on_a_grid = jumps and space.size == 1 and method is None
    given = with_certain_events(given, constant(frozen)) if jumps and not is_on_a_grid else given
    law, constraints = _prepare(constant(potential), space, constant(frozen), given, has_jumps=jumps)
    first_kernel, scheme = constant(read_method(method, law))
    usual = max(default_chains(space.size), _FEWEST_CHAINS) if earlier is None else earlier._ensemble.walk.chains.count
    chains = usual if chains is None else check_count(chains, "chains", _FEWEST_CHAINS)
    states = least_states(len(law.multipliers), chains)
    _check_memory(law, chains, states)

    limit = hp.float32(tolerance)
    settings = Settings(limit, hp.float32(states), hp.float32(max(max_steps, states)), hp.int32(PATIENCE))
    fixed = constant(constraints)
    inequalities = has_inequalities(targets)
    law = dataclasses.replace(law, mesh=mesh_of(devices))
    if is_on_a_grid:
        law = dataclasses.replace(law, mesh=None)
        findings = _check_start(law)
        solution, ensemble = solve_on_a_grid(law, fixed, limit, inequalities, key, chains)
    else:
        run = functools.partial(solve, fixed, inequalities=inequalities, progress=progress)
        finish = run if scheme is None else functools.partial(_solve_with, scheme, run)
        afresh = functools.partial(_first_sample, law, first_kernel, fixed, settings, key, chains, base is not None)
        with checkpointing(checkpoint, (law, fixed, settings, key, chains, first_kernel, scheme, earlier)):
            with Bar("first sample", progress), compiling_meanwhile(_rehearsals(law, first_kernel, chains)):
                findings = _check_start(dataclasses.replace(law, mesh=None))
                first = afresh() if earlier is None else refitting.first_sample(earlier, law, first_kernel, key, chains)
            if earlier is None:
                solution = finish(first, settings)
            else:
                near = refitting.solve_near(earlier, finish, first, settings)
                solution = branch(
                    near.is_met & earlier.report.converged, lambda: near, lambda: finish(afresh(), settings)
                )
        assert isinstance(solution.source, Warm)
        ensemble = solution.source.ensemble
    assert isinstance(ensemble.target, Tilted)
    law = dataclasses.replace(ensemble.target, potential=potential, features=frozen, mesh=None)
    if earlier is not None:  # A loaded model does not know of its jumps, and the carry of a scan must keep its form.
        law = dataclasses.replace(law, has_jumps=earlier._law.has_jumps)
    if is_traced((constraints, law)):
        effort = jnp.ceil(solution.effort).astype(jnp.int32)
        stretch = Stretch(effort, ensemble.transitions_in(_SLOPE_SPACING))
        mean = solution.moments.mean[:-1]
        mean = follow_law(Means(mean, mean[None]), law, frozen, ensemble.walk, stretch).value
        law = law.at(follow_targets(solution, constraints, jnp.append(mean, 0)))
    errors, report = _conclude(solution, fixed, ensemble, findings)
    model = from_host(Model(_named(law), errors, report, ensemble._replace(target=law), seed_from(key)))
    return deliver(model, model.report, throw=throw, fatal=True)


@rule()
def _named(law: Tilted) -> PyTree[Array]:
    return law.named(law.multipliers)


def _check_memory(law: Tilted, chains: int, states: int) -> None:
    count = len(law.multipliers)
    size = law.space.size
    # A generous count of the copies of the Hessian, or of the states from which it is recomputed.
    hessian = 8 * count**2 if count <= LARGEST_DENSE else 4 * states * chains * size
    needed = working_bytes(law, chains) + law.space.dtype.itemsize * (hessian + _ENTRIES_A_FEATURE * count)
    check_memory(needed, f"{count - 1:,} constraints on {size:,} coordinates", "Use fewer.")


def _first_sample(
    law: Tilted,
    kernel: Adjusted,
    constraints: Constraints,
    settings: Settings,
    key: PRNGKeyArray,
    chains: int,
    has_base: bool,
) -> tuple[Warm, Moments]:
    """Under the base if that is proper, and otherwise under the regulariser."""

    def measure(law: Tilted) -> tuple[Warm, Moments]:
        return Warm.scatter(law, kernel, key, chains).measure(law.multipliers, hp.float32(settings.effort))

    if has_base:
        first = measure(law)
        return branch(first[0].settled, lambda: first, lambda: measure(regularised(law, constraints)))
    return measure(regularised(law, constraints))


def _solve_with(
    scheme: Scheme, run: Callable[..., Solution], first: tuple[Warm, Moments], settings: Settings
) -> Solution:
    """Come near the solution under the default kernel, and finish under the scheme."""
    near = run(first, settings._replace(tolerance=hp.maximum(settings.tolerance, HANDOVER_TOLERANCE)))
    if not is_traced(near) and not near.is_met:
        return near
    assert isinstance(near.source, Warm)
    source = hand_over(near.source, scheme)
    solution = run(
        source.measure(source.multipliers, near.effort),
        settings._replace(effort=near.effort, patience=hp.int32(SCHEME_PATIENCE)),
    )
    return solution._replace(verdict=jnp.where(near.is_met, solution.verdict, near.verdict))


@rule("has_jumps")
def _prepare(
    base: Frozen, space: Space, features: Frozen, given: Constraints, *, has_jumps: bool
) -> tuple[Tilted, Constraints]:
    """The law and the constraints, with the regulariser's entry."""
    # The regulariser's multiplier is fixed at zero, so the solver takes it there from wherever it starts.
    last = Constraints._make((-np.inf, np.inf, True, 0, 0, 0))
    constraints = jax.tree.map(lambda column, entry: xp.append(column, xp.asarray(entry, column.dtype)), given, last)
    origin = space.origin()
    law = Tilted(base, space, features, constant(constraints.value), origin, xp.full_like(origin, 0.5), has_jumps)
    return law, constraints


@rule(accelerator=0)
def _look_at_start(law: Tilted) -> tuple[Bool[Array, " 4"], FeatureMask]:
    values, energy, inside = law.look(law.centre[:, None])
    return start_findings(law.space, xp.where(inside, energy, xp.inf)[0], True), xp.isfinite(values[:-1, 0])


def _check_start(law: Tilted) -> Bool[Array, " 4"]:
    """The `start_findings`, for a traced call. Any other raises an error."""
    findings, finite = _look_at_start(law)
    check_start(law, findings, "base")
    if not is_traced(finite) and not np.all(finite):
        raise InputError(
            f"The feature {entry_names(law.features.output, 'feature')[np.argmin(finite)]} is not finite at `init`. "
            "Start where every feature is defined, and declare any bounds with `support=`."
        )
    return findings


def _rehearsals(law: Tilted, kernel: Adjusted, chains: int) -> list[Callable[[], object]]:
    """Calls that compile the chains' window, and the map from their coordinates to a model's draws."""
    if inside_a_trace():
        return []
    driver = driver_of(law, chains)
    walk = idle_walk(driver, kernel, hp.zeros(2, np.uint32))
    positions = hp.zeros((driver.slots(walk), *walk.chains.position.shape), law.space.dtype)
    calls: list[Callable[[], object]] = [lambda: driver.probe(walk, hp.asarray(law.centre)[:, None])]
    return [*calls, lambda: entries_of(law.space, positions)] if on_cpu() else calls


@rule(accelerator=0)
def _conclude(
    solution: Solution, constraints: Constraints, ensemble: Ensemble, findings: Bool[Array, " 4"]
) -> tuple[PyTree[Array], Report]:
    """The multipliers' errors, and the report."""
    law = ensemble.target
    assert isinstance(law, Tilted)
    verdict = _verdict(solution, law, ensemble.walk.chains.position)
    solution = solution._replace(verdict=xp.where(findings.all(), verdict, Verdict.START.value))
    report = make_report(solution, constraints, law.features.output, is_exact=ensemble.walk.kernel.is_exact)
    return law.named(multiplier_errors(solution)), report


@compiled("setup")
def _far_changes(law: Tilted, position: Vectors) -> Float[Array, "features lines"]:
    points = jax.vmap(law.space.point)(position.T)
    return far_changes(lambda x: jnp.append(flatten(law.real_features(x)), 0), points)


def _verdict(solution: Solution, law: Tilted, position: Vectors) -> Count:
    """The solver's, unless it could not see what the features do."""
    is_constant = xp.asarray(solution.moments.is_constant)
    if is_numpy() and not (np.any(is_constant & (solution.step.residual != 0)) or has_unseen_directions(solution)):
        return solution.verdict
    changes = _far_changes(law, position)
    is_unreached = xp.any(is_constant & (solution.step.residual != 0) & (changes != 0).any(1)) & ~solution.is_met
    verdict = xp.where(is_unreached, Verdict.UNREACHED.value, solution.verdict)
    if law.has_jumps:  # Indicators that sum to one on the support need not do so beyond it.
        return verdict
    is_hidden = is_lost(solution, xp.where(is_constant[:, None], 0, changes))
    return xp.where(is_hidden, Verdict.PRECISION.value, verdict)
