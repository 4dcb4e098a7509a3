"""An earlier model in the place of `init`: whether it suits the new fit, and the chains that it hands on."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from jaxent._base.alarms import require
from jaxent._base.compiling import rule
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen
from jaxent._base.host import hp, xp
from jaxent._base.jumps import has_jumps
from jaxent._base.trees import are_equal, flatten
from jaxent._base.types import Flag, Function
from jaxent.engine.adaptation.exploration import start_chains
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import Adjusted, GeneralisedHMC
from jaxent.engine.random import seed_from
from jaxent.engine.state import Vectors
from jaxent.engine.targets.space import Space, make_space
from jaxent.engine.targets.supports import Support, sharp_supports
from jaxent.engine.window import Walk
from jaxent.maxent.control_variate import ControlVariate
from jaxent.maxent.curvature import Moments
from jaxent.maxent.model import Model
from jaxent.maxent.solver import Settings, Solution
from jaxent.maxent.tilted import Tilted
from jaxent.maxent.warm import FIRST_BUDGET, Warm, driver_of, least_states

_REACH = 3.0
"""Standard deviations. For targets that are farther off, the earlier model is no better a start than `init`."""
_PATIENCE = 2
"""Tries to settle. Chains that fail these are not near the new law."""
_AFRESH = "To fit afresh, pass a point as `init` instead of the model."


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.shape, tree)


def _form(tree: PyTree) -> tuple[object, list[tuple[int, ...]]]:
    return jax.tree.structure(tree), _shapes(jax.tree.leaves(tree))


def space_of(earlier: Model, support: PyTree[Support | None]) -> Space:
    """That of the model. A `support` that is given again must be the same."""
    space = earlier._law.space
    if support is None:
        return space
    message = f"The earlier model has another support. Leave out `support` to keep that one. {_AFRESH}"
    try:
        given = make_space(space.start, sharp_supports(support)).supports
    except InputError as error:
        raise InputError(f"{message} {error}") from None
    return require(are_equal(given, space.supports), space, message, InputError)


@contextlib.contextmanager
def explaining(earlier: Model | None) -> Iterator[None]:
    """Functions and targets that were written for another point than the model's fail in many ways."""
    try:
        yield
    except (TypeError, ValueError, LookupError) as error:
        if earlier is None:
            raise
        point, features = _shapes(earlier._law.space.start), _shapes(earlier._law.features.output)
        has = f"The earlier model has a point of the shape {point}, and features of the shape {features}."
        raise InputError(f"{error}\n{has} {_AFRESH}") from error


def check_functions(earlier: Model | None, features: Frozen, base: Function | None) -> None:
    if earlier is None:
        return
    old = earlier._law
    if _form(features.output) != _form(old.features.output):
        raise InputError(f"The features have the shape {_shapes(features.output)}.")
    assert isinstance(old.potential, Frozen)
    if base is None and old.potential.program.jaxpr.eqns:
        raise InputError("The earlier model has a base. Pass it again as `base`, or `base=lambda x: 0.0` to drop it.")


def solve_near(
    earlier: Model, solve: Callable[..., Solution], first: tuple[Warm, Moments], settings: Settings
) -> Solution:
    """It gives up early, since a fit from the first `init` can follow, and has the form of that one's solution."""
    reach = _if_converged(earlier.report.converged, _REACH)
    solution = solve(first, settings._replace(patience=hp.int32(_PATIENCE), reach=reach))
    assert isinstance(solution.source, Warm)
    surplus = solution.moments.surplus
    return solution._replace(
        source=dataclasses.replace(solution.source, known=None),
        moments=solution.moments._replace(surplus=None),
        effort=solution.effort if surplus is None else solution.effort * surplus,  # What a derivative has to match.
    )


@rule()
def _if_converged(converged: Flag, allowance: float) -> Array:
    """A fit that failed is no guide, and gets none."""
    return xp.where(converged, allowance, 0).astype(xp.float32)


def first_sample(
    earlier: Model, law: Tilted, settings: Adjusted, key: PRNGKeyArray, count: int
) -> tuple[Warm, Moments]:
    """From the model's chains, multipliers and regulariser, under the features and the base of `law`."""
    old, walk, time = earlier._ensemble
    assert isinstance(old, Tilted)
    law = dataclasses.replace(law, multipliers=old.multipliers, centre=old.centre, width=old.width)
    driver = driver_of(law, count)
    # A model keeps no tuner, and may have another kind of kernel. So these are made as for any start.
    fresh, tuner, _ = start_chains(driver, settings, seed_from(key), _cloud(walk.chains.position))[0]
    # The clock runs on, so that even the same key gives new noise.
    chains = walk.chains._replace(seed=fresh.chains.seed, extra=None)
    if chains.count != count:
        chains = chains.take(hp.arange(count, dtype=np.int32) % chains.count)
    # A small sample may miss what lies beyond a jump, and a biased scheme does not follow the potential.
    is_smooth = not any(has_jumps(f, law.space.start) for f in (law.potential, old.features, old.potential))
    report = earlier.report
    known = None
    if is_smooth and not law.has_jumps and walk.kernel.is_exact:
        known = _known(old, report.achieved, report.stderr, report.converged)
    start = Walk.start(_tuned(fresh.kernel, walk.kernel, settings), chains)
    budget = _if_converged(report.converged, FIRST_BUDGET)
    source = Warm(driver, start, tuner, time, report.converged, budget, law.mesh, known=known)
    return source.measure(law.multipliers, hp.float32(least_states(len(law.multipliers), count)))


@rule(accelerator=0)
def _cloud(position: Vectors) -> tuple[Array, Array]:
    return position.mean(1), position.std(1)


@rule()
def _known(law: Tilted, achieved: PyTree[Array], errors: PyTree[Array], converged: Flag) -> ControlVariate:
    mean, stderr = (xp.pad(flatten(tree), (0, 1)) for tree in (achieved, errors))
    return ControlVariate(law, mean, stderr, converged, xp.zeros((), mean.dtype))


def _tuned(fresh: Kernel, old: Kernel, settings: Adjusted) -> Kernel:
    """The `fresh` kernel, with the `old` tuning of whatever the settings leave open."""
    assert isinstance(fresh, GeneralisedHMC)
    if not isinstance(old, GeneralisedHMC) or settings.scales is not None or old.mass.kind != fresh.mass.kind:
        return fresh
    step = old.step if settings.step is None else fresh.step
    return dataclasses.replace(fresh, step=step, persistence=old.persistence, curvature=old.curvature, mass=old.mass)
