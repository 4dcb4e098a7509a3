"""BlackJAX's samplers, each with its own adaptation, as runs for `measure`.

Each peer adapts on `tuners` chains, then copies them into `chains` vmapped chains that share the tuned parameters.
That is much cheaper than adapting every chain. The first `settle` transitions of the copies count as warm-up.

`python -m benchmarks.engine.peers [target ...]` searches the settings anew and rewrites settings.json.
"""

import json
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import optax
from blackjax.adaptation.mclmc_adaptation import MCLMCAdaptationState
from blackjax.adaptation.metric_estimators import sample_covariance_eigh_low_rank
from blackjax.mcmc import integrators, metrics
from blackjax.mcmc.dynamic_hmc import halton_sequence

from benchmarks.engine.measure import Resumable, measure
from benchmarks.engine.targets import TARGETS, Target

SETTINGS_FILE = Path(__file__).with_name("settings.json")

Tuned = tuple[Any, Any, Any]  # the tuners' states, the shared parameters, the gradients used
Adapt = Callable[[jax.Array, jax.Array], Tuned]  # from a key and starting positions
Step = Callable[[jax.Array, Any, Any, jax.Array], tuple[Any, Any]]  # key, state, parameters, index -> state, gradients
LogDensity = Callable[[jax.Array], jax.Array]


def count_steps(_state: Any, info: Any, _adaptation: Any) -> jax.Array:
    """All that is kept of a warm-up transition: its number of gradients."""
    return jnp.sum(info.num_integration_steps, dtype=jnp.float32)


def nuts(logdensity: LogDensity, warmup: int, metric: str, acceptance: float) -> tuple[Adapt, Step]:
    """NUTS after Stan's windowed adaptation, with the tuners' metrics averaged."""

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        windows = blackjax.staged_adaptation(
            blackjax.nuts, logdensity, metric, target_acceptance_rate=acceptance, adaptation_info_fn=count_steps
        )
        keys = jax.random.split(key, len(positions))
        (states, tuned), counts = jax.vmap(partial(windows.run, num_steps=warmup))(keys, positions)
        return states, (jnp.median(tuned["step_size"]), tuned["inverse_mass_matrix"].mean(0)), counts.sum()

    def step(key: jax.Array, state: Any, parameters: Any, _index: jax.Array) -> tuple[Any, Any]:
        state, info = blackjax.nuts(logdensity, parameters[0], metrics.default_metric(parameters[1])).step(key, state)
        return state, info.num_integration_steps

    return adapt, step


def chees(logdensity: LogDensity, warmup: int, diagonal: bool, acceptance: float, rate: float) -> tuple[Adapt, Step]:
    """ChEES-HMC. Its Halton length is computed once for all chains, which spares the vmapped loop a mask."""

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        adaptation = blackjax.chees_adaptation(
            logdensity,
            len(positions),
            target_acceptance_rate=acceptance,
            mass_matrix_estimation="diagonal" if diagonal else None,
            adaptation_info_fn=lambda *seen: {"steps": count_steps(*seen)},
        )
        (states, tuned), info = adaptation.run(key, positions, 0.1, optax.adam(rate, b1=0.0, b2=0.95), warmup)
        parameters = (tuned["step_size"], tuned["inverse_mass_matrix"], *tuned["integration_steps_params"])
        return blackjax.mcmc.hmc.HMCState(*states[:3]), parameters, info.get("steps").sum()

    def step(key: jax.Array, state: Any, parameters: Any, index: jax.Array) -> tuple[Any, Any]:
        size, metric, longest = parameters
        length = jnp.ceil(halton_sequence(index, 24) * longest).astype(jnp.int32)
        return blackjax.hmc(logdensity, size, metric, length).step(key, state)[0], length

    return adapt, step


def meads(logdensity: LogDensity, warmup: int, multiplier: float, rank: int) -> tuple[Adapt, Step]:
    """Generalised HMC tuned by MEADS, with a low-rank metric unless `rank` is zero."""

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        adaptation = blackjax.meads_adaptation(
            logdensity,
            len(positions),
            step_size_multiplier=multiplier,
            low_rank_rank=rank or None,
            adaptation_info_fn=lambda *_: None,
        )
        (states, parameters), _ = adaptation.run(key, positions, warmup)
        return states, parameters, warmup * len(positions)

    def step(key: jax.Array, state: Any, parameters: Any, _index: jax.Array) -> tuple[Any, Any]:
        return blackjax.ghmc(logdensity, **parameters).step(key, state)[0], 1

    return adapt, step


def mclmc(
    logdensity: LogDensity, warmup: int, energy_variance: float, diagonal: bool, rank: int, pilot: int, integrator: str
) -> tuple[Adapt, Step]:
    """Unadjusted MCLMC, with the median of the tuners' steps and decoherence lengths.

    With a `rank`, `pilot` further steps give a low-rank metric and the tuning is repeated under it. That is the scheme
    of `mclmc_lrd_warmup`, which cannot itself be compiled, with the pilot pooled over the tuners.
    """
    kernel = blackjax.mcmc.mclmc.build_kernel(getattr(integrators, f"isokinetic_{integrator}"))
    cost = {"velocity_verlet": 1, "mclachlan": 2, "omelyan": 5}[integrator]

    def step(key: jax.Array, state: Any, tuned: Any, _index: jax.Array) -> tuple[Any, Any]:
        return kernel(key, state, logdensity, tuned.inverse_mass_matrix, tuned.L, tuned.step_size)[0], cost

    def tune(key: jax.Array, states: Any, start: MCLMCAdaptationState | None) -> Tuned:
        def one(key: jax.Array, state: Any) -> Tuned:
            rescale = diagonal and start is None
            return blackjax.mclmc_find_L_and_step_size(
                kernel, warmup, state, key, logdensity, 1 / 3, 1 / 3, 1 / 3, energy_variance,
                diagonal_preconditioning=rescale, params=start,
            )  # fmt: skip

        states, tuned, steps = jax.vmap(one)(jax.random.split(key, len(states.position)), states)
        metric = tuned.inverse_mass_matrix.mean(0) if start is None else start.inverse_mass_matrix
        return states, MCLMCAdaptationState(jnp.median(tuned.L), jnp.median(tuned.step_size), metric), steps.sum()

    def adapt(key: jax.Array, positions: jax.Array) -> Tuned:
        (tuners, dimension), keys = positions.shape, jax.random.split(key, 4)
        states = jax.vmap(blackjax.mcmc.mclmc.init, (0, None, 0))(
            positions, logdensity, jax.random.split(keys[0], tuners)
        )
        states, tuned, steps = tune(keys[1], states, None)
        if not rank:
            return states, tuned, cost * steps

        def explore(states: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            states, _ = jax.vmap(step, (0, 0, None, None))(jax.random.split(key, tuners), states, tuned, 0)
            return states, states.position

        states, draws = jax.lax.scan(explore, states, jax.random.split(keys[2], pilot))
        count = pilot * tuners
        metric = sample_covariance_eigh_low_rank(
            count * jnp.cov(draws.reshape(count, -1).T), count, min(rank, dimension)
        )
        root = jnp.sqrt(jnp.float32(dimension))
        states, tuned, more = tune(keys[3], states, MCLMCAdaptationState(root, root / 4, metric))
        return states, tuned, cost * (steps + count + more)

    return adapt, step


PEERS: dict[str, Callable[..., tuple[Adapt, Step]]] = {"nuts": nuts, "chees": chees, "meads": meads, "mclmc": mclmc}


class Progress(NamedTuple):
    """A run after its adaptation."""

    key: jax.Array
    states: Any
    parameters: Any
    index: jax.Array
    squares: jax.Array  # summed over each chain's draws
    gradients: jax.Array  # those the chains asked for, without the ones that vmap computes and masks


def build(target: Target, peer: str, fixed: tuple, numbers: dict[str, float]) -> tuple[Adapt, Step]:
    """A peer's two functions. The `fixed` options shape the program, whereas new `numbers` do not recompile it."""
    return PEERS[peer](lambda x: -target.potential(x), **dict(fixed), **numbers)


@partial(jax.jit, static_argnums=(0, 1, 2, 4))
def warm_up(target: Target, peer: str, fixed: tuple, numbers: dict, tuners: int, key: jax.Array) -> tuple:
    """Scatter the tuners around `init` and adapt; return the key for sampling and what was tuned."""
    scatter_key, adapt_key, key = jax.random.split(key, 3)
    positions = target.init + 0.5 * jax.random.normal(scatter_key, (tuners, target.init.size))
    return key, build(target, peer, fixed, numbers)[0](adapt_key, positions)


@partial(jax.jit, static_argnums=0)
def fan_out(chains: int, key: jax.Array, tuned: Tuned) -> Progress:
    """Copy the tuners into `chains` chains."""
    states = jax.tree.map(lambda leaf: leaf[jnp.arange(chains) % len(leaf)], tuned[0])
    return Progress(key, states, tuned[1], jnp.int32(0), jnp.zeros_like(states.position), jnp.float32(tuned[2]))


@partial(jax.jit, static_argnums=(0, 1, 2))
def advance(
    target: Target, peer: str, fixed: tuple, numbers: dict, settle: int, run: Progress, iterations: int
) -> Progress:
    """Add `iterations` draws to every chain's sums, after letting the chains settle if they have not yet."""
    step, chains = build(target, peer, fixed, numbers)[1], len(run.squares)

    def transition(index: jax.Array, carry: tuple) -> tuple:
        states, squares, gradients = carry
        keys = jax.random.split(jax.random.fold_in(run.key, index), chains)
        states, used = jax.vmap(step, (0, 0, None, None))(keys, states, run.parameters, index)
        return states, squares + jnp.where(index < settle, 0.0, states.position**2), gradients + used

    end = jnp.maximum(run.index, settle) + iterations
    carry = (run.states, run.squares, jnp.zeros(chains, jnp.int32))
    states, squares, used = jax.lax.fori_loop(run.index, end, transition, carry)
    gradients = run.gradients + used.sum(dtype=jnp.float32)
    return run._replace(states=states, index=end, squares=squares, gradients=gradients)


@jax.jit
def read(settle: int, run: Progress) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The means of x², their standard errors, and the gradients used."""
    means = run.squares / (run.index - settle)
    return means.mean(0), means.std(0, ddof=1) / math.sqrt(len(means)), run.gradients


def prepare(target: Target, peer: str, *, chains: int, tuners: int, settle: int, **options: Any) -> Resumable:
    """The run of a peer on a target. `options` go to the peer's function."""
    numbers = {name: value for name, value in options.items() if isinstance(value, float)}
    case = (target, peer, tuple(item for item in options.items() if item[0] not in numbers), numbers)
    start = lambda key: fan_out(chains, *warm_up(*case, tuners, key))
    return Resumable(start, partial(advance, *case, settle), partial(read, settle))


def best_settings(target: Target, peer: str) -> dict[str, Any]:
    """The stored settings of a peer on a target, as keywords for `prepare`."""
    return json.loads(SETTINGS_FILE.read_text())[f"{target.name}/{peer}"]


def prepare_best(target: Target, peer: str) -> Resumable:
    """The run of a peer at its stored settings."""
    return prepare(target, peer, **best_settings(target, peer))


CHOICES: dict[str, tuple] = {
    "chains": (4, 16, 64, 256, 1024, 4096, 16384, 65536),
    "acceptance": (0.651, 0.8, 0.9, 0.95, 0.99),
    "multiplier": (0.125, 0.25, 0.5, 0.75, 1.0),
    "energy_variance": (1e-7, 1e-6, 1e-5, 3e-5, 1e-4, 5e-4, 2e-3, 1e-2),
}


def search(target: Target, peer: str) -> dict[str, Any]:
    """Move one setting at a time along `CHOICES` while that gains 5%, on seeds that the table does not use."""

    def score(settings: dict[str, Any]) -> float:
        result = measure(prepare(target, peer, **settings), target, cap=2.5, budget=4.0, first_seed=100)
        print(f"{target.name}/{peer}: {result.forecast:.3g} s, {settings}", flush=True)
        return result.forecast

    best = best_settings(target, peer)
    record = score(best)
    for name in filter(best.__contains__, CHOICES):
        for direction in (1, -1):
            before = record
            while 0 <= (place := CHOICES[name].index(best[name]) + direction) < len(CHOICES[name]):
                candidate = best | {name: CHOICES[name][place]}
                if not (seconds := score(candidate)) < 0.95 * record:
                    break
                best, record = candidate, seconds
            if record < before:
                break
    return best


def main(names: list[str]) -> None:
    """Search every peer on the named targets, saving after each."""
    table = json.loads(SETTINGS_FILE.read_text())
    for name in names:
        for peer in PEERS:
            table[f"{name}/{peer}"] = search(TARGETS[name], peer)
            rows = ",\n".join(f'  "{case}": {json.dumps(settings)}' for case, settings in table.items())
            SETTINGS_FILE.write_text(f"{{\n{rows}\n}}\n")


if __name__ == "__main__":
    main(sys.argv[1:] or list(TARGETS))
