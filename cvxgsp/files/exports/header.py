"""Finding an export's header, and what the title rows above it say."""

from __future__ import annotations

import re

from cvxgsp.files.archives import bare_name
from cvxgsp.files.exports.day_rows import interval_headings
from cvxgsp.files.exports.meaning import meaning_of, split_unit
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.roles import is_value_heading, meter_in_heading
from cvxgsp.files.exports.stated import VALUE_ROLES, WHEN_ROLES, Stated
from cvxgsp.files.exports.time_columns import DATE, is_time_heading
from cvxgsp.files.numerals import is_numeral
from cvxgsp.files.sheets import FindHeader, Sheet, first_that
from cvxgsp.measurements import units


def ways_to_header(meters: MeterList, stated: Stated) -> list[FindHeader]:
    """By its headings, or else as the row above the first readings."""

    def find(rows: list[list[str]]) -> int | None:
        headed = [k for k, cells in enumerate(rows) if _is_header(cells, meters, stated)]
        # A title such as "Meter, A1" looks like a header too, but no readings follow it.
        followed = (k for k in headed if _is_above_readings(rows, k))
        return next(followed, None)

    return [find, _above_readings, first_that(lambda cells: _is_header(cells, meters, stated))]


def without_row_of_units(sheet: Sheet) -> tuple[Sheet, list[str]]:
    """The sheet without a row of units below its headings, and each column's unit there, or ""."""
    cells = [str(cell).strip("[]()") for cell in sheet.pool[sheet.cells[0]]]
    if len(sheet) < 2 or not _is_row_of_units(cells):
        return sheet, [""] * len(cells)
    return sheet.take(slice(1, None)), [cell if units.is_unit(cell) else "" for cell in cells]


def in_titles(sheet: Sheet, *senses: str) -> list[str]:
    """The cells above the header that stand beside or below a word with one of these senses."""
    rows = [row for row in sheet.titles if any(row)]
    cells = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for k, cell in enumerate(row):
            key, _, rest = cell.partition(":")
            if meaning_of(key).is_only(*senses):
                cells += [rest.strip(), *row[k + 1 : k + 2], *below[k : k + 1]]
    return [cell for cell in cells if cell]


def unit_in_titles(sheet: Sheet) -> str:
    """The unit of power or energy in a title such as "Unit: kW" or "Values in kWh", or ""."""
    phrases = [row[0] for row in sheet.titles if row and not any(row[1:])]
    said = [
        meaning_of(text).unit
        for text in phrases
        if is_value_heading(text) and not re.search(r"\d", text)
    ]
    keyed = [cell for cell in in_titles(sheet, "unit") if units.is_unit(cell)]
    distinct = {unit for unit in keyed or said if unit and units.kind_of_power(unit)}
    return distinct.pop() if len(distinct) == 1 else ""


def meter_in_titles(sheet: Sheet, meters: MeterList) -> str | None:
    """The one meter that the title rows name, or else the file's name."""
    cells = [cell for row in sheet.titles for cell in row if cell]
    stem = bare_name(sheet.path)
    # A short number may stand in a title by chance.
    candidates = (
        in_titles(sheet, "meter", "id"),
        [
            word
            for cell in cells
            for word in (cell, *re.split(r"[\s:;,]+", cell))
            if _is_telling(word)
        ],
        [stem, *filter(_is_telling, re.split(r"[\W_]+", stem))],
    )
    for words in candidates:
        names = {word for word in words if meters.has_name(word)}
        if len(names) == 1:
            return names.pop()
    return None


def _is_telling(word: str) -> bool:
    return len(word) > 4 or not word.isdecimal()


def _is_header(cells: list[str], meters: MeterList, stated: Stated) -> bool:
    if not cells or re.search(r"\d[-/.:]\d", cells[0]):  # its numbers might pass for row labels
        return False
    named = sum(meter_in_heading(cell, meters) is not None for cell in cells[1:] if cell)
    if named > min(sum(map(bool, cells[1:])), len(meters.table)) / 2:
        return True
    if any(DATE.search(cell) for cell in cells):
        return False
    told = stated.heads(cells)
    has_time = not told.isdisjoint(WHEN_ROLES) or any(map(is_time_heading, cells))
    has_value = not told.isdisjoint(VALUE_ROLES) or any(map(is_value_heading, cells))
    is_wide = is_time_heading(cells[0]) and sum(map(bool, cells[1:])) >= len(meters.table)
    return has_time and (has_value or named > 0 or is_wide or bool(interval_headings(cells)))


def _is_row_of_units(cells: list[str]) -> bool:
    return any(map(units.is_unit, cells[1:])) and not re.search(r"\d", "".join(cells))


def _rows_below(rows: list[list[str]], position: int) -> list[list[str]]:
    below = [row for row in rows[position + 1 :] if any(row) and not row[0].startswith("#")]
    return below[1:] if below and _is_row_of_units(below[0]) else below


def _is_above_readings(rows: list[list[str]], position: int) -> bool:
    """Whether a stamp follows, which is a date, a time of day or a number."""
    below = _rows_below(rows, position)[:1]
    if not below or (sum(map(bool, below[0])) < 2 and not below[0][0][:1].isdigit()):
        return False
    has_time = any(DATE.search(cell) or re.search(r"\d:\d\d", cell) for cell in below[0])
    is_titled = meaning_of(rows[position][0]).is_only("meter", "id", "unit") and not any(
        map(is_time_heading, rows[position])
    )
    return (has_time or is_numeral(below[0][0])) and not (is_titled and len(rows[position]) == 2)


def _above_readings(rows: list[list[str]]) -> int | None:
    """The row of words above the first row that has a date and a number."""
    for position, cells in enumerate(rows):
        below = _rows_below(rows, position)[:1]
        is_wordy = sum(map(bool, cells[1:])) > 0 and not any(map(DATE.search, cells))
        is_wordy = is_wordy and not is_numeral(split_unit(cells[0])[0])
        if (
            is_wordy
            and below
            and any(map(DATE.search, below[0]))
            and any(map(is_numeral, below[0]))
        ):
            return position
    return None
