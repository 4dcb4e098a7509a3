"""From a table as the user has it to complete rows of numbers, with a notice of all that is left out."""

import re
import sys
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxent._base.checks import is_traced
from jaxent._base.errors import InputError, notify
from jaxent._base.sentinels import find_sentinel

LEAST_ROWS, MOST_ROWS, MOST_COLUMNS, MOST_CATEGORIES = 10, 200_000, 2000, 60
_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(\d\d){1,2}"
_MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DATE = re.compile(
    "".join(
        rf"\d{{4}}{mark}{_MONTH}{mark}{_DAY}([ T].*)?|({_DAY}{mark}{_MONTH}|{_MONTH}{mark}{_DAY}){mark}{_YEAR}( .*)?|"
        for mark in ("-", "/", r"\.")
    )
    + rf"\d\d?:[0-5]\d(:[\d.]+)?( ?[AP]M)?|{_DAY}[- ]{_MONTH_NAME}[- ]{_YEAR}|{_MONTH_NAME} {_DAY}, \d{{4}}"
)
_IDENTIFIER = re.compile(
    r"(?i)(^|[^a-z])(id|index|idx|serial|no|nr|uuid|run|row|case|sample|unnamed)($|[^a-z])|(?-i:[a-z]I[dD]$)|^#$"
)


class Layout(eqx.Module):
    """What makes rows of numbers into the user's kind of table again. A category's number is its place in the list."""

    kind: str = eqx.field(static=True)
    names: tuple[Any, ...] = eqx.field(static=True)
    dtypes: tuple[str, ...] = eqx.field(static=True)
    categories: tuple[tuple[Any, ...] | None, ...] = eqx.field(static=True)

    def index(self, name: Any) -> int:
        if self.names.count(name) != 1:
            fault = "is not in the model" if name not in self.names else "is there twice"
            raise InputError(f"The column {name!r} {fault}. Its columns are: {', '.join(map(repr, self.names[:40]))}.")
        return self.names.index(name)

    def dress(self, rows: Any) -> Any:
        if is_traced(rows):
            return rows
        if self.kind != "frame":
            rows = rows.astype(
                self.dtypes[0] if self.dtypes[0].startswith("float") or np.all(rows == np.round(rows)) else float
            )
            return jax.device_put(rows) if self.kind == "jax" else rows
        import pandas as pd

        columns = []
        for values, dtype, levels in zip(rows.T, self.dtypes, self.categories, strict=True):
            if levels is not None:
                values = pd.Series(pd.Categorical.from_codes(values.astype(int), pd.Index(levels, dtype=object)))
            elif np.any(values != np.round(values)) and not dtype.lower().startswith("float"):
                dtype = "float64"
            columns.append(pd.Series(values).astype(dtype))
        return pd.concat(columns, axis=1).set_axis(list(self.names), axis=1)


def _numbers(frame: Any, layout: Layout) -> list[np.ndarray]:
    columns = (frame.iloc[:, j] for j in range(frame.shape[1]))
    return [
        (c if levels is None else c.astype(object).map({v: k for k, v in enumerate(levels)})).to_numpy(
            float, na_value=np.nan
        )
        for c, levels in zip(columns, layout.categories, strict=True)
    ]


class Cleaned(NamedTuple):
    rows: np.ndarray
    layout: Layout
    notes: list[str]


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def _unfit(name: Any, column: Any) -> str | None:
    """Why a DataFrame's column cannot be learnt from."""
    import pandas as pd

    values = column.dropna()
    if column.dtype.kind in "Mm" or pd.api.types.infer_dtype(values) in ("date", "datetime", "time", "period"):
        return "it holds dates"
    distinct = values.nunique()
    if column.dtype.kind in "iuf":
        numbers = values.to_numpy(float)
        counts = column.dtype.kind != "f" and np.all(np.diff(numbers) == 1)
        named = _IDENTIFIER.search(str(name)) and np.all(numbers == np.round(numbers))
        return "it is an identifier" if distinct == len(values) > 2 and (counts or named) else None
    if len(values) and all(_DATE.fullmatch(str(value)) for value in values.iloc[:200]):
        return "it holds dates"
    if distinct > max(len(values) / 2, 5):
        return "it is an identifier, or free text"
    return f"it has more than {MOST_CATEGORIES} categories" if distinct > MOST_CATEGORIES else None


def _from_frame(frame: Any, notes: list[str]) -> tuple[np.ndarray, Layout]:
    frame, kept = frame.infer_objects(), []
    for j, name in enumerate(frame.columns):
        if frame.dtypes.iloc[j].kind == "c":
            raise InputError(f"The column {name!r} holds complex numbers. Split it into two.")
        if reason := _unfit(name, frame.iloc[:, j]):
            notes.append(notify(f"The column {name!r} is left out: {reason}."))
        else:
            kept.append(j)
    frame = frame.iloc[:, kept].copy()
    categories: list[tuple[Any, ...] | None] = []
    dtypes = tuple(map(str, frame.dtypes))
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iuf":
            frame.isetitem(j, frame.iloc[:, j].astype(object).map(_plain, na_action="ignore"))
        categories.append(
            None if dtype.kind in "iuf" else tuple(sorted(set(frame.iloc[:, j].dropna().map(_plain)), key=str))
        )
    layout = Layout("frame", tuple(map(_plain, frame.columns)), dtypes, tuple(categories))
    return np.column_stack(_numbers(frame, layout) or [np.zeros((len(frame), 0))]), layout


def _from_array(table: Any) -> tuple[np.ndarray, Layout]:
    try:
        array = np.ma.filled(table.astype(float), np.nan) if np.ma.isMaskedArray(table) else np.asarray(table)
    except ValueError:
        array = np.zeros(())
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"`table` must be a DataFrame, or a 2-D array of numbers with one row for each observation, not "
            f"{type(table).__name__} of shape {array.shape}. For a file, use `jaxent.read_table`."
        )
    width, kind = array.shape[1], "jax" if isinstance(table, jax.Array) else "array"
    return array.astype(float), Layout(kind, tuple(range(width)), (str(array.dtype),) * width, (None,) * width)


def clean(table: Any) -> Cleaned:
    if is_traced(table):
        raise InputError("`plom.fit` inspects the table, so call it outside `jit`. The fitted model passes through.")
    notes: list[str] = []
    shape: Any = getattr(table, "shape", ())
    if len(shape) == 2 and (shape[0] > MOST_ROWS or shape[1] > MOST_COLUMNS):
        raise InputError(
            f"The table is {shape[0]:,} × {shape[1]:,}. The limits are {MOST_ROWS:,} "
            f"rows and {MOST_COLUMNS:,} columns, "
            "since the time grows as the square of the rows. Take a random part of them."
        )
    is_frame = "pandas" in sys.modules and isinstance(table, sys.modules["pandas"].DataFrame)
    rows, layout = _from_frame(table, notes) if is_frame else _from_array(table)
    if np.isinf(rows).any():
        row, column = np.argwhere(np.isinf(rows))[0]
        raise InputError(f"Row {row} of the column {layout.names[column]!r} is infinite. Mend it, or set it to NaN.")
    gaps = np.isnan(rows)
    costly = gaps.sum(0) > len(rows) / 2
    for j in np.flatnonzero(costly):
        message = (
            f"The column {layout.names[j]!r} is left out: its gaps would cost "
            f"{gaps[:, j].sum():,} of {len(rows):,} rows."
        )
        if not is_frame:  # The other columns of an array would silently change their numbers.
            raise InputError(message.replace("is left out", "must be removed"))
        notes.append(notify(message))
    kept = np.flatnonzero(~costly)
    layout = Layout(
        layout.kind,
        *(tuple(part[j] for j in kept) for part in (layout.names, layout.dtypes, layout.categories)),  # type: ignore[arg-type]
    )  # type: ignore[arg-type]
    rows, gaps = rows[:, kept], gaps[:, kept]
    if gaps.any():
        worst = int(gaps.sum(0).argmax())
        dropped = f"{gaps.any(1).sum():,} of {len(rows):,} rows have gaps and are dropped"
        notes.append(notify(f"{dropped}. The column {layout.names[worst]!r} has the most, {gaps[:, worst].sum():,}."))
        rows = rows[~gaps.any(1)]
    if len(rows) < LEAST_ROWS:
        raise InputError(f"The table has {len(rows)} complete rows. That is too few: at least {LEAST_ROWS} are needed.")
    if not np.any(np.ptp(rows, axis=0) > 0):
        raise InputError("No column of the table varies, so there is nothing to learn.")
    for name, values in zip(layout.names, rows.T, strict=True):
        if (code := find_sentinel(values)) is not None and not getattr(table, "attrs", {}).get("checked_for_sentinels"):
            notes.append(notify(f"The column {name!r} holds {code:g}. If that stands for a gap, replace it by NaN."))
    return Cleaned(rows, layout, notes)
