"""Maximum entropy (Soize 2008): the least committed law that meets given expectations."""

from jaxent.maxent.constraints import Between, Fixed, Within
from jaxent.maxent.fitting import fit
from jaxent.maxent.model import Model
from jaxent.maxent.reweighting import Reweighted, reweight

__all__ = ["Between", "Fixed", "Model", "Reweighted", "Within", "fit", "reweight"]
