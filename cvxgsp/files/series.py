"""Timestamped readings from files. Snapshots keep the file's labels and order."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._checks import as_path, within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, warn
from cvxgsp.files.archives import only_table_in
from cvxgsp.files.exports.header import ways_to_header
from cvxgsp.files.exports.layouts import described_export_of, export_of
from cvxgsp.files.exports.meter_list import MeterList
from cvxgsp.files.exports.options import Options
from cvxgsp.files.exports.snapshots import Snapshots, snapshots_of
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.exports.table import Export
from cvxgsp.files.long_intervals import INTERVAL
from cvxgsp.files.measurements import read_measurement_sheet
from cvxgsp.files.sheets import NoHeaderError, sheet_of
from cvxgsp.grid.names import named_rows


class SeriesReadings(NamedTuple):
    """The arguments of `estimate_series`. `std_dev` is None if the meters' own hold throughout."""

    measurements: pd.DataFrame
    values: pd.DataFrame
    std_dev: pd.DataFrame | None


@keeps_warning_filters
def read_series(
    path: str | os.PathLike[str],
    meters: Any = None,
    *,
    stamps: str | None = None,
    interval: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, Any] | None = None,
) -> SeriesReadings:
    """The `measurements`, `values` and `std_dev` for `estimate_series`, from a file.

    Energies and counters become mean powers, and import and export are netted. A warning names
    every column that is not used. A mean over a long interval stands in every snapshot that it
    covers, and its meter gets the length in a column `interval_hours`, for `estimate_series`.

    Args:
        path: A CSV, TSV, xlsx or Parquet file, which may be packed with gzip or zip. Without
            `meters`, it is a measurement file with a column of times. With them, it has a column
            for each meter, a row for each reading, or a row for each day.
        meters: A measurement table that names the meters, or its path. It needs no values.
        stamps: "start" or "end": which end of its interval a stamp marks. With "end", the times are
            moved back to the starts. If this is not given, a warning says what was assumed.
        interval: Gather stamps to the nearest multiple of this, such as "15min". Readings of
            intervals are averaged over round intervals of this length.
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        decimal: "." or ",", for a file whose numbers could be read both ways.
        columns: The heading for each role that cvxgsp does not find by itself, as in
            `{"time": "Zeitstempel", "meter": "Zählpunkt", "value": "Wert"}`. The manual's page on
            meter exports lists the roles.
    """
    path = as_path("path", path)
    options = Options.of(encoding, decimal, interval, stamps, columns)
    listed = None if meters is None else MeterList.given(meters, encoding, decimal)
    with within_memory(path):
        snapshots = snapshots_of(_export(path, listed, options), options, repeats_long=True)
    if listed is not None:
        absent = np.delete(np.arange(len(listed.table)), snapshots.positions)
        if len(absent):
            rows = named_rows(listed.table, absent)
            warn(
                f"{path} has no readings for row {rows} of {listed.source}, so those "
                "meters take no part in the snapshots"
            )
    return _as_tables(snapshots)


def _export(path: Path, listed: MeterList | None, options: Options) -> Export:
    try:
        if listed is None:
            sheet = read_measurement_sheet(path, options.encoding)
        else:
            ways = ways_to_header(listed, options.columns)
            expected = f"a time, and values or the names of the meters in {listed.source}"
            sheet = sheet_of(only_table_in(path), ways, expected, options.encoding)
    except NoHeaderError as error:
        if listed is None:
            raise InputError(f"{error}. If it names meters, give their list too") from None
        argument = remedy(("time", "HEADING"), ("value", "HEADING"))
        raise InputError(f"{error}. Or name the columns, as in {argument}") from None
    options.columns.note(sheet.header)
    options.columns.require_used(path)
    if listed is None:
        return described_export_of(sheet, options, weighted=True)
    return export_of(sheet, listed, options)


def _as_tables(snapshots: Snapshots) -> SeriesReadings:
    """The meters get their first std_dev, and unless the file is wide their first value too."""
    meters, times = snapshots.meters, snapshots.times
    values = pd.DataFrame(snapshots.values, times, meters.index)
    std_dev = pd.DataFrame(snapshots.std_dev, times, meters.index)
    first = np.argmax(~np.isnan(snapshots.std_dev), axis=0), np.arange(len(meters))
    meters = meters.assign(std_dev=snapshots.std_dev[first])
    if not np.isnan(snapshots.interval_hours).all():
        meters[INTERVAL] = snapshots.interval_hours
    if snapshots.layout != "wide":
        return SeriesReadings(meters.assign(value=snapshots.values[first]), values, std_dev)
    order = np.argsort(snapshots.positions)
    is_read = ~np.isnan(snapshots.values)
    varies = (
        is_read & ~np.isclose(snapshots.std_dev, meters.std_dev, 1e-12, 0, equal_nan=True)
    ).any()
    over_time = std_dev.iloc[:, order].fillna(meters.std_dev) if varies else None
    return SeriesReadings(meters.iloc[order], values.iloc[:, order], over_time)
