"""Random positive-definite matrices and positive expansions, each of the largest entropy that its data allow."""

from jaxent.matrices.expansion import PositiveExpansion, positive_expansion
from jaxent.matrices.full import FullEnsemble, positive_definite
from jaxent.matrices.patterned import PatternEnsemble, banded, sparse

__all__ = [
    "FullEnsemble",
    "PatternEnsemble",
    "PositiveExpansion",
    "banded",
    "positive_definite",
    "positive_expansion",
    "sparse",
]
