"""`jaxent.save` and `jaxent.load`. A file is a zip archive of one JSON document and NumPy arrays."""

import functools
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError
from jaxent._base.types import FilePath
from jaxent._base.writing import add_arrays, replacing
from jaxent.io.densities import build_field, build_model, field_parts, model_parts
from jaxent.io.runs import build_run, build_state, estimate_parts, run_parts, state_parts
from jaxent.io.trees import Parts, decode, encode, kind_of
from jaxent.matrices.expansion import ExpansionFeatures, PositiveExpansion

VERSION = 3
_DOCUMENT = "model.json"
_HANDED = {"features", "base", "potential", "args", "kernel", "mean", "trend", "density", "system", "support", "init"}
_BUILDERS: dict[str, Callable[..., object]] = {
    "maxent model": build_model,
    "langevin field": build_field,
    "run": build_run,
    "chain state": build_state,
}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    KeyError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
)
"""What reading raises when any part of a file has been changed or cut."""


def _own_features(model: object) -> object:
    """The features of the maximum-entropy law inside one of jaxent's own models."""
    if isinstance(model, PositiveExpansion):
        return ExpansionFeatures(model.modes)
    return getattr(model, "_factors", None) or getattr(model, "_features", None)


def save(model: eqx.Module, path: FilePath) -> None:
    """Store a fitted model, a run, an estimate or a state. If the write fails, a file that was there stays whole.

    Args:
        model: any of jaxent's models, or a result of `sample` or `expect`. Your own functions in it are not stored.
        path: the file, which usually ends in .jaxent.

    Examples:
        >>> import jaxent
        >>> jaxent.save(jaxent.marginals.gumbel(mean=50, std=10), "wind.jaxent")
    """
    is_model = hasattr(model, "sample") or kind_of(model) in ("kernel fit", "run", "estimate", "chain state")
    if kind_of(model) is None or not is_model or is_traced(model):
        raise InputError(
            f"`save(model, path)` takes a model or a run, outside `jit`, and not a {type(model).__name__}."
        )
    arrays: list[np.ndarray] = []
    special: dict[str, Callable[..., Parts]] = {
        "maxent model": functools.partial(model_parts, features=_own_features(model)),
        "langevin field": functools.partial(field_parts, of_matrices=kind_of(model) == "matrix field"),
        "run": run_parts,
        "estimate": estimate_parts,
        "chain state": state_parts,
    }
    tree = encode(model, arrays, special)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_DOCUMENT, json.dumps({"format": "jaxent", "version": VERSION, "model": tree}))
        add_arrays(archive, {str(index): array for index, array in enumerate(arrays)})


def load(path: FilePath, **handed: object) -> Any:
    """Open a stored model.

    Args:
        path: a file from `save`, of this release or an earlier one.
        **handed: the functions that the model was made with, since no code is stored. They go under the names that
            they had then: `features`, `base`, `potential` with its `args`, `kernel`, `mean`, `trend`, `density` or
            `system`. `support` is needed only for a `Region`, and `init` only if the point was a class of your own.
            A run needs no function. One of a NumPyro model takes that as its `potential`, for predictions and ArviZ.

    Returns:
        The model with its report, of the type that was saved.

    Raises:
        InputError: if the file is damaged, is from a newer release, or needs a function that was not handed in.

    Examples:
        >>> import jaxent
        >>> jaxent.save(jaxent.marginals.gumbel(mean=50, std=10), "wind.jaxent")
        >>> type(jaxent.load("wind.jaxent")).__name__
        'Gumbel'
    """
    if unknown := handed.keys() - _HANDED:
        raise InputError(f"`load` has no use for {unknown.pop()}=.")
    handed = {
        name: list(value) if name == "kernel" and isinstance(value, list) else value for name, value in handed.items()
    }
    try:
        with zipfile.ZipFile(os.fspath(path)) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != "jaxent":
                raise KeyError("format")
            if document["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {document['version']}, from a newer jaxent. This one reads up to "
                    f"version {VERSION}. Upgrade jaxent."
                )

            def arrays(index: int) -> np.ndarray:
                return np.load(io.BytesIO(archive.read(f"{int(index)}.npy")), allow_pickle=False)

            return decode(document["model"], arrays, _BUILDERS, handed)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, is not a jaxent model, or holds a newer kind of model ({error!r})."
        ) from None
