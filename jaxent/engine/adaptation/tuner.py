"""The interface between the warm-up's schedule and the rules that tune a kernel."""

from typing import ClassVar, NamedTuple, Self

from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.host import xp
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.state import Info, Vectors
from jaxent.engine.window import Window


class Seen(NamedTuple):
    """What a tuner learns of a window."""

    info: Info
    """The means over its transitions and chains."""
    transitions: Count
    own: PyTree
    """What `Tuner.measure` gave."""


@pytree
class Tuner:
    """Maps a window to new parameters for its kernel. This base class leaves them as they are.

    Its methods are written over `xp`. `measure` reduces the window on the device, and the others read what it gives.
    """

    has_gradients: ClassVar[bool] = False
    """Whether the kernel follows the gradient, and mixes so well once it is tuned that a chain that stays behind is
    stranded, and a lack of progress is the target's fault."""

    def measure(self, window: Window) -> PyTree:
        return None

    def update(self, kernel: Kernel, seen: Seen, window: Window) -> tuple[Self, Kernel, Flag]:
        """The tuner and the kernel for the next window, and whether that kernel differs little from the last.

        The `window` lies on the device, and may only be handed on to a `reduction`.
        """
        return self, kernel, xp.ones((), bool)

    def follow(self, kernel: Kernel, old: Vectors, new: Vectors) -> tuple[Kernel, Scalar | float]:
        """The kernel for a potential whose gradients at the chains have changed from `old` to `new`.

        With the size of the change, as far as the gradients show it, in standard deviations of the law.
        """
        return kernel, 0.0

    def is_ready(self, seen: Seen) -> Flag:
        """False while the kernel's own state shows that the warm-up is not over, however settled the chains look."""
        return xp.ones((), bool)

    @property
    def rounding(self) -> Scalar | float:
        """The mean error in a difference of two energies, if it has been measured."""
        return 0.0

    def burn_in(self, kernel: Kernel, clock: Count, relaxation_time: Scalar) -> Scalar | float:
        """Transitions that the chains should still take under the final kernel, after they have settled."""
        return 0.0


def pooled(snapshots: Float[Array, "snapshots coordinates chains"]) -> Float[Array, "coordinates draws"]:
    """The deviations of all snapshots from their own means, side by side."""
    centred = snapshots - snapshots.mean(-1, keepdims=True)
    return xp.moveaxis(centred, 0, 1).reshape(snapshots.shape[1], -1)
