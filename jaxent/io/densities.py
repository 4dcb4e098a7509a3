"""The stored parts of models that hold chains. They are named one by one, so that the engine is free to change."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxent._base.compiling import compiled
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.measured import Measured
from jaxent._base.precision import as_floats
from jaxent._base.trees import flatten, unflatten
from jaxent._base.types import Scalar
from jaxent.engine.ensemble import Ensemble
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.hamiltonian import GeneralisedHMC
from jaxent.engine.kernels.inversion import Inversion
from jaxent.engine.kernels.langevin import BAOAB, AdaptiveVerlet, Euler, Langevin, SemiImplicit, StormerVerlet
from jaxent.engine.kernels.mass import MassMatrix
from jaxent.engine.kernels.metropolis import RandomWalk
from jaxent.engine.state import Chains, Vectors
from jaxent.engine.targets.space import Space, make_space
from jaxent.engine.targets.supports import Region, Smoothed
from jaxent.engine.targets.target import Target, flat_potential, freeze_potential, over_chains
from jaxent.engine.window import Walk
from jaxent.fields.coupled import Coupled, whitened
from jaxent.fields.langevins import LangevinField
from jaxent.fields.tensors import bartlett_potential
from jaxent.fields.varying import varying_goal
from jaxent.io.trees import Handed, Parts
from jaxent.maxent.model import Model
from jaxent.maxent.report import Report
from jaxent.maxent.tilted import Tilted
from jaxent.seismic.motions import white_potential

_KERNEL = ("step", "length", "persistence", "curvature")
_SCHEMES: dict[str, type[Langevin]] = {
    scheme.__name__: scheme for scheme in (StormerVerlet, AdaptiveVerlet, BAOAB, Euler, SemiImplicit)
}
_WITNESSES = 16
"""States at which the values of the user's functions are stored."""
_SAME_VALUE = 1e-3
"""Of a function's largest value. Another device or release rounds differently, but by less than this."""
_MISMATCH = "What was handed in is not what this model was made with. Pass the same functions, unchanged."


def _space_parts(space: Space) -> Parts:
    leaves = jax.tree.leaves(space.start, is_leaf=lambda node: type(node) not in (dict, list, tuple, type(None)))
    plain = all(isinstance(leaf, Array) for leaf in leaves)
    has_region = any(isinstance(s.support if isinstance(s, Smoothed) else s, Region) for s in space.supports)
    storable = not has_region and (plain or space.prefix.num_nodes == 1)
    return {
        "support": space.prefix.unflatten(space.supports) if storable else Handed("support"),
        "like": space.start if plain else Handed("init"),
        "start": flatten(space.start),
    }


def _build_space(support: PyTree, like: PyTree, start: Float[Array, " entries"]) -> Space:
    like = as_floats(like, "init")
    if flatten(like).size != start.size:
        raise InputError(_MISMATCH)
    return make_space(unflatten(start, like), support)


@compiled("setup")
def _witness(target: Target, position: Vectors) -> Array:
    """Values at some states, by which the functions that are handed in again are recognised."""
    base = over_chains(lambda u: target.potential(target.space.point(u)).astype(u.dtype))(position)
    rows = jnp.stack([base, target.inside(position).astype(base.dtype)])
    return jnp.concatenate([target.values(position)[:-1], rows]) if isinstance(target, Tilted) else rows


def _recognise(target: Target, position: Vectors, stored: Array) -> None:
    seen = np.asarray(_witness(target, position)) if target.space.size == len(position) else np.zeros(())
    scale = np.abs(np.nan_to_num(stored, posinf=0, neginf=0)).max(1, keepdims=True)
    if seen.shape != stored.shape or not np.allclose(seen, stored, 0, _SAME_VALUE * scale, equal_nan=True):
        raise InputError(_MISMATCH)


def model_parts(model: Model, features: object = None) -> Parts:
    """`features` are those of a model that jaxent itself set up."""
    law = model._law
    assert isinstance(law.potential, Frozen)
    chains = model._ensemble.walk.chains
    flat = not law.potential.program.jaxpr.eqns and law.potential(law.space.start) == 0
    return {
        "features": Handed("features") if features is None else features,
        "base": None if flat else Handed("base") if features is None else "white",
        "space": _space_parts(law.space),
        "multipliers": law.multipliers,
        "stderr": flatten(model.stderr),
        "report": _with_values(model.report, flatten),
        "scaffold": (law.centre, law.width),  # The regulariser, under its name in the format.
        "chains": chains[:6],
        **_kernel_parts(model._ensemble.walk.kernel),
        "memory": model._ensemble.relaxation_time,
        "key": model._key,
        "witness": _witness(law, chains.position[:, :_WITNESSES]),
    }


def _with_values(report: Report, change: Callable[[PyTree[Array]], PyTree[Array]]) -> Report:
    """The report with `change` applied to its pytrees, which may be of the user's own classes."""
    return dataclasses.replace(
        report, target=change(report.target), achieved=change(report.achieved), stderr=change(report.stderr)
    )


def _scheme_parts(scheme: Langevin | RandomWalk) -> Parts:
    names = [field.name for field in dataclasses.fields(scheme) if field.name != "noise" and field.name[0] != "_"]
    return {"scheme": type(scheme).__name__, "settings": {name: getattr(scheme, name) for name in names}}


def _kernel_parts(kernel: Kernel) -> Parts:
    if isinstance(kernel, Langevin):
        return _scheme_parts(kernel)
    if isinstance(kernel, Inversion):
        return {"quantiles": (kernel.edges, kernel.scores), "log normaliser": tuple(kernel.log_normaliser)}
    assert isinstance(kernel, GeneralisedHMC)
    return {
        "kernel": {name: getattr(kernel, name) for name in _KERNEL},
        "scales": tuple(getattr(kernel.mass, name) for name in ("diagonal", "coupled", "matrix", "basis")),
    }


def _build_kernel(
    mass: MassMatrix, step: Scalar, length: Scalar, persistence: Scalar, curvature: Scalar
) -> GeneralisedHMC:
    """The stored length gives the steps before each test. Rounding it keeps a whole number whole."""
    return GeneralisedHMC(step, persistence, curvature, mass, round(float(length) / float(step), 4))


def build_model(**parts: Any) -> Model:
    space = _build_space(**parts["space"])
    features = freeze(parts["features"], space.start, name="features")
    base = freeze_potential(
        white_potential if parts["base"] == "white" else parts["base"] or flat_potential, space, name="base"
    )
    law = Tilted(base, space, features, parts["multipliers"], *parts["scaffold"])
    chains = Chains(*parts["chains"])
    _recognise(law, chains.position[:, :_WITNESSES], parts["witness"])
    kernel: Kernel
    if "quantiles" in parts:
        edges, scores = parts["quantiles"]
        kernel = Inversion(edges, scores, Measured(*parts["log normaliser"]))
    elif "scheme" in parts:
        kernel = _SCHEMES[parts["scheme"]](**parts["settings"]).filled(space.dtype)
    else:
        kernel = _build_kernel(MassMatrix(*parts["scales"]), **parts["kernel"])
    named = functools.partial(unflatten, like=features.output)
    report = _with_values(parts["report"], named)
    ensemble = Ensemble(law, Walk.start(kernel, chains), parts["memory"])
    return Model(named(law.multipliers[:-1]), named(parts["stderr"]), report, ensemble, parts["key"])


def field_parts(field: LangevinField, of_matrices: bool = False) -> Parts:
    target = field._target
    goal: Any = target.goal
    probes = target.coordinates(
        jnp.ones_like(target.centre)[:, None] * jnp.array([[0, 0.3, -0.2]], target.centre.dtype)
    )
    return {
        "potential": None if of_matrices else Handed("potential"),
        "args": goal.potential.arguments if of_matrices else Handed("args", ()),
        "space": None if isinstance(goal, Tilted) else _space_parts(goal.space),
        "whitening": (target.centre, target.root),
        "variation": target.variation,
        **_scheme_parts(field._kernel.scheme),
        "noises": field._kernel.noises,
        "domain": field.domain,
        "report": field.report,
        "witness": (probes, _witness(goal, probes)),
    }


def build_field(**parts: Any) -> LangevinField:
    potential = parts["potential"] or bartlett_potential
    variation = parts.get("variation")
    if isinstance(potential, Model) != (parts["space"] is None):
        raise InputError(_MISMATCH)
    if isinstance(potential, Model):
        goal = potential._ensemble.target
    else:
        space = _build_space(**parts["space"])
        if variation is None:
            goal = Target(freeze_potential(potential, space, parts["args"]), space)
        else:
            goal = varying_goal(potential, space, parts["args"], variation.values)
    _recognise(goal, *parts["witness"])
    method = RandomWalk if parts["scheme"] == "RandomWalk" else _SCHEMES[parts["scheme"]]
    kernel = Coupled(method(**parts["settings"]), parts["noises"], parts["domain"].size)
    centre, root = parts["whitening"]
    return LangevinField(parts["domain"], parts["report"], whitened(goal, centre, root, variation), kernel)
