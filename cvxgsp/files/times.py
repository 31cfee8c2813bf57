"""The stamps in a file's columns. One that is no time, or reads two ways, stays a label."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import listing, warn
from cvxgsp.files import spellings
from cvxgsp.files.clock_changes import DAY, HOUR, counted_times, may_change

_DATE_PARTS = ("year", "month", "day")
PARTS = (*_DATE_PARTS, "hour", "minute", "second")
TIME_ROLES = ("date", "time", *PARTS, "period", "end", "zone")
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True)
class Stamps:
    """The distinct stamps of a file, in the order in which they first appear.

    Attributes:
        of_row: Each row's position among them.
        labels: As written. `zones` has what a zone column adds to each.
        guess: The instants, in UTC if they have offsets; None if they are no times.
        local: What the clock showed at each of them.
        doubt: Why the guess cannot be relied on, or "".
        is_second: Whether the clock shows each for the second time, after going back.
        region: The place whose clock they follow, such as Europe/Berlin, or "".
        marks: "start" or "end", if the file shows which end of an interval they mark, or "".
        are_periods: Whether they number a day's intervals.
        lengths: If the file gives both ends of each interval, their difference.
    """

    of_row: Array
    labels: Array
    zones: Array
    guess: pd.DatetimeIndex | None
    local: pd.DatetimeIndex | None
    doubt: str
    is_second: Array
    region: str = ""
    marks: str = ""
    lengths: pd.TimedeltaIndex | None = None
    are_periods: bool = False

    @property
    def with_zones(self) -> pd.Index:
        """The labels, with the text of any zone column."""
        return pd.Index(self.labels + " " + self.zones).str.strip()

    @property
    def has_offsets(self) -> bool:
        """Whether the stamps say how far their clock is ahead of UTC."""
        return self.guess is not None and self.guess.tz is not None

    @property
    def marks_are_sure(self) -> bool:
        """Whether the file leaves no choice of the end that its stamps mark."""
        return self.lengths is not None or self.are_periods

    def respelt(self) -> Stamps:
        """With labels like 2026-06-01 18:00, if the stamps are times beyond doubt."""
        if self.guess is None or self.local is None or self.doubt:
            return self
        ahead = self.local - self.guess.tz_localize(None) if self.has_offsets else None
        labels = spellings.written(self.local, ahead)
        return replace(self, labels=labels, zones=np.full(len(labels), "", object))

    def take(self, chosen: Array, of_row: Array) -> Stamps:
        """The chosen stamps, for other rows."""
        names = ("labels", "zones", "guess", "local", "is_second", "lengths")
        parts = {name: getattr(self, name) for name in names}
        taken = {name: part[chosen] for name, part in parts.items() if part is not None}
        return replace(self, of_row=of_row, **taken)


def distinct_rows(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Each row's number among the distinct rows of these columns, and the first row of each."""
    number = None
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        number = codes if number is None else pd.factorize(number * len(distinct) + codes)[0]
    assert number is not None
    first = np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))
    return number.astype(np.int32), first


def read_stamps(
    columns: Mapping[Any, Any], roles: Mapping[Any, str], day_first: bool | None = None
) -> Stamps:
    """The stamps that columns of text make together.

    Args:
        roles: For the key of each column that counts, one of `TIME_ROLES`. The texts of one role
            are joined. An "hour" may be a time of day. With an "end", the others give the start.
        day_first: How to read a date like 01/02/2026, if that is known.
    """
    cells = {key: columns[key] for key in roles}
    for key, column in cells.items():
        if not isinstance(column, pd.Categorical):
            cells[key] = pd.Categorical.from_codes(*pd.factorize(np.array(column, object)))
    of_row, first = distinct_rows(column.codes for column in cells.values())
    texts: dict[str, Array] = {}
    for key, role in roles.items():
        column = np.asarray(cells[key][first], object)
        texts[role] = _joined([texts[role], column]) if role in texts else column
    zones = texts.pop("zone", np.full(len(first), "", object))
    ends = texts.pop("end", None)
    labels = _joined([texts[role] for role in TIME_ROLES if role in texts])
    stamps = Stamps(
        of_row, labels, zones, None, None, spellings.NO_TIMES, np.zeros(len(first), bool)
    )
    try:
        return _with_times(stamps, texts, ends, day_first)
    except (ValueError, OverflowError, TypeError):
        return stamps


def _joined(columns: list[Array]) -> Array:
    if len(columns) == 1:
        return columns[0]
    return np.array([" ".join(row).strip() for row in zip(*columns, strict=True)], object)


def _with_times(
    stamps: Stamps, texts: dict[str, Array], ends: Array | None, day_first: bool | None
) -> Stamps:
    """Raises a ValueError if the texts are no times."""
    starts, clocks, ends = _starts_clocks_ends(texts, ends)
    times, zones, doubt = _local(starts, stamps.zones, day_first, ends)
    as_written = times[: len(starts)]
    dated_ends = times[len(starts) :]
    local = as_written
    is_second = stamps.is_second
    closes_day = any(re.search(r"(?:^|[ T])24:00", text) for text in starts if "24:00" in text)
    is_one_region = len({*stamps.zones}) == 1 and spellings.is_region(stamps.zones[0])
    stated_region = stamps.zones[0] if is_one_region else ""
    if clocks is not None:
        days = as_written
        passed = _passed(clocks, texts, days)
        as_written = days + passed
        local, is_second = counted_times(days, passed, stated_region)
        closes_day = (local - days == DAY).any() or ("period" in texts and (local > days).all())
    is_counted = "period" in texts or not local.equals(as_written)
    is_counted |= clocks is not None and ":" in clocks[0] and ":" not in stamps.labels[0]
    is_late = _closing_midnights(local) | (ends is None and _are_month_ends(local))
    local += pd.to_timedelta(is_late.astype(int), "D")

    ahead, region = _offsets(local.append(dated_ends), zones)
    if ahead is not None and stated_region:
        region = stated_region
    guess = local if ahead is None else (local - ahead[: len(local)]).tz_localize("UTC")
    lengths = None if ends is None else _lengths(as_written, ends, dated_ends, ahead)
    marks = ""
    if lengths is not None:
        marks = "start"
    elif closes_day or is_late.any() or ends is not None:
        marks = "end"
    elif "period" in texts:
        marks = "start"
    stamps = replace(
        stamps,
        guess=guess,
        local=local,
        doubt=doubt,
        is_second=is_second & (ahead is None),
        region=region,
        marks=marks,
        lengths=lengths,
        are_periods="period" in texts,
    )
    # A count of hours or periods would be taken for the clock's time, if it stayed the label.
    return stamps.respelt() if is_counted else stamps


def _starts_clocks_ends(
    texts: dict[str, Array], ends: Array | None
) -> tuple[Array, Array | None, Array | None]:
    """The stamps, any column of hours that completes them, and the ends. A span gives its own."""
    pieces = [texts[role] for role in ("date", *_DATE_PARTS, "time") if role in texts]
    if not pieces:
        raise ValueError("numbered hours without a date are labels")
    if "month" in texts and "day" not in texts:
        pieces.append(np.full(len(pieces[0]), "1", object))
    starts = spellings.usual_spelling(_joined(pieces))
    ends = None if ends is None else spellings.usual_spelling(ends)
    clocks = texts.get("hour", texts.get("period"))
    if clocks is not None and re.fullmatch(spellings.DAY_NUMBER, starts[0]):
        starts = (
            starts + ".0"
        )  # a whole number alone might be a label, but beside hours it is a day
    if clocks is not None and "hour" in texts:
        clocks = spellings.with_colons(clocks)
    spans = spellings.split_spans(starts if clocks is None else clocks)
    if spans is None:
        return starts, clocks, ends
    return (spans[0], None, spans[1]) if clocks is None else (starts, *spans)


def _local(
    starts: Array, zones: Array, day_first: bool | None, ends: Array | None
) -> tuple[pd.DatetimeIndex, Array, str]:
    """The times and zones of the starts, followed by those of any ends that have dates.

    They are read together, since either may show whether the day comes first.
    """
    has_dated_ends = ends is not None and all(ends) and not _are_bare_clocks(ends)
    texts = np.append(starts, ends) if ends is not None and has_dated_ends else starts
    texts, inner = spellings.split_zones(texts)
    if has_dated_ends and not inner[len(starts) :].any():  # one zone may follow a whole span
        inner = np.tile(inner[: len(starts)], 2)
    zones = np.where(inner != "", inner, np.resize(zones, len(texts)))
    local, doubt = spellings.on_the_clock(texts, day_first)
    if local.tz is not None:
        zones = np.full(len(local), local[0].strftime("%z"), object)
    return local.tz_localize(None), zones, doubt


def _are_bare_clocks(texts: Array) -> bool:
    return spellings.are_clocks(spellings.split_zones(texts)[0])


def _passed(clocks: Array, texts: dict[str, Array], days: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    """The time since midnight, from times of day or from numbered hours or periods."""
    if ":" in clocks[0]:
        return spellings.since_midnight(clocks)
    numbers = clocks.astype(float)
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise ValueError("no hour of a day")
    ordinary = numbers[~may_change(days)]
    highest = (ordinary if len(ordinary) else numbers).max() + (numbers.min() == 0)
    in_a_day = min(_PERIODS_IN_A_DAY, key=lambda count: abs(count - highest))
    is_hours = "hour" in texts and highest <= 25
    if not is_hours and abs(in_a_day - highest) > in_a_day / 24:
        raise ValueError("the periods do not fill a day")
    passed = pd.to_timedelta(np.round(numbers * 86400 / (24 if is_hours else in_a_day)), "s")
    for unit in ("minute", "second"):
        if unit in texts:
            passed += pd.to_timedelta(texts[unit].astype(float), unit)
    return passed


def _closing_midnights(local: pd.DatetimeIndex) -> Array:
    """Where 00:00 follows evenly on 23:45, or the like, under the same date, and so means 24:00."""
    step = pd.Series(local).diff()
    is_next = step + DAY == step.shift()
    is_closing = (is_next & (step < -12 * HOUR)).to_numpy() & (local == local.normalize())
    if not spellings.has_dates(local):  # bare times of day may simply run on into the next
        is_closing[:-1] = False
    return is_closing


def _are_month_ends(local: pd.DatetimeIndex) -> bool:
    """Dates such as 31 January and 28 February stand for the months that they close."""
    return local.nunique() > 2 and bool(local.is_month_end.all()) and local.is_normalized


def _offsets(local: pd.DatetimeIndex, zones: Array) -> tuple[pd.TimedeltaIndex | None, str]:
    """How far each time is ahead of UTC, if the zones say so, or else the region that they name.

    A region's name does not tell the two passes of a repeated hour apart, so it gives no offsets.
    """
    distinct = set(zones)
    if distinct == {""}:
        return None, ""
    if "" in distinct:
        raise ValueError("only some stamps have a zone")
    unknown = spellings.unknown_zones(distinct)
    if unknown:
        warn(
            f"the time zone {listing(sorted(unknown), 3)} is unknown or stands for several, so "
            "such stamps count as local time; write an offset such as -05:00 in its place"
        )
        return None, ""
    if len(distinct) == 1 and spellings.is_region(zones[0]):
        return None, zones[0]
    return spellings.ahead_of_utc(local, zones), ""


def _lengths(
    starts: pd.DatetimeIndex,
    end_texts: Array,
    ends: pd.DatetimeIndex,
    ahead: pd.TimedeltaIndex | None,
) -> pd.TimedeltaIndex | None:
    """From each start to its end. `ends` is empty if the ends have no dates."""
    if len(ends):
        lengths = ends - starts
        if ahead is not None:
            lengths -= ahead[len(starts) :] - ahead[: len(starts)]
        if (lengths == pd.Timedelta(0)).all() and ":" in end_texts[0]:
            return None
        if ":" not in end_texts[0] and _include_last_day(starts, ends):
            lengths += DAY
    elif all(end_texts):
        clocks = spellings.since_midnight(spellings.split_zones(end_texts)[0])
        lengths = clocks - (starts - starts.normalize())
    else:
        return None
    seconds = (lengths / pd.Timedelta(seconds=1)).to_numpy()
    # An end at midnight may have no date, or that of the day before.
    seconds = np.where((seconds <= 0) & (seconds >= -86400), seconds + 86400, seconds)
    # 12:00-12:14 includes its last minute, and 12:00:00-12:14:59 its last second.
    seconds = np.where(seconds % 60 >= 59, 60 * np.ceil(seconds / 60), seconds)
    seconds = seconds + 60 * (seconds % 300 == 240)
    return pd.to_timedelta(seconds, "s")


def _include_last_day(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> bool:
    """Whether dates are meant as in "1 to 31 January"."""
    if not ends.is_normalized or not starts.is_normalized:
        return False
    if (ends == starts).any() or (starts.is_month_start & ends.is_month_end).all():
        return True
    return bool((ends + DAY).isin(starts).sum() > ends.isin(starts).sum())
