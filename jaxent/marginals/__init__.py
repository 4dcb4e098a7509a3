"""Laws of one number. Wherever one is asked for, a SciPy or NumPyro law, or an array of observations, will do too."""

from jaxent.marginals.adapters import as_marginal, empirical, from_density
from jaxent.marginals.combined import mixture, truncated
from jaxent.marginals.core import Marginal
from jaxent.marginals.moments import from_moments
from jaxent.marginals.named import beta, exponential, gamma, gumbel, lognormal, normal, uniform, weibull
from jaxent.marginals.rejection import accept_reject

__all__ = [
    "Marginal",
    "accept_reject",
    "as_marginal",
    "beta",
    "empirical",
    "exponential",
    "from_density",
    "from_moments",
    "gamma",
    "gumbel",
    "lognormal",
    "mixture",
    "normal",
    "truncated",
    "uniform",
    "weibull",
]
