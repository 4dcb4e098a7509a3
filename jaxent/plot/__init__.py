"""Pictures of models beside what they were asked to honour. They need matplotlib, from the `plot` extra."""

from jaxent.plot.fields import field
from jaxent.plot.motions import motions
from jaxent.plot.showing import show
from jaxent.plot.tables import pairs

__all__ = ["field", "motions", "pairs", "show"]
