"""A progress bar that appears only once a run has proved long."""

import sys
import time
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 2.0
"""Seconds before a bar appears unasked."""


class Bar:
    """`show` is True, False, or None for a bar in terminals and notebooks only."""

    def __init__(self, label: str, show: bool | None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._label = label
        self._from = time.monotonic() + (0.0 if show else DELAY if show is None and watched else float("inf"))
        self._bar: tqdm | None = None

    def update(self, fraction: float) -> None:
        percent = 100 * min(max(fraction, 0.0), 1.0) if fraction == fraction else 0.0
        if self._bar is not None:
            self._bar.update(max(percent - self._bar.n, 0.0))
        elif time.monotonic() >= self._from:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # A notebook without widgets gets the text bar, which is fine.
                from tqdm import auto
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = auto.tqdm(desc=self._label, total=100, initial=percent, bar_format=layout, leave=False)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
