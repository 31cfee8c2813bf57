"""Sheets with a row per time and a column per quantity."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import listing, warn
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import Sheet, as_text
from cvxgsp.files.times import Stamps, read_stamps, time_columns
from cvxgsp.measurements import units

_NUMERAL = re.compile(r"[-+−]?[.,]?\d.*")
_FLAG_HEADING = re.compile(r"\b(status|quality|qualität|flag|valid|validity)\b")
_WITH_UNIT = re.compile(r"(.*?)(?:\s*[\[(]([^\[(]*)[\])]|(?:\s+in)?[\s_/]+([^\s_/]+))")


def words(heading: str) -> str:
    """A heading without case, and with a space for any punctuation."""
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))


def split_unit(heading: str, is_known: Callable[[str], bool] = lambda _: False) -> tuple[str, str]:
    """ "Meter 7 [kWh]" as "Meter 7" and "kWh". The unit is "" if there is none."""
    found = not is_known(heading) and _WITH_UNIT.fullmatch(heading)
    if found and units.is_unit(unit := found[2] or found[3] or ""):
        return found[1], unit
    return heading, ""


def warn_of_flags(path: Path, columns: Mapping[str, Any]) -> None:
    """Every utility has its own codes for a bad value, so they cannot be acted on."""
    for heading, cells in columns.items():
        if _FLAG_HEADING.search(words(str(heading))) and len(flags := set(map(str, cells))) > 1:
            warn(
                f"{path}: the column {heading} holds {listing(sorted(map(repr, flags)), 4)}, but "
                "every value is used; leave a value empty if it is not valid"
            )


class Wide:
    """The columns with numbers, given which headings are those of something that `is_known`.

    Attributes:
        names: Their headings, without a unit.
        units: The unit in each heading or in a row below the headings, or "".
    """

    def __init__(self, sheet: Sheet, is_known: Callable[[str], bool]) -> None:
        names, stated = zip(*(split_unit(text, is_known) for text in sheet.header), strict=True)
        below = [as_text(cell) for cell in sheet.rows[0]] + [""] * len(names)
        if len(sheet.rows) > 1 and _is_row_of_units(below):
            sheet = replace(sheet, rows=sheet.rows[1:], lines=sheet.lines[1:])
            stated = tuple(a or b * units.is_unit(b) for a, b in zip(stated, below, strict=False))
        self._sheet = sheet
        others = {k: heading for k, heading in enumerate(names) if not is_known(heading)}
        self._texts = {k: [as_text(cell) for cell in sheet.column(k)] for k in {0, *others}}
        self._roles = time_columns(self._texts, others)
        if set(self._roles.values()) <= {"zone"} or (0 in others and self._starts_with_dates()):
            self._roles = {0: "time"} | self._roles
        # The rest is an index, an empty column or remarks.
        self._kept = [
            k
            for k, heading in enumerate(names)
            if k not in self._roles
            and (
                k not in others or ((heading or k) and any(map(_NUMERAL.fullmatch, self._texts[k])))
            )
        ]
        self.names, self.units = ([cells[k] for k in self._kept] for cells in (names, stated))

    def read(self, decimal: str | None) -> tuple[Stamps, Array]:
        """The stamps, and the numbers with a row for each of the sheet's."""
        sheet, stamps = self._sheet, read_stamps(self._texts, self._roles)
        remarks = self._texts.keys() - {*self._kept, *self._roles}
        warn_of_flags(sheet.path, {sheet.header[k]: self._texts[k] for k in sorted(remarks)})
        times = stamps.labels[stamps.of_row]
        faults = [
            f"line {line} is cut short or has no time; complete or delete it"
            for line, row, time in zip(sheet.lines, sheet.rows, times, strict=True)
            if not time or (sheet.delimiter and len(row) <= max(self._kept, default=0))
        ]
        undated = np.flatnonzero(~pd.Series(times).str.contains(r"\d|^$"))
        if len(undated) < len(times) / 2:
            faults += [
                f"line {sheet.lines[k]}: {times[k]!r} is not a time; delete it" for k in undated
            ]
        faults += ["no column has numbers; check the headings"] * (not self._kept)
        return stamps, read_numbers(sheet, self._kept, decimal, faults).T

    def _starts_with_dates(self) -> bool:
        """A first column under any heading may hold the dates to which an hour column belongs."""
        return "time" not in self._roles.values() and bool(
            re.search(r"\d[-/.]\d+[-/.]\d", self._texts[0][0])
        )


def _is_row_of_units(cells: list[str]) -> bool:
    return any(map(units.is_unit, cells[1:])) and not re.search(r"\d", "".join(cells))
