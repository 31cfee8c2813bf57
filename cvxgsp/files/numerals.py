"""Numbers as people write them: with a decimal point or a decimal comma, but never guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, faults_error
from cvxgsp.files.sheets import Sheet

MISSING_WORDS = {"", "-", "–", "—", "nan", "na", "n/a", "#n/a", "<na>", "none", "null", "\\n"}
_OTHER = {".": ",", ",": "."}
_SPELLING = str.maketrans({"−": "-"})
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = {mark: re.compile(rf"[-+]?(\d+\{mark}?\d*|\{mark}\d+)([eE][-+]?\d+)?") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?")
    for mark, other in _OTHER.items()
}


def read_numbers(
    sheet: Sheet, columns: list[int], decimal: str | None, faults: Iterable[str] = ()
) -> Array:
    """The columns as floats, one to a row, with NaN for a missing value.

    "1,234" can be read two ways. It is read as the file's other numbers show, or else refused.

    Args:
        faults: Other faults of the sheet, to report in the same error.
    """
    if decimal not in (None, *_OTHER):
        raise InputError(f"decimal must be '.' or ','; got {decimal!r}")
    faults = list(faults)
    cells = [sheet.column(position) for position in columns]
    numbers = _as_written(cells) if decimal != "," and sheet.delimiter != ";" else None
    if numbers is None:
        distinct = {cell: _tidy(cell) for part in cells for cell in part if isinstance(cell, str)}
        marks = (
            _marks(sheet, distinct.values()) if decimal is None else {".": decimal, ",": decimal}
        )
        meaning = {cell: _number(text, marks, decimal) for cell, text in distinct.items()}
        numbers = np.full((len(columns), len(sheet.rows)), np.nan)
        for k, part in enumerate(cells):
            for row, cell in enumerate(part):
                if isinstance(number := meaning.get(cell, cell), str):
                    place = f"line {sheet.lines[row]}, column {sheet.header[columns[k]]}"
                    faults.append(f"{place}: {cell!r} {number}")
                else:
                    numbers[k, row] = number
    if faults:
        raise faults_error(str(sheet.path), faults)
    return numbers


def _as_written(cells: list[list[Any]]) -> Array | None:
    try:
        return np.array(
            [[np.nan if cell == "" else cell for cell in part] for part in cells], float
        )
    except ValueError:
        return None


def _tidy(cell: str) -> str:
    return _SPACED_THOUSANDS.sub("", cell.translate(_SPELLING).lstrip("'")).casefold()


def _marks(sheet: Sheet, texts: Iterable[str]) -> dict[str, str]:
    """For a two-way number with each separator, the decimal mark to read it by, if one is clear."""
    decimal, grouped = set(), set()
    for text in texts:
        for mark, other in _OTHER.items():
            if _TWO_WAYS.fullmatch(text):
                break
            if other in text and _GROUPED[mark].fullmatch(text):
                grouped.add(mark)
            elif mark in text and _PLAIN[mark].fullmatch(text):
                decimal.add(mark)
    shown = decimal | grouped
    if not shown and sheet.delimiter != ";":
        shown = {"."}
    if len(shown) != 1:
        return {}
    mark = shown.pop()
    return {mark: mark, _OTHER[mark]: mark} if grouped else {mark: mark}


def _number(text: str, marks: dict[str, str], decimal: str | None) -> float | str:
    """The number, or what is wrong with it."""
    if text in MISSING_WORDS:
        return np.nan
    if text.lstrip("+-") in ("inf", "infinity"):
        return float(text)
    allowed = [decimal] if decimal else list(_OTHER)
    if two_ways := _TWO_WAYS.fullmatch(text):
        if two_ways[1] not in marks:
            return "is ambiguous: is that a decimal mark or a thousands separator? Set decimal"
        allowed = [marks[two_ways[1]]]
    for mark in allowed:
        if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
            return float(text.replace(_OTHER[mark], "").replace(mark, "."))
    return f"is not a number; write it like 1{decimal or '.'}5, without a unit"
