"""From a file to a grid of text cells: the delimiter of a text file, or the sheet of a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxent._base.errors import InputError, notify
from jaxent.io.cells import MISSING_NUMBER, is_number
from jaxent.io.files import MOST_BYTES, decode_text, read_bytes

MOST_COLUMNS, MOST_CELLS = 10_000, 30_000_000
_COMMENT = re.compile(r"\s*(#(?!N/?A|NV|DIV/0|VALUE!|NUM!|REF!|NULL!|NAME\?|[0-9A-Fa-f]+[,;\t])|%|//|!)")
_NONE = "\0"


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    rows: list[Row]
    comments: list[Row]
    """Those above the first row, split like the rows. The last may be a header."""
    delimiter: str


def _split(lines: list[str], delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """The number of each record's first line, and its cells."""
    source = (
        (re.sub(r'("[^"]*")|[ \t]+', lambda m: m[1] or " ", line.strip()) for line in lines)
        if delimiter == " "
        else lines
    )
    reader, start = (
        csv.reader(
            (f"{line}\n" for line in source),
            delimiter="\x1f" if delimiter == _NONE else delimiter,
            skipinitialspace=True,
        ),
        1,
    )
    for cells in reader:
        if strict and reader.line_num == len(lines) > start and cells and cells[-1].endswith("\n"):
            raise csv.Error(f"the quote that opens on line {start} is never closed")
        yield start, [cell.strip() for cell in cells]
        start = reader.line_num + 1


def _find_delimiter(lines: list[str]) -> str:
    """The one that gives most rows the same width, and most cells that read as numbers."""
    filled = [line for line in lines[:400] if line.strip(" \t,;|")]

    def merit(delimiter: str) -> float:
        try:
            rows = [cells for _, cells in _split(filled, delimiter)]
        except csv.Error:
            return -1
        width, count = Counter(map(len, reversed(rows))).most_common(1)[0]
        cells = [cell for row in rows if len(row) == width for cell in row]
        if width == 1 and delimiter != _NONE:
            return -1
        # Another delimiter left inside a cell speaks against this one. A comma may be a decimal mark, or in a text.
        clean = sum(
            1 if is_number(c) or c.lower() in MISSING_NUMBER else -1 if re.search("[\t;]", c) else 0 for c in cells
        )
        return count / len(rows) * ({_NONE: 0, " ": 0.1}.get(delimiter, 0.5) + clean / len(cells))

    best = max(("\t", ";", "|", ",", " ", _NONE), key=merit) if filled else _NONE
    if best == "," and all(is_number(line.strip(), ",") for line in filled[1:]) and "," not in filled[0]:
        return _NONE  # One column with decimal commas, under its name.
    return best


def _text_grid(text: str, path: Any, delimiter: str | None) -> Grid:
    lines, comments, started, quoted = text.split("\n"), [], False, False
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        lines[0], delimiter = "", delimiter or declared[1]
    for index, line in enumerate(lines):
        if not quoted and (mark := _COMMENT.match(line)):
            comments += [] if started else [(index + 1, line[mark.end() :].lstrip("#"))]
            lines[index] = ""
        else:
            started, quoted = started or bool(line.strip()), quoted != (line.count('"') % 2 == 1)
    delimiter = delimiter or _find_delimiter(lines)
    if len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, not {delimiter!r}.")
    if len(lines) + text.count(delimiter) * (delimiter != " ") > MOST_CELLS:
        raise InputError(f"{path} has more than the limit of {MOST_CELLS:,} cells. Take a part of it.")
    try:
        rows = [Row(line, cells) for line, cells in _split(lines, delimiter, strict=True) if any(cells)]
        above = [Row(line, next(_split([comment], delimiter))[1]) for line, comment in comments]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from None
    return Grid(rows, above, delimiter)


def _workbook_grid(data: bytes, path: Any, sheet: str | None) -> Grid:
    import openpyxl

    def text(value: Any) -> str:
        return "" if value is None else repr(value) if isinstance(value, float) else str(value).strip()

    def rows_of(page: Any) -> list[Row]:
        page.reset_dimensions()
        rows = (Row(line, list(map(text, cells))) for line, cells in enumerate(page.iter_rows(values_only=True), 1))
        return [row for row in rows if any(row.cells)]

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4 * MOST_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {4 * MOST_BYTES // 2**20} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(f"{path} has no sheet {sheet!r}. It has: {', '.join(book.sheetnames)}.")
            pages = {page.title: rows_of(page) for page in book.worksheets if sheet in (None, page.title)}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None
    filled = [title for title, rows in pages.items() if rows]
    if len(filled) > 1:
        notify(f"{path} has the sheets {', '.join(filled)}. The first was read; name a sheet to read another.")
    rows = pages[filled[0]] if filled else []
    width = max((len(row.cells) for row in rows), default=0)
    return Grid([Row(line, cells + [""] * (width - len(cells))) for line, cells in rows], [], "")


def read_grid(
    path: Any, *, encoding: str | None = None, delimiter: str | None = None, sheet: str | None = None
) -> Grid:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old xls workbook, or has a password. Save it as a plain xlsx or CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    grid = (
        _workbook_grid(data, path, sheet)
        if is_workbook
        else _text_grid(decode_text(data, path, encoding), path, delimiter)
    )
    if not grid.rows:
        raise InputError(f"{path} holds no table: it is empty.")
    if max(len(row.cells) for row in grid.rows) > MOST_COLUMNS:
        raise InputError(f"{path} has more than the limit of {MOST_COLUMNS:,} columns. Rows must be the observations.")
    return grid
