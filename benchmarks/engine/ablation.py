"""`python -m benchmarks.engine.ablation`: how much longer a CPU takes without each piece of `jaxent.engine.cpu`."""

import contextlib
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.engine import ours
from benchmarks.engine.scaling import nanoseconds_a_step
from benchmarks.engine.sets import ALL_TARGETS
from benchmarks.engine.tables import print_header, print_row
from benchmarks.tools import in_new_process, warm_and_compile
from jaxent.engine import draws, random
from jaxent.engine.cpu import blocks, layout, noise, tiles

KEPT_DRAWS = 400


def _in_turn(calls: list[Callable[[], Any]]) -> list[Any]:
    return [call() for call in calls]


def _normal(key: jax.Array, shape: tuple[int, ...], dtype: Any, first: jax.Array | None) -> jax.Array:
    return jax.random.normal(jax.random.fold_in(key, 0 if first is None else first), shape, dtype)


WITHOUT = {
    "layout": lambda: mock.patch.object(layout, "suits", return_value=False),
    "noise": lambda: mock.patch.object(noise, "gaussian", _normal),
    "tiles": lambda: mock.patch.object(tiles, "side_by_side", _in_turn),
}


def steps(left_out: str | None) -> dict[str, float]:
    with WITHOUT.get(left_out, contextlib.nullcontext)():
        return {name: min(nanoseconds_a_step(target) for _ in range(3)) for name, target in ALL_TARGETS.items()}


def normal_values(left_out: str | None) -> float:
    """The seconds for a million, which fields and vectors draw too."""
    with WITHOUT.get(left_out, contextlib.nullcontext)():
        draw = jax.jit(lambda key: random.normal_values(key, (10**6,), np.float32))
        return warm_and_compile(partial(draw, jax.random.key(0)), 20)[1]


def joining(in_blocks: bool) -> float:
    """The seconds of `sample` that follow its last window."""
    with mock.patch.object(draws, "_join", wraps=draws._join) as join:
        ours.prepare_draws(ALL_TARGETS["quartic"], draws=KEPT_DRAWS)(jax.random.key(0))
    call = partial(draws._join, *join.call_args.args, **join.call_args.kwargs)
    plain = mock.patch.multiple(blocks, _BLOCK_ENTRIES=2**40, _ALIGNMENT=1)
    with contextlib.nullcontext() if in_blocks else plain:
        return warm_and_compile(lambda: jax.device_put(call()[0].points), 5)[1]


def main() -> None:
    whole = in_new_process(__spec__.name, "steps", None)
    print_header("The time of a step without each piece, over that with it", ["piece", *whole, "geometric mean"])
    for piece in WITHOUT:
        ratios = [time / whole[name] for name, time in in_new_process(__spec__.name, "steps", piece).items()]
        print_row([piece, *(f"{ratio:.1f}" for ratio in ratios), f"{statistics.geometric_mean(ratios):.2f}"])
    own, plain = (in_new_process(__spec__.name, "normal_values", piece) for piece in (None, "noise"))
    print(f"\nWithout the noise, normal values alone take {plain / own:.1f} times as long.")
    print(f"Without blocks, joining and judging the draws takes {joining(False) / joining(True):.1f} times as long.")


if __name__ == "__main__":
    main()
