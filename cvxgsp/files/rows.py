"""The rows of a text file or a workbook, a block at a time."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openpyxl

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.files.archives import File

# Every kind of space, and the invisible marks that editors leave.
PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b"
# So few rows are freed again before the garbage collector comes to visit them.
_ROWS_AT_ONCE = 256
_CHARACTERS_AT_ONCE = 2**18


class Block(NamedTuple):
    """Rows of cells, and the line of the file on which each begins."""

    rows: list[list[Any]]
    lines: Array


def text_blocks(path: Path, text: str, delimiter: str) -> Iterator[Block]:
    """The rows of a text under this delimiter."""
    lines = chain.from_iterable(_pieces(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while True:
        first = reader.line_num + 1
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, _ROWS_AT_ONCE))
        except csv.Error as error:
            raise _quote_error(path, first + _heights(rows).sum(), str(error)) from None
        if not rows:
            return
        starts = np.arange(first, first + len(rows), dtype=np.int32)
        if reader.line_num != starts[-1]:
            heights = _heights(rows)
            starts = first + np.cumsum(heights) - heights
            for k in np.flatnonzero(heights > 1):
                if any("\n" in cell and cell.count(delimiter) > 2 for cell in rows[k]):
                    cause = "a quote is opened there and swallows the rows below"
                    raise _quote_error(path, starts[k], cause)
        yield Block(rows, starts)


def pages_of(file: File) -> Iterator[tuple[str, Iterator[Block]]]:
    """The title and the rows of each of a workbook's sheets."""
    values = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True)
    for page in values.worksheets:
        yield page.title, _page_blocks(page, formulas[page.title])


def _pieces(text: str) -> Iterator[io.StringIO]:
    """Whole lines. One StringIO of the entire text would take four bytes for each character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHARACTERS_AT_ONCE) + 1 or len(text)
        yield io.StringIO(text[start:end])
        start = end


def _heights(rows: list[list[str]]) -> Array:
    """How many lines each row takes, since a cell in quotes may hold line breaks."""
    return np.array([1 + "".join(row).count("\n") for row in rows], int)


def _quote_error(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}; check the quotes on that line")


def _page_blocks(values: Any, formulas: Any) -> Iterator[Block]:
    # Some programs record a wrong extent, which would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(values.values, formulas.values, strict=True)
    first = 1
    while True:
        rows = [list(map(_cell, *pair)) for pair in islice(pairs, _ROWS_AT_ONCE)]
        if not rows:
            return
        yield Block(rows, np.arange(first, first + len(rows)))
        first += len(rows)


def _cell(value: Any, formula: Any) -> Any:
    """A formula that was never calculated has no value. Its text is better than nothing."""
    cell = formula if value is None else value
    if cell is None:
        return ""
    if isinstance(cell, timedelta):  # as a spreadsheet holds 24:00
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return cell if type(cell) in (int, float) else str(cell).strip(PADDING)
