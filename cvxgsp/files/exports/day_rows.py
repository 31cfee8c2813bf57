"""Sheets with a row for each day and a column for each interval."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from cvxgsp.errors import InputError
from cvxgsp.files import spellings
from cvxgsp.files.clock_changes import DAY
from cvxgsp.files.exports.meaning import meaning_of, split_unit
from cvxgsp.files.exports.time_columns import SPAN
from cvxgsp.files.sheets import EMPTY, Sheet

_CLOCK = re.compile(rf"(?:[^\d]*?)({SPAN})(?:\.\d|\s*[AaBb*]|\s*\(\w+\))?[^\d]*")
_NUMBERED = re.compile(r"([^\d]*)(\d{1,3})([^\d]*)")
# So many intervals make a day, or a day on which the clocks go back or forward.
_COUNTS = {
    count + change * count // 24 for count in (24, 48, 96, 144, 288) for change in (-1, 0, 1)
}
_FEWEST_CLOCKS = 4


def interval_headings(header: list[str]) -> dict[int, str]:
    """For the columns that are a day's intervals, the time of day or the number of each."""
    clocks = {}
    numbers: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for position, heading in enumerate(header):
        bare = split_unit(heading)[0]
        clock = _CLOCK.fullmatch(bare)
        number = _NUMBERED.fullmatch(bare)
        if _is_about_quality(bare):
            continue
        if clock:
            clocks[position] = clock[1]
        elif number:
            numbers[number[1].casefold(), number[3].casefold()][position] = str(int(number[2]))
    if len(clocks) >= _FEWEST_CLOCKS:
        return clocks
    for series in numbers.values():
        values = [int(text) for text in series.values()]
        if len(values) in _COUNTS and values[0] <= 1 and (np.diff(values) == 1).all():
            return series
    return {}


def with_row_per_interval(sheet: Sheet, intervals: dict[int, str]) -> Sheet:
    """The sheet with a row for each filled cell of those columns.

    It keeps the other columns, and makes one of the intervals' own flags. Its last two are
    the interval, and the value with any unit that the headings share.
    """
    positions = list(intervals)
    day, interval = np.nonzero(sheet.cells[:, positions] != EMPTY)
    _refuse_days_past_midnight(sheet, [*intervals.values()])
    flags = _own_flags(sheet.header, positions)
    others = [k for k in range(len(sheet.header)) if k not in intervals and k not in flags]
    kept = [sheet.cells[:, others][day]]
    if flags:
        kept.append(sheet.cells[day, np.array(flags)[interval]])
        others.append(flags[0])
    clocks = len(sheet.pool) + interval
    values = sheet.cells[day, np.array(positions)[interval]]
    cells = np.column_stack([*kept, clocks.astype(values.dtype), values])
    units = {meaning_of(sheet.header[k]).unit or sheet.units[k] for k in positions}
    unit = units.pop() if len(units) == 1 else ""
    is_clock = ":" in intervals[positions[0]]
    headings = ["time of day" if is_clock else "period", f"value [{unit}]" if unit else "value"]
    return replace(
        sheet,
        header=[*(sheet.header[k] for k in others), *headings],
        units=[*(sheet.units[k] for k in others), "", ""],
        pool=np.append(sheet.pool, np.array(list(intervals.values()), object)),
        cells=cells,
        widths=np.full(len(cells), cells.shape[1], np.int32),
        lines=sheet.lines[day],
    )


def _is_about_quality(heading: str) -> bool:
    return not meaning_of(heading).senses.isdisjoint({"quality", "valid", "invalid"})


def _own_flags(header: list[str], positions: list[int]) -> list[int]:
    """The column of flags after each interval, if all have one."""
    following = [position + 1 for position in positions]
    have_flags = all(k < len(header) and _is_about_quality(header[k]) for k in following)
    return following if have_flags else []


def _refuse_days_past_midnight(sheet: Sheet, clocks: list[str]) -> None:
    """In a row from 06:00 to 05:00, nothing says which of its two dates the row bears."""
    starts = [match[0] for clock in clocks if (match := re.match(spellings.CLOCK, clock))]
    # A last 00:00 only closes the day, and clocks that repeat belong to another channel.
    if len(starts) < _FEWEST_CLOCKS or len({*starts}) < len(starts):
        return
    try:
        passed = spellings.since_midnight(np.array(starts[:-1], object))
    except ValueError:
        return
    steps = passed[1:] - passed[:-1]
    if (steps[1:] < -DAY / 2).any():
        raise InputError(
            f"{sheet.path}: each row runs from {clocks[0]} past midnight to {clocks[-1]}, so it "
            "has two dates; write a row for each calendar day, or for each reading"
        )
