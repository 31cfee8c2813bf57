"""Measurement tables from files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import pandas as pd

from cvxgsp._checks import as_path, within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, listing
from cvxgsp.files.numerals import MISSING_WORDS, read_numbers
from cvxgsp.files.sheets import Sheet, as_label, as_text, plain, read_sheet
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
    """A table like `net.measurement` from a CSV, TSV or xlsx file of up to 100 MB.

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


def measurement_table(
    sheet: Sheet, decimal: str | None, *, values: bool = True, weighted: bool = True
) -> pd.DataFrame:
    """With `values=False`, the sheet needs no value column, and unless `weighted` no std_dev."""
    names = [_HEADINGS.get(plain(heading), heading) for heading in sheet.header]
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise InputError(f"{sheet.path} has the column {listing(repeated)} twice; remove one")
    required = [
        name for name in _REQUIRED if {"value": values, "std_dev": weighted}.get(name, True)
    ]
    if missing := [name for name in required if name not in names]:
        raise InputError(
            f"{sheet.path} has no column {listing(missing)}; its header is "
            f"{listing(sheet.header)}. Add or rename the column"
        )

    def texts(name: str) -> list[str]:
        cells = sheet.column(names.index(name)) if name in names else [""] * len(sheet.rows)
        return [as_text(cell) for cell in cells]

    columns: dict[str, Any] = {
        "name": [text or None for text in texts("name")],
        "measurement_type": [text.casefold() for text in texts("measurement_type")],
        "element_type": [text.casefold() for text in texts("element_type")],
        "element": [as_label(text) for text in texts("element")],
        "side": [
            None if t in MISSING_WORDS else as_label(t) for t in map(str.casefold, texts("side"))
        ],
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

    for position, name in enumerate(names):
        if name in COLUMNS:
            continue
        cells = [as_text(cell) for cell in sheet.column(position)]
        if plain(name) in _INDEX_HEADINGS and _is_index(cells):
            table.index = pd.Index([as_label(cell) for cell in cells])
        elif name or any(cells):
            table[name or f"column {position + 1}"] = cells
    # Later faults name a row by its label, which is not its line in the file.
    numbered = " (whose first reading is row 0)" * isinstance(table.index, pd.RangeIndex)
    table.attrs["source"] = f"{sheet.path}{numbered}"
    return table


def _is_index(cells: list[str]) -> bool:
    labels = {as_label(cell) for cell in cells}
    return len(labels) == len(cells) and all(isinstance(label, int) for label in labels)


def _misaligned(sheet: Sheet, columns: dict[str, Any], last_needed: int) -> list[str]:
    """Rows whose cells are not under their headings, which could pass for other readings."""
    faults = []
    described = (columns["element_type"], columns["element"], columns["side"])
    for line, row, kind, element, side in zip(sheet.lines, sheet.rows, *described, strict=True):
        if len(row) < last_needed + bool(sheet.delimiter) or not (kind and element != ""):
            faults.append(f"line {line} is cut short or is not a reading; complete or delete it")
        elif kind == "bus" and isinstance(side, int) and side != element:
            faults.append(
                f"line {line} gives a bus the side {side}; if a decimal comma has split a number, "
                "put quotes round it or use semicolons"
            )
    return faults
