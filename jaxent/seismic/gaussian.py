"""The law of maximum entropy where the Gaussian base already meets every constraint: the base itself."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxent import maxent
from jaxent._base.arrays import to_device
from jaxent._base.frozen import freeze
from jaxent._base.trees import flatten, unflatten
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.kernels.hamiltonian import GeneralisedHMC
from jaxent.engine.kernels.mass import MassMatrix
from jaxent.engine.random import seed_from
from jaxent.engine.state import Chains
from jaxent.engine.targets.space import make_space
from jaxent.engine.targets.target import freeze_potential
from jaxent.engine.window import Walk
from jaxent.maxent.report import Report
from jaxent.maxent.solver import MOST_ITERATIONS, Verdict
from jaxent.maxent.tilted import Tilted
from jaxent.seismic.motions import MotionFeatures, all_features, white_noise, white_potential

Targets: TypeAlias = dict[str, maxent.Within | maxent.Between]

_ERRORS_IN_A_TOLERANCE = 5
"""As the solver asks, so that noise alone rarely decides."""
_MOST_DRAWS = 30_000
"""A tolerance that needs more is one that the base does not meet."""
_RELAXATION_TIME = 3.0
"""In transitions. One of unit length keeps cos 1 = 0.54 of the position, or all if it is refused."""


def gaussian_law(
    features: MotionFeatures,
    targets: Targets,
    shape: tuple[int, int],
    tolerance: float,
    key: PRNGKeyArray,
) -> maxent.Model | None:
    """White noise as a law whose multipliers are zero, or None if fresh draws miss a target by over `tolerance`.

    `shape` is that of one batch of noise: (chains, coordinates).
    """
    batches = math.ceil((_ERRORS_IN_A_TOLERANCE / tolerance) ** 2 / shape[0])
    if batches * shape[0] > _MOST_DRAWS:
        return None
    chain_key, *keys = jax.random.split(key, batches + 1)
    found = jax.device_get([all_features(features, white_noise(part, shape)) for part in keys])
    values = {name: np.concatenate([batch[name] for batch in found], dtype=float) for name in targets}
    mean = {name: rows.mean(0) for name, rows in values.items()}
    nearest = {name: np.clip(mean[name], *_bounds(target)) for name, target in targets.items()}
    misfit = {name: np.abs(mean[name] - nearest[name]) / values[name].std(0) for name in targets}
    if not all(np.all(part <= tolerance) for part in misfit.values()):
        return None
    stderr = {name: rows.std(0) / math.sqrt(len(rows)) for name, rows in values.items()}
    trace = np.full(MOST_ITERATIONS + 1, np.nan)
    trace[0] = sum(np.sum((mean[name] - nearest[name]) ** 2) for name in targets)
    worst = to_device(np.hstack(jax.tree.leaves(misfit)))
    report = Report(
        converged=jnp.asarray(True),
        target=jax.tree.map(to_device, nearest),
        achieved=jax.tree.map(to_device, mean),
        stderr=jax.tree.map(to_device, stderr),
        iterations=jnp.int32(0),
        trace=to_device(trace),
        _verdict=jnp.int32(Verdict.CONVERGED),
        _blame=worst**2,
        _misfit=worst,
    )
    ensemble = _ensemble(features, white_noise(chain_key, shape), len(worst), key)
    zeros = unflatten(jnp.zeros_like(flatten(report.achieved)), report.achieved)
    return maxent.Model(zeros, zeros, report, ensemble, seed_from(key))


def _bounds(target: maxent.Within | maxent.Between) -> tuple[float | None, float | None]:
    if isinstance(target, maxent.Within):
        return target.value - target.tolerance, target.value + target.tolerance
    return target.lower, target.upper


def _ensemble(features: MotionFeatures, noise: Float[Array, "chains size"], count: int, key: PRNGKeyArray) -> Ensemble:
    """Chains that need no warm-up, since the draws are exact and the best kernel for white noise is known."""
    draws = np.asarray(noise)
    size = draws.shape[1]
    space = make_space(to_device(draws[0]), None)
    ones = to_device(np.ones(size))
    base = freeze_potential(white_potential, space, name="base")
    frozen = freeze(features, space.start, name="features")
    law = Tilted(base, space, frozen, to_device(np.zeros(count + 1)), to_device(np.zeros(size)), ones)
    position = to_device(draws.T)
    energy = to_device(np.sum(draws**2, axis=1) / 2)
    chains = Chains(position, to_device(np.zeros(draws.T.shape)), energy, position, seed_from(key), jnp.int32(0))
    steps = math.ceil(size**0.25)  # The energy error stays level at a step of size^(−1/4) (Beskos et al. 2013).
    mass = MassMatrix.from_diagonal(ones, "diagonal")
    kernel = GeneralisedHMC(to_device(1 / steps), to_device(0.0), to_device(0.0), mass, float(steps))
    return Ensemble(law, Walk.start(kernel, chains), jnp.float32(_RELAXATION_TIME))
