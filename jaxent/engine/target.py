"""The first seam: a potential on a space, evaluated for a whole ensemble."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.trees import flatten
from jaxent.engine.space import Space, explain_outside


def over_chains(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Apply a function of one chain's coordinates to an ensemble, with the chains last in its results too."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def with_gradient(function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
    # Differentiating the batch, instead of batching the derivative, keeps the chains last on the way back.
    values, pull_back = jax.vjp(over_chains(function), position)
    return values, pull_back(jnp.ones_like(values))[0]


class Target(eqx.Module):
    """The law ∝ exp(−potential) on a space. `potential` is a pytree whose leaves are arrays."""

    potential: Callable[[Any], Array]
    space: Space
    mesh: Any = eqx.field(static=True, default=None, kw_only=True)
    """The devices over which chains are spread once they are tuned."""

    def energy(self, u: Array) -> Array:
        x, correction = self.space.place(u)
        return self.potential(x).astype(u.dtype) + correction

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        """Each chain's energy and its gradient."""
        return with_gradient(self.energy, position)

    def inside(self, position: Array) -> Array:
        if not self.space.has_walls:
            return jnp.ones(position.shape[1:], bool)
        return jnp.all(over_chains(self.space.margins)(position) > 0, axis=0)

    def wall_normal(self, position: Array) -> Array:
        """The gradient of the margins that each chain has crossed: zero for a chain inside."""

        def crossed(u: Array) -> Array:
            margins = self.space.margins(u)
            return jnp.sum(jnp.where(margins > 0, 0, margins))

        return with_gradient(crossed, position)[1]

    def inspect_start(self) -> Array:
        """Whether the start is finite, whether it is inside, and whether the potential is finite there."""
        start = self.space.start
        finite = jnp.all(jnp.isfinite(flatten(start)))
        return jnp.stack([finite, self.space.holds_start(), jnp.isfinite(self.potential(start))])


class GradientFree(Target):
    def evaluate(self, position: Array) -> tuple[Array, Array]:
        return over_chains(self.energy)(position), jnp.zeros_like(position)


def flat_potential(x: Any, *args: Any) -> float:
    return 0.0


def freeze_potential(potential: Any, space: Space, args: Any = (), name: str = "potential") -> Frozen:
    frozen = freeze(potential, space.start, args, name=name)
    output = frozen.output
    if getattr(output, "shape", None) != ():
        raise InputError(
            f"`{name}` must return one scalar for one point, but at `init` it returns the shape "
            f"{jax.tree.map(lambda leaf: leaf.shape, output)}. Sum its terms with `jnp.sum`."
        )
    if jnp.issubdtype(output.dtype, jnp.complexfloating) or output.dtype == bool:
        raise InputError(f"`{name}` must return a real number, not {output.dtype}.")
    return frozen


def check_start(target: Target, findings: Array, name: str = "potential") -> None:
    """Raise on what `Target.inspect_start` found, if that is known yet."""
    if is_traced(findings):
        return
    finite, inside, defined = np.asarray(jax.device_get(findings))
    if not finite:
        raise InputError("`init` holds NaN or infinity. Start from a finite point.")
    if not inside:
        raise InputError(explain_outside(target.space))
    if not defined:
        raise InputError(
            f"`{name}` is not finite at `init`: it is {target.potential(target.space.start)}. Start where the density "
            "is positive, look for NaN in the data, and declare any bounds with `support=`."
        )
