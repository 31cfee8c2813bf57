"""How long each reading's interval is, where only the steps between the stamps show it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import grey_opening

from cvxgsp._arrays import Array
from cvxgsp.errors import listing, warn
from cvxgsp.files.clock_changes import HOUR, Changes
from cvxgsp.files.exports.table import begins_run, in_order, ranks

_STEADY = 25  # so many longer steps in a row are a longer interval, and fewer are gaps
_TOO_FEW = 5  # readings, to show an interval of their own
_SHORT = 2  # hours; a longer interval may hold a change of the clock
_MONTH = 365.25 * 24 / 12  # hours


def lengths_of(
    meter: Array,
    stamp: Array,
    steady: pd.DatetimeIndex,
    local: pd.DatetimeIndex,
    changes: Changes,
    ends: bool = False,
) -> tuple[Array, Array]:
    """The hours of each reading, and the meters whose interval changes.

    The hours are NaN if no meter has two times.

    Args:
        meter: A number for each reading's meter. `stamp` has the position of its stamp.
        steady: Each stamp's time on a clock that does not change. `local` has it as it was shown.
        ends: Whether the stamps end the intervals.
    """
    rank = ranks(steady.asi8)[stamp]
    order = in_order(meter, rank)
    is_new = begins_run(meter[order], rank[order])
    distinct = order[is_new]
    hours, changing = _of_sorted(meter[distinct], stamp[distinct], steady, local, changes, ends)
    lengths = np.empty(len(meter))
    lengths[order] = hours if is_new.all() else hours[np.cumsum(is_new) - 1]
    return lengths, changing


def elapsed_over(local: pd.DatetimeIndex, lengths: pd.TimedeltaIndex, changes: Changes) -> Array:
    """The hours that pass while the clock goes on from these times by these lengths."""
    return np.abs((changes.steady(local + lengths) - changes.steady(local)) / HOUR).to_numpy()


def warn_of_changes(source: Any, names: list[Any]) -> None:
    """For the meters whose interval changes."""
    if names:
        warn(
            f"{source}: the readings of {listing(names, 3)} lie further apart for a while, and "
            "are taken to cover longer intervals there; if readings are only missing, give each "
            "interval's two ends in the columns from and to"
        )


def _of_sorted(
    meter: Array,
    stamp: Array,
    steady: pd.DatetimeIndex,
    local: pd.DatetimeIndex,
    changes: Changes,
    ends: bool,
) -> tuple[Array, Array]:
    """For distinct readings in the order of their meters and times."""
    starts = np.flatnonzero(begins_run(meter))
    counts = np.diff(starts, append=len(meter))
    seconds = steady.as_unit("s").asi8[stamp]
    steps = np.diff(seconds, prepend=0) if ends else np.diff(seconds, append=0)
    steps = (
        np.where(steps > 150, 60 * np.round(steps / 60), steps) / 3600
    )  # stamps may be seconds off
    steps[starts if ends else starts + counts - 1] = np.nan
    if np.isnan(steps).all():
        return steps, meter[:0]
    shortest = np.fmin.reduceat(steps, starts)
    is_even = np.fmax.reduceat(steps, starts) == shortest
    usual = np.where(counts < _TOO_FEW, np.nanmin(shortest), shortest)
    hours = usual.repeat(counts)
    changing = []
    for k in np.flatnonzero(~is_even & (counts > _STEADY + 1)):
        # An opening flattens short runs of long steps, which are missing rows.
        run = slice(starts[k], starts[k] + counts[k])
        opened = grey_opening(steps[run][1:] if ends else steps[run][:-1], _STEADY)
        hours[run] = np.pad(opened, (1, 0) if ends else (0, 1), "edge")
        if np.ptp(opened) > 0.02 and opened.max() > 1.5 * opened.min():
            changing.append(meter[starts[k]])
    long = np.flatnonzero(hours > _SHORT)
    if len(long):
        by_calendar = _by_calendar(hours[long], local[stamp[long]], changes, ends)
        # A step that is about as long as usual is the interval itself, and not a gap.
        hours[long] = np.where(steps[long] < 1.5 * hours[long], steps[long], by_calendar)
    return hours, np.array(changing, int)


def _by_calendar(usual: Array, local: pd.DatetimeIndex, changes: Changes, ends: bool) -> Array:
    """For long intervals whose other end the file lacks: so many whole months, days or hours.

    The `usual` hours are those of a meter's shortest interval, which may be February, or may have
    lost an hour to the clock.
    """
    sign = -1 if ends else 1
    whole = np.where(usual >= 23, 24 * np.round(usual / 24), usual + np.isin(usual, (5, 7, 11)))
    lengths = pd.to_timedelta(sign * whole, "h").to_numpy().copy()
    months = np.where(whole >= 28 * 24, np.round(whole / _MONTH), 0).astype(int)
    days = local.round("D")  # in UTC, a month begins on the evening before
    for count in np.unique(months[months > 0]):
        rows = months == count
        lengths[rows] = days[rows] + pd.DateOffset(months=sign * int(count)) - days[rows]
    return elapsed_over(local, pd.TimedeltaIndex(lengths), changes)
