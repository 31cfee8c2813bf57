"""What the rows above an export's header say about all its readings."""

from __future__ import annotations

import re

from cvxgsp.errors import warn
from cvxgsp.files.archives import bare_name
from cvxgsp.files.exports.meaning import meaning_of
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.numerals import is_numeral
from cvxgsp.files.sheets import Sheet
from cvxgsp.measurements import units


def unit_in(sheet: Sheet) -> str:
    """The unit of power or energy in a title such as "Unit: kW" or "Values in kWh", or ""."""
    keyed = [cell for cell in _entries(sheet, "unit") if units.is_unit(cell)]
    # With a number, as in "Total: 812 kWh", the unit is only that number's.
    phrases = [row[0] for row in sheet.titles if any(row[:1]) and not any(row[1:])]
    said = [meaning_of(text).unit for text in phrases if not re.search(r"\d", text)]
    distinct = {unit for unit in keyed or said if units.kind_of_power(unit)}
    return distinct.pop() if len(distinct) == 1 else ""


def say_export(sheet: Sheet) -> bool:
    """Whether a title such as "OBIS: 1-1:2.29.0" says that the readings are of power fed in."""
    directions = {meaning_of(cell).direction for cell in _entries(sheet, "direction", "channel")}
    return directions - {0} == {-1}


def meter_in(sheet: Sheet, meters: MeterList) -> str | None:
    """The one meter that the titles name, or else the file's name."""
    cells = [cell for row in sheet.titles for cell in row if cell]
    in_cells = [word for cell in cells for word in (cell, *re.split(r"[\s:;,]+", cell))]
    stem = bare_name(sheet.path)
    candidates = (
        _entries(sheet, "meter", "id"),
        filter(_is_telling, in_cells),
        [stem, *filter(_is_telling, re.split(r"[\W_]+", stem))],
    )
    for words in candidates:
        names = {word for word in words if meters.has_name(word)}
        if len(names) == 1:
            return names.pop()
    return None


def warn_of_multiplier(sheet: Sheet) -> None:
    """A title may give a transformer's ratio whether or not the values include it."""
    numbers = [cell for cell in _entries(sheet, "multiplier") if is_numeral(cell)]
    if numbers and not re.fullmatch(r"1([.,]0*)?", numbers[0]):
        warn(
            f"{sheet.path}: its titles give a multiplier of {numbers[0]}, which the values are "
            f"taken to include; if they do not, pass {remedy(('multiplier', numbers[0]))}"
        )


def _entries(sheet: Sheet, *senses: str) -> list[str]:
    """The cells that stand after, beside or below a word with one of these senses."""
    rows = [row for row in sheet.titles if any(row)]
    cells = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for k, cell in enumerate(row):
            key, _, after = cell.partition(":")
            if meaning_of(key).is_only(*senses):
                cells += [after.strip(), *row[k + 1 : k + 2], *below[k : k + 1]]
    return [cell for cell in cells if cell]


def _is_telling(word: str) -> bool:
    """A short number may stand in a title by chance."""
    return len(word) > 4 or not word.isdecimal()
