"""Mixtures of local probabilistic principal components: a density from data (Ghiocel 2005, §20.4.2)."""

from jaxent.mixtures.fitting import fit
from jaxent.mixtures.model import Mixture

__all__ = ["Mixture", "fit"]
