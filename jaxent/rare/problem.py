"""A limit state under a law, and what one independent estimate of its probability consists of."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxent._base.checks import refuse_gradients
from jaxent._base.costly import WRAP_IT
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.gradients import constant
from jaxent._base.types import Function, Scalar
from jaxent.engine.targets.laws import Law, make_target
from jaxent.engine.targets.space import MOVING_SUPPORT, plain_space
from jaxent.engine.targets.supports import sharp_supports
from jaxent.engine.targets.target import Target, over_chains
from jaxent.vectors.core import Vector


class StandardNormalPotential(eqx.Module):
    def __call__(self, z: Float[Array, " coordinates"]) -> Scalar:
        return jnp.sum(z * z) / 2


class Problem(eqx.Module):
    """With a `vector`, the target is the standard normal law that lies behind it."""

    limit_state: Callable[[PyTree[Array]], Array]
    target: Target
    vector: Vector | None

    def point(self, u: Float[Array, " coordinates"]) -> PyTree[Array]:
        return self.target.space.point(u) if self.vector is None else self.vector.from_normal(u)

    def margin(self, u: Float[Array, " coordinates"]) -> Scalar:
        return self.limit_state(self.point(u)).astype(u.dtype)

    def margins(self, position: Float[Array, "coordinates chains"]) -> Float[Array, " chains"]:
        return over_chains(self.margin)(position)


class Batch(NamedTuple):
    """One independent estimate: the sum of `weights` over the states that fail."""

    position: Float[Array, "groups coordinates chains"]
    margins: Float[Array, "groups chains"]
    weights: Float[Array, "groups chains"]
    evaluations: Scalar
    undefined: Scalar
    """Evaluations that were NaN."""


class Sampler(Protocol):
    """A method of estimation, once its levels or its design points are fixed."""

    def batch(self, problem: Problem, key: PRNGKeyArray) -> Batch:
        """One unbiased estimate."""


def standard_normal(dimension: int, dtype: DTypeLike) -> Target:
    return Target(StandardNormalPotential(), plain_space(jax.device_put(np.zeros(dimension, dtype))))


def read_problem(
    limit_state: Function, law: object, init: PyTree, args: tuple[object, ...], support: PyTree
) -> Problem:
    if isinstance(law, Vector):
        if init is not None or support is not None or not law.dimension:
            raise InputError("These inputs take no `init` or `support`, and must have something random.")
        target = standard_normal(law.dimension, law.dtype)
        vector = law
        example = jax.device_put(np.zeros(law.size, law.dtype))
    elif not isinstance(law, Law) and (init is None or not callable(law)):
        raise InputError(
            "The law must be a list or a dictionary of laws and constants; a model from `vectors`, `maxent.fit` or "
            "`jaxent.from_numpyro`; or a potential that is followed by an `init`."
        )
    else:
        target = make_target(law, constant(init), args, sharp_supports(support))
        target = Target(target.potential, refuse_gradients(target.space, MOVING_SUPPORT))
        vector = None
        example = target.space.like
    return Problem(freeze_limit_state(limit_state, example, args), target, vector)


def freeze_limit_state(limit_state: Function, example: PyTree, args: tuple[object, ...]) -> Frozen:
    frozen = freeze(limit_state, example, args, name="limit_state", cure=WRAP_IT)
    if getattr(frozen.output, "shape", None) != () or frozen.output.dtype.kind not in "fiu":
        raise InputError(
            "`limit_state` must return one real margin that is at most zero on failure, such as capacity - load, not "
            f"{jax.tree.map(lambda leaf: f'{leaf.dtype}{list(leaf.shape)}', frozen.output)}. For a series system, "
            "take the least of the margins."
        )
    return frozen
