"""The Gibbs sampler, on the user's own conditional laws.

References:
    Geman and Geman (1984), "Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of images".
    Ghiocel (2005), §20.3.2.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from jaxent._base.errors import InputError
from jaxent._base.frozen import freeze
from jaxent._base.precision import as_floats
from jaxent._base.trees import flatten
from jaxent.engine.kernels.base import Kernel, Method
from jaxent.engine.random import keys_of_chains
from jaxent.engine.state import Chains, Info, choose
from jaxent.engine.targets.target import Target


class Gibbs(Method, Kernel):
    """Sweeps through your own conditional laws, in order. The potential may then be None.

    Each update is a function `update(key, x, *args)`. It returns the point `x`, with one block of it drawn afresh
    from that block's law given the rest.
    """

    updates: tuple[Callable[..., PyTree[Array]], ...]
    needs_gradient = False
    is_complete = True
    is_exact = True
    evaluates = "sweeps"
    step = math.nan

    def __init__(self, *updates: Callable[..., PyTree[Array]]) -> None:
        if not updates or not all(map(callable, updates)):
            raise InputError("Gibbs takes one function `update(key, x, *args)` for each block, as in Gibbs(f, g).")
        self.updates = updates

    def bind(self, target: Target, args: tuple) -> "Gibbs":
        if any(support is not None for support in target.space.supports):
            raise InputError("Gibbs takes no `support`: the conditional laws keep to it by themselves.")
        start = target.space.start
        frozen = []
        for number, update in enumerate(self.updates, 1):
            call = lambda both, update, *args: as_floats(update(*both, *args), "an update's result")
            frozen.append(freeze(call, (jax.random.key(0, impl="threefry2x32"), start), (update, *args), name="update"))
            shapes = [jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (frozen[-1].output, start)]
            if shapes[0] != shapes[1]:
                raise InputError(f"Update {number} must return the whole point, of shape {shapes[1]}, not {shapes[0]}.")
        return Gibbs(*frozen)

    def kernel(self, target: Target) -> "Gibbs":
        return self

    def transition(self, target: Target, chains: Chains, key: PRNGKeyArray) -> tuple[Chains, Info]:
        def sweep(key: PRNGKeyArray, u: Array) -> Array:
            x = target.space.point(u)
            for update, own in zip(self.updates, jax.random.split(key, len(self.updates)), strict=True):
                x = jax.tree.map(lambda leaf: leaf.astype(u.dtype), update((own, x)))
            return flatten(x)

        position = jax.vmap(sweep, (0, 1), 1)(keys_of_chains(key, chains.count, chains.first), chains.position)
        energy = target.evaluate(position)[0]
        finite = jnp.isfinite(energy) & jnp.isfinite(position).all(0)
        moved = choose(finite, chains._replace(position=position, energy=energy), chains)
        return moved, Info.of(finite, undefined=~finite)
