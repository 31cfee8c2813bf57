"""The cells of a CSV, TSV, xlsx or Parquet file, from its header row down."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, count, repeat
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, faults_error, listing
from cvxgsp.files import parquet
from cvxgsp.files.archives import ZIP_START, File, only_table_in
from cvxgsp.files.rows import PADDING, Block, pages_of, text_blocks
from cvxgsp.files.text import text_of
from cvxgsp.measurements.units import is_unit

EMPTY = 0  # the position of the empty cell in every pool
# Spreadsheets run a cell that starts like this, unless an apostrophe comes first.
FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_MAX_TITLE_ROWS = 100
_TOP_ROWS = _MAX_TITLE_ROWS + 5  # the rows below a header may have to bear it out
_MOST_RECENT = 2**17
_DELIMITERS = (",", ";", "\t", "|")
_WHOLE = re.compile(r"(\d{1,18})(?:[.,]0{0,2}|[.,]0{4,})?")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# Some downloads leave out the first record, and begin with a meter and its first day.
_NEM = re.compile(r"\s*(?:100,NEM1[23]\b|200,\w{10},.*\n300,\d{8},)")

IsHeader = Callable[[list[str]], bool]
# From the first rows of a file to the position of its header, if it has one.
FindHeader = Callable[[list[list[str]]], int | None]


@dataclass(frozen=True)
class Sheet:
    """A table that holds equal cells once, so that a large file is small and quick.

    Attributes:
        delimiter: "" unless the file is text.
        titles: The rows above the header.
        units: For each column, its unit in a row below the header, once that is read, or "".
        pool: The cells, which are trimmed text or numbers. A large file has some twice.
        cells: For each row and column, the cell's position in the pool.
        widths: How many cells each row was written with.
        lines: Each row's number in the file.
    """

    path: Path
    delimiter: str
    titles: list[list[str]]
    header: list[str]
    units: list[str]
    pool: Array
    cells: Array
    widths: Array
    lines: Array

    def __len__(self) -> int:
        return len(self.cells)

    def heading(self, position: int) -> str:
        """The name by which messages and `columns=` know a column."""
        return self.header[position] or f"column {position + 1}"

    def texts(self, position: int) -> pd.Categorical:
        """A column as text. Its categories are in the order in which they first appear."""
        codes, used = pd.factorize(self.cells[:, position])
        of_used, cells = pd.factorize(self.pool[used])
        of_cell, texts = pd.factorize(np.array([as_text(cell) for cell in cells], object))
        return pd.Categorical.from_codes(of_cell[of_used][codes], pd.Index(texts, dtype=object))

    def sample(self, position: int, size: int = 200) -> list[str]:
        """Some of a column's distinct texts from all over the file, without the empty one."""
        is_used = np.zeros(len(self.pool), bool)
        is_used[self.cells[:, position]] = True
        is_used[EMPTY] = False
        codes = np.flatnonzero(is_used)
        return list(dict.fromkeys(map(as_text, self.pool[codes[:: len(codes) // size + 1]])))

    def take(self, rows: Any) -> Sheet:
        """The sheet with only these rows."""
        return replace(
            self, cells=self.cells[rows], widths=self.widths[rows], lines=self.lines[rows]
        )

    def with_row_of_units_read(self) -> Sheet:
        """If the first row holds units, the sheet with those as its `units`."""
        cells = [as_text(cell) for cell in self.pool[self.cells[0]]]
        if len(self) < 2 or not is_row_of_units(cells):
            return self
        return replace(self.take(slice(1, None)), units=[c if is_unit(c) else "" for c in cells])

    def with_column(self, heading: str, cell: str) -> Sheet:
        """The sheet with a further column, in which every row has this cell."""
        column = np.full(len(self), len(self.pool), self.cells.dtype)
        return replace(
            self,
            header=[*self.header, heading],
            units=[*self.units, ""],
            pool=np.append(self.pool, np.array([cell], object)),
            cells=np.column_stack([self.cells, column]),
        )


class NoHeaderError(InputError):
    """No row of a file has the headings that its reader looks for."""


def read_sheet(path: Path, is_header: IsHeader, expected: str, encoding: str | None) -> Sheet:
    """The sheet of a file with one table, below the first row that `is_header`."""
    return sheet_of(only_table_in(path), [first_that(is_header)], expected, encoding)


def first_that(is_header: IsHeader) -> FindHeader:
    """The way to find a header that can be told by its own cells."""
    return lambda rows: next((k for k, row in enumerate(rows) if is_header(row)), None)


def sheet_of(file: File, ways: list[FindHeader], expected: str, encoding: str | None) -> Sheet:
    """Find the header among any title rows, by the first of the `ways` that finds one.

    Args:
        expected: What the header should hold, for the message if there is none.
    """
    path = file.path
    if file.content.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or protected Excel file; save it as xlsx or CSV")
    passed_over: list[list[str]] = []

    def noting(find: FindHeader) -> FindHeader:
        def find_and_note(rows: list[list[str]]) -> int | None:
            passed_over.extend(rows)
            return find(rows)

        return find_and_note

    if file.content.startswith(parquet.PARQUET_START):
        sheets = _from_parquet(file, map(noting, ways))
    elif file.content.startswith(ZIP_START):
        sheets = (_from_workbook(file, noting(find)) for find in ways)
    else:
        text = text_of(path, file.content, encoding)
        if not text or text.isspace():
            raise InputError(f"{path} is empty; it needs a header with {expected}, then its rows")
        if _NEM.match(text):
            raise InputError(
                f"{path} is an Australian NEM12 or NEM13 file, which cvxgsp does not read; convert "
                "it to a table with a header, and a row for each reading or each day"
            )
        sheets = (
            _table(path, delimiter, text_blocks(path, text, delimiter), noting(find))
            for find in ways
            for delimiter in _DELIMITERS
        )
    sheet = next((sheet for sheet in sheets if sheet is not None), None)
    if sheet is None:
        raise _no_header(path, expected, passed_over)
    if not len(sheet):
        raise InputError(f"{path} has a header but no readings below it; add a row for each")
    return sheet


def is_row_of_units(cells: list[str]) -> bool:
    """Whether the row has units or dashes, and no numbers, as one below the headings may."""
    has_units = any(map(is_unit, cells[1:])) or {*cells} <= {"", "-", "[-]"}
    return has_units and not re.search(r"\d", "".join(cells))


def cut_short(sheet: Sheet, last_needed: int) -> list[str]:
    """A fault for each line of text that stops before this column. A workbook omits empty cells."""
    lines = sheet.lines[(sheet.widths <= last_needed) & bool(sheet.delimiter)]
    return [f"line {line} is cut short; complete or delete it" for line in lines]


def as_text(cell: Any) -> str:
    """A cell as its author meant it, without the apostrophe that keeps it from being a formula.

    An accent may be written with its letter or after it. Here it is always with the letter.
    """
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = unicodedata.normalize("NFC", str(cell))
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_START) else text


def as_label(text: str) -> int | str:
    """An index, however a spreadsheet has formatted it, or else a name."""
    whole = _WHOLE.fullmatch(text)
    return int(whole[1]) if whole else text


def plain(heading: str) -> str:
    """A heading without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", heading.casefold())


def words(heading: str) -> str:
    """A heading without case, and with a space for any punctuation."""
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))


def _no_header(path: Path, expected: str, rows: list[list[str]]) -> NoHeaderError:
    # The likeliest header is the first of the widest rows that begin with no number or date.
    titled = [cells for cells in rows if not "".join(cells[:1])[:1].isdigit()]
    widest = max(titled or rows, key=lambda cells: sum(map(bool, cells)), default=[])
    headings = listing([repr(cell[:40]) for cell in widest if cell], 6)
    return NoHeaderError(
        f"{path} has no header with {expected} in its first {_MAX_TITLE_ROWS} rows. Its headings "
        f"seem to be {headings}; rename them or add a header, with commas, semicolons or tabs "
        "between the columns"
    )


def _table(path: Path, delimiter: str, blocks: Iterator[Block], find: FindHeader) -> Sheet | None:
    first = next(blocks, Block([], np.zeros(0, int)))
    top = [[as_text(cell).strip(PADDING) for cell in row] for row in first.rows[:_TOP_ROWS]]
    at = find(top)
    if at is None or at >= _MAX_TITLE_ROWS:
        return None
    header = top[at]
    pool = _Pool()
    cells = []
    widths = []
    lines = []
    faults: list[str] = []
    for block in chain([Block(first.rows[at + 1 :], first.lines[at + 1 :])], blocks):
        widths.append(np.fromiter(map(len, block.rows), np.int32, len(block.rows)))
        faults += _make_even(block, widths[-1], len(header))
        cells.append(pool.positions_of(block.rows))
        lines.append(block.lines)
    if faults:
        raise faults_error(str(path), faults)
    distinct = pool.cells(are_texts=bool(delimiter))
    table = np.concatenate(cells).reshape(-1, len(header))
    is_blank = distinct == ""
    if is_blank.sum() > 1:
        table[is_blank[table]] = EMPTY
    units = [""] * len(header)
    rows = table, np.concatenate(widths), np.concatenate(lines)
    return _without_idle_rows(Sheet(path, delimiter, top[:at], header, units, distinct, *rows))


class _Pool:
    """Gives each cell a position, which is the same as that of an equal cell not long before.

    A lookup among millions of cells is slow, and gains nothing if they hardly repeat.
    """

    def __init__(self) -> None:
        self._earlier: list[Any] = []
        # A new cell gets the next position without a call into Python.
        self._recent: dict[Any, int] = defaultdict(count(EMPTY + 1).__next__, {"": EMPTY})

    def positions_of(self, rows: list[list[Any]]) -> Array:
        """Those of the rows' cells, one row after another."""
        if len(self._recent) > _MOST_RECENT:
            self._earlier += self._recent
            self._recent.clear()
        return np.fromiter(map(self._recent.__getitem__, chain.from_iterable(rows)), np.int32)

    def cells(self, are_texts: bool) -> Array:
        """The cell at each position. Those of a workbook come trimmed already."""
        cells: Iterable[Any] = chain(self._earlier, self._recent)
        return np.fromiter(map(str.strip, cells, repeat(PADDING)) if are_texts else cells, object)


def _make_even(block: Block, widths: Array, width: int) -> list[str]:
    """Fill or cut the block's rows to this width. Gives a fault for each row that loses a cell."""
    faults = []
    for k in np.flatnonzero(widths != width).tolist():
        row = block.rows[k]
        if any(str(cell).strip(PADDING) for cell in row[width:]):
            faults.append(
                f"line {block.lines[k]} has {len(row)} cells under a header of {width}; put "
                "quotes round decimal commas and names with the delimiter, or use semicolons"
            )
        block.rows[k] = row[:width] + [""] * (width - len(row))
    return faults


def _without_idle_rows(sheet: Sheet) -> Sheet:
    """Without empty rows, comments and repeated headers."""
    filled = np.count_nonzero(sheet.cells, axis=1)
    is_idle = filled == 0
    alone = np.flatnonzero(filled == 1)
    is_idle[alone] = [str(cell).startswith("#") for cell in sheet.pool[sheet.cells[alone, 0]]]
    like_header = np.flatnonzero((sheet.pool == sheet.header[0])[sheet.cells[:, 0]])
    for position, heading in enumerate(sheet.header):
        like_header = like_header[sheet.pool[sheet.cells[like_header, position]] == heading]
    is_idle[like_header] = True
    return sheet.take(~is_idle) if is_idle.any() else sheet


def _from_workbook(file: File, find: FindHeader) -> Sheet | None:
    try:
        pages = {title: _table(file.path, "", blocks, find) for title, blocks in pages_of(file)}
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{file.path} cannot be read as xlsx ({error}); save it again") from error
    sheets = {title: sheet for title, sheet in pages.items() if sheet is not None}
    filled = [title for title, sheet in sheets.items() if len(sheet)]
    if len(filled) > 1:
        raise InputError(f"{file.path} has readings on the sheets {listing(filled)}; keep only one")
    return sheets[filled[0]] if filled else next(iter(sheets.values()), None)


def _from_parquet(file: File, ways: Iterable[FindHeader]) -> Iterator[Sheet | None]:
    header = []
    pool = np.array([""], object)
    columns = []
    for heading, distinct, positions in parquet.read_columns(file):
        header.append(as_text(heading))
        is_empty = np.append(distinct == "", True)[positions]
        columns.append(np.where(is_empty, EMPTY, positions + len(pool)).astype(np.int32))
        pool = np.append(pool, distinct)
    cells = np.column_stack(columns) if columns else np.zeros((0, 0), np.int32)
    top = [header, *([as_text(cell) for cell in row] for row in pool[cells[:2]])]
    if any(find(top) == 0 for find in ways):
        widths = np.full(len(cells), len(header))
        lines = np.arange(1, len(cells) + 1)
        yield _without_idle_rows(
            Sheet(file.path, "", [], header, [""] * len(header), pool, cells, widths, lines)
        )
