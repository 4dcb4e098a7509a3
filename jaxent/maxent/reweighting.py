"""`maxent.reweight`: the same solver, on draws that are already there."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import check_count, check_key, check_number, deliver, is_traced, refuse_gradients
from jaxent._base.compiling import compiled
from jaxent._base.errors import InputError
from jaxent._base.frozen import freeze
from jaxent._base.precision import as_floats, matmul
from jaxent._base.sharding import shardable
from jaxent._base.trees import entry_names, flatten, unflatten
from jaxent.maxent.constraints import Constraints, has_inequalities, read_targets
from jaxent.maxent.curvature import LARGEST_DENSE, Dense, Moments, Stored, unit_of
from jaxent.maxent.report import Report, make_report
from jaxent.maxent.solver import Settings, Solution, follow_targets, multiplier_errors, solve

_GROUPS = 256
_NO_GRADIENT = "`reweight` differentiates in its targets only. Wrap whatever else it reads in `jax.lax.stop_gradient`."


class Finite(eqx.Module):
    """The solver's source for a law on finitely many points, whose moments are exact."""

    values: Array
    """(features, points), less `centre`."""
    centre: Array
    log_prior: Array
    multipliers: Array
    size = 1
    worst_cuts = None

    @property
    def settled(self) -> Array:
        return jnp.ones((), bool)

    def weights(self, multipliers: Array) -> Array:
        return jax.nn.softmax(self.log_prior - matmul(multipliers, self.values))

    def lowest(self, directions: Array, origin: Array) -> Array:
        heights = matmul(directions, self.values + (self.centre - origin)[:, None])
        return heights.min(1, where=self.log_prior[None] > -jnp.inf, initial=jnp.inf)

    def measure(self, multipliers: Array, effort: Any = None) -> tuple["Finite", Moments]:
        return _measure(self, multipliers)


@compiled("setup")
def _measure(source: Finite, multipliers: Array) -> tuple[Finite, Moments]:
    weights = source.weights(multipliers)[None]
    shift = jnp.sum(weights * source.values, axis=1)
    deviations = source.values - shift[:, None]
    unit = unit_of(source.centre + shift, jnp.sum(weights * deviations**2, axis=1))
    root = jnp.sqrt(weights) * deviations / unit[:, None]
    curvature = Dense(matmul(root, root.T)) if len(root) <= LARGEST_DENSE else Stored(root)
    zeros = jnp.zeros_like(unit)
    moments = Moments(source.centre + shift, unit, zeros, zeros[:, None], curvature)
    return eqx.tree_at(lambda source: source.multipliers, source, multipliers), moments


@compiled("setup")
def finite_source(values: Array, prior: Array, multipliers: Array) -> Finite:
    """From (features, points) and the points' weights."""
    centre = values[:, 0] + jnp.mean(values - values[:, :1], axis=1)
    return Finite(values - centre[:, None], centre, jnp.log(prior), jax.lax.stop_gradient(multipliers))


class Reweighted(eqx.Module):
    """Draws with the weights, nearest in entropy to the old ones, under which they meet the targets.

    Attributes:
        weights: one for each draw. They sum to one.
        ess: their effective size, 1 / Σ weights².
        multipliers: a pytree like the features.
        stderr: their standard errors, if the draws are independent.
    """

    weights: Array
    ess: Array
    multipliers: Any
    stderr: Any
    report: Report
    draws: Any

    @shardable
    def sample(self, key: Array, n: int) -> Any:
        """`n` of the draws, chosen by weight with replacement."""
        weights = refuse_gradients(self.weights, "A choice of draws cannot be differentiated. Use the weights.")
        index = jax.random.choice(check_key(key), len(weights), (check_count(n, "n"),), p=weights)
        return jax.tree.map(lambda leaf: leaf[index], self.draws)

    def __repr__(self) -> str:
        size = "" if is_traced(self) or self.ess.ndim else f" with an effective size of {float(self.ess):,.0f}"
        return f"{self.weights.shape[-1]:,} weights{size}\n{self.report}"


def reweight(
    features: Callable[[Any], Any],
    targets: Any,
    draws: Any,
    *,
    weights: Any = None,
    tolerance: float = 1e-4,
    throw: bool = False,
) -> Reweighted:
    """Weigh existing draws so that their weighted mean of `features` is `targets`.

    Args:
        draws: a pytree whose leaves share a leading axis, one entry for each draw.
        weights: the draws' present weights, if they are not equal.

    The other arguments are those of `fit`.
    """
    check_number(tolerance, "tolerance")
    draws = as_floats(draws, "draws")
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(draws)}
    if len(lengths) > 1 or min(lengths) < (2,):
        raise InputError(f"The leaves of `draws` must share a leading axis of at least 2, not {sorted(lengths)}.")
    (count,), dtype = lengths.pop(), jax.tree.leaves(draws)[0].dtype
    prior = as_floats(np.ones(count) if weights is None else weights, "weights").astype(dtype)
    if prior.shape != (count,) or not (is_traced(prior) or (np.min(prior) >= 0 and 0 < np.sum(prior) < np.inf)):
        raise InputError(f"`weights` must be {count:,} finite numbers, none negative and not all zero.")
    frozen = freeze(features, jax.tree.map(lambda leaf: leaf[0], draws), name="features")
    constraints = read_targets(targets, frozen.output, dtype)
    values = _values(*refuse_gradients((frozen, draws), _NO_GRADIENT))
    if not is_traced(values) and not np.isfinite(values).all():
        feature, draw = np.argwhere(~np.isfinite(values))[0]
        name = entry_names(frozen.output, "feature")[feature]
        raise InputError(f"The feature {name} is not finite for draw {draw}. Drop or mend that draw.")
    fixed = jax.lax.stop_gradient(constraints)
    source = finite_source(values, refuse_gradients(prior, _NO_GRADIENT), fixed.value)
    settings = Settings(tolerance, 1.0, math.inf)
    solution = solve(fixed, source.measure(fixed.value), settings, inequalities=has_inequalities(targets))
    multipliers = solution.source.multipliers
    if is_traced(constraints):
        multipliers = follow_targets(solution, constraints, solution.moments.mean)
    result = _result(solution, fixed, multipliers, frozen, draws)
    return deliver(result, result.report.converged, lambda: str(result.report), throw=throw, fatal=True)


@compiled("setup")
def _values(features: Any, draws: Any) -> Array:
    dtype = jax.tree.leaves(draws)[0].dtype
    return jax.vmap(lambda x: flatten(jax.tree.map(lambda leaf: leaf.astype(dtype), features(x))), out_axes=1)(draws)


@compiled("setup")
def _result(solution: Solution, constraints: Constraints, multipliers: Array, features: Any, draws: Any) -> Reweighted:
    source: Any = solution.source
    moments, weights = solution.moments, source.weights(multipliers)
    # The weights meet the targets exactly on these draws. The error is that of having these draws and not others.
    terms = source.weights(source.multipliers)[None] * (source.values - (moments.mean - source.centre)[:, None])
    terms = jnp.pad(terms, ((0, 0), (0, -terms.shape[1] % _GROUPS))).reshape(len(terms), -1, _GROUPS).sum(1)
    errors = multiplier_errors(solution._replace(moments=moments._replace(scatter=terms / moments.unit[:, None])))
    named, errors = (unflatten(array, features.output) for array in (multipliers, errors))
    report = make_report(solution, constraints, features.output)
    return Reweighted(weights, 1 / jnp.sum(weights**2), named, errors, report, draws)
