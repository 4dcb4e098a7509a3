"""Polynomial chaos: a function of independent inputs as a sum of orthonormal polynomials (Ghiocel 2005, §20.4.1.2)."""

from jaxent.chaos.expansion import Expansion
from jaxent.chaos.fitting import project, regress

__all__ = ["Expansion", "project", "regress"]
