"""The rows above an export's header, which say things about its readings, and those at its end."""

from __future__ import annotations

import re
from dataclasses import replace

from cvxgsp.errors import listing, warn
from cvxgsp.files.archives import bare_name
from cvxgsp.files.exports.meaning import UNKNOWN, meaning_of, with_unit_symbols
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.numerals import is_numeral
from cvxgsp.files.sheets import Sheet
from cvxgsp.measurements import units

# In "W. Smith" and "W Main Street", the W is no watt.
_INITIAL = re.compile(r"(?<!\bin )\bW(?=\. ?[A-Z]| [A-Z][a-z])")


def with_stacked_headings(sheet: Sheet, meters: MeterList) -> Sheet:
    """If a title row names a meter above each column, the sheet with those names in its headings.

    Other title rows may add a channel or a unit. A merged cell stands above several columns.
    """
    width = len(sheet.header)
    rows = [(row + [""] * width)[:width] for row in sheet.titles if sum(map(bool, row[1:])) > 1]
    naming = [row for row in rows if sum(map(meters.has_name, row[1:])) > 1]
    if not naming or any(map(meters.has_name, sheet.header)):
        return sheet
    header = list(sheet.header)
    name = ""
    for position in range(1, width):
        name = naming[-1][position] or name
        stack = [row[position] for row in (*rows, sheet.header) if row is not naming[-1]]
        said = [cell for cell in stack if _describes_values(cell)]
        is_other = sheet.header[position] and sheet.header[position] not in said
        if meters.has_name(name):
            header[position] = " ".join([name, *said, *[sheet.header[position]] * bool(is_other)])
    _warn_of_row_of_multipliers(sheet, [*rows, sheet.header])
    return replace(sheet, header=header, titles=[])


def without_footer(sheet: Sheet) -> Sheet:
    """Without last rows of words alone, such as "End of report". A warning names them."""
    count = len(sheet)
    while count > 1 and not sheet.cells[count - 1, 1:].any():
        if not re.match(r"\W*[^\W\d]+[ :,]+[^\W\d]", str(sheet.pool[sheet.cells[count - 1, 0]])):
            break
        count -= 1
    if count == len(sheet):
        return sheet
    warn(f"{sheet.path}: line {listing(sheet.lines[count:], 3)} is a note, and is passed over")
    return sheet.take(slice(count))


def unit_in(sheet: Sheet) -> str:
    """The unit of power or energy in a title such as "Unit: kW" or "Values in kWh", or ""."""
    entries = map(with_unit_symbols, _entries(sheet, "unit"))
    keyed = [cell for cell in entries if units.is_unit(cell)]
    # With a number, as in "Total: 812 kWh", the unit is only that number's.
    phrases = [row[0] for row in sheet.titles if any(row[:1]) and not any(row[1:])]
    phrases = [_INITIAL.sub("", text) for text in phrases]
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


def warn_of_unlisted_meter(sheet: Sheet, meters: MeterList) -> None:
    """For a file that goes to the list's only meter, although its titles may name another."""
    names = [cell for cell in _entries(sheet, "meter") if re.search(r"\d", cell)]
    if names:
        warn(
            f"{sheet.path}: its titles name the meter {names[0]!r}, but it is taken to be of the "
            f"only one in {meters.source}; if that is right, say so with "
            + remedy(("meter", "NAME"))
        )


def warn_of_multiplier(sheet: Sheet) -> None:
    """A title may give a transformer's ratio whether or not the values include it."""
    numbers = [cell for cell in _entries(sheet, "multiplier") if is_numeral(cell)]
    if numbers and not _is_one(numbers[0]):
        warn(
            f"{sheet.path}: its titles give a multiplier of {numbers[0]}, which the values are "
            f"taken to include; if they do not, pass {remedy(('multiplier', numbers[0]))}"
        )


def _warn_of_row_of_multipliers(sheet: Sheet, rows: list[list[str]]) -> None:
    for key, *cells in rows:
        numbers = [cell for cell in cells if is_numeral(cell) and not _is_one(cell)]
        if numbers and meaning_of(key).is_only("multiplier"):
            warn(
                f"{sheet.path}: its row {key!r} gives multipliers of {listing(numbers, 3)}, which "
                "the values are taken to include; if they do not, multiply them in the file"
            )


def _is_one(cell: str) -> bool:
    return bool(re.fullmatch(r"1([.,]0*)?", cell))


def _describes_values(cell: str) -> bool:
    meaning = meaning_of(cell)
    return bool(meaning.unit or meaning.senses) and UNKNOWN not in meaning.senses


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
