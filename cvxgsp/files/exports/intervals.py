"""The start and the length of each reading's interval, and the mean power within it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.clock_changes import DAY, HOUR, Changes, may_change
from cvxgsp.files.exports.counters import differenced, warn_of_rising_powers
from cvxgsp.files.exports.lengths import elapsed_over, lengths_of, warn_of_changes
from cvxgsp.files.exports.options import Options
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.exports.table import Export, in_order, ranks
from cvxgsp.files.times import Stamps, distinct_rows


@dataclass(frozen=True)
class Timeline:
    """A file's times on a steady clock, on which a difference is the time that has passed.

    Attributes:
        steady: The time of each stamp. It is UTC if the stamps have offsets.
        changes: Those of the local clock, as far as they are known.
        ahead: For each stamp, its offset from UTC, or None.
    """

    steady: pd.DatetimeIndex
    changes: Changes
    ahead: pd.TimedeltaIndex | None

    @staticmethod
    def of(stamps: Stamps) -> Timeline:
        """For stamps that are times."""
        assert stamps.guess is not None and stamps.local is not None
        utc = stamps.guess.tz_localize(None)
        if stamps.region:
            changes = Changes.of_region(stamps.local, stamps.region)
        elif stamps.has_offsets:
            changes = Changes.behind(stamps.local, utc)
        else:
            changes = Changes.seen_in(stamps.local, stamps.is_second)
        if stamps.has_offsets:
            return Timeline(utc, changes, stamps.local - utc)
        return Timeline(changes.steady(stamps.local, stamps.is_second), changes, None)

    def moved(self, stamp: Array, steady: pd.DatetimeIndex) -> Timeline:
        """For other times near these stamps. One that the file has too keeps its offset there."""
        if self.ahead is None:
            return Timeline(steady, self.changes, None)
        first = np.flatnonzero(~self.steady.duplicated())
        same = self.steady[first].get_indexer(steady)
        return Timeline(steady, self.changes, self.ahead[np.where(same >= 0, first[same], stamp)])

    @property
    def local(self) -> pd.DatetimeIndex:
        """What the clock showed at each time."""
        return self.changes.local(self.steady) if self.ahead is None else self.steady + self.ahead


@dataclass(frozen=True)
class Intervals:
    """The readings as mean powers, each under the stamp that starts its interval.

    Attributes:
        export: Its readings are sorted by channel and time, and have their `hours`.
        timeline: The times of the stamps, or None if these are only labels.
        origin: For each stamp, the one in the file from which it came.
        is_moved: Whether the stamps are other than those of the file.
        is_counter: For each channel.
        has_lengths: Whether the readings are of intervals, and not of instants.
    """

    export: Export
    timeline: Timeline | None
    origin: Array
    is_moved: bool
    is_counter: Array
    has_lengths: bool


def intervals_of(export: Export, options: Options) -> Intervals:
    """For an export with one reading for each channel and stamp."""
    stamps = export.stamps
    timeline = None if stamps.guess is None else Timeline.of(stamps)
    origin = np.arange(len(stamps.labels))
    rank = origin if timeline is None else ranks(timeline.steady.asi8)
    readings = export.readings.take(in_order(export.readings.channel, rank[export.readings.stamp]))
    export = replace(export, readings=replace(readings, hours=np.full(len(readings), np.nan)))
    del readings
    is_energy = export.of_channels("is_energy", bool)
    marks = stamps.marks if stamps.marks_are_sure else options.marks or stamps.marks
    if timeline is not None:
        times = ((timeline.steady - timeline.steady.min()) / HOUR).to_numpy()
        warn_of_rising_powers(export, times)
    if timeline is None or stamps.doubt or not (is_energy.any() or marks):
        _warn_of_likely_ends(export, options)
        return Intervals(export, timeline, origin, False, np.zeros(len(is_energy), bool), False)

    stated = None if stamps.lengths is None else _stated_hours(export, timeline)
    export, is_counter = differenced(export, times if stated is None else times + stated)
    hours = _hours(export, timeline, is_counter, stated, marks == "end", options)
    of_counter = is_counter[export.readings.channel]
    if np.isnan(hours).any():
        if is_energy.any() or options.marks == "end":
            raise InputError(
                f"{export.path} has only one time for each meter, which does not tell how long an "
                "interval is; add the neighbouring rows, give the length with --interval, or give "
                "powers"
            )
        return Intervals(export, timeline, origin, False, is_counter, False)
    if options.marks is None and (marks == "end" or (is_energy & ~is_counter).any()):
        _say_what_was_assumed(export, hours[~of_counter], marks, bool(is_energy.any()))
    value = np.where(
        is_energy[export.readings.channel], export.readings.value / hours, export.readings.value
    )
    export = replace(export, readings=replace(export.readings, value=value, hours=hours))

    # A counter is read at an instant, which is the end if the file gives both ends.
    shift = np.where(of_counter, 0.0, -hours) if marks == "end" else None
    if stated is not None and is_counter.any():
        shift = np.where(of_counter, stated[export.readings.stamp], 0.0)
    if shift is None or not shift.any():
        return Intervals(export, timeline, origin, False, is_counter, True)
    return _moved(export, timeline, np.round(3600 * shift), is_counter)


def _stated_hours(export: Export, timeline: Timeline) -> Array:
    """The hours between each stamp's two ends."""
    stamps = export.stamps
    assert stamps.lengths is not None and stamps.local is not None
    hours = (stamps.lengths / HOUR).to_numpy()
    if (hours <= 0).any():
        raise InputError(
            f"{export.path}: the interval at {stamps.labels[hours <= 0][0]} ends before it starts; "
            "mend it, or name the columns, as in "
            + remedy(("start", "HEADING"), ("end", "HEADING"))
        )
    usual = np.median(hours)
    if timeline.ahead is None and usual > 2:
        return elapsed_over(stamps.local, stamps.lengths, timeline.changes)
    # Where clocks change, their difference is an hour more or less than the time that has passed.
    is_off = np.isclose(np.minimum((hours - usual) % 24, (usual - hours) % 24), 1)
    is_early = may_change(stamps.local) & (stamps.local.hour <= 3)
    return np.where(is_off & is_early & (usual <= 2), usual, hours)


def _hours(
    export: Export,
    timeline: Timeline,
    is_counter: Array,
    stated: Array | None,
    ends: bool,
    options: Options,
) -> Array:
    """The length of each reading's interval. A counter's readings have theirs already.

    Only powers and energies show their own interval. A voltage or a missing value has the shortest
    interval of those at its stamp.
    """
    readings = export.readings
    assert readings.hours is not None
    of_counter = is_counter[readings.channel]
    if stated is not None:
        return np.where(
            of_counter & ~np.isnan(readings.hours), readings.hours, stated[readings.stamp]
        )
    meter = export.of_channels("meter", np.int32)
    is_energy = export.of_channels("is_energy", bool)
    kinds = export.meters.measurement_type.astype(str).str.casefold().to_numpy()
    is_power = np.isin(kinds[meter], ("p", "q")) | is_energy
    is_timed = (is_power if is_power.any() else ~is_power) & ~is_counter
    is_timed = is_timed[readings.channel]
    if not np.isnan(readings.value).all():
        is_timed &= ~np.isnan(readings.value)
    hours = readings.hours
    # A meter with few readings borrows an interval, but an energy must not take that of a power.
    of_energy = is_energy[readings.channel]
    for alike in filter(np.any, (is_timed & of_energy, is_timed & ~of_energy)):
        assert export.stamps.local is not None
        series = (2 * meter + is_energy).astype(np.int32)[readings.channel[alike]]
        hours[alike], changing = lengths_of(
            series,
            readings.stamp[alike],
            timeline.steady,
            export.stamps.local,
            timeline.changes,
            ends,
        )
        warn_of_changes(
            export.path, [c.name for c in export.channels if 2 * c.meter + 1 in changing]
        )
    is_open = np.isnan(hours)
    if is_open.any():
        shortest = np.full(len(timeline.steady), np.nan)
        np.fmin.at(shortest, readings.stamp, hours)
        given = np.nan if options.interval is None else options.interval / HOUR
        shortest[np.isnan(shortest)] = given if is_open.all() else np.nanmin(shortest)
        hours[is_open] = shortest[readings.stamp[is_open]]
    return hours


def _moved(export: Export, timeline: Timeline, seconds: Array, is_counter: Array) -> Intervals:
    """With each reading's stamp moved by so many seconds. The stamps keep the file's order."""
    readings = export.readings
    pair, first = distinct_rows([readings.stamp, seconds])
    order = np.lexsort([seconds[first], readings.stamp[first]])
    origin = readings.stamp[first[order]]
    steady = timeline.steady[origin] + pd.to_timedelta(seconds[first[order]], "s")
    readings = replace(readings, stamp=np.argsort(order).astype(np.int32)[pair])
    moved = timeline.moved(origin, steady)
    return Intervals(replace(export, readings=readings), moved, origin, True, is_counter, True)


def _warn_of_likely_ends(export: Export, options: Options) -> None:
    """Whole days run from just after midnight to midnight if their stamps are ends."""
    local = export.stamps.local
    if local is None or options.marks is not None or len(local) < 24:
        return
    first = local.min()
    is_from_one = first - first.normalize() == local[local > first].min() - first
    if is_from_one and local.max() == local.max().normalize():
        warn(
            f"{export.path}: the stamps run from {first:%H:%M} to midnight, as the ends of "
            "intervals do, but are kept as they are; pass stamps='end' (--stamps end) to move them "
            "back to the starts, or stamps='start' to keep them"
        )


def _say_what_was_assumed(export: Export, hours: Array, marks: str, has_energies: bool) -> None:
    stamps = export.stamps
    lengths = np.sort(pd.unique(hours))
    if not len(lengths):
        return
    minutes = listing([f"{60 * length:g}" for length in lengths], 4)
    what = "energy became" if has_energies else "value is taken as"
    said = f"{export.path}: each {what} the mean power over {minutes} minutes. "
    if marks == "end":
        said += "The stamps end their intervals, so the times are moved back to the starts"
    else:
        said += f"The stamps {'start' if marks else 'are taken to start'} their intervals"
    if not stamps.marks_are_sure:
        other = "start" if marks == "end" else "end"
        said += f"; if they {other} them, pass stamps='{other}' (--stamps {other})"
    if lengths[-1] >= DAY / HOUR and not stamps.has_offsets and not stamps.region:
        said += (
            ". Every day counts as 24 hours, unless you name the place whose clock changes, as in "
            + remedy(("zone", "Europe/Berlin"))
        )
    warn(said)
