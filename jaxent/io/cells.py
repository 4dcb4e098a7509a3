"""What the text of one cell means."""

import re

MISSING = frozenset(
    (
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "null",
        "<na>",
        "nat",
        "missing",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        ".",
        "\\n",
    )
) | frozenset(("#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"))
MISSING_NUMBER = MISSING | {"none", "nil", "nd", "n.d.", "unknown"}
"""Among text, these may be real categories."""

_SPACES = "[ \u00a0\u202f\u2009'’]"
_PLAIN = r"[-+]?(?:\d+{0}?\d*|{0}\d+)(?:[eEdD][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:(?:{1}|{2})\d{{3}})+(?:{0}\d*)?"
_NUMBER = {
    mark: re.compile(
        f"(?:{_PLAIN}|{_GROUPED}|[-+]?(?i:inf|infinity))".format(re.escape(mark), re.escape(other), _SPACES) + r" ?%?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "d": "e", "D": "e", "−": "-"} | dict.fromkeys(f"{other} \u00a0\u202f\u2009'’%"))
    for mark, other in (".,", ",.")
}
_ACTIVE = re.compile(r"[=+\-@\t\r]|[\d.,]*\d[\d\s.,:/%eE+-]*$|(?i:true|false)$")


def is_number(cell: str, decimal: str | None = None) -> bool:
    cell = cell.replace("−", "-")
    return any(_NUMBER[mark].fullmatch(cell) for mark in decimal or ".,")


def to_number(cell: str, decimal: str) -> float:
    """For a cell that `is_number`."""
    value = float(cell.translate(_TO_PYTHON[decimal]))
    return value / 100 if cell.endswith("%") else value


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula, a number or a date."""
    return f"'{text}" if _ACTIVE.match(text.lstrip("' ")) or text.lstrip("'").lower() in MISSING - {""} else text


def unprotect(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and protect(cell[1:]) == cell else cell
