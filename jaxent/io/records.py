"""Files of ground motions and of their spectra."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxent._base.checks import check_choice, check_number
from jaxent._base.errors import InputError, notify
from jaxent._base.writing import replacing
from jaxent.io.files import decode_text, read_bytes
from jaxent.io.tables import read_table
from jaxent.seismic.measures import GRAVITY
from jaxent.seismic.targets import Spectrum

IN_G = {
    "g": 1.0,
    "m/s2": 1 / GRAVITY,
    "cm/s2": 0.01 / GRAVITY,
    "mm/s2": 0.001 / GRAVITY,
    "in/s2": 0.0254 / GRAVITY,
    "ft/s2": 0.3048 / GRAVITY,
    "%g": 0.01,
    "mg": 0.001,
}
_UNIT = re.compile(
    r"(?<![a-z])(?:(?P<length>mm|cm|m|in|ft)[/_ ·]?(?:s|sec)(?:\^?-?2|²|⁻²|\*\*2|/s(?:ec)?)|(?P<gal>gals?)"
    r"|(?P<g>% ?g|mg|g))(?![a-z\d])"
)
# The times, periods or frequencies are the first column, unless only another has such a name.
_ABSCISSA = re.compile(r"(?i)\W*(?:natural |spectral )?(?:time|period|freq|hz|[tf]n?(?:$|[\s_(\[]))")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][-+]?\d+)?"
_AT2_HEADERS = (
    rf"(?i)NPTS\s*=\s*(?P<count>\d+)[\s,;]*DT\s*=\s*(?P<dt>{_NUMBER})",
    rf"(?i)^\s*(?P<count>\d+)[\s,]+(?P<dt>{_NUMBER})\s+NPTS\s*,\s*DT",
)


class Record(NamedTuple):
    acceleration: np.ndarray
    """In g."""
    dt: float


def _to_g(texts: list[str], unit: str | None, path: Any, values: np.ndarray) -> np.ndarray:
    """`texts` are the places where the file may state its unit, the most specific first."""
    if unit is not None:
        check_choice(unit, "unit", tuple(IN_G))
    for text in texts:
        found = {
            f"{m['length']}/s2" if m["length"] else "cm/s2" if m["gal"] else m["g"].replace(" ", "")
            for m in _UNIT.finditer(text.lower())
        }
        if len(found) == 1:
            if unit not in (None, *found):
                notify(f"{path} says that it is in {found.pop()}, but it was read in {unit}, as asked.")
            return values * IN_G[unit or found.pop()]
    if unit is None:
        doubt = f" Its peak of {np.abs(values).max():.3g} makes that unlikely." if np.abs(values).max() > 5 else ""
        notify(f"{path} states no unit, so g was assumed.{doubt} Give the unit with unit= or --unit.")
    return values * IN_G[unit or "g"]


def _read_at2(lines: list[str], index: int, header: re.Match[str], path: Any) -> np.ndarray:
    if re.search(r"(?im)^\s*(velocity|displacement) time", "\n".join(lines[:index])):
        raise InputError(
            f"{path} holds a velocity or a displacement. Use the record's AT2 file, which has its acceleration."
        )
    values = []
    for line, text in enumerate(lines[index + 1 :], index + 2):
        if text.lstrip().startswith(("#", "*")):
            continue
        # Numbers may touch. An exponent then has two digits, and the next number starts at once.
        text = re.sub(r"([EeDd][-+]\d\d)(?=\d?\.)", r"\1 ", text)
        numbers = re.findall(_NUMBER, text)
        if re.sub(_NUMBER, "", text).strip(" \t") or re.search(r"\.\d*\.", text):
            raise InputError(f"{path}, line {line}: {text.strip()!r} is not a row of numbers.")
        values += [float(number.lower().replace("d", "e")) for number in numbers]
    count = int(header["count"])
    if len(values) < count or any(values[count:]) or len(values) >= count + 8:  # Zeros may fill the last row.
        raise InputError(
            f"{path} has {len(values):,} values, but its header says NPTS={count}. "
            "Get a whole copy, or mend the header."
        )
    return np.array(values[:count])


def _columns(path: Any, column: str | None, options: dict[str, Any]) -> tuple[list[np.ndarray], list[str], str]:
    """One or two columns of numbers, the text that describes each, and the file's title."""
    table = read_table(path, **options)
    if column is not None and column not in table.columns:
        raise InputError(f"{path} has no column {column!r}. It has: {', '.join(table.columns)}.")
    if column is None and table.shape[1] > 2:
        raise InputError(f"{path} has the columns {', '.join(table.columns)}. Choose one with column= or --column.")
    order = sorted(table.columns, key=lambda name: name == column or not _ABSCISSA.match(name))
    names = list(dict.fromkeys([order[0], column or order[-1]]))
    for name in names:
        if table[name].dtype.kind not in "iuf" or not np.isfinite(table[name]).all():
            where = (
                f" in row {np.argmin(np.isfinite(table[name])) + 1} of the data"
                if table[name].dtype.kind == "f"
                else ""
            )
            raise InputError(f"{path}: the column {name!r} has a gap or text{where}. It must be all numbers.")
    labels = [f"{name} {table.attrs['units'].get(name, '')}" for name in names]
    return [table[name].to_numpy(float) for name in names], labels, table.attrs["title"]


def _time_step(times: np.ndarray, label: str, path: Any) -> float:
    step = (times[-1] - times[0]) / (len(times) - 1)
    if not step > 0 or np.abs(times - times[0] - step * np.arange(len(times))).max() > 0.1 * step:
        usual = np.median(np.diff(times))
        row = int(np.abs(np.diff(times) - usual).argmax())
        raise InputError(
            f"{path} has an uneven time step: it is mostly {usual:g}, but goes "
            f"from {times[row]:g} to {times[row + 1]:g}. "
            "The first column must be the time. Resample the record to an even step."
        )
    return float(f"{step:.9g}") * (0.001 if re.search(r"(?<![a-z])(ms|msec)(?![a-z])", label.lower()) else 1)


def read_record(
    path: Any, *, dt: float | None = None, unit: str | None = None, column: str | None = None, **options: Any
) -> Record:
    """Read a PEER AT2 file, or a table of the acceleration with or without its time. `options` go to `read_table`.

    Args:
        dt: the step in seconds, for a file that does not state it.
        unit: "g", "m/s2", "cm/s2", "mm/s2", "in/s2", "ft/s2", "%g" or "mg", likewise.
        column: the acceleration's name, among several.
    """
    check_number(dt, "dt")
    data = read_bytes(path)
    lines = (
        []
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf")) or not re.search(rb"(?i)N\0*P\0*T\0*S", data[:8000])
        else decode_text(data, path, options.get("encoding")).split("\n")
    )
    headers = [
        (k, m)
        for k, line in enumerate(lines[:30])
        for form in _AT2_HEADERS
        if (m := re.search(form, line)) and line.lstrip()[:1] not in "#%"
    ]
    step: float | None
    if headers:
        index, header = headers[0]
        values, step = _read_at2(lines, index, header, path), float(header["dt"])
        texts = re.findall(r"(?i)units of (\S+)", "\n".join(lines[:index]))
    else:
        columns, labels, title = _columns(path, column, options)
        values, texts = columns[-1], [labels[-1], title]
        stated = re.search(
            rf"(?i)(?<![a-z])(?:dt|time ?step)\s*[=:]?\s*({_NUMBER})\s*(ms)?",
            re.sub(r"(\d),(\d)", r"\1.\2", " ".join(texts)),
        )
        step = dt if stated is None else float(stated[1]) * (0.001 if stated[2] else 1)
        if len(columns) == 2 and len(values) > 1:
            step = _time_step(columns[0], labels[0], path)
    if step is None:
        raise InputError(f"{path} has one column and does not state its time step. Give it with dt= or --dt.")
    if not step > 0 or len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"{path} must have a positive time step and at least two finite values.")
    if dt is not None and abs(dt / step - 1) > 1e-3:
        raise InputError(f"{path} has a time step of {step:g} s, not the {dt:g} s that was given.")
    return Record(_to_g(texts, unit, path, values), step)


def read_spectrum(
    path: Any, *, frequency: bool | None = None, unit: str | None = None, column: str | None = None, **options: Any
) -> Spectrum:
    """Read a table of pseudo-accelerations as (periods, psa), in seconds and g, with the periods rising.

    Args:
        frequency: whether the first column is in Hz. The default follows the header.

    The other arguments are those of `read_record`.
    """
    columns, labels, title = _columns(path, column, options)
    if len(columns) < 2:
        raise InputError(f"{path} has one column. A spectrum needs the periods, then the pseudo-accelerations.")
    (abscissa, psa), kinds = (
        columns,
        {True: r"freq|(?<![a-z])hz|^f(?![a-z])", False: r"period|^t(?![a-z])|[(\[_ ](s|sec)(?![a-z/^²\d])"},
    )
    if re.search(r"(?i)veloc|displ|(?<![a-z])(psv|psd|sv|sd)(?![a-z])", labels[1]) or re.search(
        r"(?i)rad|omega|ω", labels[0]
    ):
        raise InputError(
            f"{path} has the columns {labels[0].strip()} and {labels[1].strip()}. Convert "
            "them to seconds or Hz, and to pseudo-acceleration."
        )
    for text in (labels[0].lower(), title.lower()):
        stated = [kind for kind, pattern in kinds.items() if re.search(pattern, text)]
        frequency = stated[0] if frequency is None and len(stated) == 1 else frequency
    if frequency is None:
        doubt = f" They reach {abscissa.max():g}, which looks more like Hz." if abscissa.max() > 20 else ""
        notify(
            f"{path} does not say what its first column is, so periods in seconds were "
            f"assumed.{doubt} For Hz, give frequency=True or --frequency."
        )
    wrong = (abscissa < 0) | (psa < 0) | ((abscissa == 0) & bool(frequency))
    if wrong.any():
        raise InputError(
            f"{path} has the row ({abscissa[wrong][0]:g}, {psa[wrong][0]:g}). Periods and ordinates are "
            "never negative, nor is a frequency zero: mend or drop it."
        )
    periods = 1 / abscissa if frequency else abscissa
    return Spectrum(np.sort(periods), _to_g([labels[1], title], unit, path, psa)[np.argsort(periods, kind="stable")])


def write_record(path: Any, acceleration: Any, dt: float, *, title: str = "Generated by jaxent") -> None:
    """Write one motion in g: as .AT2, as .csv with its time, or else as the bare column that OpenSees reads."""
    values, suffix = np.asarray(acceleration, float), Path(path).suffix.lower()
    check_number(dt, "dt")
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"Pass one motion of finite numbers, not an array of the shape {values.shape}.")
    if suffix == ".at2":
        head = [
            "JAXENT GROUND MOTION IN PEER FORMAT",
            " ".join(title.split()),
            "ACCELERATION TIME SERIES IN UNITS OF G",
            f"NPTS={len(values):7d}, DT={dt:11.9g} SEC",
        ]
        lines = head + ["".join(f"{value:15.7E}" for value in values[k : k + 5]) for k in range(0, len(values), 5)]
    elif suffix == ".csv":
        lines = ["time (s),acceleration (g)", *(f"{k * dt:.10g},{value:.7e}" for k, value in enumerate(values))]
    else:
        lines = [f"{value:.7e}" for value in values]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", "utf-8")
