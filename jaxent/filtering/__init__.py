"""Sequential importance sampling with resampling, and particle filters (Ghiocel 2005, §20.5.1)."""

from jaxent.filtering.filters import particle_filter, sequential
from jaxent.filtering.model import Filtered

__all__ = ["Filtered", "particle_filter", "sequential"]
