"""The reports of Gaussian fields."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxent._base.checks import is_traced


class Report(eqx.Module):
    """The method that was chosen.

    Attributes:
        covariance_error: the largest error of the covariance between any two nodes, relative to the variance.
    """

    converged: Any
    covariance_error: Any
    method: str = eqx.field(static=True)

    def _errors(self) -> str:
        return f"covariance error {np.max(self.covariance_error):.1e} of the variance"

    def _cure(self) -> str:
        return "Try another `method`, or more `terms`."

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        text = f"{self.method[0].upper()}{self.method[1:]}; {self._errors()}"
        return text if np.all(self.converged) else f"NOT within the tolerance. {text}. {self._cure()}"

    __repr__ = __str__


class MeshReport(Report):
    """Of a method that approximates, measured on the mesh itself.

    Attributes:
        neighbour_error: the largest relative error of the semivariance between a node and its nearest neighbour.
    """

    neighbour_error: Any

    def _errors(self) -> str:
        return f"{super()._errors()}, and {self.neighbour_error:.1e} of the semivariance between neighbours"

    def _cure(self) -> str:
        if self.method.startswith("spectral"):
            return "The waves come from a grid that is too coarse for this mesh. Leave out `method` and `terms`."
        return 'Use method="sequential" with more `terms`, such as 150.'

    __repr__ = Report.__str__


class KrigingReport(Report):
    """Of a conditioned field. Errors are the largest that were found, at nodes chosen to show them.

    Attributes:
        covariance_error: the error of the draws' variance, relative to the field's variance before conditioning.
        variance_error: the same, relative to the kriging variance at each node. It decides `converged`.
        neighbours: the observations that serve each node. If that is all, `mean` and `variance` are exact.
        mean_error: what local neighbourhoods cost the mean, in kriging deviations.
        neighbourhood_error: what they add to the kriging variance, relative to it.
        notes: the warnings that the observations gave rise to.
    """

    variance_error: Any
    mean_error: Any
    neighbourhood_error: Any
    neighbours: int = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    _advice: str = eqx.field(static=True)

    def _errors(self) -> str:
        text = f"the draws have the kriging variance to within {self.variance_error:.1e} of it"
        if self.mean_error or self.neighbourhood_error:
            text += (
                f". Kriging from the nearest {self.neighbours:,} moves the mean by up to {self.mean_error:.1e} "
                f"deviations, and the variance by {self.neighbourhood_error:.1e} of it"
            )
        return text

    def _cure(self) -> str:
        return self._advice

    def __str__(self) -> str:
        return "\n  - ".join([super().__str__(), *self.notes])

    __repr__ = __str__
