"""`jaxent.sample` and `jaxent.expect`."""

import dataclasses
from collections.abc import Callable

from jaxtyping import PRNGKeyArray, PyTree

from jaxent._base.alarms import deliver
from jaxent._base.checkpoints import checkpointing
from jaxent._base.checks import check_choice, check_count, check_key, is_traced, refuse_gradients
from jaxent._base.devices import check_memory, on_the_inputs_device, per_device
from jaxent._base.errors import InputError
from jaxent._base.gradients import constant
from jaxent._base.sharding import Devices, round_up
from jaxent._base.types import FilePath
from jaxent.engine.arguments import Potential, read_call
from jaxent.engine.draws import Plan, check_room, fill, thinning
from jaxent.engine.estimators.expectation import MOST_STEPS, Estimate, answer, ask
from jaxent.engine.estimators.pathwise import follow_paths, is_smooth
from jaxent.engine.estimators.steps import take_steps
from jaxent.engine.kernels.base import Method
from jaxent.engine.kernels.langevin import Langevin
from jaxent.engine.persistent import make_state
from jaxent.engine.run import Run, make_run
from jaxent.engine.sizes import GRADIENTS_A_DRAW, MOST_CHAINS, USUAL_DRAWS, averaging_chains, sample_size, working_bytes
from jaxent.engine.targets.numpyro import Posterior
from jaxent.engine.targets.space import MOVING_SUPPORT
from jaxent.engine.window import Recorder

_POSTERIOR_CHAINS = (256, 1024)
"""The most that a NumPyro model gets by default, on a CPU and on an accelerator. ArviZ is slow on more draws."""
_NO_PATHS = (
    "These draws cannot be differentiated: a Metropolis test, the tuning, a wall or a weight would bias the gradient. "
    "Differentiate `jaxent.expect` instead. Or start from one `init`, and give `warmup`, `thin` and a method such as "
    "BAOAB(step, damping)."
)
_NO_LAW = (
    "An expectation differentiates in its function and its potential, but not in the settings of a scheme, nor "
    "without a potential. Wrap those in `jax.lax.stop_gradient`."
)
_SUMS_A_VALUE = 12
"""The most numbers that each chain keeps in memory for each entry of an expectation."""


@on_the_inputs_device
def sample(
    potential: Potential,
    init: PyTree = None,
    *,
    key: PRNGKeyArray | None = None,
    chains: int | None = None,
    draws: int | None = None,
    args: tuple[object, ...] = (),
    support: PyTree = None,
    method: Method | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    starts: PyTree = None,
    max_gradients: int | None = None,
    devices: Devices = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Run:
    """Draw from the law with density ∝ exp(−potential(x, *args)).

    Args:
        potential: a JAX function of one point that returns a scalar. Or a model that brings its own `init` and
            `support`: one from `jaxent.from_numpyro` or from `maxent.fit`.
        init: one point, as any pytree of real arrays. It sets the shapes and the floating-point type. Or the `state`
            of an earlier result, whose chains then go on, after as much warm-up as any change of the law needs.
        key: a JAX random key.
        chains: the number of independent chains. The default is 2,048, or down to 64 for a costly potential.
        draws: the states kept from each. The default is 100, or 50 for a very costly potential.
        args: further arguments of the potential. New arrays or floats of the same shape do not compile again.
        support: a support for the whole point, or a pytree of them.
        method: the integrator. The default is `Adjusted()`, which is tuned and exact in law.
        warmup: transitions to discard after any tuning. If the method leaves nothing to tune, they are all there is.
        thin: transitions between two draws. The default follows the measured correlation.
        starts: one starting point for each chain, like `init` with a leading axis. `init` may then be left out.
        max_gradients: a limit on the gradients of all chains together, with the warm-up. The default sizes shrink to
            fit it, and if it runs out, the report says so.
        devices: "all", or a list from `jax.devices()`, over which the chains are spread.
        checkpoint: the path of a file that keeps the run's state. The same call then goes on from where it was ended.
        progress: whether to show how far the run is. The default does on long runs, as a bar or as lines in a log.
        throw: raise instead of warning when the chains have not converged.

    Returns:
        The `draws`, as a pytree like `init` whose leaves are (chains, draws, ...), a `report` and a `state`.

    Raises:
        InputError: if an argument is wrong, or the potential is not finite at `init`.

    References:
        Horowitz (1991), "A generalized guided Monte Carlo algorithm": the default kernel.

        Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), "Nested R-hat: assessing the convergence
        of Markov chain Monte Carlo when running many short chains".

    Examples:
        >>> import jax, jaxent
        >>> run = jaxent.sample(lambda x: x**2 / 2, 0.5, key=jax.random.key(0))
        >>> run.draws.shape
        (2048, 100)
        >>> print(f"{run.draws.var():.1f}", run.report.converged)
        1.0 True
    """
    key = check_key(key)
    draws = None if draws is None else check_count(draws, "draws")
    thin = None if thin is None else check_count(thin, "thin")
    call = read_call(potential, init, args, support, method, devices, starts, chains, warmup, max_gradients)
    live = call.target, call.method
    smooth = is_smooth(*live, call.warmup, thin) and call.starts is None and call.state is None
    target, method = constant(live) if smooth else refuse_gradients(live, _NO_PATHS)
    call = call._replace(target=target, method=method, starts=refuse_gradients(call.starts, _NO_PATHS))
    model = constant(potential) if isinstance(potential, Posterior) else None
    most = MOST_CHAINS if model is None else per_device(*_POSTERIOR_CHAINS)
    replicas = method.replicas(target.space.size)
    chains, wanted = sample_size(target, call.chains, draws, most, replicas)
    chains = call.chains or call.budget.default_chains(chains, wanted)
    allowance, transitions = call.share(chains, wanted * (thin or 1))
    if not (length := transitions // (thin or 1)):
        raise InputError(f"`max_gradients` leaves each chain {transitions:,} transitions, which is less than `thin`.")
    check_room(target, chains, length, replicas)
    with checkpointing(checkpoint, (call, key, chains, length, thin)):
        warm = call.warm_up(key, chains, allowance, Recorder(draws=True), progress, GRADIENTS_A_DRAW * length)
        left = call.budget.transitions_left(warm.result.evaluations, chains, allowance)
        sizes = {"thin": thin, "draws": length, "is_cut": length < (draws or 0)}
        plan = Plan(warm.driver, *thinning(warm.result, left, kernel=warm.walk.kernel, **sizes))
        plan = plan.for_draws(warm.walk, length)
        filled = fill(plan, warm.walk, None, length, progress)
    state = make_state(call.frame, method, warm._replace(result=plan.warm), filled.end.chains, filled.report)
    if smooth and is_traced(live):
        paths = follow_paths(filled.room.points, *live, key, (chains, length, call.warmup or 0, thin or 1))
        filled = filled._replace(room=filled.room._replace(points=paths))
        plan = plan._replace(driver=dataclasses.replace(plan.driver, target=live[0]))
    run = make_run(plan, filled, state, model)
    return deliver(run, run.report, throw=throw)


@on_the_inputs_device
def expect(
    fn: Callable[..., PyTree],
    potential: Potential,
    init: PyTree = None,
    *,
    key: PRNGKeyArray | None = None,
    args: tuple[object, ...] = (),
    rtol: PyTree = 1e-2,
    atol: PyTree = 0.0,
    max_steps: int | None = None,
    estimator: str = "ergodic",
    chains: int | None = None,
    support: PyTree = None,
    method: Method | None = None,
    warmup: int | None = None,
    steps: int | None = None,
    starts: PyTree = None,
    max_gradients: int | None = None,
    devices: Devices = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Estimate:
    """Estimate E[fn(X, *args)] under the density ∝ exp(−potential(x, *args)), keeping no draws.

    It runs until every entry has `stderr ≤ atol + rtol · |value|`. For an entry that takes both signs and whose mean
    cannot be told from zero, its standard deviation stands in for |value|.

    `value` differentiates in `args` and in whatever `fn` and `potential` hold or close over.

    Args:
        fn: a JAX function of one point that returns a pytree of real or boolean arrays.
        potential: as in `sample`. With a `Gibbs` method it may be None.
        init: one point, as any pytree of real arrays. It sets the shapes and the floating-point type. Or the `state`
            of an earlier result, whose chains then go on, after as much warm-up as any change of the law needs.
        key: a JAX random key.
        args: further arguments of both `fn` and the potential.
        rtol: the relative tolerance: a number, or a pytree like `fn`'s result.
        atol: the absolute tolerance, likewise.
        max_steps: the budget, in transitions of each chain after the warm-up. By default it is 100,000, and a run that
            is seen to need several times as many gives up early, unless it has `max_gradients`.
        estimator: "ergodic" averages along the chains (Soize 2008, eq. 53). "independent" evaluates `fn` only at
            independent states (eq. 55), which is better when `fn` costs much more than the potential.
        chains: the default suits the device and the cost of the potential.
        support: a support for the whole point, or a pytree of them.
        method: the integrator. The default is `Adjusted()`, which is tuned and exact in law.
        warmup: transitions to discard after any tuning.
        steps: take exactly so many transitions, and test no tolerance. From a `state` there is no warm-up, and the
            tuning follows the potential from call to call. If the chains lag far behind it, or had never settled, the
            report says so, but there is no warning.
        starts: one starting point for each chain, as in `sample`.
        max_gradients: a limit on the gradients of all chains together, as in `sample`.
        devices: "all", or a list from `jax.devices()`, over which the chains are spread.
        checkpoint: the path of a file that keeps the run's state, as in `sample`.
        progress: whether to show how far the run is. The default does on long runs, as a bar or as lines in a log.
        throw: raise instead of warning when the tolerance has not been met.

    Returns:
        The `value` and its `stderr`, as pytrees like `fn`'s result, a `report`, `replicates` and a `state`.

    References:
        Soize (2008), "Construction of probability distributions in high dimension using the maximum entropy
        principle", section 6.

        Glynn (1990), "Likelihood ratio gradient estimation for stochastic systems": the derivative.

    Examples:
        >>> import jax, jaxent
        >>> estimate = jaxent.expect(lambda x: x**2, lambda x: x**2 / 2, 0.5, key=jax.random.key(0))
        >>> print(f"{estimate.value:.1f}", estimate.stderr <= 0.01 * estimate.value)
        1.0 True
    """
    key = check_key(key)
    check_choice(estimator, "estimator", ("ergodic", "independent"))
    steps = None if steps is None else check_count(steps, "steps")
    call = read_call(
        potential, constant(init), args, support, method, devices, constant(starts), chains, warmup, max_gradients
    )
    space = call.target.space  # A model's map to its sites may move, since its own coordinates do not.
    fixed = refuse_gradients(dataclasses.replace(space, view=None), MOVING_SUPPORT)
    target = dataclasses.replace(call.target, space=dataclasses.replace(fixed, view=space.view))
    method = call.method
    if potential is None or isinstance(method, Langevin):
        method = refuse_gradients(method, _NO_LAW)
    call = call._replace(target=constant(target), method=constant(method))
    max_steps = MOST_STEPS if max_steps is None and max_gradients is not None else max_steps
    question = ask(fn, target, args, rtol, atol, max_steps, estimator == "independent")
    size, outputs = target.space.size, len(question.summand)
    replicas = method.replicas(size)
    chains = call.chains or call.budget.default_chains(averaging_chains(target, replicas), USUAL_DRAWS)
    chains = round_up(chains, target.mesh)
    check_memory(
        working_bytes(target, chains * replicas) + _SUMS_A_VALUE * outputs * chains * target.space.dtype.itemsize,
        f"{chains:,} chains of {size:,} coordinates and {outputs:,} values",
        "Ask for fewer chains.",
    )
    with checkpointing(checkpoint, (call, question, key, chains, steps)):
        if steps is not None:
            estimate = take_steps(question, target, call, key, chains, steps, progress)
            return deliver(
                estimate, estimate.report if throw else estimate.report._without("lag", "unsettled"), throw=throw
            )
        allowance = call.share(chains, USUAL_DRAWS)[0]
        warm = call.warm_up(key, chains, allowance, question.recorder(call.target), progress)
        left = call.budget.transitions_left(warm.result.evaluations, chains, allowance)
        question = question._replace(limits=question.limits._replace(affordable=left))
        may_grow = call.chains is None and max_gradients is None
        estimate, end = answer(question, target, warm, progress, replicas if may_grow else None)
    state = make_state(call.frame, call.method, warm, end, estimate.report)
    return deliver(dataclasses.replace(estimate, state=state), estimate.report, throw=throw)
