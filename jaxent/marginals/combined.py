"""Laws that are made of others."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from jaxent._base.errors import InputError
from jaxent.marginals.adapters import as_marginal
from jaxent.marginals.core import HOST, SCORES, Marginal, from_probabilities, tabulate


def truncated(law: Any, lower: float = -np.inf, upper: float = np.inf) -> Marginal:
    """A law, given that it lies between two bounds."""
    law = as_marginal(law).on_host()
    with np.errstate(all="ignore"):
        low, high = law.backward(np.array([lower, upper], float), HOST)
        if not low < high:
            raise InputError(f"The law has no mass between {lower:g} and {upper:g}.")
        # Φ(z′) = Φ(low) Φ(−z) + Φ(high) Φ(z), and likewise from above, in logarithms for bounds far out.
        below, above = (
            np.logaddexp(log_ndtr(s * low) + log_ndtr(-SCORES), log_ndtr(s * high) + log_ndtr(SCORES)) for s in (1, -1)
        )
        z = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
        return tabulate(np.clip(law.forward(z, HOST), lower, upper), getattr(law, "steps", False))


def mixture(laws: Any, weights: Any = None) -> Marginal:
    """One of `laws`, chosen with the given weights. The default is equal ones."""
    laws = [as_marginal(law).on_host() for law in laws]
    weights = np.ones(len(laws)) if weights is None else np.asarray(weights, float)
    if not laws or weights.shape != (len(laws),) or not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise InputError(f"A mixture of {len(laws)} laws needs as many weights, none negative and not all zero.")
    x = np.unique(np.concatenate([law.table() for law in laws]))
    x = np.unique(np.concatenate([x, np.nextafter(x, -np.inf)]))  # Both sides of any jump.
    with np.errstate(all="ignore"):
        z = np.array([law.backward(x, HOST) for law in laws])
    return from_probabilities(x, weights @ ndtr(z) / weights.sum(), weights @ ndtr(-z) / weights.sum())
