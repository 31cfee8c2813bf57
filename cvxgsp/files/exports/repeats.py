"""Readings of one channel under one stamp: repeated rows, the autumn's hour, or a second meter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.clock_changes import HOUR, may_repeat
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.exports.table import Export, begins_run, in_order, ranks
from cvxgsp.files.spellings import has_dates
from cvxgsp.files.times import Stamps, distinct_rows

_CELL = ["channel", "meter", "moment"]


def without_repeats(export: Export) -> tuple[Export, Array]:
    """The export with one reading for each channel and stamp, and the *copy* of each stamp.

    A stamp with several sets of readings becomes several stamps. Those of the hour that comes
    twice are `is_second`. Others have the same time, and only their copy tells them apart.
    """
    stamps, readings = export.stamps, export.readings
    of_stamp = _moments(stamps)
    moment = of_stamp[readings.stamp]
    order = in_order(readings.channel, moment)
    begins = begins_run(readings.channel[order], moment[order])
    if begins.all():
        return export, np.zeros(len(stamps.labels), int)
    is_alone = begins & np.append(begins[1:], True)
    positions = np.sort(order[~is_alone])[:: -1 if _is_newest_first(stamps) else 1]
    columns = {
        "channel": readings.channel,
        "moment": moment,
        "value": readings.value,
        "grade": readings.grade,
    }
    shared = pd.DataFrame({name: column[positions] for name, column in columns.items()}, positions)
    times = _times_of_moments(stamps, of_stamp)
    # For each channel and each moment, how many stamps have one reading.
    lone = order[is_alone]
    lone_by_channel = np.bincount(readings.channel[lone], minlength=len(export.channels))
    lone_by_moment = np.bincount(moment[lone], minlength=len(times))

    shared["meter"] = _usual_meters(shared, times, lone_by_channel, export.layout)
    cells = shared.groupby(_CELL, sort=False)
    shared["count"] = cells.value.transform("size")
    shared["kinds"] = cells.value.transform("nunique")
    is_autumn = _repeated_hours(shared, times)
    is_dated = stamps.local is not None and has_dates(stamps.local)
    is_kept = _are_kept(shared, is_autumn[shared.moment], is_dated)
    if export.layout == "wide":
        is_kept = _in_whole_rows(shared, is_kept, readings.row[positions])
    _warn_of_repeats(export, shared.index[~is_kept & shared.value.notna()])
    shared = shared[is_kept]
    shared = shared.assign(copy=shared.groupby(_CELL).cumcount())
    shared = _with_further_meters(export, shared, is_autumn, lone_by_moment)

    copy = np.zeros(len(readings), np.int32)
    copy[shared.index] = shared["copy"]
    meter = np.zeros(len(readings), np.int32)
    meter[shared.index] = shared.meter
    kept = np.sort(np.append(lone, shared.index))
    return _renumbered(export, kept, copy[kept], meter[kept], is_autumn[of_stamp])


def _moments(stamps: Stamps) -> Array:
    """A number for each stamp, which is the same for two spellings of one instant.

    Whichever way a doubtful date is read, the same stamps are equal.
    """
    if stamps.guess is None:
        return np.arange(len(stamps.labels), dtype=np.int32)
    return ranks(2 * ranks(stamps.guess.asi8) + stamps.is_second)


def _times_of_moments(stamps: Stamps, of_stamp: Array) -> pd.DatetimeIndex:
    if stamps.guess is None:
        return pd.DatetimeIndex(np.zeros(len(of_stamp), "datetime64[ns]"))
    return stamps.guess[np.unique(of_stamp, return_index=True)[1]]


def _is_newest_first(stamps: Stamps) -> bool:
    return stamps.guess is not None and np.sign(np.diff(stamps.guess.asi8)).sum() < 0


def _usual_meters(shared: pd.DataFrame, times: pd.DatetimeIndex, lone: Array, layout: str) -> Array:
    """A number for each reading's meter, where several meters read one quantity at most times."""
    cells = shared.groupby(["channel", "moment"], sort=False).value
    is_ordinary = ~may_repeat(times)[shared.moment]
    if layout == "wide" or (
        len(times) > 1 and (cells.transform("nunique")[is_ordinary] <= 1).all()
    ):
        return np.zeros(len(shared), int)
    counts = shared[is_ordinary].groupby(["channel", "moment"]).size().groupby("channel")
    usual = counts.quantile(0.5, "lower").where(counts.size() > lone[counts.size().index], 1)
    return cells.cumcount().to_numpy() % usual.reindex(shared.channel, fill_value=1).to_numpy(int)


def _repeated_hours(shared: pd.DataFrame, times: pd.DatetimeIndex) -> Array:
    """For each moment, whether it lies in an hour that the clock showed twice.

    Downloads may overlap on that night too. The hour then stands out by its differing values, or
    else by having more rows than the rest of the day.
    """
    is_autumn = np.zeros(len(times), bool)
    is_possible = may_repeat(times)
    by_moment = shared.groupby("moment")[["count", "kinds"]].max().query("count > 1")
    for day in times[is_possible].normalize().unique():
        today = by_moment[times[by_moment.index].normalize() == day]
        differing = today.index[(today.kinds > 1) & is_possible[today.index]]
        evidence = (
            differing if len(differing) else today.index[today["count"] == today["count"].max()]
        )
        if len(evidence) and is_possible[evidence].all() and np.ptp(times[evidence]) < HOUR:
            # Stamps that end their intervals may repeat 02:15 to 03:00, and not 02:00 to 02:45.
            hour = times[evidence].min().floor("h")
            is_late = times[evidence].max() >= hour + HOUR
            since = times[today.index] - hour - pd.Timedelta(int(is_late))
            is_autumn[today.index[(since >= pd.Timedelta(0)) & (since < HOUR)]] = True
    return is_autumn


def _are_kept(shared: pd.DataFrame, is_autumn: Array, is_dated: bool) -> Array:
    """Of equal readings one stays, and a better reading displaces a worse one.

    In the repeated hour two stay, even if they are equal. Without dates, equal stamps may well be
    of different days, so all stay.
    """
    if not is_dated:
        return np.ones(len(shared), bool)
    keys = [shared[name] for name in _CELL]
    badness = shared.grade.astype(float).where(shared.value.notna(), np.inf).mask(is_autumn, 0)
    is_best = badness == badness.groupby(keys).transform("min")
    is_new = ~shared.assign(badness=badness).duplicated([*_CELL, "value", "badness"])
    are_equal = is_new.groupby(keys).transform("sum") == 1
    is_second_pass = is_autumn & are_equal & (shared.groupby(keys).cumcount() == 1)
    return ((is_best & is_new) | is_second_pass).to_numpy()


def _in_whole_rows(shared: pd.DataFrame, is_kept: Array, row: Array) -> Array:
    """Rows that disagree are snapshots of their own, so they keep their equal cells too."""
    kept = pd.Series(is_kept, shared.index)
    disagrees = kept.groupby([shared[name] for name in _CELL]).transform("sum") > 1
    is_doubled = disagrees.groupby(shared.moment).transform("any")
    return np.where(is_doubled, kept.groupby(row).transform("any"), is_kept)


def _with_further_meters(
    export: Export, shared: pd.DataFrame, is_autumn: Array, lone: Array
) -> pd.DataFrame:
    """Where only a few channels have a second reading, that is of another meter."""
    cells = shared.groupby(["moment", "channel", "meter"])["copy"].max() > 0
    by_moment = cells.groupby("moment")
    share = by_moment.sum() / (by_moment.size() + lone[by_moment.size().index])
    is_doubled = is_autumn.copy()
    is_doubled[share.index] |= (share > (0 if export.layout == "wide" else 0.5)).to_numpy()
    is_further = (shared["copy"] > 0) & ~is_doubled[shared.moment]
    meter = shared.meter + is_further * shared["copy"] * (shared.meter.max() + 1)
    shared = shared.assign(meter=meter, copy=shared["copy"].mask(is_further, 0))
    if export.layout != "described" and shared.meter.any():
        raise _conflict(export, shared, shared.index[shared.meter > 0])
    doubled = shared.index[shared["copy"] > is_autumn[shared.moment].astype(int)]
    is_rule = 2 * shared.moment[doubled].nunique() > len(lone)
    if is_rule and export.of_channels("is_energy", bool).any():
        # The stamps lack a part, such as the minutes, and so give the energies a wrong length.
        raise _conflict(export, shared, doubled)
    if len(doubled):
        labels = pd.unique(export.stamps.labels[export.readings.stamp[np.sort(doubled)]])
        warn(
            f"{export.path} has two sets of readings at {listing(labels, 3)}, and each is a "
            "snapshot; if one corrects the other, delete the old one"
        )
    return shared


def _conflict(export: Export, shared: pd.DataFrame, extra: pd.Index) -> InputError:
    further = shared.loc[extra]
    names = [export.channels[channel].name for channel in further.channel.unique()]
    first = further.iloc[0]
    pair = np.sort(
        shared.index[(shared.channel == first.channel) & (shared.moment == first.moment)]
    )
    lines = listing(export.lines[export.readings.row[pair]], 3)
    return InputError(
        f"{export.path} has two readings at one time for meter {listing(names, 5)}, as in lines "
        f"{lines}; delete one, or name the column that tells them apart, as in "
        + remedy(("import", "HEADING=CELL"), ("export", "HEADING=CELL"))
        + ", or as a part of the time"
    )


def _warn_of_repeats(export: Export, dropped: pd.Index) -> None:
    if len(dropped):
        lines = np.unique(export.lines[export.readings.row[dropped]])
        warn(
            f"{export.path}: line {listing(lines, 3)} repeats readings that the file has "
            "elsewhere, as overlapping downloads do; each counts once, and a measured one goes "
            "before an estimate"
        )


def _renumbered(
    export: Export, kept: Array, copy: Array, meter: Array, is_autumn: Array
) -> tuple[Export, Array]:
    """With a stamp for each copy, and a row of the meters and a channel for each further meter."""
    readings = export.readings.take(kept)
    stamp, first = distinct_rows([readings.stamp, copy])
    origin = readings.stamp[first]
    stamps = export.stamps.take(origin, stamp)
    is_second = is_autumn[origin] & (copy[first] == 1)
    stamps = replace(stamps, is_second=stamps.is_second | is_second)
    export = replace(export, stamps=stamps, readings=replace(readings, stamp=stamp))
    if meter.any():
        export = _with_rows_for(export, meter)
    return export, np.where(is_second, 0, copy[first])


def _with_rows_for(export: Export, meter: Array) -> Export:
    """Each further meter gets a row of its own, under the label of its first reading."""
    assert export.row_labels is not None
    readings = export.readings
    of_channel = export.of_channels("meter")
    row, first_of_row = distinct_rows([of_channel[readings.channel], meter])
    channel, first = distinct_rows([readings.channel, meter])
    channels = [replace(export.channels[readings.channel[k]], meter=int(row[k])) for k in first]
    meters = export.meters.iloc[of_channel[readings.channel[first_of_row]]]
    meters = meters.set_axis(export.row_labels[readings.row[first_of_row]])
    return replace(
        export, meters=meters, channels=channels, readings=replace(readings, channel=channel)
    )
