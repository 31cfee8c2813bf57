"""From a sheet in any layout to the one table of readings."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.errors import FAULTS_SHOWN, InputError, faults_error, listing
from cvxgsp.files.archives import bare_name
from cvxgsp.files.exports import header
from cvxgsp.files.exports.channels import Channel, Source, channels_of, meaning_of_cells
from cvxgsp.files.exports.day_rows import interval_headings, with_row_per_interval
from cvxgsp.files.exports.described import described_meters, describing_columns
from cvxgsp.files.exports.meaning import meaning_of
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.quality import GOOD, grades_of
from cvxgsp.files.exports.roles import Roles, roles_of
from cvxgsp.files.exports.stamps import StampReader
from cvxgsp.files.exports.stated import Choices, Stated, remedy
from cvxgsp.files.exports.table import Export, Readings
from cvxgsp.files.exports.time_columns import time_columns
from cvxgsp.files.exports.values import numbers_of
from cvxgsp.files.sheets import Sheet
from cvxgsp.files.spellings import interval_of
from cvxgsp.files.times import Stamps, distinct_rows
from cvxgsp.measurements import units


@dataclass(frozen=True)
class Options:
    """The checked arguments of `read_series`. `marks` is its `stamps`."""

    encoding: str | None
    decimal: str | None
    interval: pd.Timedelta | None
    marks: str | None
    columns: Stated

    @staticmethod
    def of(encoding: Any, decimal: Any, interval: Any, stamps: Any, columns: Any) -> Options:
        """From the arguments as the user gave them."""
        if stamps is not None:
            one_of("stamps", stamps, ("start", "end"))
        length = None if interval is None else interval_of(interval)
        stated = columns if isinstance(columns, Stated) else Stated(columns)
        return Options(encoding, decimal, length, stamps, stated)


def export_of(
    sheet: Sheet, meters: MeterList | None, options: Options, weighted: bool = True
) -> Export:
    """The readings of a sheet.

    Args:
        meters: Those that the sheet names. None if it is a measurement file, and describes them.
        weighted: Whether a measurement file must give each reading a std_dev.
    """
    sheet, units_below = header.without_row_of_units(sheet)
    intervals = {} if meters is None else _intervals_of_day_rows(sheet, meters)
    if intervals:
        kept = [unit for position, unit in enumerate(units_below) if position not in intervals]
        units_below = [*kept, "", units_below[next(iter(intervals))]]
        sheet = with_row_per_interval(sheet, intervals)
    choices = options.columns.applied_to(sheet)
    if intervals:
        last = len(sheet.header) - 1
        clock = "hour" if ":" in next(iter(intervals.values())) else "period"
        dates = {k: "date" for k, role in choices.roles.items() if role == "time"}
        choices.roles.update({last - 1: clock, last: "value"} | dates)
    sheet = choices.sheet
    roles = roles_of(choices, meters, set() if meters else describing_columns(sheet))

    labels = None
    std_dev = None
    if meters is None:
        table, meter_of_row, labels, std_dev = described_meters(sheet, options.decimal, weighted)
        names = [f"row {label}" for label in table.index]
        rows = [[position] for position in range(len(table))]
        source = str(sheet.path)
    else:
        table, source = meters.table, meters.source
        meter_of_row, names, rows = _named_meters(sheet, roles, meters)
    naming = [k for k in (roles.unit, *roles.directions) if k is not None]
    kind_of_row, first_rows = distinct_rows([meter_of_row, *(sheet.cells[:, k] for k in naming)])
    sources = _sources(choices, roles, units_below, table, first_rows, meter_of_row, names, rows)
    column = units.unit_column(table)
    listed_units = (
        [""] * len(table) if column is None else table[column].fillna("").astype(str).tolist()
    )
    kinds = table.measurement_type.astype(str).str.casefold().tolist()
    of_sources = channels_of(sheet.path, sources, kinds, listed_units, source)
    channels, channel_of_source = _merged(of_sources)

    source_of_cell = kind_of_row[:, None] * len(roles.values) + np.arange(
        len(roles.values), dtype=np.int32
    )
    grade = np.full(source_of_cell.shape, GOOD, np.int8)
    for position, flagged in roles.quality.items():
        is_flagged = [column.position in flagged for column in roles.values]
        grade[:, is_flagged] = np.maximum(grade[:, is_flagged], grades_of(sheet, position)[:, None])
    channel = channel_of_source[source_of_cell]
    value = numbers_of(sheet, roles, source_of_cell, of_sources, grade, options.decimal)
    if std_dev is not None and weighted:
        _require_std_dev(sheet, value, std_dev)
    stamps = _stamps(choices, roles, channels, options)
    row = np.arange(len(sheet), dtype=np.int32).repeat(len(roles.values))
    readings = Readings(channel.ravel(), stamps.of_row[row], value.ravel(), grade.ravel(), row)
    if (channel < 0).any():
        readings = readings.take(readings.channel >= 0)
    layout = "described" if meters is None else "wide" if roles.is_wide else "long"
    return Export(
        sheet.path, layout, table, channels, stamps, readings, sheet.lines, labels, std_dev
    )


def _intervals_of_day_rows(sheet: Sheet, meters: MeterList) -> dict[int, str]:
    """The columns of a day's intervals, if the rows are days. Numbers may name meters instead."""
    intervals = interval_headings(sheet.header)
    others = [k for k in range(len(sheet.header)) if k not in intervals]
    if not intervals:
        return {}
    has_meters = any(any(map(meters.has_name, sheet.sample(k))) for k in others if sheet.header[k])
    is_wide = 2 * sum(meters.knows(sheet.header[k]) for k in intervals) > len(intervals)
    is_daily = time_columns(sheet, others, {}).are_dates
    return intervals if is_daily and (has_meters or not is_wide) else {}


def _named_meters(
    sheet: Sheet, roles: Roles, meters: MeterList
) -> tuple[Array, list[str], list[list[int]]]:
    """Each row's position among the names, the names, and their rows in the list.

    If the headings name the meters, the names are those of the columns of values.
    """
    of_row = np.zeros(len(sheet), np.int32)
    if roles.is_wide:
        names = [str(column.meter) for column in roles.values]
        return of_row, names, meters.rows(names)
    if roles.meter is None:
        return of_row, *_only_meter(sheet, roles, meters)
    cells = sheet.texts(roles.meter)
    names = cells.categories.tolist()
    if "" in names:
        lines = sheet.lines[cells.codes == names.index("")]
        argument = remedy(("ignore", f"{sheet.heading(roles.meter)}="))
        raise InputError(
            f"{sheet.path}: line {listing(lines)} names no meter; fill it in, or pass {argument}"
        )
    rows = meters.rows(names)
    unknown = [name for name, known in zip(names, rows, strict=True) if not known]
    if unknown:
        heading = sheet.heading(roles.meter)
        faults = [
            f"the name {name!r} is no meter of {meters.source}; add it there, or pass "
            + remedy(
                ("meter", "HEADING OR NAME")
                if unknown == names
                else ("ignore", f"{heading}={name}")
            )
            for name in unknown[:FAULTS_SHOWN]
        ]
        raise faults_error(str(sheet.path), faults, len(unknown))
    return cells.codes, names, rows


def _only_meter(sheet: Sheet, roles: Roles, meters: MeterList) -> tuple[list[str], list[list[int]]]:
    """The meter of a file that has no column for it."""
    name = header.meter_in_titles(sheet, meters)
    listed = meters.table.reindex(columns=["name"]).name.dropna().astype(str).unique()
    if name is not None:
        return [name], meters.rows([name])
    if len(meters.table) == 1 or (len(listed) == 1 and meters.has_name(listed[0])):
        rows = meters.rows([listed[0]]) if len(listed) else [[0]]
        return [listed[0] if len(listed) else f"row {meters.table.index[0]}"], rows
    example = listed[0] if len(listed) else "NAME"
    heading = sheet.heading(roles.values[0].position)
    raise InputError(
        f"{sheet.path}: column {heading!r} is no meter of {meters.source}, and nothing says which "
        f"meter the file is of; give its name or its column, as in {remedy(('meter', example))}"
    )


def _sources(
    choices: Choices,
    roles: Roles,
    units_below: list[str],
    table: pd.DataFrame,
    first_rows: Array,
    meter_of_row: Array,
    names: list[str],
    rows: list[list[int]],
) -> list[Source]:
    """One for each kind of row and each column of values. `first_rows` has a row of each kind."""
    sheet = choices.sheet
    texts = {
        position: sheet.texts(position)[first_rows].tolist()
        for position in (roles.unit, *roles.directions)
        if position is not None
    }
    in_titles = header.unit_in_titles(sheet)
    in_name = _unit_in_name(sheet) if units.unit_column(table) is None else ""
    is_power = table.measurement_type.astype(str).str.casefold().isin(["p", "q"]).tolist()
    titled = [
        cell
        for cell in header.in_titles(sheet, "direction", "channel")
        if meaning_of(cell).direction
    ]
    titled = (
        titled[:1]
        if len({meaning_of(cell).direction for cell in titled}) == 1 and len(roles.values) == 1
        else []
    )
    is_unit_stated = roles.unit is not None and (
        len(roles.values) == 1 or roles.unit in choices.roles
    )
    sources = []
    for kind, first in enumerate(first_rows.tolist()):
        cells = [
            (
                sheet.heading(k),
                choices.directions.get(k, {}).get(texts[k][kind].casefold(), texts[k][kind]),
            )
            for k in roles.directions
        ]
        if not cells and titled and meaning_of(titled[0]).direction < 0:
            cells = [("the titles", titled[0])]
        channel = meaning_of_cells(sheet.path, cells)
        in_cell = "" if roles.unit is None else texts[roles.unit][kind]
        for number, column in enumerate(roles.values):
            meter = number if roles.is_wide else meter_of_row[first]
            in_heading = column.meaning.unit or units_below[column.position]
            unit = (in_cell if is_unit_stated else "") or channel.unit or in_heading or in_cell
            if not unit and is_power[rows[meter][0]]:
                unit = in_titles or in_name
            heading = sheet.heading(column.position)
            sources.append(
                Source(names[meter], rows[meter], heading, column.meaning, channel, unit)
            )
    return sources


def _unit_in_name(sheet: Sheet) -> str:
    """The unit of power or energy that ends a name such as june_kwh.csv, or ""."""
    word = re.split(r"[\W_]+", bare_name(sheet.path).casefold())[-1]
    return word if units.kind_of_power(word) else ""


def _merged(of_sources: list[Channel | None]) -> tuple[list[Channel], Array]:
    """The distinct channels, and the position of each source's, or −1.

    Sources that differ only in their spelling or in the size of their unit share a channel.
    """
    channels: list[Channel] = []
    positions: dict[tuple[Any, ...], int] = {}
    of_source = np.full(len(of_sources), -1, np.int32)
    for number, channel in enumerate(of_sources):
        if channel is not None:
            key = (
                channel.meter,
                channel.direction,
                channel.part,
                channel.is_energy,
                channel.is_counter,
            )
            if key not in positions:
                positions[key] = len(channels)
                channels.append(channel)
            of_source[number] = positions[key]
    return channels, of_source


def _require_std_dev(sheet: Sheet, value: Array, std_dev: Array) -> None:
    is_faulty = ~np.isnan(value).all(axis=1) & ~(std_dev > 0)
    if is_faulty.any():
        raise InputError(
            f"{sheet.path}: line {listing(sheet.lines[is_faulty])} has no positive std_dev; fill it in"
        )


def _stamps(choices: Choices, roles: Roles, channels: list[Channel], options: Options) -> Stamps:
    """They must be times beyond doubt only if something depends on their instants."""
    reader = StampReader(choices.sheet, roles.time)
    orders = {*choices.traits.values()} & {"day_first", "month_first"}
    stamps = reader.read("day_first" in orders if orders else None)
    if any(channel.is_energy for channel in channels):
        return reader.beyond_doubt(stamps, "energy")
    if options.interval is not None:
        return reader.beyond_doubt(stamps, "--interval")
    if (options.marks or stamps.marks) == "end" and stamps.lengths is None:
        return reader.beyond_doubt(stamps, "moving ends back to starts")
    return stamps
