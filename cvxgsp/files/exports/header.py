"""Finding an export's header among its title rows."""

from __future__ import annotations

import re

from cvxgsp.files.exports.day_rows import interval_headings
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.stated import VALUE_ROLES, WHEN_ROLES, Stated
from cvxgsp.files.exports.time_columns import DATE, is_time_heading
from cvxgsp.files.exports.value_columns import is_value_heading, meter_in_heading
from cvxgsp.files.numerals import is_numeral
from cvxgsp.files.sheets import FindHeader, is_row_of_units


def ways_to_header(meters: MeterList, stated: Stated) -> list[FindHeader]:
    """By its headings above a reading, as any words above one, or else by its headings alone."""

    def by_headings(rows: list[list[str]]) -> int | None:
        headers = [k for k, cells in enumerate(rows) if _is_header(cells, meters, stated)]
        # A title such as "Meter, A1" looks like a header too, but no readings follow it.
        followed = [k for k in headers if _is_reading(_next_row(rows, k))]
        return followed[0] if followed else None

    def above_labels(rows: list[list[str]]) -> int | None:
        return next((k for k, row in enumerate(rows) if _is_header(row, meters, stated)), None)

    return [by_headings, _above_readings, above_labels]


def _above_readings(rows: list[list[str]]) -> int | None:
    """The first row of words that stands above a row with a date and a number."""
    for position, cells in enumerate(rows):
        below = _next_row(rows, position)
        is_wordy = (
            _is_split(cells) and not is_numeral(cells[0]) and not any(map(DATE.search, cells))
        )
        if is_wordy and any(map(DATE.search, below)) and any(map(is_numeral, below)):
            return position
    return None


def _is_header(cells: list[str], meters: MeterList, stated: Stated) -> bool:
    if not _is_split(cells):
        return False
    # The numbers in a row of readings might pass for the labels of meters.
    if re.search(r"\d[-/.:]\d", cells[0]):
        return False
    if any(DATE.search(cell) and not meters.knows(cell) for cell in cells):
        return False
    others = [cell for cell in cells[1:] if cell]
    named = sum(meter_in_heading(cell, meters) is not None for cell in others)
    if named > min(len(others), len(meters.table)) / 2:
        return True
    if is_time_heading(cells[0]) and len(others) >= len(meters.table):
        return True
    told = stated.heads(cells)
    has_time = not told.isdisjoint(WHEN_ROLES) or any(map(is_time_heading, cells))
    has_value = not told.isdisjoint(VALUE_ROLES) or any(map(is_value_heading, cells))
    return has_time and (has_value or named > 0 or bool(interval_headings(cells)))


def _is_split(cells: list[str]) -> bool:
    """Whether the row falls into several cells, as it does not under the wrong delimiter."""
    return any(cells[1:]) and not re.search("[;\t|]", cells[0])


def _next_row(rows: list[list[str]], position: int) -> list[str]:
    """The row that would hold the first readings, if the header were at this position."""
    below = [row for row in rows[position + 1 :] if any(row) and not row[0].startswith("#")]
    if below and is_row_of_units(below[0]):
        below = below[1:]
    return below[0] if below else []


def _is_reading(cells: list[str]) -> bool:
    """Whether the row has a stamp, with values or alone. "From, 2026-06-01" is only a title."""
    is_stamped = any(DATE.search(cell) or re.search(r"\d:\d\d|^\d{8,}", cell) for cell in cells)
    is_empty = not any(cells[1:]) and bool(re.match(r"\d", "".join(cells)))
    return is_stamped and (is_empty or any(map(is_numeral, cells)))
