"""The `checkpoint=` option.

A call is a fixed sequence of long loops, whose results do not depend on the clock. So the file holds the latest state
of each, and a second call runs the same sequence from those.
"""

import contextlib
import contextvars
import hashlib
import importlib.metadata
import os
import re
import time
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from jaxent._base.compiling import inside_a_trace
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen
from jaxent._base.types import FilePath
from jaxent._base.writing import write_arrays

T = TypeVar("T")
INTERVAL = 10.0
"""The least number of seconds between two writes."""
_WORK_TO_WRITING = 20
"""A large state is written less often, so that writing takes at most a twentieth of the time."""
_OWNER = "fingerprint"


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_host(leaf: ArrayLike) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _fingerprint(request: PyTree) -> str:
    functions = jax.tree.leaves(request, is_leaf=lambda node: isinstance(node, Frozen))
    programs = [str(node.program.jaxpr) for node in functions if isinstance(node, Frozen)]
    text = f"{importlib.metadata.version('jaxent')} {jax.tree.structure(request)} {programs}"
    digest = hashlib.sha256(re.sub(r"0x[0-9a-fA-F]+", "", text).encode())
    for array in map(_on_host, jax.tree.leaves(request)):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class _Journal:
    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path = path
        self.fingerprint = fingerprint
        self.states: dict[str, list[Any]] = {}
        self.scope = ""
        self.started = 0
        self.due = time.monotonic() + INTERVAL
        if path.exists():
            self._read()
        else:
            self.write()  # A folder that cannot be written to should show before the work, not after it.

    def _read(self) -> None:
        try:
            with zipfile.ZipFile(self.path), np.load(self.path, allow_pickle=False) as stored:
                owner = str(stored[_OWNER])
                for name in stored.files:
                    if name != _OWNER:
                        self.states.setdefault(name.split(":")[0], []).append(stored[name])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self.path} is damaged, or is not a checkpoint. Name another file.") from None
        if owner != self.fingerprint:
            raise InputError(
                f"{self.path} belongs to another call: its key, functions, settings or version of jaxent differ. "
                "Repeat that call exactly, or name another file. For more draws, repeat it and `extend` its run."
            )

    def write(self) -> None:
        began = time.monotonic()
        arrays = {f"{name}:{k}": _on_host(a) for name, leaves in self.states.items() for k, a in enumerate(leaves)}
        write_arrays(self.path, arrays | {_OWNER: np.array(self.fingerprint)})
        self.due = time.monotonic() + max(INTERVAL, _WORK_TO_WRITING * (time.monotonic() - began))


_journal: contextvars.ContextVar[_Journal | None] = contextvars.ContextVar("journal", default=None)


@contextlib.contextmanager
def checkpointing(path: FilePath | None, request: PyTree) -> Iterator[None]:
    """Record the loops of this block in a file. `request` is a pytree of all that decides the result."""
    if path is None:
        yield
        return
    if inside_a_trace() or jax.process_count() > 1:
        raise InputError("`checkpoint` works on one host, and outside `jit`, `vmap` and `grad`.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`checkpoint` must be the path of a file, not {path!r}.")
    journal = _Journal(Path(path), _fingerprint(request))
    token = _journal.set(journal)
    try:
        yield
    finally:
        _journal.reset(token)
        journal.write()


class Stage:
    """The next long loop of a call. Without a checkpoint it does nothing."""

    def __init__(self) -> None:
        self._journal = journal = _journal.get()
        if journal is not None:
            self._name = f"{journal.scope}{journal.started}"
            journal.started = journal.started + 1

    def resume(self, first: T) -> tuple[T, list[tuple[Array, ...]]]:
        """The latest state and the outputs of the rounds so far, or else the `first` state."""
        if self._journal is None or self._name not in self._journal.states:
            return first, []

        def like(stored: ArrayLike, leaf: Array) -> ArrayLike:
            if _is_key(leaf):
                return leaf  # The keys in a state are constants.
            return jax.device_put(stored, leaf.sharding) if getattr(leaf, "committed", False) else stored

        leaves, structure = jax.tree.flatten(first)
        state = jax.tree.unflatten(structure, map(like, self._journal.states[self._name], leaves))
        outputs = [tuple(kept) for name, kept in self._journal.states.items() if name.startswith(f"{self._name}+")]
        return state, outputs

    def record(self, state: PyTree[Array], outputs: Sequence[tuple[Array, ...]] = ()) -> None:
        if (journal := self._journal) is not None:
            others = {name: kept for name, kept in journal.states.items() if not name.startswith(f"{self._name}.")}
            rounds = {f"{self._name}+{number}": list(output) for number, output in enumerate(outputs)}
            journal.states = others | rounds | {self._name: jax.tree.leaves(state)}
            if time.monotonic() >= journal.due:
                journal.write()

    @contextlib.contextmanager
    def round(self) -> Iterator[None]:
        """One round that holds loops of its own. Their states are kept until the round is recorded."""
        if (journal := self._journal) is None:
            yield
            return
        outer = journal.scope, journal.started
        journal.scope = f"{self._name}."
        journal.started = 0
        try:
            yield
        finally:
            journal.scope, journal.started = outer
