"""Timestamped readings from files. Times stay the text that they are, in the file's order."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from cvxgsp.errors import InputError, faults_error, listing
from cvxgsp.files.measurements import measurement_table, read_measurement_sheet
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import as_text, plain, read_sheet

_TIME_HEADINGS = ("time", "timestamp", "datetime", "date", "snapshot")
_NUMERAL = re.compile(r"[-+−]?[.,]?\d.*")
_METER = ["name", "measurement_type", "element_type", "element", "side"]


def read_long(
    path: Path, encoding: str | None, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The meters, values and deviations of a measurement table that has a time column."""
    table = measurement_table(read_measurement_sheet(path, encoding), decimal)
    time_columns = [name for name in table if plain(name) in _TIME_HEADINGS]
    if not time_columns:
        raise InputError(f"{path} has no time column; add one, or give the values in a second file")
    # A date column beside a time column makes one label.
    times = table[time_columns[0]].str.cat(table[time_columns[1:]], sep=" ").str.strip()
    if (untimed := times == "").any():
        raise InputError(f"{path}: row {listing(table.index[untimed])} has no time; fill it in")
    if (unweighted := table.value.notna() & ~(table.std_dev > 0)).any():
        raise InputError(
            f"{path}: row {listing(table.index[unweighted])} has no positive std_dev; fill it in"
        )

    snapshot, labels = pd.factorize(times)
    place = table[_METER].astype(str).groupby(_METER, sort=False).ngroup().to_numpy()
    # A quantity that is read twice at one time comes from two meters.
    repeat = pd.Series(place).groupby([snapshot, place]).cumcount().to_numpy()
    meter, _ = pd.factorize(place * (repeat.max() + 1) + repeat)
    meters = table.iloc[np.unique(meter, return_index=True)[1]]
    frames = []
    for column in ("value", "std_dev"):
        cells = np.full((len(labels), len(meters)), np.nan)
        cells[snapshot, meter] = table[column]
        frames.append(pd.DataFrame(cells, labels.rename("time"), meters.index))
    return meters, frames[0], frames[1]


def read_wide(
    meters_path: Path, path: Path, encoding: str | None, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table of meters, and values with the time first and then a column for each meter."""
    sheet = read_measurement_sheet(meters_path, encoding)
    meters = measurement_table(sheet, decimal, values=False)
    by_index = {str(label): label for label in meters.index}
    named = meters.name.dropna().str.casefold().drop_duplicates(keep=False)
    by_name = dict(zip(named, named.index, strict=True))

    def is_meter(heading: str) -> bool:
        return heading.casefold() in by_name or heading in by_index

    def is_header(cells: list[str]) -> bool:
        known = [is_meter(cell) for cell in cells[1:] if cell]
        return sum(known) > len(known) / 2

    expected = f"a time, then the names or row numbers of the meters in {meters_path}"
    sheet = read_sheet(path, is_header, expected, encoding)
    timed = [k for k, heading in enumerate(sheet.header) if plain(heading) in _TIME_HEADINGS] or [0]

    def holds_readings(k: int, heading: str) -> bool:
        """Not an index, an empty column or remarks."""
        if is_meter(heading):
            return True
        return bool(heading or k) and any(_NUMERAL.fullmatch(str(c)) for c in sheet.column(k))

    kept = [k for k, text in enumerate(sheet.header) if k not in timed and holds_readings(k, text)]
    headings = [sheet.header[k].casefold() for k in kept]
    lookup = max((by_name, by_index), key=lambda labels: sum(h in labels for h in headings))
    faults = [f"column {h!r} is no meter of {meters_path}" for h in headings if h not in lookup]
    faults += [f"column {h!r} stands twice" for h in {*headings} if headings.count(h) > 1]
    if faults:
        raise faults_error(str(path), [f"{fault}; rename or remove it" for fault in faults])
    labels = [lookup[heading] for heading in headings]
    if len(absent := meters.index.difference(labels)):
        raise InputError(
            f"{path} has no column for row {listing(absent)} of {meters_path}; add one, even if "
            "it is empty"
        )
    times = [
        " ".join(map(as_text, cells)).strip()
        for cells in zip(*map(sheet.column, timed), strict=True)
    ]
    faults = [
        f"line {line} is cut short or has no time; complete or delete it"
        for line, row, time in zip(sheet.lines, sheet.rows, times, strict=True)
        if not time or (sheet.delimiter and len(row) <= max(kept))
    ]
    undated = [k for k, time in enumerate(times) if time and not re.search(r"\d", time)]
    if len(undated) < len(times) / 2:
        faults += [f"line {sheet.lines[k]}: {times[k]!r} is not a time; delete it" for k in undated]
    numbers = read_numbers(sheet, kept, decimal, faults)
    return meters, pd.DataFrame(numbers.T, pd.Index(times, name="time"), labels)
