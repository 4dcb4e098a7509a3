"""`python -m benchmarks.training`: training loops through `expect(steps=)`, beside persistent BlackJAX chains.

Both sides take the same Adam steps from the same start, with 256 chains. A run has arrived once its exact loss stays
within a fiftieth of the way from the best loss to the first. The peer's step size and number of leapfrog steps are
searched on another key, and that search is not counted. jaxent's warm-up is.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxent
from benchmarks.engine.tables import print_header, print_row
from benchmarks.tools import timed, warm_and_compile

CHAINS = 256
KEYS = 5
NEARNESS = 0.02
STEP_SIZES = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8)
LEAPFROGS = (1, 2, 4, 8)
USUAL_LEAPFROGS = 4
STEPS = (1, 2)
WARM_UP_BUDGET = 20_000
Parameters = Any


class Problem(NamedTuple):
    """The loss's gradient is that of `data_term`, plus `sign` times the mean gradient of the potential."""

    potential: Callable[[Array, Parameters], Array]
    data_term: Callable[[Parameters], Array]
    sign: float
    loss: Callable[[Parameters], Array]
    start: Parameters
    size: int
    rate: float
    length: int


def energy_model(size: int, width: int, scale: float) -> Problem:
    """A network that corrects a Gaussian energy, fitted to Gumbel data. Importance sampling gives its normaliser."""
    keys = jax.random.split(jax.random.key(size), 3)
    data = scale * jax.random.gumbel(keys[0], (2000, size))
    network, rest = eqx.partition(eqx.nn.MLP(size, "scalar", width, 1, jnp.tanh, key=keys[1]), eqx.is_array)

    def energy(x: Array, parameters: Parameters) -> Array:
        z = (x - parameters["centre"]) * jnp.exp(-parameters["log width"])
        return z @ z / 2 + eqx.combine(parameters["network"], rest)(z)

    data_term = lambda parameters: jax.vmap(energy, (0, None))(data, parameters).mean()
    z = jax.random.normal(keys[2], (100_000, size))

    def loss(parameters: Parameters) -> Array:
        corrections = jax.vmap(eqx.combine(parameters["network"], rest))(z)
        return data_term(parameters) + jax.nn.logsumexp(-corrections) + parameters["log width"].sum()

    start = {"centre": jnp.zeros(size), "log width": jnp.zeros(size), "network": network}
    return Problem(energy, data_term, -1.0, loss, start, size, 0.02, 300)


def independent_components(size: int, scale: float) -> Problem:
    """A learnt linear map, and one network for each of its outputs. Quadrature gives the normaliser."""
    keys = jax.random.split(jax.random.key(size), 3)
    mixing = scale * (jnp.eye(size) + jax.random.normal(keys[0], (size, size)) * 0.5 / size**0.5)
    data = jax.random.gumbel(keys[1], (2000, size)) @ mixing
    network, rest = eqx.partition(eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=keys[2]), eqx.is_array)
    component = lambda z, parameters: z**2 / 2 + eqx.combine(parameters["network"], rest)(z)
    matrix = lambda parameters: jnp.exp(-parameters["log width"]) * parameters["unmixing"]
    components = jax.vmap(component, (0, None))
    energy = lambda x, parameters: components(x @ matrix(parameters), parameters).sum()
    data_term = lambda parameters: jax.vmap(energy, (0, None))(data, parameters).mean()

    def loss(parameters: Parameters) -> Array:
        one = jax.nn.logsumexp(-components(jnp.linspace(-15, 15, 3001), parameters))
        return data_term(parameters) + size * one - jnp.linalg.slogdet(matrix(parameters))[1]

    start = {"unmixing": jnp.eye(size), "log width": jnp.zeros(()), "network": network}
    return Problem(energy, data_term, -1.0, loss, start, size, 0.02, 300)


def marginal_likelihood(groups: int, spread: float) -> Problem:
    """Poisson counts with a normal effect for each group. Quadrature gives the likelihood."""
    random = np.random.default_rng(groups)
    exposure, covariate = np.exp(random.uniform(0, 4, groups)), random.normal(size=groups)
    counts = random.poisson(exposure * np.exp(1 + 0.5 * covariate + spread * random.normal(size=groups)))

    def terms(effect: Array, parameters: Parameters) -> Array:
        intercept, slope, log_spread = parameters
        residual = (effect - intercept - slope * covariate) * jnp.exp(-log_spread)
        return exposure * jnp.exp(effect) - counts * effect + residual**2 / 2 + log_spread

    grid = jnp.linspace(-6, 8, 4001)[:, None]
    best = (counts - counts * np.log((counts + 0.5) / exposure)).sum()
    loss = lambda parameters: -jax.nn.logsumexp(-terms(grid, parameters), axis=0).sum() - best
    potential = lambda effect, parameters: terms(effect, parameters).sum()
    return Problem(potential, lambda parameters: 0.0 * parameters[0], 1.0, loss, jnp.zeros(3), groups, 0.02, 300)


PROBLEMS = {
    "energy model, 10 coordinates": lambda: energy_model(10, 16, 0.7),
    "energy model, 20 coordinates that narrow 30-fold": lambda: independent_components(20, 0.03),
    "marginal likelihood, 100 effects": lambda: marginal_likelihood(100, 0.5),
    "marginal likelihood, 1,000 effects": lambda: marginal_likelihood(1000, 0.1),
}


class Sampler(NamedTuple):
    begin: Callable[[Array, float | None], tuple[Any, float]]
    """From a key, and the peer's step size or our budget: the chains, and the gradients that they have cost."""
    mean_potential: Callable[[Parameters, Any, Array], tuple[Array, tuple[Any, Array]]]


def ours(problem: Problem, steps: int) -> Sampler:
    def estimate(parameters: Parameters, init: Any, key: Array) -> jaxent.Estimate:
        fixed = jax.lax.stop_gradient(parameters)
        functions = lambda x: problem.potential(x, parameters), lambda x: problem.potential(x, fixed)
        return jaxent.expect(*functions, init, key=key, steps=steps)

    def begin(key: Array, budget: float | None) -> tuple[Any, float]:
        run = jaxent.sample(
            problem.potential,
            jnp.zeros(problem.size),
            key=key,
            args=(problem.start,),
            chains=CHAINS,
            draws=1,
            max_gradients=budget and int(budget),
        )
        return run.state, float(run.report.gradients)

    def mean_potential(parameters: Parameters, state: Any, key: Array) -> tuple[Array, tuple[Any, Array]]:
        found = estimate(parameters, state, key)
        return found.value, (found.state, found.report.gradients)

    return Sampler(begin, mean_potential)


def peer(problem: Problem, leapfrogs: int) -> Sampler:
    """Its chains carry their step size, so that the search compiles once for each number of leapfrog steps."""

    def mean_potential(parameters: Parameters, chains: Any, key: Array) -> tuple[Array, tuple[Any, Array]]:
        (points, step), fixed = chains, jax.lax.stop_gradient(parameters)
        hmc = blackjax.hmc(lambda x: -problem.potential(x, fixed), step, jnp.ones(problem.size), leapfrogs)
        points = jax.vmap(lambda key, x: hmc.step(key, hmc.init(x))[0].position)(jax.random.split(key, CHAINS), points)
        mean = jax.vmap(problem.potential, (0, None))(points, parameters).mean()
        return mean, ((points, step), jnp.float32(CHAINS * (leapfrogs + 1)))

    return Sampler(
        lambda key, step: ((jax.random.normal(key, (CHAINS, problem.size)), jnp.float32(step)), 0.0), mean_potential
    )


class Path(NamedTuple):
    losses: np.ndarray
    gradients: np.ndarray
    """The total up to each step."""
    warm_up: float
    each: float
    """The seconds before the first step, and those of each."""


class Trainer:
    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self.problem, self.sampler, self.adam = problem, sampler, optax.adam(problem.rate)
        self.loop = jax.jit(lambda carry: jax.lax.scan(lambda carry, _: self.step(carry), carry, length=problem.length))
        self.losses = jax.jit(lambda path: jax.lax.map(problem.loss, jax.tree.map(lambda leaf: leaf[4::5], path)))

    def step(self, carry: tuple) -> tuple[tuple, tuple[Parameters, Array]]:
        parameters, moments, chains, key = carry
        key, own = jax.random.split(key)
        slope, (chains, cost) = jax.grad(self.sampler.mean_potential, has_aux=True)(parameters, chains, own)
        data = jax.grad(self.problem.data_term)(parameters)
        change, moments = self.adam.update(jax.tree.map(lambda a, b: a + self.problem.sign * b, data, slope), moments)
        parameters = optax.apply_updates(parameters, change)
        return (parameters, moments, chains, key), (parameters, cost)

    def first(self, chains: Any, seed: int) -> tuple:
        return self.problem.start, self.adam.init(self.problem.start), chains, jax.random.key(1000 + seed)

    def train(self, seed: int, step: float | None) -> Path:
        (chains, spent), warm_up = timed(self.sampler.begin, jax.random.key(seed), step)
        (_, (path, costs)), seconds = timed(self.loop, self.first(chains, seed))
        losses = np.repeat(np.asarray(self.losses(path)), 5)
        return Path(losses, spent + np.cumsum(np.asarray(costs)), warm_up, seconds / self.problem.length)

    def from_python(self, step: float | None) -> float:
        """The seconds of each step, if Python calls them one by one."""
        one = jax.jit(lambda carry: self.step(carry)[0])
        first = self.first(self.sampler.begin(jax.random.key(0), step)[0], 0)
        loop = lambda: functools.reduce(lambda carry, _: one(carry), range(100), first)
        return warm_and_compile(loop, 3)[1] / 100


def arrival(path: Path, goal: float) -> tuple[float, float, float]:
    """The steps, the gradients and the seconds after which the loss stays below the goal."""
    above = np.flatnonzero(~(path.losses < goal))
    if (index := above.max(initial=-1) + 5) >= len(path.losses):
        return np.inf, np.inf, np.inf
    return index + 1, path.gradients[index], (index + 1) * path.each


def race(name: str, problem: Problem) -> None:
    own = {steps: Trainer(problem, ours(problem, steps)) for steps in STEPS}
    peers = {count: Trainer(problem, peer(problem, count)) for count in LEAPFROGS}
    cold = {}
    for trainer in (own[2], own[1], *peers.values()):
        first = trainer.train(KEYS, None if trainer in own.values() else STEP_SIZES[0])
        cold[trainer] = first.warm_up + first.each * problem.length
    trials = {(count, step): peers[count].train(KEYS, step) for count in LEAPFROGS for step in STEP_SIZES}
    best = np.nanmin([np.mean(path.losses[-50:]) for path in trials.values()])
    goal = best + NEARNESS * (float(problem.loss(problem.start)) - best)
    costs = {setting: arrival(path, goal)[1] for setting, path in trials.items()}
    print(
        f"{name}: {np.isfinite([*costs.values()]).sum()} of {len(costs)} settings of the peer arrive", file=sys.stderr
    )
    by_hand = min((setting for setting in costs if setting[0] == USUAL_LEAPFROGS), key=costs.__getitem__)
    rows: dict[str, tuple[Trainer, float | None]] = {f"jaxent, `steps={steps}`": (own[steps], None) for steps in STEPS}
    rows[f"jaxent, `steps=1`, warm-up within {WARM_UP_BUDGET:,}"] = own[1], WARM_UP_BUDGET
    for count, step in (by_hand, min(costs, key=costs.__getitem__)):
        rows[f"BlackJAX, {count} × {step}"] = peers[count], step
    for label, (trainer, step) in rows.items():
        with warnings.catch_warnings(action="ignore", category=jaxent.ConvergenceWarning):  # The loss is the judge.
            paths = [trainer.train(seed, step) for seed in range(KEYS)]
        steps, gradients, seconds = np.median([arrival(path, goal) for path in paths], axis=0)
        warm_up, each = np.median([path[2:] for path in paths], axis=0)
        excess = np.median([np.mean(path.losses[-50:]) for path in paths]) - best
        cells = [f"{steps:.0f}", f"{gradients:,.0f}", f"{1e3 * warm_up:.0f} + {1e3 * seconds:.0f}"]
        speeds = f"{1e3 * each:.2f}, {1e3 * trainer.from_python(step):.2f}"
        print_row([name, label, *cells, speeds, f"{cold[trainer]:.1f}", f"{excess:.2f}"])


def main() -> None:
    columns = ["steps", "gradients", "ms: warm-up + loop", "ms a step: in a scan, from Python", "cold, s", "last loss"]
    print_header("Training loops", ["problem", "sampler", *columns])
    for name, make in PROBLEMS.items():
        if all(word in name for word in sys.argv[1:]):
            race(name, make())


if __name__ == "__main__":
    main()
