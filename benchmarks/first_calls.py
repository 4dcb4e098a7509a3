"""`python -m benchmarks.first_calls`: what a user waits for a first result, beside BlackJAX.

Each figure is the median of several new processes with no cache on disk. It begins once the modules are imported.
"""

import statistics
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxent
from benchmarks.engine.tables import print_header, print_row
from benchmarks.gpu.potentials import SHORT
from benchmarks.maxent import problem
from benchmarks.tools import in_new_process, timed
from jaxent import expect, maxent, sample
from jaxent._base.devices import describe_device

QUARTIC = SHORT["quartic"]
REPEATS = 5
PEER = "BlackJAX's HMC with its window adaptation"


def blackjax_hmc(key: Array, chains: int = 256, warm_up: int = 300, draws: int = 100, steps: int = 8) -> Array:
    import blackjax

    density = lambda x: -QUARTIC.potential(x)

    def chain(key: Array) -> Array:
        for_tuning, for_draws = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.hmc, density, num_integration_steps=steps)
        (state, parameters), _ = adaptation.run(for_tuning, jnp.asarray(QUARTIC.start), warm_up)

        def transition(state: tuple, key: Array) -> tuple[tuple, Array]:
            state, _ = blackjax.hmc(density, **parameters).step(key, state)
            return state, state.position

        return jax.lax.scan(transition, state, jax.random.split(for_draws, draws))[1]

    return jax.jit(lambda key: jax.vmap(chain)(jax.random.split(key, chains)))(key)


def fit_one_number(key: Array) -> Array:
    features = lambda x: (x, jnp.log(x))
    return maxent.fit(features, (6.0, 1.616), 1.0, key=key, support=jaxent.Positive()).sample(key, 1000)


def fit_moments(size: int, key: Array) -> Array:
    return maxent.fit(problem.features, problem.targets(size), np.zeros(size), key=key).sample(key, 1000)


CALLS: dict[str, Callable[[Array], object]] = {
    PEER: blackjax_hmc,
    "`sample`": lambda key: sample(QUARTIC.potential, QUARTIC.start, key=key),
    "`expect`": lambda key: expect(lambda x: x[0] ** 2, QUARTIC.potential, QUARTIC.start, key=key),
    "`maxent.fit` of one positive number, with 1,000 draws": fit_one_number,
    **{f"the same of three moments in {size} dimensions": partial(fit_moments, size) for size in (2, 20, 50)},
}


def first_and_second(name: str) -> tuple[float, float, int]:
    """With the programs that the first call compiles."""
    if name == PEER:
        import blackjax  # noqa: F401
    key = jax.block_until_ready(jax.random.key(0))
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    first = timed(CALLS[name], key)[1]
    programs = sum(event.endswith("backend_compile_duration") for event in events)
    return first, timed(CALLS[name], key)[1], programs


def second_extension() -> float:
    run = sample(QUARTIC.potential, QUARTIC.start, key=jax.random.key(0))
    return timed(run.extend(100).extend, 100)[1]


def main() -> None:
    print_header(f"First calls on {describe_device()}", ["call", "first, s", "÷ the peer's", "programs", "second, s"])
    rounds = [{name: in_new_process(__spec__.name, "first_and_second", name) for name in CALLS} for _ in range(REPEATS)]
    medians = {name: np.median([found[name] for found in rounds], axis=0) for name in CALLS}
    for name, (first, second, programs) in medians.items():
        again = "" if name == PEER else f"{second:.2f}"  # It would compile again.
        print_row([name, f"{first:.2f}", f"{first / medians[PEER][0]:.2f}", f"{programs:.0f}", again])
    seconds = statistics.median(in_new_process(__spec__.name, "second_extension") for _ in range(REPEATS))
    print(f"\nA second `run.extend(100)` takes {seconds:.2f} s.")


if __name__ == "__main__":
    main()
