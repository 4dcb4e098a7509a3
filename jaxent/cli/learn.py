"""`jaxent learn`: a table in, many more rows out."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxent import plom, plot
from jaxent._base.errors import InputError
from jaxent.cli.options import check_outputs, table_options
from jaxent.io.cells import is_number, to_number
from jaxent.io.models import load, save
from jaxent.io.tables import read_table, write_table
from jaxent.plot.figures import save_figure


def _number(text: str, option: str) -> float:
    if not is_number(text, "."):
        raise InputError(f"{option} needs a number with a decimal point, not {text!r}.")
    return to_number(text, ".")


def _pairs(items: list[str], option: str) -> dict[str, str]:
    if any("=" not in item for item in items):
        raise InputError(f"Write {option} COLUMN=VALUE.")
    return {name.strip(): value.strip() for name, value in (item.split("=", 1) for item in items)}


def _bounds(items: list[str]) -> Any:
    bounds = {name: text.split(":") for name, text in _pairs(items, "--bounds").items()}
    return {name: [_number(side, "--bounds") if side else None for side in sides] for name, sides in bounds.items()}


def _given(items: list[str], model: plom.Model) -> dict[Any, Any] | None:
    given = {}
    for name, text in _pairs(items, "--given").items():
        levels = model._layout.categories[model._layout.index(name)]
        given[name] = _number(text, "--given") if levels is None else {str(v): v for v in levels}.get(text, text)
    return given or None


def run(options: argparse.Namespace) -> None:
    check_outputs([options.table], [options.output, options.plot, options.save], options.plot)
    fit_key, sample_key = jax.random.split(jax.random.key(options.seed))
    if Path(options.table).suffix == ".jaxent":
        if options.plot or options.bounds or options.groups:
            raise InputError("--plot, --bounds and --groups need the table, not a saved model.")
        table, model = None, load(options.table)
        if not isinstance(model, plom.Model):
            raise InputError(f"{options.table} holds another kind of model, not a learnt table.")
    else:
        table = read_table(options.table, missing=options.missing, text=options.text, **table_options(options))
        model = plom.fit(table, key=fit_key, bounds=_bounds(options.bounds), groups="auto" if options.groups else None)
    print(model.report, flush=True)
    if options.save:
        save(model, options.save)
    shown: list[pd.DataFrame] = []

    def frames() -> Iterator[pd.DataFrame]:
        for frame in map(pd.DataFrame, model.stream(sample_key, options.rows, given=_given(options.given, model))):
            shown.extend([frame] if options.plot and sum(map(len, shown)) < 20_000 else [])
            yield frame

    write_table(frames(), options.output)
    print(f"Wrote {options.rows:,} rows to {options.output}")
    if options.plot:
        save_figure(plot.pairs(table, pd.concat(shown)), options.plot)
        print(f"Picture: {options.plot}")
