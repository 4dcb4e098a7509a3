"""A floor for the engine's step: generalised HMC in plain JAX, which tunes nothing and reports nothing.

It has a diagonal mass matrix and four unrolled leapfrog steps, and sums one coordinate and its square.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.gpu.compiler import A100, Card, compile_for_gpu
from benchmarks.gpu.potentials import Problem
from jaxent._base.compiling import NO_TRITON

_STEPS = 4
_TRANSITIONS = 100


def _window(potential: Callable[[Array], Array], key: Array, start: Array, strides: Array, persistence: Array) -> tuple:
    evaluate = jax.vmap(jax.value_and_grad(potential))
    strides = strides[None]

    def transition(state: tuple, number: Array) -> tuple[tuple, None]:
        old, sums = state
        position, velocity, energy, gradient = old
        for_noise, for_test = jax.random.split(jax.random.fold_in(key, number))
        fresh = persistence * velocity + jnp.sqrt(1 - persistence**2) * jax.random.normal(for_noise, start.shape)
        velocity = fresh
        for step in range(_STEPS):
            velocity = velocity - (1 if step else 0.5) * strides * gradient
            position = position + strides * velocity
            reached, gradient = evaluate(position)
        velocity = velocity - strides / 2 * gradient
        error = reached - energy + jnp.sum(velocity**2 - fresh**2, axis=1) / 2
        accepted = jax.random.uniform(for_test, error.shape) < jnp.exp(-error)
        choose = lambda new, same: jnp.where(accepted if new.ndim == 1 else accepted[:, None], new, same)
        new = jax.tree.map(choose, (position, velocity, reached, gradient), (old[0], -fresh, *old[2:]))
        return (new, (sums[0] + new[0][:, 0], sums[1] + new[0][:, 0] ** 2)), None

    zeros = jnp.zeros(len(start))
    with jax.default_matmul_precision("highest"):
        first = (start, 0 * start, zeros + jnp.inf, 0 * start), (zeros, zeros)
        return jax.lax.scan(transition, first, jnp.arange(_TRANSITIONS))[0]


def kernels_a_gradient(problem: Problem, chains: int, card: Card = A100) -> float:
    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((chains, problem.size), (problem.size,), ()))
    window = lambda *arguments: _window(problem.potential, *arguments)
    program = compile_for_gpu(window, jax.random.key(0), *shapes, card=card, options=NO_TRITON)
    return max(loop.launches for loop in program.loops) / (_TRANSITIONS * _STEPS)
