"""The one chain loop, and the interface of the integrators that it drives."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxent._base.devices import on_cpu
from jaxent._base.measured import Measured
from jaxent.engine.noise import key_at
from jaxent.engine.target import Target, over_chains

T = TypeVar("T")
_CACHED = 2**15  # Entries of an ensemble whose working arrays all stay in a CPU's cache.


class Chains(NamedTuple):
    """An ensemble. Vectors are (coordinates, chains)."""

    position: Array
    velocity: Array
    energy: Array
    gradient: Array
    seed: Array
    clock: Array
    """The number of transitions so far. With `seed` it fixes all randomness to come."""
    extra: Any = None
    """Whatever else a kernel keeps for each chain: a pytree with the chains last."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.position.shape[-1]

    def take(self, index: Array) -> "Chains":
        arrays, extra = jax.tree.map(lambda array: array[..., index], (self[:4], self.extra))
        return Chains(*arrays, self.seed, self.clock, extra)  # type: ignore[call-arg]


class Outcome(NamedTuple):
    """What one transition did to each chain; summed, what many did."""

    acceptance: Array
    divergent: Array
    """The integration blew up."""
    undefined: Array
    """The potential was NaN or infinite at a point reached calmly."""
    trapped: Array
    """It blew up although the step was far shorter than usual."""
    gradients: Array
    """Gradients spent by each chain: a scalar."""


def no_outcome(count: int) -> Outcome:
    zeros = jnp.zeros(count, jnp.float32)
    return Outcome(zeros, zeros, zeros, zeros, jnp.zeros((), jnp.float32))


class Kernel(eqx.Module):
    """The second seam: an integrator with all its settings. Only `transition` is required, and a `step` to report."""

    cost: ClassVar[str] = "gradients"
    """What `Outcome.gradients` counts."""

    @abc.abstractmethod
    def transition(self, target: Target, chains: Chains, key: Array) -> tuple[Chains, Outcome]:
        """Move every chain once, each independently of the others."""

    @property
    def is_separable(self) -> bool:
        """Whether any part of an ensemble can be moved on its own."""
        return False

    @property
    def is_exact(self) -> bool:
        return False

    def weight(self, chains: Chains) -> Array | None:
        """The weight of each chain's present state in an average, if not all are equal."""
        return None

    def adapt(self, before: Chains, after: Chains, outcome: Outcome) -> Self:
        """Learn from one transition of the warm-up."""
        return self

    def refit(self, target: Target, positions: Array, gradients: Array) -> tuple[Self, Array]:
        """Learn from the (snapshots, coordinates, chains) of a window. Also say whether little changed."""
        return self, jnp.ones((), bool)

    def finished(self) -> Self:
        """Drop whatever depends on a chain's past."""
        return self

    def recovery(self) -> Array | int:
        """Transitions after the tuning in which the chains lose the bias that it gave them."""
        return 0

    def is_ready(self, chains: Chains) -> Array:
        """False while the kernel knows that the warm-up is not over, however settled the chains look."""
        return jnp.ones((), bool)

    def log_evidence(self, chains: Chains) -> Measured | None:
        return None


class Walk(NamedTuple):
    """Chains under way: their kernel, and the sum of their outcomes."""

    kernel: Kernel
    chains: Chains
    tally: Outcome


def advance(target: Target, walk: Walk, transitions: Array | int, *, adapt: bool = False) -> Walk:
    """Move the chains on. A static count lowers to `lax.scan`, a traced one to a loop that tests only its counter."""
    size, count = walk.chains.position.shape
    if on_cpu() and target.mesh is None and not adapt and walk.kernel.is_separable and size * count > 16 * _CACHED:
        widths = [width for width in range(max(_CACHED // size, 64), 31, -1) if count % width == 0 and width < count]
        if widths:
            return _advance_by_tiles(target, walk, transitions, widths[0])

    def move(_: Array, walk: Walk) -> Walk:
        kernel, before, tally = walk
        after, outcome = kernel.transition(target, before, key_at(before.seed, before.clock))
        tally = jax.tree.map(lambda total, new: total + new.astype(total.dtype), tally, outcome)
        kernel = kernel.adapt(before, after, outcome) if adapt else kernel
        return Walk(kernel, after._replace(clock=before.clock + 1), tally)

    return jax.lax.fori_loop(0, transitions, move, walk)


def _advance_by_tiles(target: Target, walk: Walk, transitions: Array | int, width: int) -> Walk:
    """An ensemble that does not fit a CPU's cache would spend most of its time waiting for memory."""
    seed, clock = walk.chains.seed, walk.chains.clock

    def move(tile: Array, state: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
        part = [jax.lax.dynamic_slice_in_dim(array, tile * width, width, -1) for array in state[0]]
        own = seed + jnp.array([1, 0], seed.dtype) * tile.astype(seed.dtype)  # The clock counts in the other word.
        chains, tally = Chains(*part[:4], own, clock), Outcome(*part[4:], walk.tally.gradients)  # type: ignore[call-arg]
        _, chains, tally = advance(target, Walk(walk.kernel, chains, tally), transitions)
        pairs = zip(state[0], (*chains[:4], *tally[:4]), strict=True)
        return tuple(jax.lax.dynamic_update_slice_in_dim(a, b, tile * width, -1) for a, b in pairs), tally.gradients

    start = (*walk.chains[:4], *walk.tally[:4]), walk.tally.gradients
    arrays, gradients = jax.lax.fori_loop(0, walk.chains.count // width, move, start)
    return Walk(walk.kernel, Chains(*arrays[:4], seed, clock + transitions), Outcome(*arrays[4:], gradients))  # type: ignore[call-arg]


def observe(
    target: Target, walk: Walk, fold: Callable[[T, Walk], T], total: T, *, count: Any, spacing: Any, skip: Any = 0
) -> tuple[Walk, T]:
    """Discard `skip` transitions. Then fold `count` states, `spacing` transitions apart, into `total`."""

    def visit(index: Array, state: tuple[Walk, T]) -> tuple[Walk, T]:
        walk = advance(target, state[0], spacing + jnp.where(index == 0, skip, 0))
        return walk, fold(state[1], walk)

    return jax.lax.fori_loop(0, count, visit, (walk, total))


def weights(target: Target, walk: Walk) -> Array | None:
    """Each chain's weight from its kernel and its supports; None where all are equal."""
    weight = walk.kernel.weight(walk.chains)
    if not target.space.is_weighted:
        return weight
    restoring = over_chains(target.space.weight)(walk.chains.position)
    return restoring if weight is None else weight * restoring


def choose(condition: Array, new: Chains, old: Chains) -> Chains:
    """Each chain from `new` where `condition` holds, and from `old` elsewhere."""
    moved = (jnp.where(jnp.broadcast_to(condition, a.shape), a, b) for a, b in zip(new[:4], old[:4], strict=True))
    return old._replace(**dict(zip(Chains._fields, moved, strict=False)))


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


class Method(eqx.Module):
    """What a user passes as `method=`: a kernel's settings, some of them perhaps left open."""

    needs_gradient: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def is_complete(self) -> bool:
        """Whether nothing is left to tune."""

    @abc.abstractmethod
    def first_walk(self, target: Target, seed: Array, count: int) -> Walk:
        """The pilot before its first transition."""

    def bind(self, target: Target, args: Any) -> "Method":
        """Check the settings against the target on the host, and return them with arrays as the only leaves."""
        return self

    def copies(self, size: int) -> int:
        """How many states each chain holds."""
        return 1

    @property
    def takes_over(self) -> bool:
        """Whether the pilot first settles under another kernel, from which `take_over` learns."""
        return False

    def take_over(self, target: Target, walk: Walk) -> Walk:
        return walk
