"""A history of powers from files: with a column per element or per meter, or a row per reading."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._checks import within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.clock import Times, times_of
from cvxgsp.files.folders import files_among, named_in_path
from cvxgsp.files.measurements import is_measurement_header
from cvxgsp.files.meter_list import MeterList
from cvxgsp.files.series import (
    Options,
    SeriesReadings,
    from_measurements,
    from_meter_list,
    names_meters,
    read_powers,
)
from cvxgsp.files.sheets import NoHeaderError, Sheet, plain, read_sheet
from cvxgsp.files.times import interval_of
from cvxgsp.files.wide import Wide, split_unit, words
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.grid.model import Grid
from cvxgsp.measurements import units
from cvxgsp.measurements.table import element_labels

Key = tuple[str, str]
_TABLE = "|".join(sorted((words(table) for table in ("bus", *POWER_SIGN)), key=len, reverse=True))
_NAME = re.compile(rf"\b({_TABLE})s? ([pq])(?: ([abc]))? ([kmg]?(?:w|var)h?)\b")
_UNIT = {"p": "mw", "q": "mvar"}
_BY_METER = "If it names meters, give their list as meters= (--meter-list)"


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
) -> dict[Key, pd.DataFrame]:
    """The `profiles` of a `LoadHistory`, from CSV, TSV or xlsx files, or folders of them.

    A file is in one of the layouts of `read_series`, whose arguments these are. Or it has the time
    and a column per element, and a name such as load_p_kw.csv or bus_q_kvarh.csv. A history holds
    the powers of buses, loads and generators, and a warning names any other readings.
    """
    net = net.net if isinstance(net, Grid) else net
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"net must be a pandapower net or a Grid; got {type(net).__name__}")
    options = Options(encoding, decimal, interval, stamps)
    listed = None if meters is None else MeterList(meters, encoding, decimal, for_history=True)
    parts: dict[Key, list[pd.DataFrame]] = {}
    clocks: list[Times] = []
    for path in _history_files(paths, listed):
        with within_memory(path):
            for key, frame in _read(path, net, listed, options):
                times = times_of(frame.index)
                if times and times.is_dated:
                    clocks.append(times)
                    frame = _on_instants(frame, times, interval)
                frame.attrs["source"] = str(path)
                parts.setdefault(key, []).append(frame)
    whole = {key: own[0] if len(own) == 1 else _joined(own) for key, own in parts.items()}
    return {key: _on_the_clock(frame, clocks) for key, frame in whole.items()}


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
    path: Path, net: Any, listed: MeterList | None, options: Options
) -> Iterator[tuple[Key, pd.DataFrame]]:
    named = named_in_path(_NAME, path)
    elements = net[named[1].replace(" ", "_")] if named else net.bus[:0]
    known = {*map(str, elements.index), *elements.name.dropna().astype(str).map(words)}

    def is_element(heading: str) -> bool:
        return words(heading) in known

    def names_elements(cells: list[str]) -> bool:
        # Not a row of numbers, whose decimal commas might pass for delimiters between indices.
        is_titled = bool(named) and len(cells) > 1 and not cells[0][:1].isdigit()
        headings = [split_unit(cell, is_element)[0] for cell in cells[1:]]
        return is_titled and (any(map(is_element, headings)) or "time" in plain(cells[0]))

    def is_header(cells: list[str]) -> bool:
        by_meter = listed is not None and names_meters(cells, listed)
        return by_meter or names_elements(cells) or is_measurement_header(cells)

    expected = (
        f"a time and elements of net.{named[1]}"
        if named
        else "measurement_type, element_type and element"
    )
    try:
        sheet = read_sheet(
            path,
            is_header,
            expected + f", or meters of {listed.source}" if listed else expected,
            options.encoding,
        )
    except NoHeaderError as error:
        by_element = "" if named else ". If it names elements, call it load_p_kw.csv or the like"
        raise InputError(f"{error}{by_element}" + f". {_BY_METER}" * (listed is None)) from None
    if is_measurement_header(sheet.header):
        return _powers_among(from_measurements(sheet, options, weighted=False), path, net)
    wide = Wide(sheet, is_element) if named else None
    is_by_element = wide is not None and all(map(is_element, wide.names))
    if listed is not None and names_meters(sheet.header, listed) and not is_by_element:
        return _powers_among(from_meter_list(sheet, listed, options), path, net)
    assert named and wide
    return _by_element(sheet, wide, named, net, options)


def _by_element(
    sheet: Sheet, wide: Wide, named: re.Match[str], net: Any, options: Options
) -> Iterator[tuple[Key, pd.DataFrame]]:
    path, table, (kind, phase, in_name) = sheet.path, named[1].replace(" ", "_"), named.groups()[1:]
    try:
        labels = element_labels(net[table], table, wide.names, str(path))
    except InputError as error:
        raise InputError(f"{error}. {_BY_METER}") from None
    stated = [unit or in_name for unit in wide.units]
    powers = [units.power_of_energy(unit) for unit in stated]
    sizes = units.in_megawatts(
        pd.DataFrame({"unit": [power or unit for power, unit in zip(powers, stated, strict=True)]}),
        path,
    )
    stamps, moment, numbers, _ = read_powers(wide, path, pd.notna(powers), options)
    times = stamps.with_zones[moment]
    yield (table, _column(kind, phase)), pd.DataFrame(numbers * sizes, times, labels)


def _powers_among(read: SeriesReadings, path: Path, net: Any) -> Iterator[tuple[Key, pd.DataFrame]]:
    meters = read.measurements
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
    meters = meters[is_power]
    values = read.values[meters.index] * units.in_megawatts(meters, path)
    phases = units.phase_names(meters)
    for (table, kind, phase), own in meters.groupby(["element_type", "measurement_type", phases]):
        labels = element_labels(net[table], table, own.element.tolist(), str(path))
        names = own.reindex(columns=["name"]).name.groupby(labels).nunique()
        if len(shared := names.index[names > 1]):
            warn(
                f"{path}: several meters read {kind} of {table} {listing(shared)}, and are "
                "averaged; if each reads only a part, give it a load of its own in the net"
            )
        yield (table, _column(kind, phase)), values[own.index].T.groupby(labels).mean().T


def _column(kind: str, phase: str | None) -> str:
    return "_".join(filter(None, (kind, phase, _UNIT[kind])))


def _on_instants(frame: pd.DataFrame, times: Times, interval: str | None) -> pd.DataFrame:
    """With an interval, on its round times, so that every file has the same."""
    instants = times.instants.tz_localize("UTC" if times.zoned else None)
    if interval is None:
        return frame.set_axis(instants)
    return frame.groupby(instants.round(interval_of(interval))).mean()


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


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Files of other weeks, or of other elements. Where they overlap, the mean."""
    whole = pd.concat(frames)
    repeat = np.concatenate([frame.groupby(level=0).cumcount() for frame in frames])
    whole = whole.groupby([whole.index, repeat], sort=False).mean().droplevel(1)
    whole.attrs["source"] = listing([frame.attrs["source"] for frame in frames], 3)
    return whole
