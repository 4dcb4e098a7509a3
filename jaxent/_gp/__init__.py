"""The one Gaussian-process regression: for tables, for fitting the kernels of fields, and for costly models.

    data = observe(inputs, values, basis=linear_basis(inputs))
    fit = fit_stationary(data)  # or `maximise`, for any other covariance
    posterior = condition(fit.covariance, data)
    posterior.mean(points, linear_basis(points)), posterior.variance(points, linear_basis(points))

Everything passes through `jit` and `vmap`. Nothing here checks its arguments: the public callers do.
"""

from jaxent._gp.covariances import Covariance, Stationary
from jaxent._gp.fitting import Fit, fit_stationary, maximise
from jaxent._gp.regression import Data, Posterior, condition, linear_basis, observe, restricted_likelihood

__all__ = [
    "Covariance",
    "Data",
    "Fit",
    "Posterior",
    "Stationary",
    "condition",
    "fit_stationary",
    "linear_basis",
    "maximise",
    "observe",
    "restricted_likelihood",
]
