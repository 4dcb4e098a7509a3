"""Tuning generalised HMC: the mass matrix, the damping and the step, for whatever the user has left open.

The damping follows the law's widest direction in whitened coordinates. That has the longest period, so the velocity
must last long enough to cross it.

References:
    Hoffman and Sountsov (2022), "Tuning-free generalized Hamiltonian Monte Carlo".
    Riou-Durand, Sountsov, Vogrinc, Margossian and Power (2023), "Adaptive tuning for Metropolis adjusted Langevin
    trajectories".
"""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxent._base.host import is_numpy, xp
from jaxent._base.precision import matmul
from jaxent._base.trees import pytree
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.mass_matrix import LEAST_PRODUCT, Spreads, measure_spreads, whiten
from jaxent.engine.adaptation.step_size import Errors, next_step
from jaxent.engine.adaptation.tuner import Seen, Tuner
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import Adjusted, GeneralisedHMC, first_step
from jaxent.engine.state import Vectors
from jaxent.engine.window import Window

_TIME_AT_UNIT_WIDTH = 0.6
"""In which the velocity decays by e, for a standard normal law. Its segments need little help from the last one."""
_TIME_BY_WIDTH = 3.5
"""For the variance of a Gaussian, 1 is best. But a small excess of width often comes from slow, curved tails."""
_MOST_EXTRA_TIME = 4.0
"""Beyond what a Gaussian of that width needs."""
_LEAST_ACCEPTANCE = 0.3
"""Below it, a velocity that is kept would only be reversed again and again."""
_STABLE_STEP = (1 / 1.4, 1.3)
"""Of the new step over the old. Beyond these, a window says too little about the new. Shorter is the safer."""
_CURVED = (1.1, 1.6)
"""The mean curvature in whitened coordinates is 1 for a Gaussian. Over this range, a law comes to count as curved."""
_CURVED_WARM_UP = 380
"""Gradients. Chains reach the tails of a curved law slowly, and the pilot is too small to show what is missing."""
_REFILL = 0.5
"""More relaxation times for such a law. The test of drift is passed most easily when few chains are in the tails."""
_LEAST_FORCE = 0.01
"""Added to the variance of a whitened gradient, which is about 1. Along a flat coordinate it would be rounding."""
_UNKNOWN_WIDENING = 2.0
"""A law that seems to have widened by more may have any width, since it hardly pulls on the chains any longer."""
_LARGE_RESCALING = 0.25
"""Of the logarithm of a width. It counts for as much as a shift of the law by one standard deviation."""


class _Measured(NamedTuple):
    spreads: Spreads
    energies: Float[Array, "snapshots chains"]


@pytree
class HamiltonianTuner(Tuner):
    settings: Adjusted
    errors: Errors
    measured_rounding: Scalar
    has_walls: bool = eqx.field(static=True)
    has_gradients = True

    @property
    def rounding(self) -> Scalar:
        return self.measured_rounding

    @property
    def _floor(self) -> float | None:
        """Walls exert a force that the gradient does not show."""
        return None if self.settings.scales is not None else 1.0 if self.has_walls else LEAST_PRODUCT

    def measure(self, window: Window) -> _Measured:
        assert isinstance(window.walk.kernel, GeneralisedHMC)
        return _Measured(measure_spreads(window.walk.kernel.mass, window, self._floor), window.energies)

    def update(self, kernel: Kernel, seen: Seen, window: Window) -> tuple[Self, GeneralisedHMC, Flag]:
        old = kernel
        assert isinstance(old, GeneralisedHMC)
        spreads, energies = seen.own
        always_couples = self.settings.kind in ("dense", "low-rank")
        (mass, curvature, width), stable = whiten(old.mass, spreads, window, self._floor, always_couples)
        new = old
        if self.settings.scales is None:
            new = dataclasses.replace(old, mass=mass, curvature=curvature)
            stable &= (curvature > 0) == (old.curvature > 0)

        excess_width = xp.fmax(width - 1, 0)
        time = _TIME_AT_UNIT_WIDTH + xp.minimum(_TIME_BY_WIDTH * excess_width, excess_width + _MOST_EXTRA_TIME)
        # Chains that are still falling into the law lose their energy fastest with no persistence.
        is_falling = xp.mean(energies[0] - energies[-1]) > 2 + energies[-1].std()
        time = xp.where(is_falling | (seen.info.acceptance < _LEAST_ACCEPTANCE), 0, time)

        errors = self.errors
        if self.settings.step is None:
            last_digit = xp.finfo(energies.dtype).eps * xp.abs(energies[-1]).mean()
            errors, step = next_step(errors, old, seen, time, xp.maximum(self.rounding / 2, last_digit))
            errors = errors._replace(weight=xp.where(stable, errors.weight, 0))  # Of another mass matrix.
            # Coupling removes the stiffness that the step was tuned to.
            step = xp.where(mass.coupled & ~old.mass.coupled, first_step(old.evaluations), step)
            new = dataclasses.replace(new, step=step)
            stable &= (step > _STABLE_STEP[0] * old.step) & (step < _STABLE_STEP[1] * old.step)
        return dataclasses.replace(self, errors=errors), self.settings.damped(new, xp.exp(-new.length / time)), stable

    def follow(self, kernel: Kernel, old: Vectors, new: Vectors) -> tuple[Kernel, Scalar]:
        """The variance of a Gaussian's gradient goes as its width to the power −4, wherever the chains are.

        Coupled coordinates share one factor, since unequal ones would turn the mass matrix away from a narrow ridge.
        """
        assert isinstance(kernel, GeneralisedHMC)
        mass = kernel.mass
        old, new = (mass.pull(gradient, not is_numpy() or bool(mass.coupled)) for gradient in (old, new))
        floor = 1.0 if self.has_walls else _LEAST_FORCE
        forces = xp.stack([old.var(1), new.var(1)]) + floor
        each = xp.nan_to_num(xp.log(forces[0] / forces[1]) / 4, posinf=0, neginf=0)
        shared = xp.nan_to_num(xp.log(forces[0].sum() / forces[1].sum()) / 4, posinf=0, neginf=0)
        if self.settings.scales is None:
            diagonal = mass.diagonal * xp.exp(xp.where(mass.coupled, shared, each))
            kernel = dataclasses.replace(kernel, mass=dataclasses.replace(mass, diagonal=diagonal))
        squares = xp.sum((new - old) ** 2, axis=0)
        size = xp.maximum(xp.sqrt(squares.mean()), xp.abs(each).max() / _LARGE_RESCALING)
        # The chains cannot tell how far a law has widened, along a coordinate or in the direction of the change.
        direction = (new - old)[:, xp.argmax(squares)] / xp.sqrt(squares.max())
        before, after = (matmul(direction, gradient).var() + floor for gradient in (old, new))
        has_opened = (each.max() > math.log(_UNKNOWN_WIDENING)) | (before > _UNKNOWN_WIDENING**4 * after)
        return kernel, xp.where(has_opened, xp.inf, size)

    def burn_in(self, kernel: Kernel, clock: Count, relaxation_time: Scalar) -> Scalar:
        assert isinstance(kernel, GeneralisedHMC)
        share = xp.clip((kernel.curvature.astype(jnp.float32) - _CURVED[0]) / (_CURVED[1] - _CURVED[0]), 0, 1)
        missing = share * _CURVED_WARM_UP / kernel.evaluations - clock.astype(jnp.float32)
        return xp.maximum(missing, share * _REFILL * relaxation_time)
