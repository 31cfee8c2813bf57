"""The hours that a local clock skips in spring and repeats in autumn."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
# The month and the first day of the weeks on whose Sundays clocks change in Europe, North America,
# Australia and New Zealand.
_FORWARD = ((3, 25), (3, 8), (10, 1), (9, 24))
_BACK = ((10, 25), (11, 1), (4, 1))
_REGIONS = (
    *(f"Europe/{city}" for city in ("Berlin", "London", "Helsinki")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


def may_repeat(times: pd.DatetimeIndex) -> Array:
    """Which stamps without a zone lie where clocks go back: early on one of a few Sundays."""
    return _on_sunday(times, _BACK) & (times.hour <= 3) & (times.tz is None)


def may_change(times: pd.DatetimeIndex) -> Array:
    """Which times lie on a day on which clocks change somewhere."""
    return _on_sunday(times, _FORWARD + _BACK)


def counted_times(
    days: pd.DatetimeIndex, passed: pd.TimedeltaIndex, region: str = ""
) -> tuple[pd.DatetimeIndex, Array]:
    """The clock's times for hours that may be counted from midnight, and which come a second time.

    A day that ends an hour early or late, on a date when clocks change, is counted. Without a
    `region`, its clock is taken to change at 02:00, or from 03:00 in Europe's autumn.
    """
    local = (days + passed).to_numpy().copy()
    is_second = np.zeros(len(days), bool)
    is_from_zero = (passed == pd.Timedelta(0)).any()
    candidates = days[may_change(days)].unique()
    changes = Changes.of_region(candidates, region) if region and len(candidates) else Changes()
    hour_of_change = {shown.normalize(): shown.hour for shown in changes.shown}
    for day in candidates:
        today = days == day
        hours = (passed[today] / HOUR).to_numpy()
        distinct = np.unique(hours)
        steps = np.diff(distinct)
        if not len(steps) or steps.min() > 1:
            continue
        length = distinct[-1] + steps.min() * is_from_zero
        is_unbroken = steps[distinct[:-1] < 4].max(initial=0) <= 1.5 * steps.min()
        is_forward = _on_sunday(pd.DatetimeIndex([day]), _FORWARD)[0]
        # A file in UTC may well stop at 23:00.
        is_whole = day < days.max() or not is_from_zero
        if is_forward and np.isclose(length, 23) and is_unbroken and is_whole:
            local[today] += HOUR.to_numpy() * (hours >= hour_of_change.get(day, 2))
        elif not is_forward and np.isclose(length, 25):
            change = hour_of_change.get(day, 2 if day.month == 11 else 3)
            local[today] -= HOUR.to_numpy() * (hours >= change)
            is_second[today] = (hours >= change) & (hours < change + 1)
    return pd.DatetimeIndex(local), is_second


@dataclass(frozen=True)
class Changes:
    """When a local clock changes. A *steady* clock is one that does not.

    Attributes:
        shown: What the clock shows as each change begins, in order.
        is_back: Whether it then goes back by an hour, and not forward.
    """

    shown: tuple[pd.Timestamp, ...] = ()
    is_back: tuple[bool, ...] = ()

    @staticmethod
    def of_region(local: pd.DatetimeIndex, region: str | tzinfo) -> Changes:
        """Those of a place such as Europe/Berlin, within a year of these times."""
        margin = 366 * DAY
        hours = pd.date_range(local.min().floor("D") - margin, local.max() + margin, freq="30min")
        there = hours.tz_localize("UTC").tz_convert(region).tz_localize(None)
        jumps = np.diff(there - hours)
        at = np.flatnonzero(np.abs(jumps) == HOUR)
        shown = there[at + 1] - jumps[at]
        is_back = jumps[at] == -HOUR
        # Some files fill the hour that the clock skips, and then their clock has not skipped it.
        filled = local[(local + HOUR).isin(local)].floor("h")
        is_kept = is_back | ~shown.isin(filled)
        return Changes(tuple(shown[is_kept]), tuple(is_back[is_kept]))

    @staticmethod
    def behind(local: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> Changes:
        """Those of a place whose clock shows these times, if their offsets from UTC change."""
        if (local - utc).nunique() > 1:
            for region in _REGIONS:
                if utc.tz_localize("UTC").tz_convert(region).tz_localize(None).equals(local):
                    return Changes.of_region(local, region)
        return Changes()

    @staticmethod
    def seen_in(local: pd.DatetimeIndex, is_second: Array) -> Changes:
        """Those that stamps show by an hour that comes twice, or by one that is missing."""
        twice = local[is_second]
        firsts = pd.Series(twice).groupby(twice.normalize()).min()
        changes = [(first.floor("h") + HOUR, True) for first in firsts]
        spring = local[_on_sunday(local, _FORWARD)].unique().sort_values()
        for day in spring.normalize().unique():
            today = spring[spring.normalize() == day].round("min")
            steps = today[1:] - today[:-1]
            usual = steps.median()
            for after in today[1:][(steps == usual + HOUR) & (usual <= HOUR)]:
                if 2 <= after.hour <= 4 and after - after.floor("h") <= usual:
                    changes.append((after.floor("h") - HOUR, False))
                    break
        return Changes(*zip(*sorted(changes), strict=True))

    def steady(self, local: pd.DatetimeIndex, is_second: Array | None = None) -> pd.DatetimeIndex:
        """The local times on a steady clock, so that their differences are the time that passed."""
        is_second = np.zeros(len(local), bool) if is_second is None else is_second
        is_first = local.isin(local[is_second]) & ~is_second
        hours = np.zeros(len(local), int)
        for shown, is_back in zip(self.shown, self.is_back, strict=True):
            if is_back:
                is_near = np.abs(local - shown) <= 2 * HOUR
                hours += np.where(is_near & (is_first | is_second), is_second, local >= shown)
            else:
                hours -= local >= shown + HOUR
        return local + hours * HOUR.to_numpy()

    def local(self, steady: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The inverse of `steady`."""
        hours = np.zeros(len(steady), int)
        lag = 0
        for shown, is_back in zip(self.shown, self.is_back, strict=True):
            is_later = steady >= shown + lag * HOUR
            lag += 1 if is_back else -1
            hours[is_later] = lag
        return steady - hours * HOUR.to_numpy()


def _on_sunday(times: pd.DatetimeIndex, weeks: tuple[tuple[int, int], ...]) -> Array:
    is_chosen = np.asarray(times.dayofweek == 6)
    sundays = times[is_chosen]
    in_week = [
        (sundays.month == month) & (sundays.day >= first) & (sundays.day < first + 7)
        for month, first in weeks
    ]
    is_chosen[is_chosen.copy()] = np.any(in_week, axis=0)
    return is_chosen
