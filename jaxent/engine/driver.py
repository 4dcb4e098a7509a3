"""The host's side of a window: which program to launch, and how.

A run has one program. Another is compiled only for what few runs need and this one repays: a coupled mass matrix,
unrolled scans, or another number of chains. These choices follow from counts, never from a clock.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxent._base.compiling import compiled, is_eager, rule, to_host
from jaxent._base.control import Status, drive, not_started
from jaxent._base.devices import on_cpu
from jaxent._base.host import hp, xp
from jaxent._base.sharding import distribute
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.cpu.tiles import by_tiles
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import GeneralisedHMC
from jaxent.engine.sizes import probe_count, repays_unrolling, shares_cores, tile_of
from jaxent.engine.state import Chains, PerChain, Vectors, finite_or_zero
from jaxent.engine.targets.target import Target
from jaxent.engine.window import Recorder, Stretch, Walk, Window, advance, block_length, snapshots

_LARGEST_FREE_PRODUCT = 64
"""Coordinates. Beside a potential of many operations, products with so small a matrix cost a GPU next to nothing."""
_DISCARDED_AT_ONCE = 200
"""Transitions between two chances to show progress and to hear Ctrl-C."""


class Probe(NamedTuple):
    """The potential at some points."""

    energy: PerChain
    """Infinite where the potential is not finite, or the point is outside the support."""
    gradient: Vectors


@pytree
class Driver:
    """Runs the windows of one call."""

    target: Target
    recorder: Recorder
    points: Vectors | None
    """On a GPU, those at which the program evaluates the potential before it moves the chains."""
    width: int = eqx.field(static=True)
    """The chains of the pilot. A larger ensemble has a multiple of them."""
    tile: int = eqx.field(static=True)
    """Those that one launch moves."""
    kind: str = eqx.field(static=True)
    """Of the program, as `compiled` knows them."""
    keeps_products: bool = eqx.field(static=True)
    """With a mass matrix that is diagonal so far, because a second program would cost more if it becomes coupled."""

    @classmethod
    def of(cls, target: Target, recorder: Recorder, width: int) -> Self:
        size = target.space.size
        points = None
        if recorder.tunes and not on_cpu() and is_eager(target):
            points = jax.device_put(np.zeros((size, probe_count(size, width)), target.space.dtype))
        cost = target.cost()
        if on_cpu():  # It can skip the products by a branch in each step.
            keeps_products = not cost.is_short or cost.dwarfs_products(size)
        else:
            keeps_products = not cost.is_short and size <= _LARGEST_FREE_PRODUCT
        tile = tile_of(target, width) if is_eager(target) else width
        kind = "wide" if shares_cores(target, tile) else "loop"
        return cls(target, recorder, points, width, tile, kind, keeps_products)

    @classmethod
    def plain(cls, target: Target, width: int, tunes: bool = False) -> Self:
        """For a Langevin scheme on a target of its own kind, whose cost is not known."""
        return cls(target, Recorder(tunes), None, width, width, "loop", True)

    def for_gradients(self, gradients: Scalar | float) -> Self:
        """For a stage in which each chain will take about so many. Code under `jit` counts as called without end."""
        if self.target.unrolls or not repays_unrolling(self.target, gradients):
            return self
        return dataclasses.replace(self, target=dataclasses.replace(self.target, unrolls=True))

    def slots(self, walk: Walk) -> int:
        """The draws that a window keeps of each chain."""
        return self.recorder.slots(walk.kernel, self.tile * len(walk.chains.position))

    def run(self, walk: Walk, stretch: Stretch) -> Window:
        if not is_eager((self, walk, stretch)):
            window = self._trace(walk, stretch)
        elif walk.chains.count > self.tile and on_cpu():
            window = by_tiles(lambda tile: self._launch(tile, stretch)[0], walk, self.tile, int(to_host(stretch.count)))
        else:
            window = self._launch(walk, stretch)[0]
        chains = window.walk.chains._replace(first=None)
        return window._replace(walk=window.walk._replace(kernel=walk.kernel, chains=chains))

    def probe(self, walk: Walk, points: Vectors) -> Probe:
        """The potential at up to `probe_count` points. The `walk` only has the shapes of the run."""
        if not is_eager((self, walk, points)):
            return evaluate_at(self.target, points)
        count = points.shape[1]
        width = count + -count % self.tile if self.points is None else self.points.shape[1]
        points = to_host(points)[:, np.arange(width) % count] if count < width else points
        if self.points is not None:
            found = dataclasses.replace(self, points=points)._launch(walk, Stretch(0))[1]
            return jax.tree.map(lambda part: part[..., :count], to_host(found))
        # On a CPU, a transition of no length evaluates the potential once, and is accepted wherever that is finite.
        assert isinstance(walk.kernel, GeneralisedHMC)
        highest = hp.full(width, np.finfo(points.dtype).max / 2, points.dtype)
        resting = dataclasses.replace(walk.kernel, step=hp.zeros((), points.dtype))
        zeros = hp.zeros(points.shape, points.dtype)
        start = Walk.start(resting, Chains(points, zeros, highest, zeros, walk.chains.seed, hp.int32(0), zeros[0]))
        end = self.run(start, Stretch(1)).walk.chains
        energy, gradient = to_host((end.energy, end.gradient))
        return Probe(hp.where(energy < highest, energy, np.inf)[:count], gradient[:, :count])

    def evaluate(self, walk: Walk) -> Probe:
        """The potential where the chains are."""
        probes = on_cpu() and isinstance(walk.kernel, GeneralisedHMC)
        return self.probe(walk, walk.chains.position) if probes else evaluate_at(self.target, walk.chains.position)

    def refresh(self, walk: Walk) -> Walk:
        """With the energies and the gradients of a target that has changed."""
        energy, gradient = self.evaluate(walk)
        return walk._replace(chains=walk.chains._replace(energy=energy, gradient=_finite(gradient)))

    def _coupled(self, kernel: Kernel) -> Flag | bool:
        """Whether the program needs the kernel's products with its mass matrix."""
        if not isinstance(kernel, GeneralisedHMC) or kernel.mass.matrix is None or self.keeps_products:
            return True
        return kernel.mass.coupled

    def _launch(self, walk: Walk, stretch: Stretch) -> tuple[Window, Probe | None]:
        if not to_host(self._coupled(walk.kernel)):
            walk = _uncoupled(walk)
        if walk.chains.first is None and on_cpu():
            walk = walk._replace(chains=walk.chains._replace(first=hp.int32(0)))
        return _WINDOWS[self.kind](self, walk, Stretch(*map(hp.int32, to_host(stretch))))

    def _trace(self, walk: Walk, stretch: Stretch) -> Window:
        """Whether the coordinates are coupled is not known. A CPU asks at every step, and a GPU once a window."""
        stretch = Stretch(*(jnp.asarray(part, jnp.int32) for part in stretch))
        run = lambda walk: _WINDOWS[self.kind](dataclasses.replace(self, points=None), walk, stretch)[0]
        coupled = self._coupled(walk.kernel)
        if on_cpu() or coupled is True:
            return run(walk)
        return lax.cond(coupled, lambda: run(walk), lambda: run(_uncoupled(walk)))


_finite = rule(accelerator=0)(finite_or_zero)


def _uncoupled(walk: Walk) -> Walk:
    assert isinstance(walk.kernel, GeneralisedHMC)
    return walk._replace(kernel=walk.kernel.uncoupled())


@compiled("setup")
def evaluate_at(target: Target, points: Vectors) -> Probe:
    energy, gradient = dataclasses.replace(target, unrolls=False).evaluate(points)
    return Probe(jnp.where(jnp.isfinite(energy) & target.inside(points), energy, jnp.inf), gradient)


def _window(driver: Driver, walk: Walk, stretch: Stretch) -> tuple[Window, Probe | None]:
    target = driver.target
    probe = None
    if (points := driver.points) is not None:
        # So few points cost less than the wait for a branch, unless the potential holds a scan.
        look = lambda: evaluate_at(target, points)
        probe = (
            lax.cond(stretch.count == 0, look, lambda: Probe(points[0], points)) if target.cost().scan_steps else look()
        )
    kept = driver.slots(walk), snapshots(len(walk.chains.position), driver.width)
    window = driver.recorder.run(target, distribute(walk, target.mesh, walk.chains.count), stretch, *kept)
    window = window._replace(walk=window.walk._replace(kernel=None))  # type: ignore[arg-type]
    return distribute(window, target.mesh, walk.chains.count), probe


_WINDOWS = {kind: compiled(kind)(_window) for kind in ("loop", "wide")}


class _Discarding(NamedTuple):
    walk: Walk
    left: Count
    status: Status


@rule()
def _next_stretch(left: Count, total: Count) -> tuple[Stretch, Count, Status]:
    count = xp.minimum(left, _DISCARDED_AT_ONCE)
    left = left - count
    return (
        Stretch(xp.ones_like(count), count, 0 * count),
        left,
        Status(left <= 0, 1 - left.astype(jnp.float32) / total.astype(jnp.float32)),
    )


def discard(driver: Driver, walk: Walk, transitions: Count | int, progress: bool | None) -> Walk:
    """Move the chains on, with a progress bar and checkpoints. A Python integer is not rounded up to whole blocks."""
    total: Any = transitions
    if isinstance(transitions, int):
        if rest := transitions % block_length(walk.kernel):
            walk = _advance_exactly(driver.target, walk, rest)
        if not (total := hp.int32(transitions - rest)):
            return walk

    def step(state: _Discarding) -> _Discarding:
        stretch, left, status = _next_stretch(state.left, total)
        return _Discarding(driver.run(state.walk, stretch).walk, left, status)

    return drive(step, _Discarding(walk, total, not_started()), "warm-up", progress).walk


_advance_exactly = compiled("setup", "transitions")(advance)
