"""Timestamped readings from files. Snapshots keep the file's labels and order."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from cvxgsp._checks import within_memory
from cvxgsp.errors import InputError, faults_error, listing
from cvxgsp.files.gathering import labels_of, moments, second_pass, warn_of_fragments
from cvxgsp.files.measurements import measurement_table, read_measurement_sheet
from cvxgsp.files.sheets import plain, read_sheet
from cvxgsp.files.times import TIME_HEADINGS, read_stamps, time_columns
from cvxgsp.files.wide import Wide, words
from cvxgsp.measurements.table import COLUMNS

_METER = (
    "name",
    "measurementtype",
    "elementtype",
    "element",
    "side",
    "unit",
    "units",
    "phase",
    "phases",
)


def read_long(
    path: Path,
    encoding: str | None,
    decimal: str | None,
    interval: str | None = None,
    *,
    weighted: bool = True,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The meters, values and deviations of a measurement table that has a time column."""
    with within_memory(path):
        table = measurement_table(
            read_measurement_sheet(path, encoding), decimal, weighted=weighted
        )
        others = {name: table[name].to_numpy() for name in table if name not in COLUMNS}
        roles = time_columns(others, {name: name for name in others})
        if set(roles.values()) <= {"zone"}:
            raise InputError(
                f"{path} has no time column; add one, or give the values in a second file"
            )
        stamps = read_stamps(others, roles)
        for faulty, what in (
            ((stamps.labels == "")[stamps.of_row], "time"),
            (table.value.notna() & ~(table.std_dev > 0) & weighted, "positive std_dev"),
        ):
            if faulty.any():
                raise InputError(
                    f"{path}: row {listing(table.index[faulty])} has no {what}; fill it in"
                )

        described = [name for name in table if plain(name) in _METER]
        place = table[described].astype(str).groupby(described, sort=False).ngroup().to_numpy()
        moment = moments(path, stamps, interval)
        again = second_pass(path, stamps, moment, place, table.value.to_numpy())
        snapshot, chosen = pd.factorize(2 * moment + again)
        # A quantity that is read twice at one time comes from two meters.
        repeat = pd.Series(place).groupby([snapshot, place]).cumcount().to_numpy()
        meter, _ = pd.factorize(place * (repeat.max() + 1) + repeat)
        meters = table.iloc[np.unique(meter, return_index=True)[1]]
        cells = np.full((2, len(chosen), len(meters)), np.nan)
        cells[:, snapshot, meter] = table.value, table.std_dev
        if interval is None:
            warn_of_fragments(path, stamps, chosen // 2, cells[0])
        labels = labels_of(stamps, chosen // 2)
        values, std_dev = (pd.DataFrame(part, labels, meters.index) for part in cells)
        return meters, values, std_dev


def read_wide(
    meters_path: Path,
    path: Path,
    encoding: str | None,
    decimal: str | None,
    interval: str | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table of meters, and values with the time first and then a column for each meter."""
    with within_memory(meters_path):
        sheet = read_measurement_sheet(meters_path, encoding)
        meters = measurement_table(sheet, decimal, values=False)
    lookups = [
        (spell, dict(zip(unique, unique.index, strict=True)))
        for cells, spell in (
            (meters.name, str.casefold),
            (meters.index.to_series(), str),
            (meters.name, words),
        )
        for unique in [cells.dropna().astype(str).map(spell).drop_duplicates(keep=False)]
    ]

    def is_meter(heading: str) -> bool:
        return any(spell(heading) in labels for spell, labels in lookups)

    def is_header(cells: list[str]) -> bool:
        named = [cell for cell in cells[1:] if cell]
        is_timed = len(named) >= len(meters) and plain(cells[0]) in TIME_HEADINGS
        return is_timed or sum(map(is_meter, named)) > min(len(named), len(meters)) / 2

    with within_memory(path):
        expected = f"a time, then the names or row numbers of the meters in {meters_path}"
        sheet = read_sheet(path, is_header, expected, encoding)
        wide = Wide(sheet, is_meter)
        headings = [sheet.header[k] for k in wide.kept]
        spell, lookup = max(lookups, key=lambda way: sum(way[0](h) in way[1] for h in headings))
        labels = [lookup.get(spell(heading)) for heading in headings]
        _check_columns(path, meters_path, meters, headings, labels)
        stamps, numbers = wide.read(decimal)

        # Neighbouring rows are gathered, but the same stamp twice is the hour that repeats.
        moment = moments(path, stamps, interval)
        starts = np.append(True, (np.diff(moment) != 0) | (np.diff(stamps.of_row) == 0))
        values = pd.DataFrame(numbers, columns=labels)
        values = values if starts.all() else values.groupby(np.cumsum(starts)).mean()
        if interval is None:
            warn_of_fragments(path, stamps, moment[starts], values.to_numpy())
        return meters, values.set_axis(labels_of(stamps, moment[starts]))


def _check_columns(
    path: Path,
    meters_path: Path,
    meters: pd.DataFrame,
    headings: list[str],
    labels: list[int | None],
) -> None:
    faults = [
        f"column {heading!r} {f'is no meter of {meters_path}' if label is None else 'stands twice'}"
        for heading, label, again in zip(
            headings, labels, pd.Index(labels).duplicated(), strict=True
        )
        if label is None or again
    ]
    if faults:
        raise faults_error(str(path), [f"{fault}; rename or remove it" for fault in faults])
    if len(absent := meters.index.difference(labels)):
        raise InputError(
            f"{path} has no column for row {listing(absent)} of {meters_path}; add one, even if "
            "it is empty"
        )
