"""Tuning that keeps up with a law which drifts from one call to the next, as in a training loop.

Every call rescales the kernel by the change of the gradients. Once changes have added up, the warm-up's own rules tune
it again, from the states of the last call. While the law stays the same, so does the kernel, and the chains are exact.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxent._base.compiling import compiled, reduction, rule
from jaxent._base.control import branch, cast_like, select
from jaxent._base.host import hp, xp
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.plans import filled_from
from jaxent.engine.adaptation.resuming import SMALL_CHANGE
from jaxent.engine.adaptation.tuner import Seen, Tuner
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import GeneralisedHMC
from jaxent.engine.kernels.langevin import Langevin
from jaxent.engine.kernels.metropolis import Metropolis
from jaxent.engine.persistent import Memory, Tuning
from jaxent.engine.state import Info
from jaxent.engine.window import Window

_FEWEST_TRANSITIONS = 16
"""Between two updates, unless the kernel is in trouble. So many show each multiple of the step, and repay the cost."""
_TROUBLE = {True: 0.5, False: 0.1}
"""A lower acceptance is far below the aim of a kernel with gradients, and of one without."""
_MOST_UNSTABLE = 8
"""Updates in a row that follow only because the last changed the kernel much. Heavy tails would never end them."""
_MOST_SNAPSHOTS = 15
_FEWEST_DRAWS = 32
_DRAWS_A_COLUMN = 2
"""With fewer, the states of a call say too little about the widths, and about the coupling."""


@rule()
def note_change(memory: Memory, change: Scalar, tally: Info, transitions: Count) -> tuple[Memory, Scalar]:
    """After so many transitions with this `tally` for the mean chain. With the mean lag of their states."""
    lag, count = memory.lag + change, transitions.astype(jnp.float32)
    decay = tally.acceptance / xp.maximum(memory.relaxation_time, 1) + xp.finfo(jnp.float32).eps
    memory = memory._replace(
        unchecked=memory.unchecked + change,
        untuned=memory.untuned + change,
        lag=lag * xp.exp(-decay),
        tally=jax.tree.map(xp.add, memory.tally, tally),
        transitions=memory.transitions + transitions,
    )
    return memory, -lag * xp.expm1(-decay) / xp.expm1(decay / count) / count


def track(tuning: Tuning, memory: Memory, window: Window) -> tuple[Tuning, Memory]:
    """The tuning for the next call, from a `window` with some states of this one."""
    method, kernel, tuner = tuning
    if method.is_complete:
        return tuning, memory

    def update() -> tuple[Kernel, Tuner, Memory]:
        if isinstance(method, Langevin):
            return _refill(method, window.walk.chains), tuner, _restart(memory, hp.bool_(True))
        return _update(tuner, kernel, memory, _measure(tuner, window), window=window)

    is_due = _is_due(memory, trouble=_TROUBLE[tuner.has_gradients])
    kernel, tuner, memory = branch(is_due, update, lambda: (kernel, tuner, memory))
    return Tuning(method, kernel, tuner), memory


_refill = compiled("setup")(filled_from)


@rule("trouble")
def _is_due(memory: Memory, *, trouble: float) -> Flag:
    is_unstable = (memory.unstable > 0) & (memory.unstable < _MOST_UNSTABLE)
    is_refused = memory.tally.acceptance < trouble * memory.transitions.astype(jnp.float32)
    is_time = ((memory.untuned > SMALL_CHANGE) | is_unstable) & (memory.transitions >= _FEWEST_TRANSITIONS)
    return is_time | (is_refused & ((memory.untuned > 0) | is_unstable))


@rule()
def _restart(memory: Memory, stable: Flag) -> Memory:
    unstable = xp.where(stable, 0, xp.where(memory.untuned > SMALL_CHANGE, 1, memory.unstable + 1))
    tally = jax.tree.map(xp.zeros_like, memory.tally)
    new = memory._replace(untuned=memory.lag, unstable=unstable, tally=tally, transitions=0 * memory.transitions)
    return cast_like(new, memory)


def _draws_needed(kernel: Kernel) -> int:
    matrix = getattr(getattr(kernel, "mass", None), "matrix", None)
    return max(_FEWEST_DRAWS, 0 if matrix is None else _DRAWS_A_COLUMN * matrix.shape[1])


def snapshots_to_track(kernel: Kernel, chains: int) -> int:
    """The states of each chain that `track` would like."""
    return min(math.ceil(2 * _draws_needed(kernel) / chains), _MOST_SNAPSHOTS)


def _is_short(window: Window) -> bool:
    """Whether it has too few states to tune the whole mass matrix."""
    snapshots, _, chains = window.positions.shape
    return snapshots * (chains - 1) < _draws_needed(window.walk.kernel)


@reduction()
def _measure(tuner: Tuner, window: Window) -> PyTree:
    kernel = window.walk.kernel
    if _is_short(window) and isinstance(kernel, Metropolis):
        return kernel.mass
    if _is_short(window) and isinstance(kernel, GeneralisedHMC):
        window = window._replace(walk=window.walk._replace(kernel=kernel.uncoupled()))
    return tuner.measure(window)


@rule()
def _update(
    tuner: Tuner, kernel: Kernel, memory: Memory, own: PyTree, *, window: Window
) -> tuple[Kernel, Tuner, Memory]:
    means = (total / memory.transitions.astype(jnp.float32) for total in memory.tally)
    seen = Seen(Info(*(mean.astype(window.positions.dtype) for mean in means)), memory.transitions, own)
    if _is_short(window) and isinstance(kernel, GeneralisedHMC):  # The step, and a diagonal that stands alone.
        next_tuner, plain, stable = tuner.update(kernel.uncoupled(), seen, window)
        assert isinstance(plain, GeneralisedHMC)
        keeps = kernel.mass.coupled | (window.energies.size < _FEWEST_DRAWS)
        mass = dataclasses.replace(kernel.mass, diagonal=plain.mass.diagonal)
        new = select(keeps, dataclasses.replace(kernel, step=plain.step), dataclasses.replace(plain, mass=mass))
    else:
        next_tuner, new, stable = tuner.update(kernel, seen, window)  # type: ignore[assignment]
    return *cast_like((new, next_tuner), (kernel, tuner)), _restart(memory, stable)
