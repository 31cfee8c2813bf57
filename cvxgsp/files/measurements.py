"""Measurement tables from files."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._checks import as_path, within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, listing
from cvxgsp.files.numerals import MISSING_WORDS, read_numbers
from cvxgsp.files.sheets import Sheet, as_label, plain, read_sheet
from cvxgsp.measurements.table import COLUMNS, NO_VALUES

_HEADINGS = {plain(name): name for name in COLUMNS} | {
    "meastype": "measurement_type",
    "sigma": "std_dev",
    "standarddeviation": "std_dev",
    "std": "std_dev",
}
_REQUIRED = COLUMNS[1:-1]
_INDEX_HEADINGS = ("", "index", "unnamed0")


@keeps_warning_filters
def read_measurements(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """A table like `net.measurement` from a CSV, TSV, xlsx or Parquet file of up to 100 MB.

    The file needs the columns measurement_type, element_type, element, value and std_dev, and may
    have name, side, unit, an index and others. Its encoding, delimiter and decimal mark are
    detected, and title rows and empty rows are skipped. `element` is an index, or else a name.
    Values stay in their `unit`, which every function honours. A list of meters for a series needs
    no column value, and then has NaN there.

    Args:
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        decimal: "." or ",", for a file whose numbers could be read both ways.
    """
    path = as_path("path", path)
    with within_memory(path):
        sheet = read_measurement_sheet(path, encoding)
        has_values = any(_HEADINGS.get(plain(heading)) == "value" for heading in sheet.header)
        table = measurement_table(sheet, decimal, values=has_values)
    if not has_values:
        table.attrs[NO_VALUES] = listing(sheet.header)
    return table


def read_measurement_sheet(path: Path, encoding: str | None) -> Sheet:
    return read_sheet(path, is_measurement_header, f"the columns {', '.join(_REQUIRED)}", encoding)


def is_measurement_header(cells: list[str]) -> bool:
    return len({_HEADINGS.get(plain(cell)) for cell in cells} & {*_REQUIRED}) >= 3


def column_names(sheet: Sheet, required: Iterable[str]) -> list[str]:
    """The headings, with pandapower's spelling for its own. The `required` must be among them."""
    names = [_HEADINGS.get(plain(heading), heading) for heading in sheet.header]
    repeated = sorted({name for name in names if name and names.count(name) > 1})
    if repeated:
        raise InputError(f"{sheet.path} has the column {listing(repeated)} twice; remove one")
    missing = [name for name in required if name not in names]
    if missing:
        raise InputError(
            f"{sheet.path} has no column {listing(missing)}; its header is "
            f"{listing(sheet.header)}. Add or rename the column"
        )
    return names


def measurement_table(
    sheet: Sheet, decimal: str | None, *, values: bool = True, weighted: bool = True
) -> pd.DataFrame:
    """With `values=False`, the sheet needs no value column, and unless `weighted` no std_dev."""
    required = [
        name for name in _REQUIRED if {"value": values, "std_dev": weighted}.get(name, True)
    ]
    names = column_names(sheet, required)

    def column(name: str, meaning: Callable[[str], Any]) -> list[Any]:
        if name not in names:
            return [meaning("")] * len(sheet)
        texts = sheet.texts(names.index(name))
        return np.array([meaning(text) for text in texts.categories], object)[texts.codes].tolist()

    columns: dict[str, Any] = {
        "name": column("name", lambda text: text or None),
        "measurement_type": column("measurement_type", str.casefold),
        "element_type": column("element_type", str.casefold),
        "element": column("element", as_label),
        "side": column("side", _as_side),
    }
    numeric = [name for name in ("value", "std_dev") if name in required]
    faults = _misaligned(sheet, columns, last_needed=max(map(names.index, required)))
    numbers = read_numbers(sheet, [names.index(name) for name in numeric], decimal, faults)
    columns |= {
        "value": float("nan"),
        "std_dev": float("nan"),
        **dict(zip(numeric, numbers, strict=True)),
    }
    columns["side"] = pd.Series(columns["side"], dtype=object)
    table = pd.DataFrame(columns)[COLUMNS]

    index = index_column(sheet)
    for position, name in enumerate(names):
        if name not in COLUMNS and position != index and (name or sheet.cells[:, position].any()):
            table[name or f"column {position + 1}"] = list(sheet.texts(position))
    table.index = row_labels(sheet)
    # Later faults name a row by its label, which is not its line in the file.
    numbered = " (whose first reading is row 0)" if index is None else ""
    table.attrs["source"] = f"{sheet.path}{numbered}"
    return table


def row_labels(sheet: Sheet) -> pd.Index:
    """The sheet's index if it has one, and otherwise the rows' numbers from 0."""
    index = index_column(sheet)
    if index is None:
        return pd.RangeIndex(len(sheet))
    return pd.Index([as_label(text) for text in sheet.texts(index)])


def index_column(sheet: Sheet) -> int | None:
    """The position of a column that gives each row a whole number of its own."""
    for position in reversed(range(len(sheet.header))):
        if plain(sheet.header[position]) in _INDEX_HEADINGS:
            if not all(isinstance(as_label(text), int) for text in sheet.sample(position)):
                continue
            labels = {as_label(text) for text in sheet.texts(position).categories}
            if len(labels) == len(sheet) and all(isinstance(label, int) for label in labels):
                return position
    return None


def _as_side(text: str) -> int | str | None:
    return None if text.casefold() in MISSING_WORDS else as_label(text.casefold())


def _misaligned(sheet: Sheet, columns: dict[str, Any], last_needed: int) -> list[str]:
    """Rows whose cells are not under their headings, which could pass for other readings."""
    faults = []
    described = (columns["element_type"], columns["element"], columns["side"])
    for line, width, kind, element, side in zip(sheet.lines, sheet.widths, *described, strict=True):
        if width < last_needed + bool(sheet.delimiter) or not (kind and element != ""):
            faults.append(f"line {line} is cut short or is not a reading; complete or delete it")
        elif kind == "bus" and isinstance(side, int) and side != element:
            faults.append(
                f"line {line} gives a bus the side {side}; if a decimal comma has split a number, "
                "put quotes round it or use semicolons"
            )
    return faults
