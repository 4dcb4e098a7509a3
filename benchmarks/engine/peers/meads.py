"""BlackJAX's MEADS."""

from typing import Any

import blackjax
import jax

from benchmarks.engine.peers.interface import Adapt, LogDensity, Step, Tuned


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
