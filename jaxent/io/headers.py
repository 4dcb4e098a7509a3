"""Where in a grid the title ends, the names and units stand, and the data begin."""

import re
from collections import Counter
from typing import Any, NamedTuple

from jaxent._base.errors import InputError, notify
from jaxent.io.cells import MISSING_NUMBER, is_number, unprotect
from jaxent.io.grids import Grid, Row

_UNITS = re.compile(r"[\[(].*[\])]|-|%|1|[a-zA-Zµμ°Ω]{1,4}[23²³]?|days?|years?|units?|\S{1,8}[/^·*]\S{1,8}")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average):?")


class Parts(NamedTuple):
    names: list[str]
    units: list[str]
    body: list[Row]
    title: str
    """All the text above the names."""


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _first_data_row(rows: list[Row], width: int) -> int:
    tail = [row.cells for row in rows[len(rows) // 2 :][-200:] if len(row.cells) == width]
    known = [[cell for cell in column if cell.lower() not in MISSING_NUMBER] for column in zip(*tail, strict=True)]
    numeric = [j for j, cells in enumerate(known) if sum(map(is_number, cells)) > len(cells) / 2]
    if not numeric:  # Only text: the first full row names the columns.
        return next((k + 1 for k, row in enumerate(rows) if _filled(row) == width), 1)
    if width > 2 and rows[0].cells in ([*map(str, range(width))], ["", *map(str, range(width - 1))]):
        return 1  # The names that pandas gives to an array's columns.
    for k, row in enumerate(rows):
        cells = [row.cells[j] for j in numeric if j < len(row.cells) and row.cells[j].lower() not in MISSING_NUMBER]
        after_names = k > 0 and _filled(rows[k - 1]) >= width - 1 and width > 1
        if (len(row.cells) >= width or after_names) and cells and sum(map(is_number, cells)) >= len(cells) / 2:
            return k
        if (
            after_names
            and not cells
            and all(row.cells[j] != "-" for j in numeric if j < len(row.cells))
            and _filled(row) < _filled(rows[k - 1])
        ):
            return k  # Data whose numbers are all missing.
    return len(rows)


def split_parts(grid: Grid, path: Any, header: bool | None) -> Parts:
    rows = grid.rows
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    first = _first_data_row(rows, width)
    if header and not first:
        first = 1
    above, body = (rows[:first], rows[first:]) if header is not False else ([], rows)
    if not body:
        raise InputError(f"{path} has no rows of data.")
    used = max(j + 1 for row in body for j, cell in enumerate(row.cells[:width]) if cell)
    least = max(Counter(map(_filled, body)).most_common(1)[0][0] // 2 + 1, min(used, 2))
    candidates = [row for row in above[-2:] if _filled(row) >= least and len(row.cells) >= used - 1]
    if not above and header is not False:
        candidates = [
            row for row in grid.comments[-2:] if len(row.cells) == width and not any(map(is_number, row.cells))
        ]
        candidates = candidates if len(candidates) < 2 or _looks_like_units(candidates[1]) else candidates[1:]
    names = units = None
    if candidates:
        names = (
            candidates[0]
            if _looks_like_units(candidates[-1]) and _filled(candidates[0]) >= _filled(candidates[-1])
            else candidates[-1]
        )
        units = next((row for row in above or candidates if row.line > names.line), None)
        if _filled(candidates[0]) >= used > 2 and names is not candidates[0]:
            names, units = candidates
        if units is not None and not _looks_like_units(units):
            notify(f"{path}, line {units.line}: this was taken for a row of units, and not for data.")
    if names is not None:
        if len(names.cells) == width - 1 == used - 1 and grid.delimiter == " " and body[0].cells[0] == "1":
            names = Row(names.line, ["", *names.cells])  # R leaves its row labels without a name.
        if len(names.cells) < used:
            raise InputError(
                f"{path}, line {names.line}: the header names {len(names.cells)} columns, but the rows have {used}."
            )
        used = max(used, *(j + 1 for j, cell in enumerate(names.cells[:width]) if cell))
        if any(names.cells[width:]) and grid.delimiter != " ":
            used = max(j + 1 for j, cell in enumerate(names.cells) if cell)
    if (
        _TOTAL.fullmatch(next(cell for cell in body[-1].cells if cell))
        and sum(r.cells[:1] == body[-1].cells[:1] for r in body) == 1
    ):
        notify(f"{path}, line {body[-1].line}: this row of totals is left out.")
        body = body[:-1]
    for line, cells in body:
        if len(cells) < used or any(cells[used:]):
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} cells, but the table has {used} columns. "
                "Look for a stray delimiter, a footer, or a gap that is not marked."
            )

    def texts(row: Row | None) -> list[str]:
        cells = [] if row is None else row.cells
        if grid.delimiter == " " and len(cells) > used:  # Such as "Period (s) PSA (g)".
            cells = re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?", " ".join(cells))
            if len(cells) != used:
                raise InputError(f"{path}: the header has more words than the {used} columns. Quote names with spaces.")
        return [unprotect(cell) for cell in (cells + [""] * used)[:used]]

    title = "\n".join(" ".join(row.cells).strip() for row in [*grid.comments, *above] if row not in (names, units))
    return Parts(texts(names), [unit.strip("[]()") for unit in texts(units)], body, title)


def _looks_like_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return sum(bool(_UNITS.fullmatch(cell)) for cell in cells) >= 0.6 * len(cells)
