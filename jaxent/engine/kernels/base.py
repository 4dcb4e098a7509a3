"""What a kernel implements, and what a user passes as `method=`."""

import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree

from jaxent._base.measured import Measured
from jaxent.engine.state import Chains, Info, PerChain
from jaxent.engine.targets.target import Target


class Kernel(abc.ABC):
    """A Markov transition, as a pytree of its parameters. It needs a `transition`. A `step` is shown in the report."""

    is_exact: ClassVar[bool] = False
    """Whether it leaves the target invariant at any step size."""
    is_separable: ClassVar[bool] = True
    """Whether any part of an ensemble can be moved on its own."""
    evaluates: ClassVar[str] = "gradients"
    """What `evaluations` counts."""

    @abc.abstractmethod
    def transition(self, target: Target, chains: Chains, key: PRNGKeyArray) -> tuple[Chains, Info]:
        """Move every chain once. Hand `chains.first` to `engine.random`, so that no two tiles share their noise."""

    @property
    def evaluations(self) -> int:
        """What one transition costs each chain."""
        return 1

    def for_a_loop(self) -> Self:
        """With whatever all transitions share worked out, which a GPU would otherwise do again for each."""
        return self

    def prepare(self, chains: Chains) -> Chains:
        """Draw any auxiliary variables that the kernel keeps in `chains.extra`."""
        return chains

    def weight(self, chains: Chains) -> PerChain | None:
        """The weight of each chain's present state in an average, if not all are equal."""
        return None

    def log_evidence(self, extra: PyTree) -> Measured | None:
        """log ∫ exp(−potential), if the kernel estimates it in its chains' `extra`."""
        return None


class Method(eqx.Module):
    """A kernel's settings. The warm-up tunes those that are left open."""

    needs_gradient: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def is_complete(self) -> bool:
        """Whether nothing is left to tune."""

    @abc.abstractmethod
    def kernel(self, target: Target) -> Kernel:
        """The kernel with these settings, and with a first guess at those that are open."""

    def bind(self, target: Target, args: tuple) -> Self:
        """Check the settings against the target on the host, and return them with arrays as the only leaves."""
        return self

    def evaluations_of(self, target: Target) -> int:
        """What one transition will cost each chain."""
        return self.evaluations if isinstance(self, Kernel) else 1

    def replicas(self, size: int) -> int:
        """How many states each chain holds, on a target of `size` coordinates."""
        return 1
