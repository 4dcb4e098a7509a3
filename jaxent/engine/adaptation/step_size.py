"""The leapfrog step size of generalised HMC, from the energy errors of a window.

It is the longest step that keeps both the refusals and the large energy errors within their targets. The energy error
grows as the step squared, and so does the share of refusals while it is small.

References:
    Beskos, Pillai, Roberts, Sanz-Serna and Stuart (2013), "Optimal tuning of the hybrid Monte Carlo algorithm".
    Robnik and Seljak (2024), "Controlling the asymptotic bias of the unadjusted (microcanonical) Hamiltonian and
    Langevin Monte Carlo", arXiv:2412.08876v1: the mean squared energy error as the quantity to tune by.
"""

from typing import NamedTuple

from jaxent._base.host import xp
from jaxent._base.types import Scalar
from jaxent.engine.adaptation.tuner import Seen
from jaxent.engine.kernels.hamiltonian import QUARTER_PERIOD, GeneralisedHMC

# A refusal turns a chain back, which does more harm the longer its velocity should last. So each target is given for an
# inertia of 0 and of 1, which is the share of the velocity that is left after a quarter period.
_REFUSALS = (0.18, 0.12)
"""Below the 0.35 that is best for HMC with full refreshment."""
_ENERGY_ERROR = (0.1, 0.001)
"""The mean square of the large errors. They come from tails that are stiffer than the bulk, where chains stick."""
_LEAST_REFUSALS = 0.006
"""Large errors do not shorten a step that is otherwise refused this rarely. They then come from a jump."""
_CHANGE_LIMITS = (0.1, 2.0)
"""Of one update. A window in which everything fails does not say by how much the step is too long."""
_ERROR_EXPONENT = 6.0
"""The mean squared error grows as this power of the step: 4 in the bulk of a law, and 8 or more in stiff tails."""
_MEMORY = 0.7
"""The weight that earlier windows keep at each update. Large errors are too rare for one window to count them."""


class Errors(NamedTuple):
    """What earlier windows have shown."""

    excess: Scalar
    """The mean squared energy error that they predict for the present step, over its target."""
    weight: Scalar
    """The transitions that this rests on. Zero forgets them."""


def next_step(
    past: Errors, kernel: GeneralisedHMC, seen: Seen, damping_time: Scalar, rounding: Scalar
) -> tuple[Errors, Scalar]:
    """`rounding` is the mean error in a difference of two energies."""
    info = seen.info
    inertia = xp.exp(-QUARTER_PERIOD / damping_time)
    aim = lambda ends: ends[1] + (ends[0] - ends[1]) * (1 - inertia) ** 2
    # A shorter step does not help a trajectory that ends where the potential is undefined, unless most do.
    # Nor does it help against the energy's rounding.
    possible = (1 - xp.minimum(info.undefined, 0.5)) * (1 - xp.minimum(rounding, 0.5))
    refusals = xp.clip(1 - info.acceptance / possible, 0, 1)
    by_refusals = xp.sqrt(aim(_REFUSALS) / xp.abs(xp.log1p(-refusals)))

    excess = info.energy_error / aim(_ENERGY_ERROR)
    excess = xp.minimum(excess, (xp.maximum(refusals - info.divergent, 0) / _LEAST_REFUSALS) ** 2)
    weight = _MEMORY * past.weight + seen.transitions.astype(excess.dtype)
    excess = excess + _MEMORY * past.weight / weight * (past.excess - excess)

    change = xp.clip(xp.minimum(by_refusals, excess ** (-1 / _ERROR_EXPONENT)), *_CHANGE_LIMITS)
    step = xp.minimum(kernel.step * change, QUARTER_PERIOD / max(kernel.evaluations, 2))
    return Errors(excess * (step / kernel.step) ** _ERROR_EXPONENT, weight), step
