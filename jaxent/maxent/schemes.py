"""The `method=` of `maxent.fit`: the integrator whose chains must meet the targets.

A step that suits the solution may blow up under the first multipliers, which are far from it. So the default kernel
first comes near the solution, and the user's Langevin scheme then takes over its chains and finishes the solve.
"""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxent._base.compiling import compiled
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent.engine.adaptation.plans import filled_from
from jaxent.engine.adaptation.tuner import Tuner
from jaxent.engine.kernels.base import Method
from jaxent.engine.kernels.hamiltonian import Adjusted
from jaxent.engine.kernels.langevin import AdaptiveVerlet, Langevin
from jaxent.engine.window import Walk
from jaxent.maxent.tilted import Tilted
from jaxent.maxent.warm import Warm

MethodChoice: TypeAlias = Method | Callable[[PyTree[Array]], Method] | None

HANDOVER_TOLERANCE = 0.05
"""In standard deviations. The default kernel stops here, since a scheme's own bias is often as large."""
SCHEME_PATIENCE = 2
"""Tries to settle. The chains start near equilibrium, so a scheme that fails these is unstable, and stays so."""
_RELAXATION_TIMES = 100
"""That the first try may take. The warm-up needs about ten, if the estimate of one is right."""


class Scheme(eqx.Module):
    """A Langevin scheme, or a function from the multipliers to one."""

    given: Langevin | Frozen

    def __call__(self, law: Tilted) -> Langevin:
        return self.given(law.named(law.multipliers)) if isinstance(self.given, Frozen) else self.given


def read_method(method: MethodChoice, law: Tilted) -> tuple[Adjusted, Scheme | None]:
    """The settings of the kernel that starts the solve, and the scheme that finishes it, if that is another."""
    if method is None:
        return Adjusted(), None
    if isinstance(method, Adjusted):
        return method.bind(law, ()), None
    if isinstance(method, Method | type) or not callable(method):
        return Adjusted(), Scheme(_check_scheme(method).bind(law, ()))
    rule = freeze(
        lambda multipliers: _check_scheme(method(multipliers)).bind(law, ()), law.named(law.multipliers), name="method"
    )
    return Adjusted(), Scheme(rule)


def _check_scheme(scheme: object) -> Langevin:
    if not isinstance(scheme, Langevin) or isinstance(scheme, AdaptiveVerlet):
        raise InputError(
            "`method` must be Adjusted(), or one of StormerVerlet(), BAOAB(), Euler() and SemiImplicit(), or a "
            f"function from the multipliers to one of those four, not {scheme!r}. Leave it out for the exact default."
        )
    if scheme.noise is not None:
        raise InputError("A scheme with its own `noise` does not draw from the law that is fitted. Leave `noise` out.")
    return scheme


@compiled("setup")
def hand_over(source: Warm, scheme: Scheme) -> Warm:
    """The same chains under the scheme. Settings that it leaves open follow from their present spread."""
    chains = source.walk.chains._replace(extra=None)
    kernel = filled_from(scheme(source.law), chains)
    walk = Walk.start(kernel, chains)
    # A lightly damped oscillator relaxes in a time 4 / f, and a heavily damped one in f · variance / 2.
    time = jnp.maximum(4 / kernel.damping, kernel.damping * chains.position.var(1).max() / 2)
    budget = jnp.maximum(source.budget, (_RELAXATION_TIMES * time / kernel.step).astype(source.budget.dtype))
    unsettled = jnp.zeros_like(source.settled)
    return Warm(source.driver, walk, Tuner(), source.relaxation_time, unsettled, budget, source.mesh, scheme)
