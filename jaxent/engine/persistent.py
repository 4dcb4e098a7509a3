"""The state that goes on: chains with their tuning, from the end of one call to the start of the next."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from jaxent._base.alarms import require
from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled, rule
from jaxent._base.errors import InputError
from jaxent._base.host import xp
from jaxent._base.trees import are_equal, leaf_names, pytree
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.tuner import Tuner
from jaxent.engine.adaptation.warmup import Warm, WarmUpResult, own_chains
from jaxent.engine.diagnostics.report import Report
from jaxent.engine.kernels.base import Kernel, Method
from jaxent.engine.kernels.gibbs import Gibbs
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.kernels.metropolis import MetropolisHastings
from jaxent.engine.random import seed_after
from jaxent.engine.state import Chains, Info, Vectors
from jaxent.engine.targets.laws import Law, make_target
from jaxent.engine.targets.space import Held, Space, make_space
from jaxent.engine.targets.supports import Smoothed, Support
from jaxent.engine.targets.target import Target, over_chains
from jaxent.engine.targets.transforms import Clipped

_START_ANEW = "To start anew where these chains are, pass `starts=state.points` in its place."


@pytree
class Frame:
    """What gives the chains' coordinates their meaning."""

    origin: PyTree[Array]
    """The `init` of the first call, on which the changes of variables are centred."""
    support: PyTree
    """None also where a model brings its own, or where a file could not hold it."""
    held: Held
    parts: tuple[str, ...] = eqx.field(static=True)
    """The name, the shape and the kind of support of each leaf, in words."""
    is_latent: bool = eqx.field(static=True)
    """The coordinates are a model's own, and only the model can turn them into points."""

    @classmethod
    def of(cls, space: Space) -> "Frame":
        is_latent = space.view is not None
        support = None if is_latent else space.prefix.unflatten(space.supports)
        return cls(space.start, support, space.held, _describe(space), is_latent)


def _describe(space: Space) -> tuple[str, ...]:
    def name(support: Support | None) -> str:
        inner = f" {name(support.support)}" if isinstance(support, Smoothed) else ""
        return "no support" if support is None else type(support).__name__ + inner

    supports = [name(s) for s, part in zip(space.supports, space.parts, strict=True) for _ in range(part.num_leaves)]
    if space.view is not None:
        bounds = [np.isfinite(t.distances).sum() if isinstance(t, Clipped) else 0 for t in space.transforms]
        supports = [("a site with no bound", "a site with one bound", "a site with two bounds")[n] for n in bounds]
    rows = zip(leaf_names(space.start, "x"), jax.tree.leaves(space.start), supports, strict=True)
    return tuple(f"{label}: {leaf.dtype}{list(leaf.shape)}, {support}" for label, leaf, support in rows)


class Memory(NamedTuple):
    """How well the chains and the kernel suit the law. Changes of the law are in its standard deviations."""

    settled: Flag
    """The last warm-up ended well, and the chains agreed after it."""
    relaxation_time: Scalar
    spacing: Count
    """Between the snapshots of the next window, if the warm-up has to go on."""
    unchecked: Scalar
    """The change since that warm-up."""
    untuned: Scalar
    """The change since the kernel was last tuned."""
    lag: Scalar
    """The part of the change that the chains are predicted not to have followed yet."""
    unstable: Count
    """Updates in a row that changed the kernel much."""
    tally: Info
    transitions: Count
    """Since the last update. The tally is their sum, for the mean chain."""

    @classmethod
    def fresh(cls, settled: Flag, relaxation_time: Scalar, spacing: Count) -> "Memory":
        zero, none = xp.zeros((), jnp.float32), xp.zeros((), jnp.int32)
        return cls(settled, relaxation_time, spacing, zero, zero, zero, none, Info.of(zero), none)


class Tuning(NamedTuple):
    method: Method
    kernel: Kernel
    tuner: Tuner

    def to_keep(self) -> "Tuning | None":
        """Functions that take the `args` must be given again, or they would keep the old ones."""
        return None if isinstance(self.method, Gibbs | MetropolisHastings) else self


class State(eqx.Module):
    """Chains with their tuning. `sample` and `expect` take it in place of `init`, and go on from it.

    It is a pytree of fixed shapes, so it can be the carry of a `lax.scan`. It keeps the call's `support` and `method`,
    but not its potential or its `args`.
    """

    _frame: Frame
    _chains: Chains
    _tuning: Tuning | None
    """None if the method holds functions of the user's."""
    _memory: Memory

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self._chains.count

    @property
    def points(self) -> PyTree[Array]:
        """Where the chains are, as a pytree like `init` whose leaves are (chains, ...)."""
        frame = self._frame
        if frame.is_latent:
            raise InputError("This state holds a model's own coordinates. Take the last of the run's `draws` instead.")
        self._check_single()
        if _describe(space := make_space(frame.origin, frame.support)) != frame.parts:
            raise InputError("A file could not hold this state's support. Take the last of the run's `draws` instead.")
        return frame.held.restore(_points(space, self._chains.position))

    def _check_single(self) -> None:
        if self._chains.position.ndim != 2:
            raise InputError(
                "These are several states, as `jax.vmap` or the outputs of a `lax.scan` give them. Pass them through "
                "`jax.vmap`, or pick one with jax.tree.map(lambda leaf: leaf[-1], states)."
            )

    def __repr__(self) -> str:
        return f"State of {self.chains:,} chains ({'; '.join(self._frame.parts)})"


@compiled("setup")
def _points(space: Space, position: Vectors) -> PyTree[Array]:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), over_chains(space.point)(position))


def target_of(state: State, potential: Law | object, args: tuple, support: PyTree) -> Target:
    """The law, in the state's coordinates."""
    state._check_single()
    frame = state._frame
    origin = frame.held.restore(frame.origin)
    if isinstance(potential, Law):
        target = make_target(potential, None, args, support)
        if _describe(target.space) == frame.parts and not frame.is_latent:
            target = make_target(potential, origin, args, support)
    elif frame.is_latent:
        raise InputError("This state comes from a model such as NumPyro's. Pass that model in place of the potential.")
    else:
        try:
            target = make_target(potential, origin, args, frame.support if support is None else support)  # type: ignore[arg-type]
        except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
            raise InputError(
                f"The potential or the support does not take the points of this {state}: {error}"
            ) from error
    if (parts := _describe(target.space)) != frame.parts:
        old, new = next((pair for pair in zip(frame.parts, parts, strict=False) if pair[0] != pair[1]), (state, parts))
        raise InputError(
            f"The state is of another shape or support. It has {old}, and this call has {new}. Pass the `support` "
            f"that it was made with, or start from an `init`. {'' if frame.support is None else _START_ANEW}"
        )
    target = dataclasses.replace(target, has_free_start=False)
    if frame.support is None or (support is None and not isinstance(potential, Law)):
        return target
    same = are_equal(frame.support, Frame.of(target.space).support)
    message = f"The state was made with a support that has other bounds. Leave out `support`. {_START_ANEW}"
    return require(same, target, message, InputError)


def with_key(state: State, key: PRNGKeyArray) -> State:
    chains = state._chains
    return dataclasses.replace(state, _chains=chains._replace(seed=seed_after(key, chains.seed, chains.clock)))


def with_method(state: State, method: Method, target: Target) -> State | None:
    """For a method that is given again. None if the state's tuning is of no use to it."""
    same = state._tuning is not None and are_equal(method, state._tuning.method)
    if not is_traced(same) and same:
        return state
    if method.is_complete and not isinstance(method, Adjusted):  # It may stand for another law now.
        tuning = Tuning(method, method.kernel(target), Tuner())
        return State(state._frame, state._chains._replace(extra=None), tuning, _changed(state._memory, same))
    message = "The state was tuned with other settings of its `method`. Under `jit`, leave that argument out."
    return require(same, state, message, InputError) if is_traced(same) else None


@rule()
def _changed(memory: Memory, same: Flag | bool) -> Memory:
    return memory._replace(unchecked=xp.where(same, memory.unchecked, np.float32(np.inf)))


def make_state(frame: Frame, method: Method, warm: Warm, chains: Chains, report: Report | None) -> State:
    """After a warm-up, and after the stage that has this `report`."""
    count = warm.result.chains
    faults = [] if report is None else [report._faults[name] for name in ("rhat", "divergences", "undefined")]
    tuning = Tuning(method, warm.walk.kernel, warm.tuner)
    return State(
        frame, own_chains(chains, count), tuning if report is None else tuning.to_keep(), _remember(warm.result, faults)
    )


@rule()
def _remember(warm: WarmUpResult, faults: list[Flag]) -> Memory:
    settled = xp.all(xp.stack([warm.settled, ~warm.exhausted, *(~fault for fault in faults)]))
    return Memory.fresh(settled, warm.relaxation_time, warm.spacing)
