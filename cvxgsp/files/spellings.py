"""Times and zones as people spell them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError

NO_TIMES = "are not all times in one spelling"
TWO_WAYS = "could have the day or the month first"
_HOURS_AHEAD = {
    name: hours
    for hours, names in {
        -10: "HST",
        -9: "AKST",
        -8: "PST AKDT",
        -7: "PDT MST",
        -6: "MDT",
        -5: "EST CDT",
        -4: "EDT",
        -3: "ADT",
        0: "UTC GMT Z WET",
        1: "WEST BST CET MEZ",
        2: "CEST MESZ EET SAST",
        3: "EEST MSK",
        8: "AWST SGT HKT",
        9: "JST KST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
}
# These stand for several zones, and only the name of the other season beside them says which.
_BESIDE = {"CST": ("CDT", -6), "AST": ("ADT", -4), "IST": ("GMT", 1)}
_OFFSET = r"(?:UTC|GMT)?\s*[-+]\d\d?(?::?\d\d)?"
ZONE = rf"{_OFFSET}|{'|'.join(_HOURS_AHEAD)}|[A-Z]{{2,4}}T|[A-Z]\w+/[A-Z][\w/]+"
_ZONED = re.compile(rf"(.*\d:\d\d(?:[:.,]\d+)*(?:\s*[AaPp][Mm])?)\s*({ZONE})")
MONTH = r"(0?[1-9]|1[0-2])[/.]((?:19|20)\d\d)"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[AaPp][Mm])?"
_SPAN = r"^(.*?(\d\d?:\d\d)(?::\d\d)?)(\s*[-–]\s*)(\S*\d\d[ T])?(\d\d?:\d\d)(?::\d\d)?(.*)$"
# How the months' names begin in the languages of Europe, where that differs from English.
_MONTHS = {
    "Jan": "janv|januar\\b|januari|janeiro|jän|ene|gen",
    "Feb": "f[eé]v|febr[eu](?:ro|ar\\b|ari)|febb",
    "Mar": "mär|mrz|mrt|maart|mars|marz|març",
    "Apr": "a[bv]r|aprile",
    "May": "ma[ijg]|mayo|mei",
    "Jun": "juin|jun[ih]|giu",
    "Jul": "juil|jul[ih]|lug",
    "Aug": "ao[uû]|ago|augusti|augustus",
    "Sep": "set|sept(?:\\b|iembre|embre)",
    "Oct": "okt|ott|out|oct[ou]bre",
    "Nov": "novi?embr",
    "Dec": "de[zs]|déc|dic",
}
_OTHER_SPELLINGS = [
    *(
        (
            re.compile(rf"(?i)(?<=\d)\.?[ -](?:de )?(?:{names})[^\W\d]*\.?[ -](?:de )?(?=\d)"),
            f" {month} ",
        )
        for month, names in _MONTHS.items()
    ),
    (re.compile(r"(?<=\d) ?(?:Uhr|uur)\b"), ""),
    (re.compile(r"(?<=\d),? (?:klo?\.? )?(\d\d?)[.h](\d\d)(?:\.\d\d)?$"), r" \1:\2"),
    (re.compile(r"(:\d\dZ?)(?: to | bis |/)(?=\d)"), r"\1 - "),
]
DAY_NUMBER = r"[45]\d{4}"  # as a spreadsheet counts the days of these decades
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_NO_DATE = pd.Timestamp("1900-01-01")  # the day of a bare time such as 07:00
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)


def has_dates(times: pd.DatetimeIndex) -> bool:
    """False for bare times of day, such as 07:00."""
    return bool(times[0].year > _NO_DATE.year)


def interval_of(text: Any) -> pd.Timedelta:
    """The argument `interval` as a length of time."""
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        if re.search("[a-z:]", str(text).lower()) and pd.Timedelta(text).value > 0:
            return pd.Timedelta(text)
    raise InputError(f"--interval must be a length of time, such as 15min or 1h; got {text!r}")


def without_zone(text: str) -> str:
    """A stamp without the zone at its end, if it has one."""
    match = _ZONED.fullmatch(text)
    return match[1] if match else text


def usual_spelling(texts: Array) -> Array:
    """The stamps with English months, a colon in the clock, and a dash between a span's ends."""
    if len(texts) and all(re.fullmatch(MONTH, text) for text in texts):
        months = [re.split("[/.]", text) for text in texts]
        return np.array([f"{year}-{month:0>2}" for month, year in months], object)
    shapes = set(_shapes(texts))
    for pattern, replacement in _OTHER_SPELLINGS:
        if any(map(pattern.search, shapes)):
            texts = np.array([pattern.sub(replacement, text) for text in texts], object)
    return texts


def split_zones(texts: Array) -> tuple[Array, Array]:
    """The stamps without their zones, and the zones."""
    shapes = _shapes(texts)
    matches = {shape: _ZONED.fullmatch(shape) for shape in set(shapes)}
    if not any(matches.values()):
        return texts, np.full(len(texts), "", object)
    cuts = {shape: match.end(1) if match else len(shape) for shape, match in matches.items()}
    pairs = list(zip(texts, map(cuts.get, shapes), strict=True))
    bare = np.array([text[:cut] for text, cut in pairs], object)
    return bare, np.array([text[cut:].lstrip() for text, cut in pairs], object)


def split_spans(texts: Array) -> tuple[Array, Array] | None:
    """The starts and ends of texts like "2026-06-01 12:00-12:15", which may be an offset too."""
    shapes = set(_shapes(texts))
    if _all_match(r".{8,}:\S+ [-–] .{8,}:.*", shapes):
        halves = np.array([re.split(" [-–] ", text, maxsplit=1) for text in texts], object)
        return halves[:, 0], halves[:, 1]
    if not _all_match(_SPAN, shapes):
        return None
    parts = pd.Series(texts[:5000]).str.extract(_SPAN)
    start = pd.to_timedelta(parts[1] + ":00") % pd.Timedelta(days=1)
    end = pd.to_timedelta(parts[4] + ":00") % pd.Timedelta(days=1)
    hours = (end - start) / pd.Timedelta(hours=1) % 24
    # An offset stays the same while the clock goes on, and follows it without a space.
    is_chain = end.nunique() > 2 and end.isin(start).mean() > 0.8
    is_short = hours.between(0, 2, "right").mean() > 0.5 and not re.search(r"\dT\d", texts[0])
    is_spelt_out = parts[3].notna().all() or (parts[2].str[-1] != "-").all()
    if not (is_chain or is_short or is_spelt_out):
        return None
    parts = pd.Series(texts).str.extract(_SPAN).fillna("")
    return (parts[0] + parts[5]).to_numpy(object), (parts[3] + parts[4]).to_numpy(object)


def with_colons(clocks: Array) -> Array:
    """Times of day like 2345, 23.45 or 23h45 as 23:45. Numbers of hours stay as they are."""
    codes, distinct = pd.factorize(clocks)
    is_packed = _all_match(r"\d{1,4}", distinct) and max(map(len, distinct)) == 4
    padded = [text.zfill(4) if is_packed else text for text in distinct]
    matches = [re.fullmatch(r"(\d\d)[.h]?([0-5]\d)", text) for text in padded]
    if not all(matches):
        return clocks
    return np.array([f"{match[1]}:{match[2]}" for match in matches if match], object)[codes]


def are_clocks(texts: Array) -> bool:
    """Whether these are all times of day without a date."""
    return _all_match(CLOCK, set(_shapes(texts)))


def since_midnight(texts: Array) -> pd.TimedeltaIndex:
    """For times of day such as 7:15, 24:00 or 6:00 PM. Raises a ValueError for anything else."""
    codes, distinct = pd.factorize(texts)
    seconds = []
    for text in distinct:
        if not re.fullmatch(CLOCK, text):
            raise ValueError(f"{text} is no time of day")
        numbers = re.findall(r"[\d.]+", text.replace(",", "."))
        hours, minutes, rest = map(float, [*numbers, "0"][:3])
        if text[-1] in "Mm":
            hours = hours % 12 + 12 * (text[-2] in "Pp")
        seconds.append(3600 * hours + 60 * minutes + rest)
    return pd.to_timedelta(seconds, "s")[codes]


def are_unix_times(texts: Collection[str]) -> bool:
    """Whether these all count seconds or milliseconds since 1970, which they do in UTC."""
    return _all_match(r"1\d{9}(\d{3})?", texts)


def on_the_clock(texts: Array, day_first: bool | None) -> tuple[pd.DatetimeIndex, str]:
    """The times that stamps without zones show, and why those are in doubt, or "".

    Raises a ValueError if they are not all times. The result has a zone if pandas finds one, as it
    does in 20260613T1800Z.

    Args:
        day_first: How to read a date like 01/02/2026, if that is known.
    """
    next_day = np.zeros(len(texts), int)
    texts = texts.copy()
    for k in np.flatnonzero(["24:00" in text for text in texts]):
        texts[k], next_day[k] = re.subn(r"(^|[ T])24:00", r"\g<1>00:00", texts[k])
    with warnings.catch_warnings(action="ignore"):
        times, doubt = _parsed(texts, day_first)
    if times.hasnans:
        raise ValueError("a stamp is missing")
    return times.as_unit("ns") + pd.to_timedelta(next_day, "D"), doubt


def is_region(zone: str) -> bool:
    """Whether this names a place with its own rules for summer time, as Europe/Berlin does."""
    try:
        return "/" in zone and bool(ZoneInfo(zone))
    except (KeyError, ValueError, OSError):
        return False


def unknown_zones(zones: Collection[str]) -> list[str]:
    """Those that do not say how far the clock is ahead of UTC."""
    return [zone for zone in zones if zone and not is_region(zone) and _fixed(zone, zones) is None]


def ahead_of_utc(local: pd.DatetimeIndex, zones: Array) -> pd.TimedeltaIndex:
    """For times on the clocks of known zones. An hour that comes twice counts as the first."""
    hours = np.zeros(len(local))
    rows_by_zone = pd.Series(zones).groupby(zones).indices
    for zone, rows in rows_by_zone.items():
        if is_region(zone):
            there = local[rows].tz_localize(zone, np.ones(len(rows), bool), "shift_forward")
            hours[rows] = (local[rows] - there.tz_convert(None)) / pd.Timedelta(hours=1)
        else:
            hours[rows] = _fixed(zone, rows_by_zone)
    return pd.to_timedelta(np.round(3600 * hours), "s")


def written(local: pd.DatetimeIndex, ahead: pd.TimedeltaIndex | None) -> Array:
    """Labels like 2026-06-01 18:00, with their offsets from UTC if there are any."""
    stamps = np.datetime_as_string(local.to_numpy(), "s" if local.second.any() else "m").tolist()
    first = 0 if has_dates(local) else len("2026-06-01T")
    labels = np.array([stamp[first:].replace("T", " ") for stamp in stamps], object)
    if ahead is None:
        return labels
    codes, minutes = pd.factorize(ahead // pd.Timedelta(minutes=1))
    offsets = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    return labels + np.array(offsets, object)[codes]


def _fixed(zone: str, others: Collection[str]) -> float | None:
    """The hours by which a zone is ahead of UTC, if its name or its number tells them."""
    if zone in _BESIDE:
        other_season, hours = _BESIDE[zone]
        return hours if other_season in others else None
    match = re.search(r"([-+])(\d\d?):?(\d\d)$", zone)
    if match:
        return float(match[1] + "1") * (int(match[2]) + int(match[3]) / 60)
    with suppress(ValueError):
        return float(zone.lstrip("UTCGM "))
    return _HOURS_AHEAD.get(zone)


def _shapes(texts: Array) -> list[str]:
    """The texts with a zero for each digit. Patterns are tried on these few shapes."""
    return "\0".join(texts).translate(_DIGITS_AS_ZERO).split("\0")


def _all_match(pattern: str, texts: Collection[str]) -> bool:
    return all(map(re.compile(pattern).fullmatch, texts))


def _parsed(texts: Array, day_first: bool | None) -> tuple[pd.DatetimeIndex, str]:
    def parsed(spelling: str | None, **options: Any) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(pd.to_datetime(texts, format=spelling, cache=False, **options))

    shapes = set(_shapes(texts))
    if are_unix_times(texts):
        unit = "s" if len(texts[0]) == 10 else "ms"
        return pd.to_datetime(texts.astype(np.int64), unit=unit, utc=True), ""
    if _all_match(rf"{DAY_NUMBER}([.,]\d+)?", texts) and shapes != {"00000"}:
        days = pd.to_timedelta([float(text.replace(",", ".")) for text in texts], "D")
        return (_SPREADSHEET_EPOCH + days).round("s"), ""
    if _all_match(CLOCK, shapes):
        return _NO_DATE + since_midnight(texts), ""
    if shapes == {"0000-00"}:
        return parsed("%Y-%m"), ""
    if not _all_match(r".*(\d{8}|\w+[-/. ]+\w+[-/., ]+\d).*", shapes):
        raise ValueError("not a date")
    if _all_match(r"\d{4}.*", shapes):
        with suppress(ValueError):
            return parsed("ISO8601"), ""
        return parsed("mixed", yearfirst=True), ""
    if not _all_match(r"\d+[-/.]\d+[-/.]\d.*", shapes):
        return parsed("mixed"), ""  # with the month's name
    day_first, doubt = _order_of_date({text[:6] for text in texts}, day_first)
    with suppress(ValueError):
        return parsed(
            guess_datetime_format(texts[0], day_first) or "mixed", dayfirst=day_first
        ), doubt
    return parsed("mixed", dayfirst=day_first), doubt


def _order_of_date(dates: set[str], day_first: bool | None) -> tuple[bool, str]:
    """Whether the day comes before the month, and the doubt about that."""
    first, second = np.array([re.findall(r"\d+", date)[:2] for date in dates], int).T
    if first.max() > 12 and second.max() > 12:
        raise ValueError("two spellings")
    if max(first.max(), second.max()) > 12:
        return bool(first.max() > 12), ""
    if day_first is not None:
        return day_first, ""
    has_dots = all("." in date[:3] for date in dates)
    return has_dots, "" if has_dots or (first == second).all() else TWO_WAYS
