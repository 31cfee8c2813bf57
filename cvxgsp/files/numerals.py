"""Numbers as people write them: with a decimal point or a decimal comma, but never guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import FAULTS_SHOWN, InputError, faults_error
from cvxgsp.files.sheets import EMPTY, Sheet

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
    cells = sheet.cells.T[columns]
    is_used = np.zeros(len(sheet.pool), bool)
    is_used[cells] = True
    is_used[EMPTY] = False
    used = np.flatnonzero(is_used)
    numbers = np.full(len(sheet.pool), np.nan)
    wrong: dict[int, str] = {}
    as_written = (
        _as_written(sheet.pool[used]) if decimal != "," and sheet.delimiter != ";" else None
    )
    if as_written is not None:
        numbers[used] = as_written
    else:
        pairs = zip(used.tolist(), sheet.pool[used], strict=True)
        texts = {code: _tidy(cell) for code, cell in pairs if isinstance(cell, str)}
        marks = _marks(sheet, texts.values()) if decimal is None else {".": decimal, ",": decimal}
        for code in used.tolist():
            number = _number(texts[code], marks, decimal) if code in texts else sheet.pool[code]
            if isinstance(number, str):
                wrong[code] = number
            else:
                numbers[code] = number
    places = np.argwhere(np.isin(cells, list(wrong))) if wrong else np.zeros((0, 2), int)
    total = len(faults) + len(places)
    for k, row in places[:FAULTS_SHOWN]:
        place = f"line {sheet.lines[row]}, column {sheet.header[columns[k]]}"
        faults.append(f"{place}: {sheet.pool[cells[k, row]]!r} {wrong[cells[k, row]]}")
    if faults:
        raise faults_error(str(sheet.path), faults, total)
    return numbers[cells]


def is_numeral(text: str) -> bool:
    """Whether this is a number under either decimal mark."""
    tidy = _tidy(text)
    return any(_PLAIN[mark].fullmatch(tidy) or _GROUPED[mark].fullmatch(tidy) for mark in _OTHER)


def _as_written(cells: Array) -> Array | None:
    try:
        return cells.astype(float)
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
            return (
                "is ambiguous: is that a decimal mark or a thousands separator? Set decimal, as in "
                f"decimal='{two_ways[1]}' (--decimal {two_ways[1]}) for a decimal mark, or "
                f"decimal='{_OTHER[two_ways[1]]}' for thousands"
            )
        allowed = [marks[two_ways[1]]]
    for mark in allowed:
        if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
            return float(text.replace(_OTHER[mark], "").replace(mark, "."))
    return f"is not a number; write it like 1{decimal or '.'}5, without a unit"
