"""Time stamps as people write them. A stamp that is no time, or reads two ways, stays a label."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.files.sheets import plain

TIME_HEADINGS = ("time", "timestamp", "datetime", "date", "snapshot")
_OTHER_TIME_HEADINGS = re.compile(r"(local|utc|start)?(time|timestamp|datetime)(utc|local)?|zeit")
_BOUNDARY = "(?:{0})*({{}})(?:{0}|of)*(utc|local)?".format("interval|period|time|stamp|date|zeit")
_START_HEADINGS = re.compile(_BOUNDARY.format("start|starting|from|begin|beginning|von"))
_END_HEADINGS = re.compile(_BOUNDARY.format("end|ending|to|until|bis"))
_WHEN = ("time", "start", "end")
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_ZONE_HEADINGS = ("utcoffset", "offset", "tzoffset", "timezone", "tz", "zone")
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1}
_ZONES |= {"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "PST": -8, "PDT": -7}
_ZONE = rf"(?:UTC|GMT)?\s*[-+]\d\d?(?::?\d\d)?|{'|'.join(_ZONES)}|[A-Z]\w+/[A-Z][\w/]+"
_ZONED = re.compile(rf"(.*\d:\d\d(?:[:.,]\d+)*(?:\s*[AaPp][Mm])?)\s*({_ZONE})")
_SPAN = r"^(.*?(\d\d?:\d\d)(?::\d\d)?)(\s*[-–]\s*)(\S*\d\d[ T])?(\d\d?:\d\d)(?::\d\d)?(.*)$"
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_NO_DATE = pd.Timestamp("1900-01-01")  # the day of a bare time such as 07:00
_NO_TIMES = "are not all times in one spelling"
_TWO_WAYS = "could have the day or the month first"


@dataclass(frozen=True)
class Stamps:
    """The distinct stamps of a file.

    Attributes:
        of_row: Each row's position among them.
        labels: As written. `zones` has what a zone column adds to each.
        guess: The instants, in UTC if there are zones; None if they are no times.
        local: What the clock showed at each of them.
        doubt: Why the guess cannot be relied on, or "".
        marks: "start" or "end", if the file shows which end of an interval they mark, or "".
        hours: The length of each interval, if the file gives both its ends. NaN where it is unsure.
    """

    of_row: Array
    labels: Array
    zones: Array
    guess: pd.DatetimeIndex | None
    local: pd.DatetimeIndex | None
    doubt: str
    marks: str = ""
    hours: Array | None = None

    @property
    def with_zones(self) -> pd.Index:
        return pd.Index(self.labels + " " + self.zones).str.strip()

    def earlier(self, stamp: Array, back: pd.TimedeltaIndex) -> Stamps:
        """For new rows, each of which has one of these stamps moved back, with a new label."""
        assert self.guess is not None and self.local is not None
        of_row, first = _distinct(pd.DataFrame({"stamp": stamp, "back": back}))
        stamp, back = stamp[first], back[first]
        guess, local = self.guess[stamp] - back, self.local.tz_localize(None)[stamp] - back
        spelling = "%Y-%m-%d " * has_dates(local) + "%H:%M" + ":%S" * bool(local.second.any())
        labels = local.strftime(spelling)
        if guess.tz is not None:
            ahead = (local - guess.tz_localize(None)) // pd.Timedelta(minutes=1)
            labels += [f"{'-+'[m >= 0]}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in ahead]
        zones = np.full(len(labels), "", object)
        return Stamps(of_row, labels.to_numpy(object), zones, guess, local, "", "start")

    def instants(self, path: Path, needed_by: str) -> pd.DatetimeIndex:
        if self.guess is None or self.doubt:
            raise InputError(
                f"the stamps of {path}, such as {self.labels[0]!r}, {self.doubt}, and {needed_by} "
                "needs their instants; write them like 2026-06-01 18:00"
            )
        return self.guess


def has_dates(times: pd.DatetimeIndex) -> bool:
    return bool(times[0].year > _NO_DATE.year)


def time_columns(columns: Mapping[Any, Any], headings: Mapping[Any, str]) -> dict[Any, str]:
    """The keys of the columns that say when, with the role of each: time, zone, or a part.

    An interval's bounds are the "start" and the "end", which is "spare" beside a start.
    """
    words = {key: plain(heading) for key, heading in headings.items()}
    roles = {key: "time" for key, word in words.items() if word in TIME_HEADINGS}
    roles = roles or {
        k: "time" for k, word in words.items() if _OTHER_TIME_HEADINGS.fullmatch(word)
    }

    def has_clock(keys: Any) -> bool:
        return any(":" in cell for key in keys for cell in columns[key][:100])

    for role, heading in (("start", _START_HEADINGS), ("end", _END_HEADINGS)):
        for key in [k for k, word in words.items() if heading.fullmatch(word) and has_clock([k])]:
            roles[key] = "spare" if has_clock(roles.keys() - {key}) else role
    # Beside a whole stamp, an hour is only worked out from it.
    if not has_clock(roles):
        wanted = _PARTS[3:] if roles else _PARTS
        roles |= {key: word for key, word in words.items() if word in wanted}
    for key, word in words.items():
        hours = r"|-?\d\d?(\.\d+)?" * (word in ("utcoffset", "tzoffset"))
        if word in _ZONE_HEADINGS and all(re.fullmatch(_ZONE + hours, c) for c in {*columns[key]}):
            roles[key] = "zone"
    return roles


def read_stamps(columns: Mapping[Any, Any], roles: dict[Any, str]) -> Stamps:
    cells = pd.DataFrame({key: columns[key] for key in roles}, dtype=object)
    of_row, first = _distinct(cells)
    cells = cells.iloc[first].reset_index(drop=True)

    def joined(*wanted: str) -> pd.Series:
        keys = [key for role in wanted for key in roles if roles[key] == role]
        return pd.Series([" ".join(row).strip() for row in cells[keys].to_numpy()], dtype=object)

    zones = joined("zone")
    # A date beside a whole stamp does not join into one time, but then the stamp alone is one.
    whole = [cells[k] for k in roles if roles[k] in _WHEN and cells[k].str.len().min() > 12]
    parts = {part: joined(part) for part in _PARTS[3:] if part in roles.values()}
    for written in (joined(*_WHEN, *_PARTS[:3]), *whole):
        starts, ends = _bounds_of_spans(written) or (None, joined("spare"))
        guess, local, doubt = _instants(written if starts is None else starts, zones, parts)
        if guess is not None:
            break
    labels, marks, hours = joined(*_WHEN, *_PARTS), "", None
    closes_day = labels.str.contains(r"(?:^|[ T])24(?::00|$)").any()
    closes_day &= "hour" in parts or ":" in labels[0]
    if guess is not None and local is not None and (late := _closing_midnights(local)).any():
        guess, local = (times + pd.to_timedelta(1 * late, "D") for times in (guess, local))
        closes_day = True
    if starts is not None or "start" in roles.values():
        marks, hours = "start", None if local is None else _hours_until(local, ends)
    elif "end" in roles.values() or closes_day:
        marks = "end"
    return Stamps(of_row, labels.to_numpy(), zones.to_numpy(), guess, local, doubt, marks, hours)


def _distinct(rows: pd.DataFrame) -> tuple[Array, Array]:
    """Each row's number among the distinct ones, and the first row of each."""
    number = rows.groupby(list(rows), sort=False).ngroup().to_numpy()
    return number, np.unique(number, return_index=True)[1]


def _closing_midnights(local: pd.DatetimeIndex) -> Array:
    """Where 00:00 follows evenly on 23:45, or the like, under the same date, and so means 24:00."""
    step = pd.Series(local).diff()
    is_next = step + pd.Timedelta(days=1) == step.shift()
    return (is_next & (step < -pd.Timedelta(hours=12))).to_numpy() & (local == local.normalize())


def _hours_until(starts: pd.DatetimeIndex, ends: pd.Series) -> Array | None:
    clock = ends.str.extract(r"(\d\d?):(\d\d)").astype(float)
    if clock[0].hasnans:
        return None
    minutes = (60 * (clock[0] - starts.hour) + clock[1] - starts.minute - 1).to_numpy() % 1440 + 1
    minutes += minutes % 5 == 4  # 12:00-12:14 includes its last minute
    # Where clocks change, their difference is not the time that has passed.
    may_change = _early_on_sunday(starts, months=(3, 4, 9, 10, 11))
    is_unusual = minutes != np.median(minutes)
    return np.where(may_change & is_unusual, np.nan, minutes / 60)


def _bounds_of_spans(texts: pd.Series) -> tuple[pd.Series, pd.Series] | None:
    """If the texts are like "2026-06-01 12:00-12:15", whose end might pass for an offset."""
    if not re.match(_SPAN, texts[0]) or (parts := texts.str.extract(_SPAN))[0].hasnans:
        return None
    start, end = (pd.to_timedelta(parts[k] + ":00") % pd.Timedelta(days=1) for k in (1, 4))
    hours = (end - start) / pd.Timedelta(hours=1) % 24
    # An offset stays the same while the clock goes on, and follows it without a space.
    is_chain = end.nunique() > 2 and end.isin(start).mean() > 0.8
    is_short = hours.between(0, 2, "right").mean() > 0.5 and not re.search(r"\dT\d", texts[0])
    is_spelt_out = parts[3].notna().all() or (parts[2].str[-1] != "-").all()
    return (parts[0] + parts[5], parts[4]) if is_chain or is_short or is_spelt_out else None


def without_zone(text: str) -> str:
    return found[1] if (found := _ZONED.fullmatch(text)) else text


def interval_of(text: Any) -> pd.Timedelta:
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        if re.search("[a-z:]", str(text).lower()) and (interval := pd.Timedelta(text)).value > 0:
            return interval
    raise InputError(f"--interval must be a length of time, such as 15min or 1h; got {text!r}")


def may_repeat(instants: pd.DatetimeIndex) -> Array:
    """Which stamps without a zone lie where clocks go back: early on an autumn Sunday."""
    return _early_on_sunday(instants, months=(4, 10, 11)) & (instants.tz is None)


def _early_on_sunday(times: pd.DatetimeIndex, months: tuple[int, ...]) -> Array:
    return np.isin(times.month, months) & (times.dayofweek == 6) & (times.hour <= 3)


def _instants(
    texts: pd.Series, zones: pd.Series, parts: dict[str, pd.Series]
) -> tuple[pd.DatetimeIndex | None, pd.DatetimeIndex | None, str]:
    split = [found.groups() if (found := _ZONED.fullmatch(text)) else (text, "") for text in texts]
    zones = pd.Series([own or zone for (_, own), zone in zip(split, zones, strict=True)])
    texts = pd.Series([text for text, _ in split], dtype=object)
    next_day = texts.str.contains(r"(?:^|[ T])24:00").to_numpy()
    try:
        with warnings.catch_warnings(action="ignore"):
            local, doubt = _on_the_clock(
                texts.str.replace(r"(^|[ T])24:00", r"\g<1>00:00", regex=True)
            )
        local += pd.to_timedelta(next_day.astype(int), "D")
        for unit, cells in parts.items():
            clock = cells.str.fullmatch(r"\d+:\d\d").all()
            local += pd.to_timedelta(
                *((cells + ":00",) if clock else (cells.astype(float), unit))
            ).array
        if local.hasnans or len({zone == "" for zone in zones}) > 1:
            return None, None, _NO_TIMES
        return (_in_utc(local, zones) if zones[0] else local), local, doubt
    except (ValueError, KeyError, OverflowError, TypeError):
        return None, None, _NO_TIMES


def _on_the_clock(texts: pd.Series) -> tuple[pd.DatetimeIndex, str]:
    def parsed(spelling: str | None, **options: Any) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(pd.to_datetime(texts, format=spelling, **options))

    if texts.str.fullmatch(r"1\d{9}(\d{3})?").all():
        unit = "s" if len(texts[0]) == 10 else "ms"
        return pd.DatetimeIndex(pd.to_datetime(texts.astype(np.int64), unit=unit, utc=True)), ""
    if texts.str.fullmatch(r"[45]\d{4}([.,]\d+)?").all() and not texts.str.isdecimal().all():
        days = pd.to_timedelta(texts.str.replace(",", ".").astype(float), "D")
        return pd.DatetimeIndex(_SPREADSHEET_EPOCH + days).round("s"), ""
    if texts.str.fullmatch(r"\d\d?:\d\d(:\d\d(\.\d+)?)?").all():
        texts = f"{_NO_DATE:%Y-%m-%d} " + texts
    if not texts.str.contains(r"\d{8}|\w+[-/. ]+\w+[-/., ]+\d").all():
        raise ValueError("not a date")
    if texts.str.match(r"\d{4}").all():
        with suppress(ValueError):
            return parsed("ISO8601"), ""
        return parsed("mixed", yearfirst=True), ""
    if not texts.str.match(r"\d+[-/.]\d+[-/.]\d").all():
        return parsed("mixed"), ""  # with the month's name
    first, second = texts.str.extract(r"(\d+)\D(\d+)").astype(int).to_numpy().T
    if first.max() > 12 and second.max() > 12:
        raise ValueError("two spellings")
    day_first = bool(first.max() > 12 or (second.max() <= 12 and "." in texts[0][:3]))
    is_clear = day_first or second.max() > 12 or (first == second).all()
    try:
        found = parsed(guess_datetime_format(texts[0], day_first) or "mixed", dayfirst=day_first)
    except ValueError:
        found = parsed("mixed", dayfirst=day_first)
    return found, "" if is_clear else _TWO_WAYS


def _in_utc(local: pd.DatetimeIndex, zones: pd.Series) -> pd.DatetimeIndex:
    if zones.nunique() == 1 and "/" in zones[0]:
        return local  # a region's name does not tell the two repeated hours apart
    ahead = np.zeros(len(local))
    for zone, rows in zones.groupby(zones).indices.items():
        if "/" in zone:
            there = local[rows].tz_localize(zone, ambiguous=np.ones(len(rows), bool))
            ahead[rows] = (local[rows] - there.tz_convert(None)) / pd.Timedelta(hours=1)
        elif found := re.search(r"([-+])(\d\d?):?(\d\d)$", zone):
            ahead[rows] = float(found[1] + "1") * (int(found[2]) + int(found[3]) / 60)
        else:
            ahead[rows] = _ZONES[zone] if zone in _ZONES else float(zone.lstrip("UTCGM "))
    return (local - pd.to_timedelta(ahead, "h")).tz_localize("UTC")
