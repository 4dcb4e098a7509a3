"""What a long run is doing: a bar in terminals and notebooks, and plain lines in a file or a pipe."""

import contextlib
import contextvars
import dataclasses
import math
import sys
import warnings
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 2.0
"""Seconds of one stage before a bar appears unasked."""
LINE_INTERVAL = 30.0
"""Seconds of work before a line is written unasked, and between two lines. So long a pause ends a run."""
_REDRAW_INTERVAL = 0.1
"""Seconds. Nobody reads a bar faster, and its detail may have to be fetched from a device."""


@dataclasses.dataclass
class _Run:
    """Stages that follow closely on each other. They share a clock, so that many short ones are heard too."""

    began: float = -math.inf
    last_active: float = -math.inf
    unheard: float = 0.0
    """Seconds spent in stages since anything was shown."""

    def open_stage(self, now: float) -> None:
        if now - self.last_active > LINE_INTERVAL:
            self.began, self.unheard = now, 0.0
        self.last_active = now

    def work_until(self, now: float) -> None:
        self.unheard += now - self.last_active
        self.last_active = now


_run = _Run()
_outermost: contextvars.ContextVar["Bar | None"] = contextvars.ContextVar("outermost", default=None)


class Bar:
    """The progress of one stage. `show` is True for from the start, False for never, or None for once it is long.

    The text of `detail` follows the label. A stage inside the `with` block of another shows nothing of its own, but
    gives the outer one the chance to.
    """

    def __init__(self, label: str, show: bool | None, detail: Callable[[], str] | None = None) -> None:
        self._label = label
        self._detail = detail
        self._outer = _outermost.get()
        self._is_shown = self._outer is None and sys.stderr is not None and (show is None or bool(show))
        self._is_due = bool(show)
        self._percent = 0.0
        self._bar: tqdm | None = None
        self._next_drawing = math.inf
        if self._is_shown:
            _run.open_stage(monotonic())
            if "ipykernel" in sys.modules or sys.stderr.isatty():
                self._next_drawing = monotonic() + (0.0 if show else DELAY)

    def update(self, fraction: float) -> None:
        if fraction == fraction:
            self._percent = max(self._percent, 100 * min(float(fraction), 1.0))
        (self._outer or self)._show_if_due()

    def _show_if_due(self) -> None:
        if not self._is_shown:
            return
        now = monotonic()
        _run.work_until(now)
        if now >= self._next_drawing:
            self._draw()
            self._next_drawing = now + _REDRAW_INTERVAL
        elif self._is_due or _run.unheard >= LINE_INTERVAL:
            self._write_line(now - _run.began)
        else:
            return
        self._is_due, _run.unheard = False, 0.0

    def _text(self) -> str:
        detail = self._detail and self._detail()
        return f"{self._label} ({detail})" if detail else self._label

    def _draw(self) -> None:
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # A notebook without widgets gets the text bar, which is fine.
                from tqdm import auto
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = auto.tqdm(desc=self._text(), total=100, initial=self._percent, bar_format=layout, leave=False)
        else:
            self._bar.n = self._percent
            self._bar.set_description_str(self._text())

    def _write_line(self, elapsed: float) -> None:
        from tqdm import tqdm

        line = f"jaxent: {self._text()}: {self._percent:.0f}%, {tqdm.format_interval(elapsed)} elapsed\n"
        with contextlib.suppress(OSError):  # A full disk or a closed pipe is no reason to lose the run.
            print(line, end="", file=sys.stderr, flush=True)

    def __enter__(self) -> "Bar":
        self._token = _outermost.set(self._outer or self)
        return self

    def __exit__(self, *_: object) -> None:
        _outermost.reset(self._token)
        self.close()

    def close(self) -> None:
        if self._is_shown:
            _run.work_until(monotonic())
        if self._bar is not None:
            self._bar.close()
