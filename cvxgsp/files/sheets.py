"""The cells of a CSV, TSV or xlsx file, from its header row down."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from cvxgsp._checks import readable_file
from cvxgsp.errors import InputError, faults_error, listing
from cvxgsp.files.text import decode

MAX_FILE_MB = 100
_MAX_TITLE_ROWS = 100
_DELIMITERS = (",", ";", "\t", "|")
_WHOLE = re.compile(r"(\d{1,18})(?:[.,]0{0,2}|[.,]0{4,})?")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# Spreadsheets run a cell that starts like this, unless an apostrophe comes first.
FORMULA_START = ("=", "+", "-", "@", "\t", "\r")

Row = tuple[Any, ...]  # not a list, which the garbage collector would visit again and again
IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Sheet:
    """Cells are trimmed text, or numbers from a workbook. `lines` numbers the rows in the file."""

    path: Path
    delimiter: str
    header: list[str]
    rows: list[Row]
    lines: list[int]

    def column(self, position: int) -> list[Any]:
        return [row[position] if position < len(row) else "" for row in self.rows]


class NoHeaderError(InputError):
    """No row of a file has the headings that its reader looks for."""


def read_sheet(path: Path, is_header: IsHeader, expected: str, encoding: str | None) -> Sheet:
    """Find the header among any title rows, under whichever delimiter makes it one."""
    readable_file(path, MAX_FILE_MB)
    with path.open("rb") as file:
        start = file.read(4)
    if start == _OLD_EXCEL:
        raise InputError(f"{path} is an old or protected Excel file; save it as xlsx or CSV")
    if start.startswith(b"PK\x03\x04"):
        find = partial(_from_workbook, path)
    else:
        text = decode(path, encoding)
        if not text.strip():
            raise InputError(f"{path} is empty; it needs a header with {expected}, then its rows")
        find = partial(_from_text, path, text)
    passed_over: list[list[str]] = []

    def is_header_or_noted(cells: list[str]) -> bool:
        passed_over.append(cells)
        return is_header(cells)

    found = find(is_header_or_noted)
    if found is None:
        # The likeliest header is the first of the widest rows that begin with no number or date.
        titled = [cells for cells in passed_over if not "".join(cells[:1])[:1].isdigit()]
        widest = max(titled or passed_over, key=lambda cells: sum(map(bool, cells)), default=[])
        nearest = f"Its headings seem to be {listing([repr(c[:40]) for c in widest if c], 6)}"
        raise NoHeaderError(
            f"{path} has no header with {expected} in its first {_MAX_TITLE_ROWS} rows. "
            f"{nearest}; rename them or add a header, with commas, semicolons or tabs between "
            "the columns"
        )
    if not found.rows:
        raise InputError(f"{path} has a header but no readings below it; add a row for each")
    return found


def as_text(cell: Any) -> str:
    """A cell as its author meant it, without the apostrophe that keeps it from being a formula."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = str(cell)
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_START) else text


def as_label(text: str) -> int | str:
    """An index, however a spreadsheet has formatted it, or else a name."""
    whole = _WHOLE.fullmatch(text)
    return int(whole[1]) if whole else text


def plain(heading: str) -> str:
    """A heading without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", heading.casefold())


def _table(
    path: Path, delimiter: str, numbered: Iterator[tuple[int, Row]], is_header: IsHeader
) -> Sheet | None:
    titles = ([as_text(cell) for cell in row] for _, row in islice(numbered, _MAX_TITLE_ROWS))
    header = next(filter(is_header, titles), None)
    if header is None:
        return None
    rows, lines, faults, repeated_header = [], [], [], tuple(header)
    for line, row in numbered:
        is_comment = str(row[0] if row else "").startswith("#") and row.count("") >= len(row) - 1
        if row.count("") == len(row) or row == repeated_header or is_comment:
            continue
        if any(cell != "" for cell in row[len(header) :]):
            faults.append(
                f"line {line} has {len(row)} cells under a header of {len(header)}; put quotes "
                "round decimal commas and names with the delimiter, or use semicolons"
            )
        rows.append(row)
        lines.append(line)
    if faults:
        raise faults_error(str(path), faults)
    return Sheet(path, delimiter, header, rows, lines)


def _from_text(path: Path, text: str, is_header: IsHeader) -> Sheet | None:
    sheets = (_table(path, d, _text_rows(path, text, d), is_header) for d in _DELIMITERS)
    return next(filter(None, sheets), None)


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, Row]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(cell.count(delimiter) > 2 for cell in row):
                raise csv.Error("a quote is opened there and swallows the rows below")
            yield line, tuple([cell.strip().strip("\ufeff\u200b") for cell in row])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; check the quotes on that line") from None


def _from_workbook(path: Path, is_header: IsHeader) -> Sheet | None:
    try:
        content = path.read_bytes()
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
            for data_only in (True, False)
        )
        sheets = {
            page.title: _table(path, "", _workbook_rows(page, formulas[page.title]), is_header)
            for page in values.worksheets
        }
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as xlsx ({error}); save it again") from error
    found = {title: sheet for title, sheet in sheets.items() if sheet is not None}
    if len(filled := [title for title, sheet in found.items() if sheet.rows]) > 1:
        raise InputError(f"{path} has readings on the sheets {listing(filled)}; keep only one")
    return found[filled[0]] if filled else next(iter(found.values()), None)


def _workbook_rows(values: Any, formulas: Any) -> Iterator[tuple[int, Row]]:
    # Some programs record a wrong extent, which would cut rows off.
    for page in (values, formulas):
        page.reset_dimensions()
    for line, pair in enumerate(zip(values.values, formulas.values, strict=True), 1):
        # A formula that was never calculated has no value. Its text is better than nothing.
        yield line, _cells(f if v is None else v for v, f in zip(*pair, strict=True))


def _cells(row: Iterable[Any]) -> Row:
    return tuple(
        cell if type(cell) in (int, float) else "" if cell is None else str(cell).strip()
        for cell in row
    )
