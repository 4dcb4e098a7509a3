"""Tables in and out."""

import csv
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxent._base.errors import InputError, notify
from jaxent._base.sentinels import find_sentinel
from jaxent._base.writing import replacing
from jaxent.io.cells import MISSING, MISSING_NUMBER, is_number, protect, to_number, unprotect
from jaxent.io.grids import read_grid
from jaxent.io.headers import split_parts

_SHEET_ROWS = 2**20 - 1


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | int | float) else list(values)


def _find_decimal(columns: list[list[str]], delimiter: str, where: Any) -> str:
    """The mark of the numbers that can be read in only one way."""
    votes = {".": 0, ",": 0}
    doubtful: dict[str, tuple[int, int]] = {}
    for j, cells in enumerate(columns):
        for i, cell in enumerate(cells[:2000]):
            if "," in cell or "." in cell:
                point, comma = is_number(cell, "."), is_number(cell, ",")
                if point and comma:
                    doubtful.setdefault("," if "," in cell else ".", (i, j))
                elif point or comma:
                    votes["." if point else ","] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if "," in doubtful:
        i, j = doubtful[","]
        raise InputError(
            f"{where(i, j)}: the comma in {columns[j][i]!r} may be a decimal mark or may group thousands. "
            "Give the decimal mark, with decimal= or --decimal."
        )
    if doubtful and delimiter == ";":
        notify(f"{where(*doubtful['.'])}: the point was read as a decimal mark. If it groups thousands, give the mark.")
    return "."


def _convert(cells: list[str], decimal: str, gaps: set[str], is_text: bool, where: Any) -> Any:
    if (
        decimal == "."
        and not is_text
        and not gaps.intersection(cells)
        and not re.search(r"[^-+.\deE]", "".join(cells), re.ASCII)
    ):
        try:  # The usual column, at once.
            return _narrow(np.array([cell or "nan" for cell in cells], float), cells, decimal)
        except ValueError:
            pass
    known = [i for i, cell in enumerate(cells) if cell.lower() not in MISSING_NUMBER and cell not in gaps]
    numbers = [i for i in known if is_number(cells[i], decimal)]
    if is_text or (known and sum(is_number(cells[i]) for i in known) <= len(known) / 2):
        return pd.Series([None if cell.lower() in MISSING or cell in gaps else unprotect(cell) for cell in cells])
    if len(numbers) < len(known):
        i = min(set(known) - set(numbers))
        raise InputError(
            f"{where(i)}: {cells[i]!r} is not a number with {decimal!r} as its "
            "decimal mark, unlike most of its column. "
            "Mend it, declare it with missing= or --missing, or declare the column with text= or --text."
        )
    values = np.full(len(cells), np.nan)
    values[numbers] = [to_number(cells[i], decimal) for i in numbers]
    return _narrow(values, cells, decimal)


def _narrow(values: np.ndarray, cells: list[str], decimal: str) -> np.ndarray:
    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values)) and decimal not in "".join(cells)
    return values.astype(np.int64) if whole else values


def read_table(
    path: Any,
    *,
    missing: Any = (),
    text: Any = (),
    header: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text table or an xlsx workbook as people save them. Whatever is left out is found from the file.

    Args:
        missing: further numbers or words that stand for a gap, such as -999.
        text: the names of columns to keep as text, such as codes that look like numbers.
        header: whether the first row holds the names. Without names, columns are called x1, x2, ...
        decimal: "." or ",".
        sheet: the name of a workbook's sheet.

    Returns:
        A DataFrame. `attrs["units"]` has the row of units, if there is one, and `attrs["title"]` the text above.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark must be "." or ",", not {decimal!r}.')
    grid = read_grid(path, encoding=encoding, delimiter=delimiter, sheet=sheet)
    parts = split_parts(grid, path, header)
    columns = [[row.cells[j] for row in parts.body] for j in range(len(parts.names))]
    kept = [j for j, name in enumerate(parts.names) if name or any(columns[j])]
    columns = [columns[j] for j in kept]
    names: list[str] = []
    for place, j in enumerate(kept, 1):
        name = stem = parts.names[j] or f"x{place}"
        while name in names:
            name = f"{stem}.{sum(other.startswith(stem) for other in names)}" if name == stem else f"{name}_"
        names.append(name)
    if unknown := set(_listed(text)) - set(names):
        raise InputError(f"{path} has no column {unknown.pop()!r}. It has: {', '.join(names[:40])}.")

    where = lambda i, j: f"{path}, line {parts.body[i].line}, column {names[j]!r}"
    decimal = decimal or _find_decimal(
        [[] if n in _listed(text) else c for n, c in zip(names, columns, strict=True)], grid.delimiter, where
    )
    gaps = set(map(str, _listed(missing)))
    codes = [to_number(gap, ".") for gap in gaps if is_number(gap, ".")]
    table = {}
    for j, (name, cells) in enumerate(zip(names, columns, strict=True)):
        values = _convert(cells, decimal, gaps, name in _listed(text), lambda i, j=j: where(i, j))
        if isinstance(values, np.ndarray):
            values = np.where(np.isin(values, codes), np.nan, values) if np.isin(values, codes).any() else values
            if (code := find_sentinel(values)) is not None:
                at = where(int(np.abs(np.nan_to_num(values) - code).argmin()), j)
                notify(f"{at}: if {code:g} stands for a gap, declare it with missing={code:g} or --missing={code:g}.")
        table[name] = values
    frame = pd.DataFrame(table)
    units = {name: parts.units[j] for name, j in zip(names, kept, strict=True) if parts.units[j]}
    frame.attrs = {"units": units, "title": parts.title, "checked_for_sentinels": True}
    return frame


def write_table(frames: Iterable[pd.DataFrame], path: Any) -> None:
    """Stream tables with the same columns into one CSV file, or into a workbook if the name ends in .xlsx."""
    with replacing(path) as temporary:
        (_write_workbook if str(path).lower().endswith(".xlsx") else _write_text)(
            frames, temporary, "\t" if str(path).endswith(".tsv") else ","
        )


def _write_text(frames: Iterable[pd.DataFrame], path: Any, delimiter: str) -> None:
    guard = lambda value: protect(value) if isinstance(value, str) else value
    with open(path, "w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(frames):
            frame = frame.rename(columns=guard)
            for j, dtype in enumerate(frame.dtypes):
                if dtype.kind not in "iufb":
                    frame.isetitem(j, frame.iloc[:, j].astype(object).map(guard))
            text = frame.to_csv(
                index=False, header=not index, sep=delimiter, lineterminator="\n", quoting=csv.QUOTE_MINIMAL
            )
            file.write(text if index or text.isascii() else f"\ufeff{text}")  # Spreadsheets need the mark to see UTF-8.


def _write_workbook(frames: Iterable[pd.DataFrame], path: Any, _: str) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    page, count = book.create_sheet(), 0

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            value = openpyxl.cell.WriteOnlyCell(page, value)
            value.data_type = "s"
        return value

    try:
        for frame in frames:
            if count + len(frame) > _SHEET_ROWS:
                raise InputError(f"A workbook holds at most {_SHEET_ROWS:,} rows. Write a CSV file.")
            for row in [*([] if count else [frame.columns]), *frame.itertuples(index=False)]:
                page.append(list(map(cell, row)))
            count += len(frame)
    finally:
        book.save(path)
