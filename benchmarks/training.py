"""`python -m benchmarks.training`: training loops through `expect(steps=)`, beside persistent BlackJAX chains.

Both sides take the same Adam steps from the same start, with 256 chains and one transition a step. A run has arrived
once its exact loss is within a fiftieth of the way from the best loss to the first. The peer's step size and number of
leapfrog steps are searched on other keys, and that search is not counted. jaxent's warm-up is.
"""

import itertools
import sys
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
from benchmarks.tools import timed

CHAINS = 256
KEYS = 5
NEARNESS = 0.02
STEP_SIZES = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8)
LEAPFROGS = (1, 2, 4, 8)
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
    "energy model, 30 coordinates that narrow tenfold": lambda: energy_model(30, 64, 0.08),
    "marginal likelihood, 100 effects": lambda: marginal_likelihood(100, 0.5),
    "marginal likelihood, 1,000 effects": lambda: marginal_likelihood(1000, 0.1),
}


class Sampler(NamedTuple):
    begin: Callable[[Array], tuple[Any, float]]
    """The chains, and the gradients that they have cost."""
    mean_potential: Callable[[Parameters, Any, Array], tuple[Array, tuple[Any, Array]]]


def ours(problem: Problem) -> Sampler:
    def estimate(parameters: Parameters, init: Any, key: Array) -> jaxent.Estimate:
        fixed = jax.lax.stop_gradient(parameters)
        functions = lambda x: problem.potential(x, parameters), lambda x: problem.potential(x, fixed)
        return jaxent.expect(*functions, init, key=key, chains=CHAINS, steps=1)

    def begin(key: Array) -> tuple[Any, float]:
        run = jaxent.sample(
            problem.potential, jnp.zeros(problem.size), key=key, args=(problem.start,), chains=CHAINS, draws=1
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

    return Sampler(lambda key: ((jax.random.normal(key, (CHAINS, problem.size)), None), 0.0), mean_potential)


def with_step(sampler: Sampler, step: float) -> Sampler:
    return sampler._replace(begin=lambda key: ((sampler.begin(key)[0][0], jnp.float32(step)), 0.0))


class Path(NamedTuple):
    losses: np.ndarray
    gradients: np.ndarray
    seconds: np.ndarray
    """The last two are totals up to each step."""


def trainer(problem: Problem, sampler: Sampler) -> Callable[[Sampler, int], Path]:
    adam, loss = optax.adam(problem.rate), jax.jit(problem.loss)

    @jax.jit
    def step(parameters: Parameters, moments: Any, chains: Any, key: Array) -> tuple:
        key, own = jax.random.split(key)
        slope, (chains, cost) = jax.grad(sampler.mean_potential, has_aux=True)(parameters, chains, own)
        slope = jax.tree.map(lambda a, b: a + problem.sign * b, jax.grad(problem.data_term)(parameters), slope)
        change, moments = adam.update(slope, moments)
        return (optax.apply_updates(parameters, change), moments, chains, key), cost

    def train(sampler: Sampler, seed: int) -> Path:
        (chains, spent), first = timed(sampler.begin, jax.random.key(seed))
        carry = problem.start, adam.init(problem.start), chains, jax.random.key(1000 + seed)
        rows = []
        for _ in range(problem.length):
            (carry, cost), seconds = timed(step, *carry)
            rows.append((carry[0], cost, seconds))
        path, costs, times = zip(*rows, strict=True)
        losses = np.repeat([float(loss(parameters)) for parameters in path[4::5]], 5)
        return Path(losses, spent + np.cumsum(costs), first + np.cumsum(times))

    return train


def arrival(path: Path, goal: float) -> tuple[float, float, float]:
    """The steps, the gradients and the seconds after which the loss stays below the goal."""
    above = np.flatnonzero(~(path.losses < goal))
    if (index := above.max(initial=-1) + 5) >= len(path.losses):
        return np.inf, np.inf, np.inf
    return index + 1, path.gradients[index], path.seconds[index]


def race(name: str, problem: Problem) -> None:
    own = ours(problem)
    train = trainer(problem, own)
    cold = {"jaxent": train(own, KEYS).seconds[0]}
    runs = {"jaxent": [train(own, seed) for seed in range(KEYS)]}
    peers = {count: (sampler := peer(problem, count), trainer(problem, sampler)) for count in LEAPFROGS}
    run_peer = lambda count, step, seed: peers[count][1](with_step(peers[count][0], step), seed)
    trials = {setting: run_peer(*setting, KEYS) for setting in itertools.product(LEAPFROGS, STEP_SIZES)}
    best = np.nanmin([np.mean(path.losses[-50:]) for path in (*trials.values(), *runs["jaxent"])])
    goal = best + NEARNESS * (float(problem.loss(problem.start)) - best)
    arrivals = {setting: arrival(path, goal)[1] for setting, path in trials.items()}
    by_hand = min((setting for setting in trials if setting[0] == 4), key=arrivals.__getitem__)
    for label, setting in {"step searched": by_hand, "both searched": min(trials, key=arrivals.__getitem__)}.items():
        label = f"BlackJAX, {label}: {setting[0]} × {setting[1]}"
        cold[label] = trials[setting[0], STEP_SIZES[0]].seconds[0]
        runs[label] = [run_peer(*setting, seed) for seed in range(KEYS)]
    for label, paths in runs.items():
        steps, gradients, seconds = np.median([arrival(path, goal) for path in paths], axis=0)
        excess = np.median([np.mean(path.losses[-50:]) for path in paths]) - best
        each = np.median([np.diff(path.seconds) for path in paths])
        print_row(
            [
                name,
                label,
                f"{steps:.0f}",
                f"{gradients:,.0f}",
                f"{seconds:.3f}",
                f"{1e3 * each:.2f}",
                f"{cold[label]:.1f}",
                f"{excess:.3f}",
            ]
        )
    print(
        f"{name}: {np.isfinite(list(arrivals.values())).sum()} of {len(trials)} settings of the peer arrive",
        file=sys.stderr,
    )


def main() -> None:
    print_header(
        "Training loops",
        [
            "problem",
            "sampler",
            "steps",
            "gradients",
            "seconds",
            "ms a step",
            "first step, s",
            "last loss over the best",
        ],
    )
    for name, make in PROBLEMS.items():
        if all(word in name for word in sys.argv[1:]):
            race(name, make())


if __name__ == "__main__":
    main()
