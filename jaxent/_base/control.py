"""Loops and branches that are Python's own on concrete values, and JAX's on traced ones.

So an eager call decides on the host between compiled stages, each of which is compiled once and only if it is needed.
The same code runs on the device under `jit`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, PyTree, UInt32

from jaxent._base.checkpoints import Stage
from jaxent._base.compiling import is_eager, to_host
from jaxent._base.devices import on_cpu
from jaxent._base.host import hp, is_numpy, xp
from jaxent._base.progress import Bar
from jaxent._base.types import Count, Flag, Scalar

T = TypeVar("T")


def select(condition: Bool[ArrayLike, "..."], new: T, old: T) -> T:
    """`where` on every leaf."""
    if is_numpy() and np.ndim(condition) == 0:
        return new if condition else old
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), new, old)


def _read(value: T) -> T:
    return value if is_numpy() else to_host(value)


def branch(condition: Flag, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if is_eager(condition):
        return then() if _read(condition) else otherwise()
    return lax.cond(condition, then, otherwise)


def iterate(step: Callable[[Count, T], T], state: T, count: Count | int) -> T:
    """`state = step(index, state)` for each index below `count`."""
    if not is_eager((state, count)):
        return lax.fori_loop(0, count, step, state)
    for index in hp.arange(_read(count), dtype=np.int32):
        state = step(index, state)
    return state


def until(done: Callable[[T], Flag], step: Callable[[T], T], state: T, block: int = 1) -> T:
    """Apply `step` until the state is `done`. Under `jit`, a GPU's host tests that only after each `block` of steps."""
    while is_eager(state):
        if _read(done(state)):
            return state
        state = step(state)
    some = lambda state: lax.fori_loop(0, block, lambda _, state: step(state), state)
    return lax.while_loop(lambda state: ~done(state), step if on_cpu() or block == 1 else some, state)


class Status(NamedTuple):
    done: Flag
    fraction: Scalar
    """Of the progress bar."""


class Resumable(Protocol):
    @property
    def status(self) -> Status: ...


S = TypeVar("S", bound=Resumable)


def not_started() -> Status:
    return Status(hp.bool_(False), hp.float32(0))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a long loop, with what that had finished."""

    def __init__(self, finished: PyTree) -> None:
        super().__init__()
        self.finished = finished


def drive(
    step: Callable[[S], S], state: S, label: str, progress: bool | None, detail: Callable[[S], str] | None = None
) -> S:
    """`until` for a long loop, with progress and checkpoints. No result depends on the clock.

    `detail` gives the text that follows the label. It is called only when that is about to be shown.
    """
    if not is_eager(state):
        return until(lambda state: state.status.done, step, state)
    stage = Stage()
    state = stage.resume(state)[0]
    try:
        with Bar(label, progress, detail and (lambda: detail(state))) as bar:
            while is_eager(state) and not (status := to_host(state.status)).done:
                bar.update(float(status.fraction))
                with stage.round():
                    state = step(state)
                stage.record(state)
    except KeyboardInterrupt:
        raise Interrupted(state) from None
    return until(lambda state: state.status.done, step, state)


def collect(
    step: Callable[[T, Count], tuple[T, tuple[Array, ...]]],
    state: T,
    rounds: int,
    label: str,
    progress: bool | None,
    eagerly: bool,
    detail: Callable[[T], str] | None = None,
) -> tuple[T, list[tuple[Array, ...]] | tuple[Array, ...]]:
    """`lax.scan` over the numbers of the rounds, likewise. Run `eagerly`, it returns their outputs as a list."""
    if not eagerly:
        last, outputs = lax.scan(step, state, jnp.arange(rounds, dtype=np.int32))
        return last, outputs
    stage = Stage()
    finished: tuple[T, list[tuple[Array, ...]]] = stage.resume(state)
    try:
        with Bar(label, progress, detail and (lambda: detail(finished[0]))) as bar:
            for number in hp.arange(len(finished[1]), rounds, dtype=np.int32):
                bar.update(number / rounds)
                state, output = jax.block_until_ready(step(finished[0], number))
                finished = state, [*finished[1], output]
                stage.record(*finished)
    except KeyboardInterrupt:
        raise Interrupted(finished) from None
    return finished


def cast_like(new: T, old: T) -> T:
    """NumPy turns float32 into float64 at the least occasion, and a program would be compiled again for that."""
    return jax.tree.map(lambda leaf, like: xp.asarray(leaf, like.dtype) if hasattr(like, "dtype") else leaf, new, old)


def stored(make: Callable[[], Array], word: UInt32[Array, ""]) -> Array:
    """`make()`, written to memory instead of being fused into its uses. `word` is any uint32 that is not a constant.

    On a CPU, XLA would compute a fused value again for each use, and not vectorise it under a gather or where it works
    in place. A branch is the one barrier that it keeps. No square is 2 modulo 2³², so this one is always taken.
    """
    if not on_cpu():
        return make()
    like = jax.eval_shape(make)
    return lax.cond(word * word != 2, make, lambda: jnp.zeros(like.shape, like.dtype))
