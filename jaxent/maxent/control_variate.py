"""An earlier fit's means as a control variate, so that a fit near it needs only a small sample.

Nearly all the cost of a fit is the large sample that measures its means. The earlier fit has paid for one. Importance
weights turn a new sample into one of the earlier law, whose means are known. What the new sample misses those by, it
also misses the new means by, to the extent that the two laws and their features are alike.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxent._base.host import xp
from jaxent._base.precision import matmul
from jaxent._base.types import Flag, Scalar
from jaxent.engine.state import PerChain, Vectors, finite_or_zero
from jaxent.maxent.curvature import Curvature
from jaxent.maxent.shapes import PerFeature
from jaxent.maxent.tilted import Sight, Tilted

_MOST_TRUST = 15 / 16
"""The largest share of a mean that is taken over. So the new sample is always large enough to show its own error."""
_LEAST_EVENNESS = 0.8
"""The effective share of the weighted sample. Below it there is little to gain, and rare weights may go unseen."""
_DISAGREEMENT = 5.0
"""Standard errors. A new sample that misses the earlier means by more has not seen all of the earlier law."""
_HARMLESS_ROUNDING = 0.1
"""Of the earlier errors. The rounding of the stored means may be this large along any combination of the features."""
_ROUNDING_PATTERNS = 4
"""Of random signs and sizes. One might happen to miss the combination that rounding harms."""

Sums: TypeAlias = Float[Array, "features+2 chains"]
"""Of w · (earlier features − their means) / scale, of the weight w, and of w²."""


class Corrected(NamedTuple):
    """A sample's means and their errors, in the scale of its sums."""

    shift: PerFeature
    """To be added to the sample's own means."""
    stderr: PerFeature
    scatter: Float[Array, "features chains"]
    gain: Scalar
    """The variance without the earlier means, over that with them."""


class ControlVariate(NamedTuple):
    law: Tilted
    mean: PerFeature
    stderr: PerFeature
    """Zero for the regulariser, whose mean is not kept."""
    is_valid: Flag
    offset: Scalar
    """Of the logarithms of the weights, which keeps them from overflowing."""

    def _log_weights(self, law: Tilted, new: Sight, old: Sight) -> PerChain:
        """The earlier density over that of `law`. It is written in differences, so that float32 keeps them."""
        by_multipliers = matmul(law.multipliers - self.law.multipliers, new.values - self.mean[:, None])
        return by_multipliers + matmul(self.law.multipliers, new.values - old.values) + (new.base - old.base)

    def centred(self, law: Tilted, position: Vectors) -> "ControlVariate":
        """For a sample of `law` that has states like these."""
        return self._replace(offset=self._log_weights(law, law.look(position), self.law.look(position)).mean())

    def terms(self, law: Tilted, position: Vectors, new: Sight, scale: PerFeature) -> Sums:
        """What one state of each chain adds to the sums. `new` is what `law` sees of them."""
        old = self.law.look(position)
        weight = xp.exp(self._log_weights(law, new, old) - self.offset)[None]
        deviations = xp.where((self.stderr > 0)[:, None], (old.values - self.mean[:, None]) / scale[:, None], 0)
        return xp.concatenate([weight * deviations, weight, weight * weight])

    def correct(self, scatter: Float[Array, "features chains"], means: Sums, scale: PerFeature) -> Corrected:
        """`scatter` is that of the sample's own means, and `means` are each chain's means of the `terms`."""
        chains = scatter.shape[1]
        weight = means[-2].mean()
        missed = means[:-2].mean(1) / weight
        weighted = (means[:-2] - missed[:, None] * means[-2][None]) / (weight * math.sqrt(chains * (chains - 1)))
        known = self.stderr / scale
        variance = xp.sum(weighted**2, axis=1) + known**2
        agrees = xp.all(missed**2 <= _DISAGREEMENT**2 * variance)
        is_usable = self.is_valid & agrees & (weight**2 > _LEAST_EVENNESS * means[-1].mean())
        # One share for all features keeps the relations between those that are nearly dependent.
        best = finite_or_zero(xp.sum(scatter * weighted) / variance.sum())
        trust = xp.where(is_usable, xp.clip(best, 0, _MOST_TRUST), 0)
        left = scatter - trust * finite_or_zero(weighted)
        taken_over = finite_or_zero(trust * known)
        stderr = xp.sqrt(xp.sum(left**2, axis=1) + taken_over**2)
        # The earlier errors are correlated as these are, but independent of them. So each chain lends the next its own.
        total = xp.sum(scatter[:-1] ** 2)
        lent = xp.roll(scatter, 1, axis=1) * finite_or_zero(xp.sqrt(xp.sum(taken_over**2) / total))
        gain = xp.fmax(total / xp.sum(stderr[:-1] ** 2), 1).astype(xp.float32)
        return Corrected(-trust * finite_or_zero(missed), stderr, left + lent, gain)

    def checked(self, curvature: Curvature, unit: PerFeature) -> "ControlVariate":
        """Invalid if the features are so nearly dependent that the rounding of the stored means matters."""
        patterns = np.random.default_rng(0).standard_normal((len(unit), _ROUNDING_PATTERNS)).astype(unit.dtype)
        varies = self.stderr > 0
        rounding = xp.where(varies, xp.finfo(unit.dtype).eps / 2 * self.mean / unit, 0)[:, None] * patterns
        harm = xp.sum(rounding * curvature.inverse(varies).solve(rounding)) / _ROUNDING_PATTERNS
        return self._replace(is_valid=self.is_valid & (harm <= (_HARMLESS_ROUNDING * self.stderr / unit).max() ** 2))
