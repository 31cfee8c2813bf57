"""A history of powers from files: measurement files with times, or a wide file per quantity."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._checks import within_memory
from cvxgsp.errors import InputError, listing
from cvxgsp.files.clock import Times, times_of
from cvxgsp.files.gathering import moments
from cvxgsp.files.series import read_long
from cvxgsp.files.sheets import plain, read_sheet
from cvxgsp.files.times import interval_of
from cvxgsp.files.wide import Wide, words
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.measurements import units
from cvxgsp.measurements.table import element_labels

Key = tuple[str, str]
_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")
_TABLE = "|".join(sorted((words(table) for table in ("bus", *POWER_SIGN)), key=len, reverse=True))
_NAME = re.compile(rf"\b({_TABLE})s? ([pq])(?: ([abc]))? ([kmg]?(?:w|var))\b")
_UNIT = {"p": "mw", "q": "mvar"}


def read_history(
    paths: list[Path],
    net: Any,
    encoding: str | None,
    decimal: str | None,
    interval: str | None = None,
) -> dict[Key, pd.DataFrame]:
    """The `profiles` of a `LoadHistory`. A folder stands for the files in it."""
    parts: dict[Key, list[pd.DataFrame]] = {}
    clocks: list[Times] = []
    for path in files_among(paths):
        # pandapower's own output is a folder res_load with a file p_mw.
        named = _NAME.search(words(path.stem)) or _NAME.search(
            words(f"{path.parent.name} {path.stem}")
        )
        with within_memory(path):
            found = (
                _from_wide(path, named, net, encoding, decimal, interval)
                if named
                else _from_long(path, net, encoding, decimal, interval)
            )
            for key, frame in found:
                if (times := times_of(frame.index)) and times.local[0].year > 1900:
                    clocks.append(times)
                    frame = _on_instants(frame, times, interval)
                frame.attrs["source"] = str(path)
                parts.setdefault(key, []).append(frame)
    whole = {key: own[0] if len(own) == 1 else _joined(own) for key, own in parts.items()}
    return {key: _on_the_clock(frame, clocks) for key, frame in whole.items()}


def files_among(paths: list[Path]) -> list[Path]:
    def within(folder: Path) -> list[Path]:
        found = [
            p for p in folder.rglob("*") if p.suffix.lower() in _ENDINGS and p.name[0] not in ".~"
        ]
        if not found:
            raise InputError(f"{folder} holds no CSV, TSV or xlsx file; check the path")
        return sorted(found)

    return [file for path in paths for file in (within(path) if path.is_dir() else [path])]


def _from_wide(
    path: Path,
    named: re.Match[str],
    net: Any,
    encoding: str | None,
    decimal: str | None,
    interval: str | None,
) -> Iterator[tuple[Key, pd.DataFrame]]:
    table, kind, phase, unit = named[1].replace(" ", "_"), *named.groups()[1:]
    known = {*map(str, net[table].index), *net[table].name.dropna().astype(str).map(words)}

    def is_element(heading: str) -> bool:
        return words(heading) in known

    def is_header(cells: list[str]) -> bool:
        # Not a row of numbers, whose decimal commas might pass for delimiters between indices.
        is_titled = len(cells) > 1 and not cells[0][:1].isdigit()
        return is_titled and (any(map(is_element, cells[1:])) or "time" in plain(cells[0]))

    expected = f"a time, then indices or names of net.{table}"
    sheet = read_sheet(path, is_header, expected, encoding)
    wide = Wide(sheet, is_element)
    stamps, numbers = wide.read(decimal)
    chosen = moments(path, stamps, interval)
    times = pd.Index(stamps.labels[chosen] + " " + stamps.zones[chosen]).str.strip()
    frame = pd.DataFrame(numbers * units.POWERS[unit], times, [sheet.header[k] for k in wide.kept])
    yield (table, _column(kind, phase)), frame


def _from_long(
    path: Path, net: Any, encoding: str | None, decimal: str | None, interval: str | None
) -> Iterator[tuple[Key, pd.DataFrame]]:
    try:
        meters, values, _ = read_long(path, encoding, decimal, interval, weighted=False)
    except InputError as error:
        if "has no header" not in str(error):
            raise
        raise InputError(
            f"{error}. Or, if it has a column per element, name it for its quantity, as in "
            "load_p_mw.csv or bus_q_kvar.csv"
        ) from None
    is_power = meters.measurement_type.isin(["p", "q"]) & meters.element_type.isin(
        ["bus", *POWER_SIGN]
    )
    if not is_power.all():
        raise InputError(
            f"{path}: row {listing(meters.index[~is_power])} is no p or q of a bus, load or "
            "generator, which is all that a history holds; take such rows out"
        )
    values = values * units.in_megawatts(meters, path)
    phases = units.phase_names(meters)
    for (table, kind, phase), own in meters.groupby(["element_type", "measurement_type", phases]):
        labels = element_labels(net[table], table, own.element.tolist(), str(path))
        # Two meters on one element are averaged.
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
