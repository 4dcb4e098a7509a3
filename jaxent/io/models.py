"""`jaxent.save` and `jaxent.load`. A file is a zip archive of one JSON document and NumPy arrays."""

import functools
import io
import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError
from jaxent._base.writing import replacing
from jaxent.io.densities import build_field, build_model, field_parts, model_parts
from jaxent.io.trees import decode, encode, kind_of
from jaxent.matrices.expansion import ExpansionFeatures

VERSION = 2
_DOCUMENT = "model.json"


def _own_features(model: Any) -> Any:
    """The features of the maximum-entropy law inside one of jaxent's own models."""
    if kind_of(model) == "positive expansion":
        return ExpansionFeatures(model.modes)
    return getattr(model, "_factors", None) or getattr(model, "_features", None)


def save(model: Any, path: Any) -> None:
    """Store a fitted model. If the write fails, a file that was there stays whole."""
    is_model = hasattr(model, "sample") or kind_of(model) == "kernel fit"
    if kind_of(model) is None or not is_model or is_traced(model):
        raise InputError(f"`save(model, path)` takes a fitted model, outside `jit`, and not a {type(model).__name__}.")
    arrays: list[np.ndarray] = []
    special: dict[str, Any] = {
        "maxent model": functools.partial(model_parts, features=_own_features(model)),
        "langevin field": functools.partial(field_parts, of_matrices=kind_of(model) == "matrix field"),
    }
    tree = encode(model, arrays, special)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_DOCUMENT, json.dumps({"format": "jaxent", "version": VERSION, "model": tree}))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: Any, **handed: Any) -> Any:
    """Open a stored model. No code is stored, so hand in again the functions that the model was made with.

    They go under the names that they had then: `features`, `base`, `potential` with its `args`, `kernel`, `mean`,
    `trend`, `density` or `system`. `support` is needed only if it had a `Region`, and `init` only if the point was a
    class of your own.
    """
    if unknown := handed.keys() - {
        "features",
        "base",
        "potential",
        "args",
        "kernel",
        "mean",
        "trend",
        "density",
        "system",
        "support",
        "init",
    }:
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
            arrays = lambda index: np.load(io.BytesIO(archive.read(f"{int(index)}.npy")), allow_pickle=False)
            return decode(
                document["model"], arrays, {"maxent model": build_model, "langevin field": build_field}, handed
            )
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        KeyError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is damaged, is not a jaxent model, or holds a newer kind of model ({error!r})."
        ) from None
