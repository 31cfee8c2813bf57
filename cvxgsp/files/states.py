"""A known state from a file, such as the bus.csv that `estimate` wrote."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from cvxgsp._checks import within_memory
from cvxgsp.errors import InputError
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import plain, read_sheet
from cvxgsp.grid.model import Grid
from cvxgsp.grid.tables import ESTIMATED
from cvxgsp.measurements.table import element_labels

_COLUMN = re.compile(r"(vm|va|p|q)([abc]?)(pu|degree|mw|mvar|kw|kvar)(std|shunt)?")
_LABEL_HEADINGS = ("bus", "index", "unnamed0", "", "name")


def read_state(path: Path, grid: Grid, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    def is_header(cells: list[str]) -> bool:
        return not {"vadegree", "vaadegree"}.isdisjoint(map(plain, cells))

    with within_memory(path):
        sheet = read_sheet(path, is_header, "the columns bus, vm_pu and va_degree", encoding)
    headings = [plain(heading) for heading in sheet.header]
    found = {k: match for k, text in enumerate(headings) if (match := _COLUMN.fullmatch(text))}
    names = ["_".join(filter(None, match.groups())).replace("_k", "_m") for match in found.values()]
    filled = [
        k for k, text in enumerate(headings) if text in _LABEL_HEADINGS and sheet.cells[:, k].any()
    ]
    if not filled or len({*names}) < len(names):
        raise InputError(f"{path} needs a column bus, with indices or names, and each column once")
    first = min(filled, key=lambda k: _LABEL_HEADINGS.index(headings[k]))
    buses = element_labels(grid.net.bus, "bus", list(sheet.texts(first)), str(path))
    if not buses.is_unique:
        raise InputError(f"{path} has bus {buses[buses.duplicated()][0]} twice; delete one row")
    scale = [1e-3 if match[3][0] == "k" else 1.0 for match in found.values()]
    table = pd.DataFrame(read_numbers(sheet, list(found), decimal).T * scale, buses, names)
    # Earlier releases wrote no error bars into an estimate's bus table, but this file beside it.
    table.attrs[ESTIMATED] = path.stem == "bus" and path.with_name("observable.csv").exists()
    return table
