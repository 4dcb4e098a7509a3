"""maxentropy's importance sampling, and Adam on jaxent's own chains. Each returns multipliers for an effort."""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from benchmarks.maxent.problem import POWERS, features, gaussian_start
from jaxent import maxent
from jaxent._base.compiling import compiled
from jaxent.engine.window import Walk, advance
from jaxent.maxent.tilted import Tilted


def importance_sampling(wanted: np.ndarray, seed: int, draws: int) -> np.ndarray:
    """With the Gaussian of the right mean and variance as its proposal, vectorised features and L-BFGS."""
    import maxentropy

    proposal = stats.norm(wanted[0], np.sqrt(wanted[1] - wanted[0] ** 2))
    size = wanted.shape[1]

    def sampler() -> tuple[np.ndarray, np.ndarray]:
        x = proposal.rvs((draws, size), random_state=np.random.default_rng(seed))
        return np.asfortranarray(x), proposal.logpdf(x).sum(1)

    functions = [
        lambda x, j=j, p=p: x[:, j] ** 2 if p == 2 else np.square(x[:, j] ** 2) if p == 4 else x[:, j]
        for p in POWERS
        for j in range(size)
    ]
    with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        model = maxentropy.MCMinDivergenceModel(
            functions, sampler, vectorized=True, matrix_format="ndarray", algorithm="L-BFGS-B"
        )
        model.setparams(-gaussian_start(wanted).ravel())
        try:
            model.fit(wanted.reshape(1, -1))
        except maxentropy.utils.DivergenceError:  # Too few draws for this many constraints.
            return np.full(wanted.shape, np.nan)
    return -model.params.reshape(wanted.shape)


@compiled("loop")
def _adam(law: Tilted, walk: Walk, wanted: jax.Array, start: jax.Array, rate: Any, steps: Any) -> jax.Array:
    optimiser = optax.scale_by_adam()
    fourth = jnp.arange(len(start)) >= 2 * len(start) // 3

    def update(index: jax.Array, state: tuple) -> tuple:
        multipliers, moments, walk = state
        tilted = law.at(jnp.append(multipliers, 0))
        energy, gradient = tilted.evaluate(walk.chains.position)
        walk = advance(tilted, walk._replace(chains=walk.chains._replace(energy=energy, gradient=gradient)), 1)
        direction, moments = optimiser.update(wanted - tilted.values(walk.chains.position)[:-1].mean(1), moments)
        multipliers = multipliers - rate * (1 + jnp.cos(jnp.pi * index / steps)) / 2 * direction
        return jnp.where(fourth, jnp.maximum(multipliers, 1e-3), multipliers), moments, walk

    return jax.lax.fori_loop(0, steps, update, (start, optimiser.init(start), walk))[0]


def adam(fitted: maxent.Model, wanted: np.ndarray, rate: float) -> Callable[[np.ndarray, int, int], np.ndarray]:
    """One transition of all chains for each step, with cosine decay, and the fourth multipliers kept positive.

    It is handed the tuned kernel and the warm chains of a finished fit for nothing.
    """
    ensemble = fitted._ensemble
    start = jnp.asarray(gaussian_start(wanted).ravel(), jnp.float32)
    assert features(ensemble.target.space.start).shape == wanted.shape

    def run(wanted: np.ndarray, seed: int, steps: int) -> np.ndarray:
        walk = ensemble.restart(jax.random.key(seed))
        return np.asarray(
            _adam(ensemble.target, walk, jnp.asarray(wanted.ravel(), jnp.float32), start, rate, steps)
        ).reshape(wanted.shape)

    return run
