"""The stamps of a sheet's rows, and what to do if they are in doubt."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxgsp.errors import FAULTS_SHOWN, InputError, faults_error, warn
from cvxgsp.files import spellings
from cvxgsp.files.clock_changes import DAY
from cvxgsp.files.exports.meaning import tokens
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.exports.time_columns import MIDNIGHT, TimeColumns, form_of
from cvxgsp.files.sheets import Sheet
from cvxgsp.files.times import Stamps, read_stamps

# Dates under these headings have the day first, as they have outside the United States.
_NOT_AMERICAN = {"datum", "fecha", "giorno", "jour", "horodate", "dato", "dia", "tag", "dag"}
_NOT_AMERICAN |= {"zeit", "zeitstempel", "tijd", "tijdstip", "hora", "ora", "heure", "uhrzeit"}


class StampReader:
    """Reads the stamps in a sheet's columns of time.

    Args:
        takes_columns: Whether the user can pass `columns=`, so that a message may advise it.

    Attributes:
        heading: The heading by which messages name those columns.
    """

    def __init__(self, sheet: Sheet, columns: TimeColumns, takes_columns: bool = True) -> None:
        self._takes_columns = takes_columns
        self._sheet = sheet
        self._columns = columns
        first = next(position for position, role in columns.roles.items() if role != "zone")
        self.heading = sheet.heading(first)

    def read(self, day_first: bool | None = None) -> Stamps:
        """A row without a stamp is refused.

        If `day_first` is given, dates that read two ways get labels that do not.
        """
        stamps = read_stamps(self._texts(), self._columns.roles, day_first)
        if stamps.guess is None:
            self._check_labels(stamps)
        if self._columns.marks and not stamps.marks_are_sure:
            stamps = replace(stamps, marks=self._columns.marks)
        return stamps if day_first is None else stamps.respelt()

    def beyond_doubt(self, stamps: Stamps, needed_by: str) -> Stamps:
        """The stamps as sure times. The file's evidence may settle whether the day is first."""
        if not stamps.doubt:
            return stamps
        path = self._sheet.path
        day_first = self._evidence(stamps) if stamps.doubt == spellings.TWO_WAYS else None
        if day_first is None:
            example = repr(stamps.labels[0])
            argument = remedy(("day_first", self.heading)) + ", or likewise month_first"
            if stamps.doubt == spellings.NO_TIMES:
                example = self._odd_one(stamps)
                argument = remedy(("time", "HEADING"))
            raise InputError(
                f"the stamps of {path}, such as {example}, {stamps.doubt}, and "
                f"{needed_by} needs their instants; write them like 2026-06-01 18:00, or pass "
                + argument
            )
        first, other = ("day", "month_first") if day_first else ("month", "day_first")
        warn(
            f"{path}: dates such as {stamps.labels[0]!r} are read with the {first} first, as the "
            f"rest of the file suggests; if that is wrong, pass {remedy((other, self.heading))}"
        )
        return self.read(day_first)

    def _texts(self) -> dict[int, pd.Categorical]:
        """A spreadsheet writes a date with 00:00, which must go if a clock follows it."""
        forms = {position: form_of(self._sheet, position) for position in self._columns.roles}
        texts = {position: self._sheet.texts(position) for position in forms}
        for position, form in forms.items():
            if form == "date" and "clock" in forms.values():
                dates = texts[position].categories.str.replace(MIDNIGHT, "", regex=True)
                codes, distinct = pd.factorize(dates)
                texts[position] = pd.Categorical.from_codes(codes[texts[position].codes], distinct)
        return texts

    def _evidence(self, stamps: Stamps) -> bool | None:
        """Whether the day comes first, if the headings' language or consecutive days show it."""
        assert stamps.local is not None
        headings = " ".join(self._sheet.header[position] for position in self._columns.roles)
        if not _NOT_AMERICAN.isdisjoint(tokens(headings)):
            return True
        other = read_stamps(self._texts(), self._columns.roles, day_first=True)
        if other.local is None:
            return None
        # 01/01, 01/02 and 01/03 without a clock may be three days or three months.
        days = stamps.local.normalize()
        may_be_months = stamps.local.is_normalized and (
            (days.day == 1).all() or (days.month == 1).all()
        )
        if may_be_months or _are_consecutive(stamps.local) == _are_consecutive(other.local):
            return None
        return _are_consecutive(other.local)

    def _odd_one(self, stamps: Stamps) -> str:
        """The first stamp that cannot be read together with those above it, and its line."""

        def fail(count: int) -> bool:
            return (
                read_stamps(
                    {k: cells[: count + 1] for k, cells in texts.items()}, self._columns.roles
                ).guess
                is None
            )

        firsts = np.unique(stamps.of_row, return_index=True)[1]
        texts = {position: cells[firsts] for position, cells in self._texts().items()}
        odd = min(bisect_left(range(len(firsts)), True, key=fail), len(firsts) - 1)
        return f"{stamps.labels[odd]!r} in line {self._sheet.lines[firsts[odd]]}"

    def _check_labels(self, stamps: Stamps) -> None:
        """Stamps that are no times serve as labels, unless a few rows differ from the others."""
        is_empty = stamps.labels == ""
        is_wordy = ~pd.Series(stamps.labels).str.contains(r"\d").to_numpy(bool) & ~is_empty
        is_wordy &= is_wordy[stamps.of_row].mean() < 0.5
        rows = np.flatnonzero((is_empty | is_wordy)[stamps.of_row])
        faults = []
        for row in rows[:FAULTS_SHOWN]:
            label = stamps.labels[stamps.of_row[row]]
            fault = f": {label!r} is not a time" if label else " has no time"
            argument = remedy(("ignore", f"{self.heading}={label}"))
            advice = "mend or delete it" + (f", or pass {argument}" if self._takes_columns else "")
            faults.append(f"line {self._sheet.lines[row]}{fault}; {advice}")
        if faults:
            raise faults_error(str(self._sheet.path), faults, len(rows))


def _are_consecutive(times: pd.DatetimeIndex) -> bool:
    """Whether the times span several days, and leave none out."""
    steps = np.diff(times.unique().sort_values())
    return times.normalize().nunique() > 1 and bool((steps <= DAY).all())
