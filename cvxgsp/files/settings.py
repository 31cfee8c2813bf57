"""Taps, switches and the like over time, from a log of changes or from a file for each setting."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._checks import within_memory
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, faults_error, listing, warn
from cvxgsp.files.exports.stamps import StampReader
from cvxgsp.files.exports.time_columns import time_columns
from cvxgsp.files.folders import files_among, named_in_path
from cvxgsp.files.numerals import is_numeral, read_numbers
from cvxgsp.files.sheets import Sheet, cut_short, plain, read_sheet, words
from cvxgsp.grid.settings import FLAGS, SETTINGS

Key = tuple[str, str]
_KEYS = {words(f"{t} {c}"): (t, c) for t, columns in SETTINGS.items() for c in columns}
_NAME = re.compile(rf"\b({'|'.join(_KEYS)})\b")
_LOG = ("elementtype", "element", "value")
_WORDS = dict.fromkeys(("true", "yes", "on", "closed", "in", "wahr"), "1")
_WORDS |= dict.fromkeys(("false", "no", "off", "open", "out", "falsch"), "0")


@keeps_warning_filters
def read_settings(
    paths: Any, *, encoding: str | None = None, decimal: str | None = None
) -> dict[Key, pd.DataFrame]:
    """The `settings` for `estimate_series`, from CSV, TSV or xlsx files, or folders of them.

    A file is either a log of changes, with the columns time, element_type, element, value and
    optionally column. Or it has the time and a column per element, and a name such as
    trafo_tap_pos.csv or switch_closed.csv. A flag is 1 or 0, true or false, or closed or open.
    `encoding` and `decimal` are as for `read_measurements`.
    """
    parts = defaultdict(list)
    for path in files_among(paths):
        named = named_in_path(_NAME, path)
        expected = "the columns time, element_type, element and value"
        expected = (
            "a time, and then the elements"
            if named
            else f"{expected} (or else a name like trafo_tap_pos.csv)"
        )
        with within_memory(path):
            sheet = read_sheet(path, _is_titled if named else _is_log, expected, encoding)
            if named and not _is_log(sheet.header):
                found = [(key := _KEYS[named[1]], _from_columns(sheet, key[1] in FLAGS, decimal))]
            else:
                found = list(_from_log(sheet, decimal))
        for key, frame in found:
            frame.attrs["source"] = str(path)
            parts[key].append(frame)
    return {
        key: frames[0] if len(frames) == 1 else pd.concat(frames) for key, frames in parts.items()
    }


def _is_log(cells: list[str]) -> bool:
    return {*_LOG} <= {*map(plain, cells)}


def _is_titled(cells: list[str]) -> bool:
    return sum(map(bool, cells[1:])) > 0 and not cells[0][:1].isdigit()


def _with_flags_as_numbers(sheet: Sheet) -> Sheet:
    pool = [_WORDS.get(str(cell).casefold(), cell) for cell in sheet.pool]
    return replace(sheet, pool=np.array(pool, object))


def _from_columns(sheet: Sheet, is_flag: bool, decimal: str | None) -> pd.DataFrame:
    positions = range(len(sheet.header))
    time = time_columns(
        sheet, [k for k in positions if not sheet.header[k].isdecimal()], {}
    ).or_first()
    stamps = StampReader(sheet, time, takes_columns=False).read()
    as_numbers = _with_flags_as_numbers(sheet)
    others = [
        k for k in positions if k not in {*time.roles, *time.spare} and (sheet.header[k] or k)
    ]
    elements = [
        k
        for k in others
        if sheet.header[k].isdecimal() or any(map(is_numeral, as_numbers.sample(k)))
    ]
    remarks = [
        repr(sheet.heading(k)) for k in others if k not in elements and sheet.cells[:, k].any()
    ]
    if remarks:
        warn(f"{sheet.path}: the column {listing(remarks)} holds no settings, so it is not used")
    faults = cut_short(sheet, max(elements, default=0))
    faults += ["no column has numbers; check the headings"] * (not elements)
    numbers = read_numbers(as_numbers if is_flag else sheet, elements, decimal, faults)
    names = [sheet.header[k] for k in elements]
    return pd.DataFrame(numbers.T, stamps.with_zones[stamps.of_row], names)


def _from_log(sheet: Sheet, decimal: str | None) -> Iterator[tuple[Key, pd.DataFrame]]:
    texts = {k: list(sheet.texts(k)) for k in range(len(sheet.header))}
    at = {plain(heading): k for k, heading in enumerate(sheet.header)}
    time = time_columns(sheet, [k for k in texts if plain(sheet.header[k]) not in _LOG], {})
    if not time.has_times:
        raise InputError(f"{sheet.path} has no time column; add one")
    stamps = StampReader(sheet, time, takes_columns=False).read()
    faults = []
    columns = texts.get(at.get("column", at.get("setting", -1)), [""] * len(sheet))
    keys = []
    for row, (table, column) in enumerate(zip(texts[at["elementtype"]], columns, strict=True)):
        line, text = sheet.lines[row], texts[at["value"]][row]
        is_word = text[:1].isalpha()
        # "trafo, out" is about its service, and not its tap.
        usual = [c for c in SETTINGS.get(table.casefold(), ()) if c in FLAGS or not is_word]
        keys.append(key := _KEYS.get(words(f"{table} {column or ''.join(usual[:1])}")))
        if not (table and text):
            faults.append(f"line {line} lacks an element_type or a value; fill it in")
        elif key is None:
            known = listing([" ".join(key) for key in _KEYS.values()], len(_KEYS))
            faults.append(f"line {line}: {f'{table} {column}'.strip()!r} is not one of {known}")
        elif is_word and (key[1] not in FLAGS or text.casefold() not in _WORDS):
            remedy = "1 or 0, on or off, or closed or open" if key[1] in FLAGS else "a number"
            faults.append(f"line {line}: {text!r} is no value of {key[1]}; write {remedy}")
    if faults:
        raise faults_error(str(sheet.path), faults)
    (value,) = read_numbers(_with_flags_as_numbers(sheet), [at["value"]], decimal)
    log = pd.DataFrame({"stamp": stamps.of_row, "element": texts[at["element"]], "value": value})
    # Of two changes with one stamp the later holds, and some logs have the newest first.
    way = -1 if stamps.guess is not None and stamps.guess[0] > stamps.guess[-1] else 1
    for key in dict.fromkeys(filter(None, keys)):
        own = log[np.array([other == key for other in keys])][::way]
        frame = own.groupby(["stamp", "element"]).value.last().unstack()[::way]
        yield key, frame.set_axis(stamps.with_zones[frame.index]).rename_axis(columns=None)
