"""Mean powers over intervals that cover several snapshots, each repeated in all that it covers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.files.clock import Times
from cvxgsp.files.clock_changes import HOUR, Changes, may_repeat

INTERVAL = "interval_hours"  # the column of a measurement table that marks such meters
_LONGER = 1.5  # steps; a day of 25 hours or a month of 31 days is no longer than its neighbours


def elapsed_hours(clock: Times) -> Array:
    """Each time's hours since the earliest. The hour that comes twice is two hours."""
    steady = clock.instants
    if not clock.zoned:
        is_second = steady.duplicated() & may_repeat(steady)
        steady = Changes.seen_in(steady, is_second).steady(steady, is_second)
    return ((steady - steady.min()) / HOUR).to_numpy()


def step_of(at: Array, values: Array) -> float:
    """The usual hours between the readings of the meter that is read most often, or infinity."""
    is_read = ~np.isnan(values)
    steps = np.diff(np.unique(at[is_read[:, is_read.sum(axis=0).argmax()]]))
    return float(np.median(steps)) if len(steps) else np.inf


def repeated(at: Array, hours: Array, values: Array, std_dev: Array) -> tuple[Array, Array, Array]:
    """The values and deviations with long readings repeated, and each meter's longest interval.

    That interval is NaN for a meter none of whose readings covers a second snapshot.

    Args:
        at: The hour at which each snapshot starts.
        hours: The length of each reading, or NaN for one of an instant.
    """
    step = step_of(at, values)
    longest = np.full(values.shape[1], np.nan)
    is_long = (hours > _LONGER * step) & ~np.isnan(values)
    if not is_long.any():
        return values, std_dev, longest
    values = values.copy()
    std_dev = np.broadcast_to(std_dev, values.shape).copy()
    middle = at + step / 2  # by which stamps may be seconds off
    for meter in np.flatnonzero(is_long.any(axis=0)):
        starts = np.flatnonzero(is_long[:, meter])
        starts = starts[np.argsort(at[starts], kind="stable")]
        latest = np.searchsorted(at[starts], middle) - 1
        source = starts[latest]
        is_covered = (latest >= 0) & (middle < at[source] + hours[source, meter])
        rows = np.flatnonzero(is_covered & np.isnan(values[:, meter]))
        if len(rows):
            values[rows, meter] = values[source[rows], meter]
            std_dev[rows, meter] = std_dev[source[rows], meter]
            longest[meter] = hours[starts, meter].max()
    return values, std_dev, longest


def marked_intervals(table: pd.DataFrame) -> Array:
    """For each meter, the hours of the means that are repeated in its values, or NaN."""
    cells = table.reindex(columns=[INTERVAL])[INTERVAL] if INTERVAL in table else np.nan
    hours = pd.to_numeric(pd.Series(cells, table.index), errors="coerce").to_numpy(float)
    return np.where(hours > 0, hours, np.nan)
