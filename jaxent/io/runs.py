"""The stored parts of runs, estimates and states, whose points and values may be of the user's own classes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxent._base.errors import InputError
from jaxent._base.trees import leaf_names
from jaxent.engine.diagnostics.report import Report
from jaxent.engine.draws import Room
from jaxent.engine.driver import evaluate_at
from jaxent.engine.estimators.expectation import Estimate
from jaxent.engine.persistent import Frame, State, Tuning, target_of
from jaxent.engine.run import Run
from jaxent.engine.state import Chains
from jaxent.engine.targets.numpyro import Posterior
from jaxent.engine.targets.space import Held, make_space
from jaxent.io.trees import Handed, Parts, encode

_STATISTICS = ("potential_energy", "kinetic_energy", "divergences", "weights")
_CHAINS = ("position", "velocity", "energy", "gradient", "seed", "clock", "extra")
_SAME_ENERGY = 1e-4
"""Of the largest. Another device or release rounds differently, but by less than this."""


def _is_storable(tree: PyTree) -> bool:
    """Its arrays are left out, so that asking does not fetch them from the device."""
    try:
        encode(eqx.filter(tree, eqx.is_array, inverse=True), [], {})
    except InputError:
        return False
    return True


def _by_name(tree: PyTree[Array]) -> PyTree[Array]:
    """A pytree that holds a class of the user's becomes a dictionary."""
    return tree if _is_storable(tree) else dict(zip(leaf_names(tree, "x"), jax.tree.leaves(tree), strict=True))


def _like(stored: PyTree[Array], like: PyTree) -> PyTree[Array]:
    """The inverse of `_by_name`."""
    if _is_storable(like):
        return stored
    return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in leaf_names(like, "x")])


def _with_entries(report: Report, change: Callable[[PyTree[Array]], PyTree[Array]]) -> Report:
    return dataclasses.replace(report, rhat=change(report.rhat), ess=change(report.ess))


def state_parts(state: State) -> Parts:
    frame = state._frame
    return {
        "init": None if _is_storable(frame.origin) else Handed("init"),
        "origin": _by_name(frame.origin),
        "support": frame.support if _is_storable(frame.support) else None,
        "handed support": False if _is_storable(frame.support) else Handed("support", False),
        "leaves": frame.parts,
        "latent": frame.is_latent,
        "chains": {name: getattr(state._chains, name) for name in _CHAINS},
        "tuning": tuple(state._tuning) if state._tuning and _is_storable(tuple(state._tuning)) else None,
        "memory": state._memory,
    }


def build_state(**parts: Any) -> State:
    origin, held = parts["origin"], Held()
    if parts["init"] is not None:
        like, held = Held.split(parts["init"])
        given, shapes = (jax.tree.map(np.shape, tree) for tree in (_by_name(like), origin))
        if _is_storable(like) or given != shapes:
            raise InputError(f"`init` is not like the point that was saved, whose leaves have the shapes {shapes}.")
        origin = _like(origin, like)
    frame = Frame(origin, parts["support"], held, parts["leaves"], parts["latent"])
    if (handed := parts["handed support"]) is not False:
        frame = dataclasses.replace(frame, support=Frame.of(make_space(origin, handed)).support)
    return State(frame, Chains(**parts["chains"]), parts["tuning"] and Tuning(*parts["tuning"]), parts["memory"])


def run_parts(run: Run) -> Parts:
    return {
        "draws": _by_name(run._arrays),
        "weights": run.weights,
        "statistics": {name: getattr(run._rest, name) for name in _STATISTICS},
        "report": _with_entries(run.report, _by_name),
        "state": run.state,
        "model": None if not run.state._frame.is_latent else Handed("potential", False),
    }


def build_run(**parts: Any) -> Run:
    state, model = parts["state"], parts["model"]
    restore = lambda stored: _like(stored, state._frame.origin)
    draws, report = state._frame.held.restore(restore(parts["draws"])), _with_entries(parts["report"], restore)
    model = _recognised(model, state) if isinstance(model, Posterior) else None
    return Run(draws, parts["weights"], report, state, None, Room(None, **parts["statistics"]), model)


def _recognised(model: Posterior, state: State) -> Posterior:
    """Other data would give wrong predictions and likelihoods."""
    stored = np.asarray(state._chains.energy)
    found = evaluate_at(target_of(state, model, (), None), state._chains.position).energy
    if not np.allclose(found, stored, 0, _SAME_ENERGY * max(np.abs(stored).max(), 1)):
        raise InputError("This run was made with another model or other data. Hand in the same, or no `potential`.")
    return model


def estimate_parts(estimate: Estimate) -> Parts:
    values = {name: _by_name(getattr(estimate, name)) for name in ("value", "stderr", "replicates")}
    return values | {"report": _with_entries(estimate.report, _by_name), "state": estimate.state}
