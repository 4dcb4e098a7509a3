"""Writing without ever leaving half a file."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxent._base.errors import InputError


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only if the block succeeds."""
    final = Path(os.path.realpath(path))
    if not final.parent.is_dir() or (final.exists() and not final.is_file()):
        raise InputError(
            f"Cannot write {path}: " + ("it is not a plain file." if final.exists() else "its folder is missing.")
        )
    temporary = final.with_name(f".{uuid.uuid4().hex[:12]}{final.suffix}")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, temporary)
        os.replace(temporary, final)
    finally:
        temporary.unlink(missing_ok=True)
