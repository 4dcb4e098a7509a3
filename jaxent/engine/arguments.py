"""The arguments that `sample` and `expect` share, and the way from them to chains in equilibrium."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jaxtyping import PRNGKeyArray, PyTree, ScalarLike

from jaxent._base.checks import check_count
from jaxent._base.errors import InputError
from jaxent._base.gradients import constant
from jaxent._base.sharding import Devices, device_count, mesh_of
from jaxent.engine.adaptation.resuming import resume
from jaxent.engine.adaptation.warmup import Warm, costs_of, is_fixed, warm_up
from jaxent.engine.budget import Allowance, Budget
from jaxent.engine.diagnostics.rounding import check_rounding
from jaxent.engine.kernels.base import Method
from jaxent.engine.kernels.gibbs import Gibbs
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.persistent import Frame, State, target_of, with_method
from jaxent.engine.sizes import FEWEST_PILOT_CHAINS
from jaxent.engine.state import Vectors
from jaxent.engine.targets.laws import Law, make_target
from jaxent.engine.targets.numpyro import Posterior
from jaxent.engine.targets.starts import coordinates_of, first_of
from jaxent.engine.targets.target import GradientFree, Target, flat_potential
from jaxent.engine.window import Recorder

Potential: TypeAlias = Callable[..., ScalarLike] | Law | None


class Call(NamedTuple):
    target: Target
    method: Method
    frame: Frame
    state: State | None
    """One whose tuning suits the method. The chains of any other are the `starts`."""
    starts: Vectors | None
    chains: int | None
    warmup: int | None
    budget: Budget

    def share(self, chains: int, transitions: int) -> tuple[Allowance, int]:
        """As `Budget.share`."""
        holds_all = self.starts is not None or is_fixed(self.method, self.warmup)
        return self.budget.share(chains, transitions, max(chains, FEWEST_PILOT_CHAINS) if holds_all else None)

    def warm_up(
        self,
        key: PRNGKeyArray,
        chains: int,
        allowance: Allowance,
        recorder: Recorder,
        progress: bool | None,
        gradients: float = 0.0,
    ) -> Warm:
        common = self.warmup, progress, recorder, gradients, allowance
        if self.state is not None:
            return check_rounding(resume(self.target, self.state, key, *common))
        return check_rounding(warm_up(self.target, self.method, key, chains, *common, self.starts))


def read_call(
    potential: Potential,
    init: PyTree,
    args: tuple,
    support: PyTree,
    method: Method | None,
    devices: Devices,
    starts: PyTree,
    chains: int | None,
    warmup: int | None,
    max_gradients: int | None,
) -> Call:
    """The user's function becomes a target here, once."""
    chains = None if chains is None else check_count(chains, "chains")
    warmup = None if warmup is None else check_count(warmup, "warmup", 0)
    total = math.inf if max_gradients is None else check_count(max_gradients, "max_gradients")
    state = _check_state(init, starts)
    is_given = method is not None or state is None
    method = _check_method(method, potential) if is_given else _method_of(state)
    if potential is None and isinstance(method, Gibbs):
        potential = flat_potential
    law = potential if isinstance(potential, Law) else None
    if state is not None:
        plain = target_of(state, potential, args, support)
    else:
        plain = make_target(
            potential, first_of(starts) if init is None and law is None and starts is not None else init, args, support
        )
    kind = Target if method.needs_gradient else GradientFree
    target = kind(plain.potential, plain.space, mesh=mesh_of(devices), has_free_start=plain.has_free_start)
    method = method.bind(target, args) if is_given else method
    frame = constant(Frame.of(target.space)) if state is None else state._frame

    position = None if starts is None else coordinates_of(starts, constant(target), constant(law))
    if state is not None:
        position = state._chains.position
        state = with_method(state, constant(method), constant(target)) if is_given else state
    if position is not None and chains not in (None, count := position.shape[1]):
        source = "`starts` has" if starts is not None else "The state has"
        raise InputError(f"{source} {count:,} chains, so `chains` cannot be {chains:,}. Leave it out.")
    budget = Budget(total, costs_of(target, method, warmup), target.space.size, device_count(target.mesh))
    chains = chains if position is None else position.shape[1]
    return Call(target, method, frame, state, position if state is None else None, chains, warmup, budget)


def _check_state(init: PyTree, starts: PyTree) -> State | None:
    if isinstance(getattr(init, "state", None), State):
        raise InputError("To go on from an earlier result, pass its `.state` in place of `init`.")
    if not isinstance(init, State):
        return None
    if starts is not None:
        raise InputError("A state says where the chains start. Give it or `starts`, not both.")
    return constant(init)


def _check_method(method: Method | None, potential: Potential) -> Method:
    if not (method is None or isinstance(method, Method)):
        raise InputError(
            f"`method` must be an integrator such as jaxent.StormerVerlet(step=0.1, damping=1.5), not {method!r}. "
            "Leave it out for the tuned, exact default."
        )
    if isinstance(potential, Posterior) and isinstance(method, Gibbs):
        raise InputError("Gibbs cannot sample a NumPyro model. Leave out `method`.")
    return Adjusted() if method is None else method


def _method_of(state: State | None) -> Method:
    if state is None or state._tuning is None:
        raise InputError("This state was made by a method that holds functions of your own. Pass that `method=` again.")
    return state._tuning.method
