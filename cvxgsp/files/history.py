"""A history of powers from files: with a column per element or per meter, or a row per reading."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._checks import within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.archives import File, tables_in
from cvxgsp.files.clock import Times, times_of
from cvxgsp.files.clock_changes import may_repeat
from cvxgsp.files.exports.header import ways_to_header
from cvxgsp.files.exports.layouts import described_export_of, export_of
from cvxgsp.files.exports.meter_list import ElementList, MeterList
from cvxgsp.files.exports.options import Options
from cvxgsp.files.exports.snapshots import Snapshots, snapshots_of
from cvxgsp.files.exports.time_columns import is_time_heading
from cvxgsp.files.exports.value_columns import meter_in_heading
from cvxgsp.files.folders import files_among, named_in_path
from cvxgsp.files.measurements import is_measurement_header
from cvxgsp.files.sheets import NoHeaderError, Sheet, first_that, sheet_of, words
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.grid.model import Grid
from cvxgsp.measurements import units
from cvxgsp.measurements.table import element_labels

Key = tuple[str, str]
Part = tuple[Key, int, pd.DataFrame]  # with the direction that `Snapshots` gives its meters
_TABLE = "|".join(sorted((words(table) for table in ("bus", *POWER_SIGN)), key=len, reverse=True))
_NAME = re.compile(rf"\b({_TABLE})s? ([pq])(?: ([abc]))? ([kmg]?(?:w|var)h?)\b")
_UNIT = {"p": "mw", "q": "mvar"}


@keeps_warning_filters
def read_history(
    paths: Any,
    net: Any,
    encoding: str | None = None,
    decimal: str | None = None,
    interval: str | None = None,
    *,
    meters: Any = None,
    stamps: str | None = None,
    columns: Mapping[str, Any] | None = None,
) -> dict[Key, pd.DataFrame]:
    """The `profiles` of a `LoadHistory`, from CSV, TSV, xlsx or Parquet files, or folders of them.

    A file is in one of the layouts of `read_series`, whose arguments these are. Or it has the time
    and a column per element, and a name such as load_p_kw.csv or bus_q_kvarh.csv. A history holds
    the powers of buses, loads and generators, and a warning names any other readings.
    """
    net = net.net if isinstance(net, Grid) else net
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"net must be a pandapower net or a Grid; got {type(net).__name__}")
    options = Options.of(encoding, decimal, interval, stamps, columns)
    listed = (
        None if meters is None else MeterList.given(meters, encoding, decimal, for_history=True)
    )
    parts: dict[Key, dict[int, list[pd.DataFrame]]] = {}
    clocks: list[Times] = []
    files = _history_files(paths, listed)
    for path in files:
        with within_memory(path):
            for file in tables_in(path):
                for key, direction, frame in _read(
                    file, net, listed, options, is_alone=len(files) == 1
                ):
                    times = times_of(frame.index)
                    if times and times.is_dated:
                        clocks.append(times)
                        frame = _on_instants(frame, times, options.interval)
                    frame.attrs["source"] = str(file.path)
                    parts.setdefault(key, {}).setdefault(direction, []).append(frame)
    options.columns.require_used(listing(files, 3))
    return {key: _on_the_clock(_netted(part), clocks) for key, part in parts.items()}


def _history_files(paths: Any, listed: MeterList | None) -> list[Path]:
    """Without the meter list, and the other results that pandapower's OutputWriter leaves."""
    files = files_among(paths)
    kept = [
        path
        for path in files
        if named_in_path(_NAME, path) or not path.parent.name.startswith("res_")
        if listed is None or path.resolve() != Path(listed.source).resolve()
    ]
    if not kept:
        raise InputError(
            f"{listing(files, 3)} holds no powers of buses, loads or generators; give files such "
            "as res_load/p_mw.csv"
        )
    return kept


def _read(
    file: File, net: Any, listed: MeterList | None, options: Options, is_alone: bool
) -> Iterator[Part]:
    """The tables of one file. If it `is_alone`, it must have every heading that `columns` names."""
    named = named_in_path(_NAME, file.path)
    elements = None
    if named:
        table, kind, phase, unit = named.groups()
        elements = ElementList(net, table.replace(" ", "_"), kind, phase, unit)
    sheet = _sheet(file, [meters for meters in (listed, elements) if meters], options)
    options.columns.note(sheet.header)
    if is_alone:
        options.columns.require_used(file.path)
    meters = None if is_measurement_header(sheet.header) else _fitting_list(sheet, listed, elements)
    if meters is None:
        export = described_export_of(sheet, options, weighted=False)
    else:
        export = export_of(sheet, meters, options)
    snapshots = snapshots_of(export, options)
    return _powers_among(snapshots, file.path, net, isinstance(meters, ElementList))


def _sheet(file: File, lists: list[MeterList], options: Options) -> Sheet:
    ways = [first_that(is_measurement_header)]
    by_list = [ways_to_header(meters, options.columns) for meters in lists]
    ways += [way for equally_sure in zip(*by_list, strict=True) for way in equally_sure]
    expected = ", or ".join(
        [
            "measurement_type, element_type and element",
            *(f"a time and names from {meters.source}" for meters in lists),
        ]
    )
    try:
        return sheet_of(file, ways, expected, options.encoding)
    except NoHeaderError as error:
        message = str(error)
        if not any(isinstance(meters, ElementList) for meters in lists):
            message += ". If it names elements, call it load_p_kw.csv or the like"
        if all(isinstance(meters, ElementList) for meters in lists):
            message += ElementList.advice
        raise InputError(message) from None


def _fitting_list(
    sheet: Sheet, listed: MeterList | None, elements: MeterList | None
) -> MeterList | None:
    """A file named like load_p_kw.csv has elements, unless more of its headings are meters."""
    if listed is None or elements is None:
        return listed or elements
    headings = [heading for heading in sheet.header[1:] if heading and not is_time_heading(heading)]
    of_elements = sum(meter_in_heading(heading, elements) is not None for heading in headings)
    of_meters = sum(meter_in_heading(heading, listed) is not None for heading in headings)
    return elements if of_elements >= max(of_meters, 1) else listed


def _powers_among(
    snapshots: Snapshots, path: Path, net: Any, is_by_element: bool
) -> Iterator[Part]:
    """A file that `is_by_element` keeps the order of its columns, and the zones of its stamps."""
    meters = snapshots.meters
    is_power = meters.measurement_type.isin(["p", "q"])
    is_power &= meters.element_type.isin(["bus", *POWER_SIGN])
    if not is_power.all():
        others = (
            f"{path}: row {listing(meters.index[~is_power])} of the meters is no p or q of a bus, "
            "load or generator, which is all that a history holds"
        )
        if not is_power.any():
            raise InputError(f"{others}; give a file that has such readings")
        warn(f"{others}, so the history leaves it out")
    meters = meters[is_power].reset_index(drop=True)
    times = snapshots.times
    if is_by_element:
        times = pd.Index(snapshots.labels + " " + snapshots.zones).str.strip()
    values = snapshots.values[:, is_power] * units.in_megawatts(meters, path)
    phases = units.phase_names(meters)
    kinds = ["element_type", "measurement_type", phases, snapshots.directions[is_power]]
    for (table, kind, phase, direction), group in meters.groupby(kinds):
        key = table, _column(kind, phase)
        frame = pd.DataFrame(values[:, group.index], times)
        if is_by_element:
            yield key, direction, frame.set_axis(group.element.tolist(), axis=1)
            continue
        labels = element_labels(net[table], table, group.element.tolist(), str(path))
        names = group.reindex(columns=["name"]).name.groupby(labels).nunique()
        if (names > 1).any():
            warn(
                f"{path}: several meters read {kind} of {table} {listing(names.index[names > 1])}, "
                "and are averaged; if each reads only a part, give it a load of its own in the net"
            )
        yield key, direction, frame.T.groupby(labels).mean().T


def _column(kind: str, phase: str | None) -> str:
    return "_".join(filter(None, (kind, phase, _UNIT[kind])))


def _on_instants(frame: pd.DataFrame, times: Times, interval: pd.Timedelta | None) -> pd.DataFrame:
    """With an interval, on its round times, so that every file has the same."""
    instants = times.instants.tz_localize("UTC" if times.zoned else None)
    if interval is None:
        return frame.set_axis(instants)
    # A local midnight is round already, and the hour that comes twice stays two hours.
    rounded = instants.where(times.local == times.local.round(interval), instants.round(interval))
    second_pass = instants.duplicated() & may_repeat(instants)
    return frame.groupby([rounded, second_pass]).mean().droplevel(1)


def _on_the_clock(frame: pd.DataFrame, clocks: list[Times]) -> pd.DataFrame:
    """Files are joined in UTC. This gives their own offsets back, since loads follow the clock."""
    local = [times for times in clocks if times.zoned and not times.is_utc]
    if not local or getattr(frame.index, "tz", None) is None:
        return frame
    instants = pd.DatetimeIndex(np.concatenate([times.instants for times in local]))
    known = Times(
        instants, pd.DatetimeIndex(np.concatenate([times.local for times in local])), True
    )
    own = frame.index.tz_localize(None)
    return frame.set_axis(Times(own, own, True).on_clock_of(known).stamps())


def _netted(parts: dict[int, list[pd.DataFrame]]) -> pd.DataFrame:
    """One table from those of each direction. An element's import and export may come apart."""
    if not {1, -1} <= parts.keys():
        return _joined([frame for frames in parts.values() for frame in frames])
    imports = _with_passes(_joined(parts[1]))
    exports = _with_passes(_joined(parts[-1]))
    shared = imports.columns.intersection(exports.columns)
    both = imports[shared] + exports[shared]
    source = listing(dict.fromkeys([imports.attrs["source"], exports.attrs["source"]]))
    if len(shared):
        warn(
            f"{source}: element {listing(shared)} has its import and its export apart, so they are "
            "netted at the times that both have"
        )
    tables = [both, imports.drop(columns=shared), exports.drop(columns=shared)]
    netted = pd.concat(tables, axis=1).sort_index(axis=1).droplevel(1)
    netted.attrs["source"] = source
    return _joined([netted, *parts.get(0, [])])


def _with_passes(frame: pd.DataFrame) -> pd.DataFrame:
    """With a second level of the index, which tells apart the two passes of a repeated hour."""
    return frame.set_index(frame.groupby(level=0).cumcount(), append=True)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Files of other weeks, or of other elements. Where they overlap, the mean."""
    if len(frames) == 1:
        return frames[0]
    whole = pd.concat(map(_with_passes, frames))
    whole = whole.groupby(level=[0, 1], sort=False).mean().droplevel(1)
    whole.attrs["source"] = listing([frame.attrs["source"] for frame in frames], 3)
    return whole
