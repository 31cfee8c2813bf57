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
from cvxgsp.files.gathering import moments
from cvxgsp.files.series import read_long
from cvxgsp.files.sheets import plain, read_sheet
from cvxgsp.files.times import read_stamps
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
                frame.attrs["source"] = str(path)
                parts.setdefault(key, []).append(_timed(frame))
    return {
        key: frames[0] if len(frames) == 1 else _joined(frames) for key, frames in parts.items()
    }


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
    times = stamps.labels[moments(path, stamps, interval)] + " " + stamps.zones[stamps.of_row]
    frame = pd.DataFrame(numbers * units.POWERS[unit], times, [sheet.header[k] for k in wide.kept])
    yield (table, _column(kind, phase)), _rounded(frame, interval)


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
    values = _rounded(values * units.in_megawatts(meters, path), interval)
    phases = units.phase_names(meters)
    for (table, kind, phase), own in meters.groupby(["element_type", "measurement_type", phases]):
        labels = element_labels(net[table], table, own.element.tolist(), str(path))
        # Two meters on one element are averaged.
        yield (table, _column(kind, phase)), values[own.index].T.groupby(labels).mean().T


def _column(kind: str, phase: str | None) -> str:
    return "_".join(filter(None, (kind, phase, _UNIT[kind])))


def _rounded(frame: pd.DataFrame, interval: str | None) -> pd.DataFrame:
    """With an interval, on its own round times, so that every file has the same."""
    if interval is None:
        return frame
    timed = _timed(frame)
    return timed.groupby(timed.index.round(pd.Timedelta(interval))).mean()


def _timed(frame: pd.DataFrame) -> pd.DataFrame:
    """With instants for its labels, if they are times beyond doubt."""
    if isinstance(frame.index, pd.DatetimeIndex):
        return frame
    labels = frame.index.astype(str).str.strip()
    stamps = read_stamps({0: labels}, {0: "time"})
    is_clear = stamps.guess is not None and not stamps.doubt and stamps.guess[0].year > 1900
    return frame.set_axis(
        stamps.guess[stamps.of_row] if stamps.guess is not None and is_clear else labels
    )


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Files of other weeks, or of other elements. Where they overlap, the mean."""
    whole = pd.concat(frames)
    repeat = np.concatenate([frame.groupby(level=0).cumcount() for frame in frames])
    whole = whole.groupby([whole.index, repeat], sort=False).mean().droplevel(1)
    whole.attrs["source"] = listing([frame.attrs["source"] for frame in frames], 3)
    return whole
