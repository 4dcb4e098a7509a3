"""Probabilistic learning on manifolds (Soize and Ghanem 2016): a small table in, many faithful rows out."""

from jaxent.plom.conditional import Conditional
from jaxent.plom.fitting import fit
from jaxent.plom.model import Model
from jaxent.plom.prediction import Prediction

__all__ = ["Conditional", "Model", "Prediction", "fit"]
