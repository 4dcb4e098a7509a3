"""`jaxent.sample` and `jaxent.expect`."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

from jaxtyping import PRNGKeyArray, PyTree, ScalarLike

from jaxent._base.alarms import deliver
from jaxent._base.checkpoints import checkpointing
from jaxent._base.checks import check_choice, check_count, check_key, is_traced, refuse_gradients
from jaxent._base.devices import check_memory, on_the_inputs_device, per_device
from jaxent._base.errors import InputError
from jaxent._base.gradients import constant
from jaxent._base.sharding import Devices, mesh_of, round_up
from jaxent._base.types import FilePath
from jaxent.engine.adaptation.warmup import warm_up
from jaxent.engine.diagnostics.rounding import check_rounding
from jaxent.engine.draws import Plan, check_room, fill, thinning
from jaxent.engine.estimators.expectation import Estimate, answer, ask
from jaxent.engine.estimators.pathwise import follow_paths, is_smooth
from jaxent.engine.kernels.base import Method
from jaxent.engine.kernels.gibbs import Gibbs
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.kernels.langevin import Langevin
from jaxent.engine.run import Run, make_run
from jaxent.engine.sizes import GRADIENTS_A_DRAW, MOST_CHAINS, averaging_chains, sample_size, working_bytes
from jaxent.engine.targets.laws import Law, make_target
from jaxent.engine.targets.numpyro import Posterior
from jaxent.engine.targets.space import MOVING_SUPPORT
from jaxent.engine.targets.target import GradientFree, Target, flat_potential
from jaxent.engine.window import Recorder

Potential: TypeAlias = Callable[..., ScalarLike] | Law | None

_POSTERIOR_CHAINS = (256, 1024)
"""The most that a NumPyro model gets by default, on a CPU and on an accelerator. ArviZ is slow on more draws."""
_NO_PATHS = (
    "These draws cannot be differentiated: a Metropolis test, the tuning, a wall or a weight would bias the gradient. "
    "Differentiate `jaxent.expect` instead, or give `warmup`, `thin` and a method such as BAOAB(step, damping)."
)
_NO_LAW = (
    "An expectation differentiates in its function and its potential, but not in the settings of a scheme, nor "
    "without a potential. Wrap those in `jax.lax.stop_gradient`."
)
_SUMS_A_VALUE = 12
"""The most numbers that each chain keeps in memory for each entry of an expectation."""


def _prepare(
    potential: Potential, init: PyTree, args: tuple, support: PyTree, method: Method | None, devices: Devices
) -> tuple[Target, Method]:
    """The user's function becomes a target here, once."""
    method = Adjusted() if method is None else method
    if not isinstance(method, Method):
        raise InputError(
            f"`method` must be an integrator such as jaxent.StormerVerlet(step=0.1, damping=1.5), not {method!r}. "
            "Leave it out for the tuned, exact default."
        )
    if potential is None and isinstance(method, Gibbs):
        potential = flat_potential
    if isinstance(potential, Posterior) and isinstance(method, Gibbs):
        raise InputError("Gibbs cannot sample a NumPyro model. Leave out `method`.")
    plain = make_target(potential, init, args, support)
    kind = Target if method.needs_gradient else GradientFree
    target = kind(plain.potential, plain.space, mesh=mesh_of(devices), has_free_start=plain.has_free_start)
    return target, method.bind(target, args)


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
    devices: Devices = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    throw: bool = False,
) -> Run:
    """Draw from the law with density ∝ exp(−potential(x, *args)).

    Args:
        potential: a JAX function of one point that returns a scalar. Or a model that brings its own `init` and
            `support`: one from `jaxent.from_numpyro` or from `maxent.fit`.
        init: one point, as any pytree of real arrays. It sets the shapes and the floating-point type.
        key: a JAX random key.
        chains: the number of independent chains. The default is 2,048, or down to 64 for a costly potential.
        draws: the states kept from each. The default is 100, or 50 for a very costly potential.
        args: further arguments of the potential. New arrays or floats of the same shape do not compile again.
        support: a support for the whole point, or a pytree of them.
        method: the integrator. The default is `Adjusted()`, which is tuned and exact in law.
        warmup: transitions to discard after any tuning. If the method leaves nothing to tune, they are all there is.
        thin: transitions between two draws. The default follows the measured correlation.
        devices: "all", or a list from `jax.devices()`, over which the chains are spread.
        checkpoint: the path of a file that keeps the run's state. The same call then goes on from where it was ended.
        progress: whether to show a bar. The default shows one on long runs, in a terminal or a notebook.
        throw: raise instead of warning when the chains have not converged.

    Returns:
        The `draws`, as a pytree like `init` whose leaves are (chains, draws, ...), and a `report` with the diagnostics.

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
    chains = None if chains is None else check_count(chains, "chains")
    draws = None if draws is None else check_count(draws, "draws")
    warmup = None if warmup is None else check_count(warmup, "warmup", 0)
    thin = None if thin is None else check_count(thin, "thin")
    live = _prepare(potential, init, args, support, method, devices)
    smooth = is_smooth(*live, warmup, thin)
    target, method = constant(live) if smooth else refuse_gradients(live, _NO_PATHS)
    model = constant(potential) if isinstance(potential, Posterior) else None
    most = MOST_CHAINS if model is None else per_device(*_POSTERIOR_CHAINS)
    replicas = method.replicas(target.space.size)
    chains, draws = sample_size(target, chains, draws, most, replicas)
    check_room(target, chains, draws, replicas)
    with checkpointing(checkpoint, (target, method, key, chains, draws, warmup, thin)):
        ahead = GRADIENTS_A_DRAW * draws
        warmed = warm_up(target, method, key, chains, warmup, progress, Recorder(draws=True), ahead)
        driver, walk, warm = check_rounding(warmed)
        plan = Plan(driver, warm, *thinning(warm, thin=thin)).for_draws(walk, draws)
        filled = fill(plan, walk, None, draws, progress)
    if smooth and is_traced(live):
        paths = follow_paths(filled.room.points, *live, key, (chains, draws, warmup or 0, thin or 1))
        filled = filled._replace(room=filled.room._replace(points=paths))
        plan = plan._replace(driver=dataclasses.replace(plan.driver, target=live[0]))
    run = make_run(plan, filled, model)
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
    max_steps: int = 100_000,
    estimator: str = "ergodic",
    chains: int | None = None,
    support: PyTree = None,
    method: Method | None = None,
    warmup: int | None = None,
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
        init: one point, as any pytree of real arrays. It sets the shapes and the floating-point type.
        key: a JAX random key.
        args: further arguments of both `fn` and the potential.
        rtol: the relative tolerance: a number, or a pytree like `fn`'s result.
        atol: the absolute tolerance, likewise.
        max_steps: the budget, in transitions of each chain after the warm-up.
        estimator: "ergodic" averages along the chains (Soize 2008, eq. 53). "independent" evaluates `fn` only at
            independent states (eq. 55), which is better when `fn` costs much more than the potential.
        chains: the default suits the device and the cost of the potential.
        support: a support for the whole point, or a pytree of them.
        method: the integrator. The default is `Adjusted()`, which is tuned and exact in law.
        warmup: transitions to discard after any tuning.
        devices: "all", or a list from `jax.devices()`, over which the chains are spread.
        checkpoint: the path of a file that keeps the run's state, as in `sample`.
        progress: whether to show a bar. The default shows one on long runs, in a terminal or a notebook.
        throw: raise instead of warning when the tolerance has not been met.

    Returns:
        The `value` and its `stderr`, as pytrees like `fn`'s result, and a `report` with the diagnostics.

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
    warmup = None if warmup is None else check_count(warmup, "warmup", 0)
    target, method = _prepare(potential, constant(init), args, support, method, devices)
    target = dataclasses.replace(target, space=refuse_gradients(target.space, MOVING_SUPPORT))
    if potential is None or isinstance(method, Langevin):
        method = refuse_gradients(method, _NO_LAW)
    question = ask(fn, target, args, rtol, atol, max_steps, estimator == "independent")
    size, outputs = target.space.size, len(question.summand)
    replicas = method.replicas(size)
    is_open = chains is None
    chains = averaging_chains(target, replicas) if chains is None else check_count(chains, "chains")
    chains = round_up(chains, target.mesh)
    check_memory(
        working_bytes(target, chains * replicas) + _SUMS_A_VALUE * outputs * chains * target.space.dtype.itemsize,
        f"{chains:,} chains of {size:,} coordinates and {outputs:,} values",
        "Ask for fewer chains.",
    )
    with checkpointing(checkpoint, (target, method, question, key, chains, warmup)):
        fixed = constant(target)
        warm = warm_up(fixed, constant(method), key, chains, warmup, progress, question.recorder(fixed))
        estimate = answer(question, target, check_rounding(warm), progress, replicas if is_open else None)
    return deliver(estimate, estimate.report, throw=throw)
