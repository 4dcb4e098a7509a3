"""A fitted law of ground motions."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxent import maxent
from jaxent._base.checks import is_traced
from jaxent._base.sharding import shardable
from jaxent.seismic.motions import MotionFeatures, shape_all


class Report(eqx.Module):
    """The mean spectrum of fresh motions, at every given period that the time step and the duration can carry.

    Attributes:
        periods: those periods.
        target: the spectrum asked for.
        achieved: the mean spectrum.
        stderr: its standard error.
        fit: the solver's own report, on the periods that it used.
    """

    converged: Any
    periods: Any
    target: Any
    achieved: Any
    stderr: Any
    fit: Any
    notes: tuple[str, ...] = eqx.field(static=True)

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        errors = self.achieved / self.target - 1
        worst = int(np.abs(errors).argmax())
        lines = [
            f"{'Converged' if self.converged else 'NOT matched'} after {int(self.fit.iterations)} Newton steps on "
            f"{self.fit.target['spectrum'].size} periods",
            f"  checked at {len(self.periods):,} periods from {self.periods[0]:.3g} "
            f"to {self.periods[-1]:.3g} s: the mean "
            f"spectrum is at worst {errors[worst]:+.1%} ± {self.stderr[worst] / self.target[worst]:.1%} "
            f"off, at {self.periods[worst]:.3g} s",
            f"  the variance follows the envelope to {np.abs(np.asarray(self.fit.achieved['variance']) - 1).max():.1%}",
        ]
        for name, words in (("peak", "mean peak"), ("arias", "mean Arias intensity"), ("spread", "squared spread")):
            if name in self.fit.achieved:
                value, error = float(self.fit.achieved[name]), float(self.fit.stderr[name])
                lines.append(f"  the {words} is {value:.3f} ± {error:.3f} times the one asked for")
        return "\n".join(lines + [f"  - {note}" for note in self.notes])

    __repr__ = __str__


class Model(eqx.Module):
    """Accelerograms in the unit of the target spectrum, `dt` seconds apart.

    Attributes:
        std: the standard deviation at each step: the envelope, at the level that was found.
        law: the maximum-entropy law of the white noise behind the motions, with its multipliers.
    """

    std: Any
    law: maxent.Model
    report: Report
    _features: MotionFeatures
    dt: float = eqx.field(static=True)
    damping: float = eqx.field(static=True)

    @shardable
    def sample(self, key: Array, n: int, *, progress: bool | None = None) -> Array:
        """(n, steps), independent."""
        return shape_all(self._features.shaping, self.law.sample(key, n, progress=progress))

    def __repr__(self) -> str:
        return f"Ground motions of {len(self.std):,} steps of {self.dt:g} s\n{self.report}"
