"""The argument `settings`: its checks, and which snapshots have the same grid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.clock import times_of
from cvxgsp.files.clock_changes import may_repeat
from cvxgsp.grid.model import Grid
from cvxgsp.grid.settings import FLAGS, SETTINGS, Setting, positions_allowed, with_settings
from cvxgsp.measurements.table import element_labels


def grids_over_time(grid: Grid, settings: Any, times: pd.Index) -> Iterator[tuple[Grid, Array]]:
    """Each grid that the settings make, with the positions of the times at which it holds."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(
            'settings must be a dict of tables, as in {("trafo", "tap_pos"): table}, each with a '
            "row per time and a column per element"
        )
    cells, columns = [], [np.zeros((len(times), 0))]
    for key, given in (settings or {}).items():
        frame = _checked(grid.net, key, given)
        own = grid.net[key[0]].loc[frame.columns, key[1]].to_numpy(float, na_value=np.nan)
        held = _held_at(times, frame, _source(key, given))
        cells += [(key[0], label, key[1]) for label in frame]
        columns.append(np.where(np.isnan(held) | (held == own), np.inf, held))  # inf: unchanged
    distinct, which = np.unique(np.hstack(columns), axis=0, return_inverse=True)
    for number, rows in sorted(pd.Series(which).groupby(which).indices.items(), key=_first_row):
        changes = [
            Setting(*cell, bool(value) if cell[2] in FLAGS else value)
            for cell, value in zip(cells, distinct[number].tolist(), strict=True)
            if value != np.inf
        ]
        try:
            yield with_settings(grid, changes), rows
        except InputError as error:
            raise InputError(f"with the settings of {times[rows[0]]}, {error}") from None


def _first_row(group: tuple[int, Array]) -> int:
    return group[1][0]


def _source(key: tuple[str, str], frame: Any) -> str:
    return getattr(frame, "attrs", {}).get("source", f"the settings of {key[0]} {key[1]}")


def _checked(net: Any, key: Any, frame: Any) -> pd.DataFrame:
    """The table as numbers, under the elements' index labels."""
    if not (isinstance(key, tuple) and len(key) == 2 and key[1] in SETTINGS.get(key[0], ())):
        known = [(table, column) for table, columns in SETTINGS.items() for column in columns]
        raise InputError(f"settings: {key!r} is not one of {listing(known, len(known))}")
    (table, column), source = key, _source(key, frame)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source} must be a DataFrame with a row per time, a column per element")
    labels = element_labels(net[table], table, frame.columns.tolist(), source)
    try:
        values = frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must hold numbers, or True and False ({error})") from None
    # A log may name one element now by its index, and now by its name.
    by_element = pd.DataFrame(values.T).groupby(labels, sort=False)
    if (twice := (by_element.min() < by_element.max()).any(axis=1)).any():
        raise InputError(f"{source} has two values at once for {table} {twice.idxmax()}; keep one")
    values, labels = by_element.first().to_numpy().T, labels.unique()
    is_given = ~np.isnan(values)
    if column in FLAGS:
        is_odd, rule = is_given & ~np.isin(values, (0, 1)), "give True or False"
    else:
        is_fixed = net[table].reindex(labels, columns=[column])[column].isna().to_numpy()
        if (is_fixed := is_fixed & is_given.any(axis=0)).any():
            raise InputError(
                f"{source}: {table} {listing(labels[is_fixed])} has no {column} in the net; "
                "fill in its tap changer there"
            )
        low, high = positions_allowed(net, table, column).loc[labels].to_numpy().T
        is_odd = (values < low) | (values > high) | np.isinf(values)
        rule = "the net allows only {:g} to {:g}, so correct one of the two"
    for row, at in np.argwhere(is_odd)[:1]:
        raise InputError(
            f"{source}: {table} {labels[at]} has {column} {values[row, at]:g} at "
            f"{frame.index[row]}; " + (rule if column in FLAGS else rule.format(low[at], high[at]))
        )
    return pd.DataFrame(values, frame.index, labels)


def _held_at(times: pd.Index, frame: pd.DataFrame, source: str) -> Array:
    """A setting holds from its time until the next one. Before the first, it is NaN."""
    is_unlabelled = any(isinstance(index, pd.RangeIndex) for index in (times, frame.index))
    is_numbered = all(index.dtype.kind in "iuf" for index in (times, frame.index))
    if frame.index.equals(times) and times_of(times) is None:
        return frame.ffill().to_numpy()
    if len(frame) == len(times) and is_unlabelled and not is_numbered:
        return frame.ffill().to_numpy()
    now, then = _on_one_axis(times, frame.index, source)
    order = np.argsort(then, kind="stable")
    held = frame.iloc[order].ffill().to_numpy()
    if frame.index.equals(times):  # so that the hour which comes twice keeps its own rows
        return np.where(frame.isna(), held[np.argsort(order)], frame)
    latest = np.searchsorted(then[order], now, side="right") - 1
    if len(frame) and (latest < 0).all():
        warn(
            f"{source} begins at {frame.index[order[0]]}, after the last snapshot, so it has no "
            "effect; check its times"
        )
    return np.vstack([held, np.full(frame.shape[1], np.nan)])[latest]


def _on_one_axis(times: pd.Index, labels: pd.Index, source: str) -> tuple[Array, Array]:
    """Numbers that put the snapshots and the settings in the order of time."""
    ours, theirs = times_of(times), times_of(labels)
    if ours and theirs and ours.is_dated == theirs.is_dated:
        if ours.zoned and theirs.zoned:
            return ours.instants.asi8, theirs.instants.asi8
        return _with_second_pass(ours.local, theirs.local)
    numbers = [pd.to_numeric(index.astype(str), errors="coerce") for index in (times, labels)]
    if not (numbers[0].hasnans or numbers[1].hasnans):
        return numbers[0].to_numpy(), numbers[1].to_numpy()
    if times.is_unique and (found := times.get_indexer(labels)).min(initial=0) >= 0:
        return np.arange(len(times)), found
    raise InputError(
        f"the times of {source}, such as {labels[0]!r}, cannot be put in order with those of the "
        f"snapshots, such as {times[0]!r}; write both like 2026-06-01 18:00"
    )


def _with_second_pass(
    snapshots: pd.DatetimeIndex, settings: pd.DatetimeIndex
) -> tuple[Array, Array]:
    """Where the snapshots show an hour twice, its two passes are squeezed into it in turn."""
    twice = snapshots[snapshots.duplicated() & may_repeat(snapshots)].floor("h")

    def squeezed(clock: pd.DatetimeIndex) -> Array:
        hour = clock.floor("h")
        is_back = pd.Series(clock).groupby(hour).diff() <= pd.Timedelta(0)
        passes = pd.to_timedelta(is_back.groupby(hour).cummax().to_numpy(int), "h")
        return clock.where(~hour.isin(twice), hour + (clock - hour + passes) / 2).asi8

    way = -1 if snapshots[0] > snapshots[-1] else 1
    return squeezed(snapshots[::way])[::way], squeezed(settings)
