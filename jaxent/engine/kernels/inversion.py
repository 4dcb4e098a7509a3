"""Independent draws of one coordinate, from a table of its quantiles. It crosses barriers that no trajectory can."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxent._base.host import running_maximum, special, xp
from jaxent._base.measured import Measured
from jaxent._base.trees import pytree
from jaxent._base.types import Scalar
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.random import gaussian
from jaxent.engine.state import Chains, Info, choose, finite_or_zero
from jaxent.engine.targets.target import Target

_FARTHEST_SCORE = 13.0
"""Its tail probability is the smallest that float32 holds."""


@pytree
class Inversion(Kernel):
    """The inverse transform, from normal scores, which keep both tails in float32. Its only error is the table's."""

    edges: Float[Array, " edges"]
    scores: Float[Array, " edges"]
    """The normal quantile of the probability below each edge."""
    log_normaliser: Measured
    """From the quadrature that made the table."""
    is_exact = True

    @classmethod
    def of(cls, edges: Float[Array, " edges"], masses: Float[Array, " cells"], log_normaliser: Measured) -> "Inversion":
        below = xp.pad(xp.cumsum(masses), (1, 0))
        above = xp.pad(xp.cumsum(masses[::-1]), (1, 0))[::-1]
        scores = special.ndtri(xp.minimum(below, above)) * xp.where(below < above, 1, -1).astype(masses.dtype)
        return cls(edges, running_maximum(xp.clip(scores, -_FARTHEST_SCORE, _FARTHEST_SCORE)), log_normaliser)

    @property
    def step(self) -> Scalar:
        return xp.full((), jnp.nan, self.edges.dtype)

    def quantile(self, score: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
        return xp.interp(score, self.scores, self.edges).astype(score.dtype)

    def transition(self, target: Target, chains: Chains, key: PRNGKeyArray) -> tuple[Chains, Info]:
        position = self.quantile(gaussian(key, chains.position.shape, chains.position.dtype, chains.first))
        energy, gradient = target.evaluate(position)
        valid = jnp.isfinite(energy) & target.inside(position)  # A cell may reach a little beyond a wall.
        drawn = chains._replace(position=position, energy=energy, gradient=finite_or_zero(gradient))
        return choose(valid, drawn, chains), Info.of(valid)
