"""Sheets with a row per time and a column per quantity."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import Sheet, as_text
from cvxgsp.files.times import Stamps, read_stamps, time_columns

_NUMERAL = re.compile(r"[-+−]?[.,]?\d.*")


def words(heading: str) -> str:
    """A heading without case, and with a space for any punctuation."""
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))


class Wide:
    """`kept` are the positions of the columns with numbers, given those that `is_known`."""

    def __init__(self, sheet: Sheet, is_known: Callable[[str], bool]) -> None:
        self._sheet = sheet
        others = {k: heading for k, heading in enumerate(sheet.header) if not is_known(heading)}
        self._texts = {k: [as_text(cell) for cell in sheet.column(k)] for k in {0, *others}}
        self._roles = time_columns(self._texts, others)
        if set(self._roles.values()) <= {"zone"} or (0 in others and self._starts_with_dates()):
            self._roles = {0: "time"} | self._roles
        # The rest is an index, an empty column or remarks.
        self.kept = [
            k
            for k, heading in enumerate(sheet.header)
            if k not in self._roles
            and (
                k not in others or ((heading or k) and any(map(_NUMERAL.fullmatch, self._texts[k])))
            )
        ]

    def read(self, decimal: str | None) -> tuple[Stamps, Array]:
        """The stamps, and the numbers with a row for each of the sheet's."""
        sheet, stamps = self._sheet, read_stamps(self._texts, self._roles)
        times = stamps.labels[stamps.of_row]
        faults = [
            f"line {line} is cut short or has no time; complete or delete it"
            for line, row, time in zip(sheet.lines, sheet.rows, times, strict=True)
            if not time or (sheet.delimiter and len(row) <= max(self.kept))
        ]
        undated = np.flatnonzero(~pd.Series(times).str.contains(r"\d|^$"))
        if len(undated) < len(times) / 2:
            faults += [
                f"line {sheet.lines[k]}: {times[k]!r} is not a time; delete it" for k in undated
            ]
        return stamps, read_numbers(sheet, self.kept, decimal, faults).T

    def _starts_with_dates(self) -> bool:
        """A first column under any heading may hold the dates to which an hour column belongs."""
        return "time" not in self._roles.values() and bool(
            re.search(r"\d[-/.]\d+[-/.]\d", self._texts[0][0])
        )
