"""Random vectors with dependent entries, as maps from independent standard normal values (Ghiocel 2005, §20.3)."""

from jaxent.vectors.designs import latin_hypercube, sobol
from jaxent.vectors.gaussians import GaussianVector, gaussian
from jaxent.vectors.translations import NatafVector, nataf

__all__ = ["GaussianVector", "NatafVector", "gaussian", "latin_hypercube", "nataf", "sobol"]
