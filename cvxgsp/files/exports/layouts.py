"""From a sheet in any layout to the one table of readings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing
from cvxgsp.files.exports import doubts, titles
from cvxgsp.files.exports.channels import Channel, channels_of
from cvxgsp.files.exports.day_rows import interval_headings, with_row_per_interval
from cvxgsp.files.exports.described import described_meters, describing_columns
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.options import Options
from cvxgsp.files.exports.quality import GOOD, grades_of
from cvxgsp.files.exports.roles import Roles, roles_of
from cvxgsp.files.exports.sources import Named, named_meters, sources_of
from cvxgsp.files.exports.stamps import StampReader
from cvxgsp.files.exports.stated import Choices
from cvxgsp.files.exports.table import Export, Readings
from cvxgsp.files.exports.time_columns import time_columns
from cvxgsp.files.exports.values import numbers_of
from cvxgsp.files.sheets import Sheet
from cvxgsp.files.times import Stamps


def export_of(sheet: Sheet, meters: MeterList, options: Options) -> Export:
    """The readings of a sheet that names its meters."""
    sheet = titles.without_footer(sheet.with_row_of_units_read())
    sheet = titles.with_stacked_headings(sheet, meters)
    intervals = _intervals_of_day_rows(sheet, meters)
    if intervals:
        choices = _choices_for_day_rows(sheet, intervals, options)
    else:
        choices = options.columns.applied_to(sheet)
    roles = roles_of(choices, meters, described=set())
    named = named_meters(choices.sheet, roles, meters)
    export = _export(choices, roles, named, meters, options)
    return replace(export, stamps=export.stamps.respelt()) if intervals else export


def described_export_of(sheet: Sheet, options: Options, weighted: bool) -> Export:
    """The readings of a measurement file. If `weighted`, it must give each a std_dev."""
    choices = options.columns.applied_to(sheet.with_row_of_units_read())
    sheet = choices.sheet
    roles = roles_of(choices, None, describing_columns(sheet))
    table, of_row, row_labels, std_dev = described_meters(sheet, options.decimal, weighted)
    names = [f"row {label}" for label in table.index]
    named = Named(of_row, names, [[position] for position in range(len(table))])
    export = _export(choices, roles, named, MeterList(table, "its meters"), options)
    if std_dev is not None:
        rows = export.readings.row[~np.isnan(export.readings.value)]
        lines = np.unique(sheet.lines[rows[~(std_dev[rows] > 0)]])
        if len(lines):
            raise InputError(
                f"{sheet.path}: line {listing(lines)} has no positive std_dev; fill it in"
            )
    return replace(export, layout="described", row_labels=row_labels, std_dev=std_dev)


def _export(
    choices: Choices, roles: Roles, named: Named, meters: MeterList, options: Options
) -> Export:
    sheet = choices.sheet
    if not roles.multipliers:
        titles.warn_of_multiplier(sheet)
        doubts.warn_of_scaled_units(sheet, roles)
    doubts.warn_of_other_stamps(sheet, roles)
    sources, source = sources_of(choices, roles, named, meters.table)
    of_sources = channels_of(sheet.path, sources, meters)
    grade = np.full(source.shape, GOOD, np.int8)
    for position, flagged in roles.quality.items():
        columns = [column.position in flagged for column in roles.values]
        grade[:, columns] = np.maximum(grade[:, columns], grades_of(sheet, position)[:, None])
    value, of_sources, multipliers = numbers_of(
        sheet, roles, source, of_sources, grade, options.decimal
    )
    channels, channel_of_source = _merged(of_sources)
    if not roles.directions:
        doubts.warn_of_export_in_name(sheet, channels, meters.table)
    stamps = _stamps(choices, roles, channels, options)
    row = np.arange(len(sheet), dtype=np.int32).repeat(len(roles.values))
    channel = channel_of_source[source.ravel()]
    readings = Readings(channel, stamps.of_row[row], value.ravel(), grade.ravel(), row)
    if None in of_sources:
        readings = readings.take(channel >= 0)
    layout = "wide" if roles.is_wide else "long"
    return Export(
        sheet.path,
        layout,
        meters.table,
        channels,
        stamps,
        readings,
        sheet.lines,
        multipliers=multipliers,
    )


def _intervals_of_day_rows(sheet: Sheet, meters: MeterList) -> dict[int, str]:
    """The columns of a day's intervals, if the rows are days. Numbers may name meters instead."""
    intervals = interval_headings(sheet.header)
    if not intervals:
        return {}
    others = [k for k in range(len(sheet.header)) if k not in intervals]
    has_meters = any(any(map(meters.has_name, sheet.sample(k))) for k in others if sheet.header[k])
    is_wide = 2 * sum(meters.knows(sheet.header[k]) for k in intervals) > len(intervals)
    is_daily = time_columns(sheet, others, {}).are_dates
    return intervals if is_daily and (has_meters or not is_wide) else {}


def _choices_for_day_rows(sheet: Sheet, intervals: dict[int, str], options: Options) -> Choices:
    """The roles in the sheet once it has a row for each interval."""
    sheet = with_row_per_interval(sheet, intervals)
    value = len(sheet.header) - 1
    choices = options.columns.applied_to(sheet)
    roles = {k: "date" if role == "time" else role for k, role in choices.roles.items()}
    roles[value - 1] = "hour" if ":" in next(iter(intervals.values())) else "period"
    roles[value] = "value"
    return choices._replace(roles=roles)


def _merged(of_sources: list[Channel | None]) -> tuple[list[Channel], Array]:
    """The distinct channels, and the position of each source's, or −1.

    Sources that differ only in their spelling or in the size of their unit share a channel.
    """
    channels: list[Channel] = []
    positions: dict[tuple[object, ...], int] = {}
    of_source = np.full(len(of_sources), -1, np.int32)
    for number, channel in enumerate(of_sources):
        if channel is not None:
            key = (
                channel.meter,
                channel.direction,
                channel.part,
                channel.is_energy,
                channel.is_counter,
                channel.is_net and channel.direction < 0,
            )
            if key not in positions:
                positions[key] = len(channels)
                channels.append(channel)
            of_source[number] = positions[key]
    return channels, of_source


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
