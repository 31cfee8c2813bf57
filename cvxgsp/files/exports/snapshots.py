"""From the one table of readings to a table of snapshots by meters, for series and histories."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import warn
from cvxgsp.files import spellings
from cvxgsp.files.clock_changes import HOUR
from cvxgsp.files.energy import reads_energy, with_units_of_power
from cvxgsp.files.exports.intervals import Intervals, Timeline, intervals_of
from cvxgsp.files.exports.netting import directions_of_meters, netted
from cvxgsp.files.exports.options import Options
from cvxgsp.files.exports.repeats import without_repeats
from cvxgsp.files.exports.table import Export, Readings, ranks
from cvxgsp.files.long_intervals import repeated
from cvxgsp.files.times import distinct_rows

_CLOSE = np.timedelta64(60, "s")


class Snapshots(NamedTuple):
    """A file's readings with a row for each time and a column for each meter that has some.

    Attributes:
        meters: With units of power in place of energies, in the order in which the file has them.
        positions: Those of the meters in their list.
        directions: 1 for a meter with only an import, −1 with only an export, and 0 with both.
        labels: The stamps of the snapshots. `zones` has what a column of zones adds to each.
        std_dev: NaN where the file has no reading.
        layout: See `Export`.
        interval_hours: See `repeated`. It is NaN unless long intervals were asked to be repeated.
    """

    meters: pd.DataFrame
    positions: Array
    directions: Array
    labels: Array
    zones: Array
    values: Array
    std_dev: Array
    layout: str
    interval_hours: Array

    @property
    def times(self) -> pd.Index:
        """The labels, with the zone only where nothing else tells two apart."""
        labels = pd.Series(self.labels)
        is_twice = labels.duplicated(keep=False)
        # A region's name is the same in both passes of a repeated hour.
        is_twice &= len({*self.zones[is_twice]}) > 1
        labels[is_twice] = (labels[is_twice] + " " + self.zones[is_twice]).str.strip()
        return pd.Index(labels.to_numpy(), name="time")


class _Grouping(NamedTuple):
    """The snapshot of each reading, and each snapshot's label, zone and time."""

    of_reading: Array
    labels: Array
    zones: Array
    steady: pd.DatetimeIndex | None


def snapshots_of(export: Export, options: Options, repeats_long: bool = False) -> Snapshots:
    """Turn energies and counters into powers, net the channels, and gather the times.

    If it `repeats_long`, a mean power stands in every snapshot that its interval covers.
    """
    export, copy = without_repeats(export)
    intervals = intervals_of(export, options)
    export, timeline = intervals.export, intervals.timeline
    copy = copy[intervals.origin]
    rank = intervals.origin if timeline is None else ranks(timeline.steady.asi8)
    moment = ranks(rank.astype(np.int64) * (copy.max() + 1) + copy)
    readings = netted(export, moment, intervals.is_counter)
    assert readings.hours is not None

    if options.interval is not None and intervals.has_lengths:
        snapshot, labels, zones, steady = _within_intervals(intervals, readings, options.interval)
    else:
        snapshot, labels, zones, steady = _by_stamp(
            intervals, readings, moment, copy, options.interval
        )
    of_channel, positions = pd.factorize(export.of_channels("meter"))
    meters = export.meters.iloc[positions]
    cell = snapshot.astype(np.int64) * len(meters) + of_channel[readings.channel]
    shape = (len(labels), len(meters))
    weight = None
    if options.interval is not None:
        weight = readings.hours if intervals.has_lengths else np.ones(len(readings))
    values = _table(cell, readings.value, weight, shape)
    std_dev = _table(cell, _std_dev(export, readings), weight, shape)
    if options.interval is None and steady is not None:
        _warn_of_fragments(export, steady, values)
    interval_hours = np.full(len(meters), np.nan)
    if repeats_long and intervals.has_lengths and np.isnan(values).any():
        assert steady is not None
        is_mean = _reads_mean_power(export, options)[readings.channel]
        hours = _table(cell, np.where(is_mean, readings.hours, np.nan), weight, shape)
        at = ((steady - steady.min()) / HOUR).to_numpy()
        values, std_dev, interval_hours = repeated(at, hours, values, std_dev)
    return Snapshots(
        meters=with_units_of_power(meters),
        positions=positions,
        directions=directions_of_meters(export)[positions],
        labels=labels,
        zones=zones,
        values=values,
        std_dev=std_dev,
        layout=export.layout,
        interval_hours=interval_hours,
    )


def _reads_mean_power(export: Export, options: Options) -> Array:
    """For each channel. A power is of an instant unless its stamps are known as starts or ends."""
    kinds = export.meters.measurement_type.astype(str).str.casefold()
    is_power = kinds.isin(["p", "q"]).to_numpy()[export.of_channels("meter")]
    is_marked = bool(options.marks or export.stamps.marks)
    return is_power & (export.of_channels("is_energy", bool) | is_marked)


def _by_stamp(
    intervals: Intervals,
    readings: Readings,
    moment: Array,
    copy: Array,
    interval: pd.Timedelta | None,
) -> _Grouping:
    """A snapshot for each moment.

    With an `interval`, the stamps round each of its multiples go under the one that is nearest.
    """
    stamps, timeline = intervals.export.stamps, intervals.timeline
    used = np.flatnonzero(np.bincount(readings.stamp, minlength=len(moment)))
    off_centre = np.zeros(len(used), int)
    if interval is not None:
        assert timeline is not None and stamps.guess is not None
        rounded = stamps.guess.round(interval)
        away = stamps.guess - rounded
        if interval <= HOUR:  # the hour that comes twice is two hours
            rounded = timeline.steady - away
        moment = distinct_rows([rounded.asi8, copy])[0]
        off_centre = np.abs(away).asi8[used]
    number, _ = distinct_rows([moment[used]])
    nearest = used[pd.Series(off_centre).groupby(number).idxmin().to_numpy()]
    of_stamp = np.zeros(len(moment), np.int32)
    of_stamp[used] = number
    if timeline is not None and intervals.is_moved:
        return _relabelled(
            intervals, of_stamp[readings.stamp], timeline.moved(nearest, timeline.steady[nearest])
        )
    steady = None if timeline is None else timeline.steady[nearest]
    return _Grouping(
        of_stamp[readings.stamp], stamps.labels[nearest], stamps.zones[nearest], steady
    )


def _within_intervals(
    intervals: Intervals, readings: Readings, interval: pd.Timedelta
) -> _Grouping:
    """A snapshot for each round interval of the local clock in which a reading's own lies."""
    timeline = intervals.timeline
    assert timeline is not None and readings.hours is not None
    pair, first = distinct_rows([readings.stamp, readings.hours])
    order = np.argsort(readings.stamp[first], kind="stable")
    stamp = readings.stamp[first[order]]
    half = pd.to_timedelta(np.minimum(readings.hours[first[order]], interval / HOUR) / 2, "h")
    local = timeline.local[stamp]
    floor = (local + half).floor(interval)
    start = timeline.steady[stamp] - (local - floor)
    # The hour that comes twice is two hours, but it lies within one day.
    number, _ = distinct_rows([start.asi8 if interval <= HOUR else floor.asi8])
    earliest = pd.Series(timeline.steady.asi8[stamp]).groupby(number).idxmin().to_numpy()
    snapshot = number[np.argsort(order)][pair]
    return _relabelled(intervals, snapshot, timeline.moved(stamp[earliest], start[earliest]))


def _relabelled(intervals: Intervals, snapshot: Array, starts: Timeline) -> _Grouping:
    """With new labels, and in the order of time if the file's stamps are."""
    guess = intervals.export.stamps.guess
    assert guess is not None
    order = np.arange(len(starts.steady))
    if guess[~guess.duplicated()].is_monotonic_increasing:
        order = np.argsort(starts.steady, kind="stable")
    labels = spellings.written(starts.local, starts.ahead)[order]
    position = np.argsort(order).astype(np.int32)
    return _Grouping(
        position[snapshot], labels, np.full(len(labels), "", object), starts.steady[order]
    )


def _std_dev(export: Export, readings: Readings) -> Array:
    """That of each reading's power. A meter in kWh has its std_dev in kWh too."""
    meter = export.of_channels("meter")
    if export.std_dev is None:
        listed = export.meters.reindex(columns=["std_dev"]).std_dev.to_numpy(float, na_value=np.nan)
        std_dev = listed[meter][readings.channel]
    else:
        std_dev = export.std_dev[readings.row]
    is_energy = reads_energy(export.meters)[meter] & export.of_channels("is_energy", bool)
    assert readings.hours is not None
    return np.divide(std_dev, readings.hours, out=std_dev, where=is_energy[readings.channel])


def _table(cell: Array, numbers: Array, weight: Array | None, shape: tuple[int, int]) -> Array:
    """The numbers in their cells. With weights, a cell may have several, and gets their mean."""
    table = np.full(shape[0] * shape[1], np.nan)
    if weight is None:
        table[cell] = numbers
        return table.reshape(shape)
    is_given = ~np.isnan(numbers)
    cell, numbers, weight = cell[is_given], numbers[is_given], weight[is_given]
    total = np.bincount(cell, weight, len(table))
    np.divide(np.bincount(cell, weight * numbers, len(table)), total, out=table, where=total > 0)
    return table.reshape(shape)


def _warn_of_fragments(export: Export, times: pd.DatetimeIndex, values: Array) -> None:
    order = np.argsort(times.values)
    later = 1 + np.flatnonzero(np.diff(times.values[order]) < _CLOSE)
    before = ~np.isnan(values[order[later - 1]])
    after = ~np.isnan(values[order[later]])
    count = np.sum(~(before & after).any(axis=1) & after.any(axis=1))
    if count:
        warn(
            f"{export.path}: {count} snapshots come seconds after another and hold other meters, "
            "so they look like fragments; gather them with --interval, as in --interval 1min"
        )
