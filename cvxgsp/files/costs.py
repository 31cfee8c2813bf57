"""The cost of a meter at each bus, and the group that the bus belongs to, from a file."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from cvxgsp.errors import InputError, listing
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import as_label, plain, read_sheet


def read_costs(path: Path, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    """The column `cost` by bus and, if the file has it, `group`, which is empty for none."""

    def is_header(cells: list[str]) -> bool:
        return {"bus", "cost"} <= {*map(_heading, cells)}

    sheet = read_sheet(path, is_header, "the columns bus and cost", encoding)
    headings = [_heading(heading) for heading in sheet.header]
    (cost,) = read_numbers(sheet, [headings.index("cost")], decimal)
    buses = [as_label(cell) for cell in sheet.texts(headings.index("bus"))]
    if faulty := [line for line, bus in zip(sheet.lines, buses, strict=True) if bus == ""]:
        raise InputError(f"{path}, line {listing(faulty)}: bus must be a bus's index or name")
    table = pd.DataFrame({"cost": cost}, buses)
    if "group" in headings:
        cells = sheet.texts(headings.index("group"))
        table["group"] = [" ".join(str(as_label(cell)).split()) for cell in cells]
    return table


def _heading(text: str) -> str:
    """Without a currency in brackets, as in "Cost (EUR)"."""
    return plain(re.sub(r"[(\[].*", "", text))
