"""The runs of a costly model, in a CSV file that grows by a line as each one ends."""

import csv
import io
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxent._base.errors import InputError

OK = "ok"
FAILED = "failed: "
"""A line ends with its status, so one that was cut short is known by the lack of it."""


class Outcome(NamedTuple):
    """What one run gave. A run that failed has an `error`, and the value NaN."""

    value: Float[np.ndarray, "..."]
    error: str = ""


class RunLog:
    """The outcomes for one set of further arguments, by their exact point. With no `path` they are only remembered."""

    def __init__(self, path: Path | None, names: Sequence[str], arguments: str) -> None:
        self.outcomes: dict[tuple[float, ...], Outcome] = {}
        self._path = path
        self._arguments = arguments
        self._columns = [*names, "args", "value", "status"]
        if path is not None:
            try:
                self._open(path)
            except OSError as error:
                raise InputError(f"Cannot use {path} as a log: {error.strerror}. Choose another path.") from error

    def add(self, point: tuple[float, ...], outcome: Outcome) -> None:
        self.outcomes[point] = outcome
        value = json.dumps(outcome.value.tolist(), separators=(" ", ":"))
        reason = " ".join(outcome.error.replace(",", ";").replace('"', "'").split())
        self._append(",".join([*map(repr, point), self._arguments, value, FAILED + reason if reason else OK]) + "\n")

    def _append(self, text: str) -> None:
        if self._path is not None:
            with open(self._path, "ab") as file:
                file.write(text.encode(errors="replace"))
                file.flush()
                os.fsync(file.fileno())

    def _open(self, path: Path) -> None:
        content = path.read_bytes() if path.exists() else b""
        if not content:
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow(self._columns)
            self._append(header.getvalue())
            return
        lines = content.splitlines(keepends=True)
        columns = next(csv.reader([lines[0].decode("utf-8-sig", "replace").replace("\0", "")]))
        if columns != self._columns:
            raise InputError(
                f"{path} is not a log of these inputs: its columns are {columns}, not {self._columns}. "
                "Give each model a log of its own, and do not save it from a spreadsheet."
            )
        is_open_ended = not content.endswith((b"\n", b"\r"))
        for number, line in enumerate(lines[1:], start=2):
            try:
                self._read(line.decode(errors="replace").strip())
            except (ValueError, TypeError):
                if number < len(lines) or not is_open_ended:
                    raise InputError(f"Line {number} of {path} is not a run. Mend it or delete it.") from None
                os.truncate(path, len(content) - len(line))  # The study was killed as it wrote this line.
                return
        self._append("\n" if is_open_ended else "")  # Also shows, before any run, that the file can be written.

    def _read(self, line: str) -> None:
        if not line.strip(","):
            return
        *cells, arguments, value, status = (cell.strip(' "') for cell in line.split(",", len(self._columns) - 1))
        point = tuple(map(float, cells))
        if len(cells) + 3 != len(self._columns):
            raise ValueError(line)
        if status.startswith(FAILED):
            outcome = Outcome(np.array(np.nan), status.removeprefix(FAILED))
        else:
            outcome = Outcome(np.array(json.loads(value.replace(" ", ",")), float))
            if status != OK or not np.isfinite(outcome.value).all():
                raise ValueError(line)
        if arguments == self._arguments:
            self.outcomes[point] = outcome
