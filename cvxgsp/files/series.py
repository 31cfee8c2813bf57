"""Timestamped readings from files. Snapshots keep the file's labels and order."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import as_path, within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files import energy
from cvxgsp.files.gathering import labels_of, moments, second_pass, warn_of_fragments
from cvxgsp.files.measurements import measurement_table, read_measurement_sheet
from cvxgsp.files.meter_list import MeterList
from cvxgsp.files.numerals import read_numbers
from cvxgsp.files.sheets import Sheet, as_text, plain, read_sheet
from cvxgsp.files.times import TIME_HEADINGS, Stamps, read_stamps, time_columns
from cvxgsp.files.wide import Wide, split_unit, warn_of_flags
from cvxgsp.measurements import units
from cvxgsp.measurements.table import COLUMNS

_DESCRIBING = re.compile(r"name|measurementtype|elementtype|element|side|units?|phases?")
_METER_HEADING = re.compile(
    r"(meter|serial)(id|name|no|number|point)?|name|id|mpan|zähler\w*|zählpunkt"
)
_VALUE_HEADINGS = ("value", "reading", "energy", "power", "consumption", "wert")


class SeriesReadings(NamedTuple):
    """The arguments of `estimate_series`. `std_dev` is None if the meters' own hold throughout."""

    measurements: pd.DataFrame
    values: pd.DataFrame
    std_dev: pd.DataFrame | None


@dataclass(frozen=True)
class Options:
    """See `read_series`."""

    encoding: str | None
    decimal: str | None
    interval: str | None
    stamps: str | None


@keeps_warning_filters
def read_series(
    path: str | os.PathLike[str],
    meters: Any = None,
    *,
    stamps: str | None = None,
    interval: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> SeriesReadings:
    """The `measurements`, `values` and `std_dev` for `estimate_series`, from a file.

    Energies, such as kWh, become mean powers over intervals whose length the stamps show.

    Args:
        path: A CSV, TSV or xlsx file. Without `meters`, it is a measurement file with a column of
            times. With them, it has the time and a column per meter, or else a row per reading
            with the time, the meter and the value.
        meters: A measurement table that names the meters, or its path. It needs no values.
        stamps: "start" or "end": which end of its interval a stamp marks. With "end", the times are
            moved back to the starts. If this is not given, a warning says what was assumed.
        interval: Gather stamps to the nearest multiple of this, such as "15min". Energies are
            averaged over intervals of this length.
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        decimal: "." or ",", for a file whose numbers could be read both ways.
    """
    path, options = as_path("path", path), Options(encoding, decimal, interval, stamps)
    with within_memory(path):
        if meters is None:
            return from_measurements(read_measurement_sheet(path, encoding), options)
        listed = MeterList(meters, encoding, decimal)
        expected = f"a time, and the names or row numbers of the meters in {listed.source}"
        sheet = read_sheet(path, lambda cells: names_meters(cells, listed), expected, encoding)
        found = from_meter_list(sheet, listed, options)
    if len(absent := listed.table.index.difference(found.measurements.index)):
        warn(
            f"{path} has no readings for row {listing(absent)} of {listed.source}, so those meters "
            "take no part in the snapshots"
        )
    return found


def names_meters(cells: list[str], listed: MeterList) -> bool:
    """Whether these are the headings of a file of values."""
    if not cells or re.search(r"\d[-/.:]\d", cells[0]):  # its numbers might pass for row labels
        return False
    named = [split_unit(cell, listed.knows)[0] for cell in cells[1:] if cell]
    is_timed = len(named) >= len(listed.table) and plain(cells[0]) in TIME_HEADINGS
    return is_timed or listed.heads(named) or _meter_and_value(cells) is not None


def from_meter_list(sheet: Sheet, listed: MeterList, options: Options) -> SeriesReadings:
    columns = _meter_and_value(sheet.header)
    if columns is None or any(listed.knows(sheet.header[k]) for k in columns):
        return _from_columns(sheet, listed, options)
    return _from_named_rows(sheet, listed, *columns, options)


def from_measurements(sheet: Sheet, options: Options, weighted: bool = True) -> SeriesReadings:
    """A measurement table with a row per reading, and a column of times."""
    table = measurement_table(sheet, options.decimal, weighted=weighted)
    if (faulty := table.value.notna() & ~(table.std_dev > 0) & weighted).any():
        raise InputError(
            f"{sheet.path}: row {listing(table.index[faulty])} has no positive std_dev; fill it in"
        )
    others = {name: table[name].to_numpy() for name in table if name not in COLUMNS}
    is_energy = energy.reads_energy(table)
    return _from_rows(sheet.path, table, others, is_energy, is_energy, options)


def _meter_and_value(header: list[str]) -> tuple[int, int] | None:
    """The positions of those two columns in a file with a row per reading."""
    meter = [k for k, text in enumerate(header) if _METER_HEADING.fullmatch(plain(text))]
    value = [
        k
        for k, text in enumerate(header)
        if plain(text) in _VALUE_HEADINGS or split_unit(text)[1] or units.is_unit(text)
    ]
    return (meter[-1], value[0]) if meter and len(value) == 1 else None


def _from_named_rows(
    sheet: Sheet, listed: MeterList, meter: int, value: int, options: Options
) -> SeriesReadings:
    others = {
        heading: np.array([as_text(cell) for cell in sheet.column(k)], object)
        for k, heading in enumerate(sheet.header)
        if k != value
    }
    heading = sheet.header[value]
    in_heading = heading if units.is_unit(heading) else split_unit(heading)[1]
    column = units.unit_column(others)
    stated = np.full(len(sheet.rows), in_heading, object) if column is None else others[column]
    which, names = pd.factorize(others[sheet.header[meter]])
    if "" in names:
        lines = np.array(sheet.lines)[names[which] == ""]
        raise InputError(
            f"{sheet.path}: line {listing(lines)} names no meter; fill it in or delete it"
        )
    position = listed.positions(sheet.path, names.tolist(), "the name")[which]
    kind, kinds = pd.factorize(pd.MultiIndex.from_arrays([position, stated]))
    is_energy, factor = listed.conversion(sheet.path, *(kinds.get_level_values(k) for k in (0, 1)))
    numbers = read_numbers(sheet, [value], options.decimal)[0] * factor[kind]
    table = listed.table.iloc[position].assign(value=numbers)
    found = _from_rows(
        sheet.path, table, others, is_energy[kind], energy.reads_energy(table), options, sheet.lines
    )
    if not (labels := found.measurements.index).is_unique:
        twice = listed.table.name[labels[labels.duplicated()].unique()]
        raise InputError(
            f"{sheet.path} has two readings at one time for meter {listing(twice)}; delete one, or "
            "give each channel of a meter a name of its own"
        )
    return found


def _from_rows(
    path: Path,
    table: pd.DataFrame,
    others: dict[str, Array],
    is_energy: Array,
    std_is_energy: Array,
    options: Options,
    lines: list[int] | None = None,
) -> SeriesReadings:
    roles = time_columns(others, {name: name for name in others})
    if set(roles.values()) <= {"zone"}:
        raise InputError(f"{path} has no time column; add one, or give the values in a second file")
    stamps = read_stamps(others, roles)
    warn_of_flags(path, others)
    if (untimed := (stamps.labels == "")[stamps.of_row]).any():
        where = (
            f"line {listing(np.array(lines)[untimed])}"
            if lines
            else f"row {listing(table.index[untimed])}"
        )
        raise InputError(f"{path}: {where} has no time; fill it in")
    described = [name for name in table if _DESCRIBING.fullmatch(plain(str(name)))]
    place = table[described].astype(str).groupby(described, sort=False).ngroup().to_numpy()
    value, hours = table.value.to_numpy(float), np.ones(len(table))
    present = np.flatnonzero(~np.isnan(value))
    of_meter = [
        present[rows] for rows in pd.Series(present).groupby(place[present]).indices.values()
    ]
    readings = [
        energy.Meter(
            f"row {table.index[rows[0]]}", stamps.of_row[rows], value[rows], is_energy[rows[0]]
        )
        for rows in of_meter
    ]
    found = energy.intervals(path, stamps, readings, options.stamps, options.interval)
    for rows, own in zip(of_meter, found.hours, strict=True):
        hours[rows] = own
    has_length = is_energy & ~np.isnan(value)
    stamps = found.starts(stamps.of_row, np.where(has_length, hours, found.shortest[stamps.of_row]))
    std_dev = table.reindex(columns=["std_dev"]).std_dev / np.where(std_is_energy, hours, 1.0)
    table = energy.with_units_of_power(table).assign(
        value=value / hours, std_dev=std_dev.to_numpy()
    )

    moment = moments(path, stamps, options.interval)
    # The energies of one meter within a longer interval are no repeats, but parts of its mean.
    own = stamps.of_row if found.gathered_to else moment
    again = second_pass(path, stamps, own, place, table.value.to_numpy())
    snapshot, chosen = pd.factorize(2 * moment + again)
    # A quantity that is read twice at one time comes from two meters.
    repeat = pd.Series(place).groupby([own, again, place]).cumcount().to_numpy()
    meter, _ = pd.factorize(place * (repeat.max() + 1) + repeat)
    meters = table.iloc[np.unique(meter, return_index=True)[1]]
    means = table[["value", "std_dev"]].groupby(snapshot * len(meters) + meter).mean()
    cells = np.full((2, len(chosen), len(meters)), np.nan)
    cells.reshape(2, -1)[:, means.index] = means.T
    if options.interval is None:
        warn_of_fragments(path, stamps, chosen // 2, cells[0])
    labels = labels_of(stamps, chosen // 2)
    return SeriesReadings(meters, *(pd.DataFrame(part, labels, meters.index) for part in cells))


def _from_columns(sheet: Sheet, listed: MeterList, options: Options) -> SeriesReadings:
    path, wide = sheet.path, Wide(sheet, listed.knows)
    positions = listed.positions(path, wide.names, "column")
    meters = listed.table.iloc[positions]
    in_name = units.in_file_name(path) if units.unit_column(meters) is None else ""
    stated = [
        unit or in_name * (kind in ("p", "q"))
        for unit, kind in zip(wide.units, meters.measurement_type, strict=True)
    ]
    is_energy, factor = listed.conversion(path, positions, stated)
    stamps, moment, numbers, hours = read_powers(wide, path, is_energy, options)
    hours[:, ~energy.reads_energy(meters)] = 1.0
    std_dev = meters.reindex(columns=["std_dev"]).std_dev.to_numpy(float) / hours
    if options.interval is None:
        warn_of_fragments(path, stamps, moment, numbers)
    times, varies = labels_of(stamps, moment), (hours != hours[0]).any()
    meters = energy.with_units_of_power(meters).assign(std_dev=std_dev[0])
    order = np.argsort(positions)
    return SeriesReadings(
        meters.iloc[order],
        pd.DataFrame(numbers * factor, times, meters.index).iloc[:, order],
        pd.DataFrame(std_dev, times, meters.index).iloc[:, order] if varies else None,
    )


def read_powers(
    wide: Wide, path: Path, is_energy: Array, options: Options
) -> tuple[Stamps, Array, Array, Array]:
    """The stamps, and for each snapshot its stamp, its numbers with energies per hour, and the
    hours by which those were divided."""
    stamps, numbers = wide.read(options.decimal)
    meters = energy.meters_in(numbers, stamps.of_row, wide.names, is_energy)
    found = energy.intervals(path, stamps, meters, options.stamps, options.interval)
    hours = energy.as_table(found.hours, numbers)
    numbers, row = numbers / hours, np.arange(len(numbers))
    length = found.shortest[stamps.of_row]
    is_longer = found.ends & is_energy & ~np.isnan(numbers) & (hours > length[:, None])
    if is_longer.any():  # such intervals began before the others of their row
        lengths = np.where(is_longer, hours, length[:, None])
        parts = pd.DataFrame({"row": row.repeat(len(meters)), "length": lengths.ravel()})
        row, length = (cells.to_numpy() for _, cells in parts.drop_duplicates().items())
        begins = stamps.instants(path, "energy").as_unit("s").asi8[stamps.of_row[row]]
        order = np.argsort(begins - 3600 * length, kind="stable")
        row, length = row[order], length[order]
        numbers, hours = np.where(lengths[row] == length[:, None], numbers[row], np.nan), hours[row]
    stamps = found.starts(stamps.of_row[row], length)

    # Neighbouring rows are gathered, but the same stamp twice is the hour that repeats.
    moment = moments(path, stamps, options.interval)
    starts = np.append(True, (np.diff(moment) != 0) | (np.diff(stamps.of_row) == 0))
    if not starts.all():
        numbers = pd.DataFrame(numbers).groupby(np.cumsum(starts)).mean().to_numpy()
    return stamps, moment[starts], numbers, hours[starts]
