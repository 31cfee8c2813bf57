"""Measurement files with times, whose rows say themselves what they read and where."""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.files.measurements import column_names, measurement_table, row_labels
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import Sheet, plain
from cvxgsp.files.times import distinct_rows

_DESCRIBING = re.compile(r"name|measurementtype|elementtype|element|side|units?|phases?")
_REQUIRED = ("measurement_type", "element_type", "element")


def describing_columns(sheet: Sheet) -> set[int]:
    """The positions of the columns that belong to the meters, and not to their readings."""
    names = column_names(sheet, _REQUIRED)
    return {
        k for k, name in enumerate(names) if _describes(name) or name in ("std_dev", "element_name")
    }


class Described(NamedTuple):
    """The meters of a measurement file. Each keeps the label and the other cells of its first row.

    Attributes:
        of_row: Each row's position among the meters.
        row_labels: The label of each row.
        std_dev: That of each row, if it is needed.
    """

    meters: pd.DataFrame
    of_row: Array
    row_labels: pd.Index
    std_dev: Array | None


def described_meters(sheet: Sheet, decimal: str | None, weighted: bool) -> Described:
    """Unless `weighted`, the sheet needs no std_dev."""
    names = column_names(sheet, [*_REQUIRED, *(["std_dev"] if weighted else [])])
    written = [sheet.cells[:, k] for k, name in enumerate(names) if _describes(name)]
    spelling_of_row, first_rows = distinct_rows(written)
    labels = row_labels(sheet)
    table = measurement_table(sheet.take(first_rows), decimal, values=False, weighted=False)
    table.index = labels[first_rows]
    texts = (table[name].astype(str).to_numpy() for name in table if _describes(str(name)))
    meter_of_spelling, first_spellings = distinct_rows(texts)
    std_dev = None
    if weighted:
        # The values may be all that shows which decimal mark the file uses.
        numeric = [names.index(name) for name in ("std_dev", "value") if name in names]
        std_dev = read_numbers(sheet, numeric, decimal)[0].copy()
    return Described(
        table.iloc[first_spellings], meter_of_spelling[spelling_of_row], labels, std_dev
    )


def _describes(name: str) -> bool:
    return bool(_DESCRIBING.fullmatch(plain(name)))
