"""Energy per interval, as smart meters export it, turned into the interval's mean power."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import grey_opening

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.clock import times_of
from cvxgsp.files.times import Stamps, interval_of
from cvxgsp.measurements import units

_STEADY = 25  # so many longer steps in a row are a longer interval, and fewer are gaps
_TOO_FEW = 5  # readings, to show an interval of their own
_COUNTER = 200  # a counter stands at over so many times its largest step


class Meter(NamedTuple):
    """The readings that one meter has: the position of each one's stamp, and its value."""

    name: Any
    stamp: Array
    value: Array
    is_energy: bool


def reads_energy(table: Any) -> Array:
    """For each row of a measurement table, whether its unit is an energy."""
    if (column := units.unit_column(table)) is None:
        return np.zeros(len(table), bool)
    return table[column].map(units.power_of_energy).notna().to_numpy()


def with_units_of_power(table: Any) -> Any:
    """The table with kW for kWh and so on. Its numbers are as they were."""
    if not isinstance(table, pd.DataFrame) or not reads_energy(table).any():
        return table
    cells = table[column := units.unit_column(table)]
    return table.assign(**{column: cells.map(units.power_of_energy).fillna(cells)})


def energies_as_powers(
    table: pd.DataFrame, times: pd.Index, values: Array, std_dev: Array
) -> tuple[Array, Array]:
    """For a series whose times start their intervals: its values and deviations as powers."""
    if not len(columns := np.flatnonzero(reads_energy(table))):
        return values, std_dev
    if (clock := times_of(times)) is None:
        raise InputError(
            f"row {listing(table.index[columns])} of the meters reads energy, so values needs an "
            "index of times, like 2026-06-01 18:00, to give the length of each interval"
        )
    meters = meters_in(values[:, columns], np.arange(len(times)), table.index[columns], True)
    hours = np.ones(values.shape)
    hours[:, columns] = as_table(_hours("values", clock.instants, meters), values[:, columns])
    return values / hours, std_dev / (hours[0] if (hours == hours[0]).all() else hours)


def meters_in(values: Array, stamp: Array, names: Sequence[Any], is_energy: Any) -> list[Meter]:
    """From a column for each meter, in which NaN is a missing reading."""
    columns = zip(names, values.T, np.broadcast_to(is_energy, len(names)), strict=True)
    return [Meter(name, stamp[~np.isnan(v)], v[~np.isnan(v)], flag) for name, v, flag in columns]


def as_table(hours: list[Array], values: Array) -> Array:
    """Each meter's hours in the shape of `values`. A missing reading has the meter's usual ones."""
    table = np.tile([np.median(own) if len(own) else 1.0 for own in hours], (len(values), 1))
    table.T[~np.isnan(values.T)] = np.concatenate(hours)
    return table


@dataclass(frozen=True)
class Intervals:
    """The intervals of a file's readings, in hours.

    Attributes:
        hours: For each meter, what to divide each of its readings by to get a power.
        shortest: For each stamp, the shortest interval that it bounds, which a reading of another
            kind shares. It is zero if the stamps are mere instants.
        ends: Whether the stamps end the intervals.
        gathered_to: The length of the round intervals into which they are gathered, if any.
    """

    stamps: Stamps
    hours: list[Array]
    shortest: Array
    ends: bool = False
    gathered_to: pd.Timedelta | None = None

    def starts(self, stamp: Array, hours: Array) -> Stamps:
        """For rows with these stamps and lengths, the stamps that start their intervals."""
        if not self.ends and self.gathered_to is None:
            return replace(self.stamps, of_row=stamp)
        length = pd.to_timedelta(np.round(3600 * hours), "s")
        back = length * self.ends
        if (whole := self.gathered_to) is not None:
            assert self.stamps.local is not None
            shown = self.stamps.local.tz_localize(None)[stamp]
            back = shown - (shown - back + length.where(length < whole, whole) / 2).floor(whole)
        return self.stamps.earlier(stamp, back)


def intervals(
    path: Path, stamps: Stamps, meters: list[Meter], marks: str | None, interval: str | None
) -> Intervals:
    """`marks` is what the user says that the stamps mark, "start" or "end"."""
    if marks is not None:
        one_of("stamps", marks, ("start", "end"))
    is_told = marks is not None
    if stamps.hours is not None:
        marks = None  # a file that gives both ends leaves nothing to choose
    energies, divisors = [m for m in meters if m.is_energy], [np.ones(len(m.stamp)) for m in meters]
    if not energies and marks != "end":
        return Intervals(stamps, divisors, np.zeros(len(stamps.labels)))
    instants = stamps.instants(path, "energy" if energies else "--stamps end")
    ends, timed = (marks or stamps.marks) == "end", energies or meters
    given = interval_of(interval) if interval else None
    hours = _hours(path, instants, timed, ends, given, stamps.hours)
    if not is_told:
        _say_what_was_assumed(path, hours, stamps)
    shortest = np.full(len(instants), np.nan)
    for meter, own in zip(timed, hours, strict=True):
        np.fmin.at(shortest, meter.stamp, own)
    shortest[np.isnan(shortest)] = np.fmin.reduce(shortest, initial=24)
    of_energies = iter(hours)
    divisors = [
        next(of_energies) if m.is_energy else one for m, one in zip(meters, divisors, strict=True)
    ]
    return Intervals(stamps, divisors, shortest, ends, given)


def _hours(
    source: Any,
    instants: pd.DatetimeIndex,
    meters: list[Meter],
    ends: bool = False,
    given: pd.Timedelta | None = None,
    stated: Array | None = None,
) -> list[Array]:
    """The length of each reading's interval. `stated` has those that the file gives, by stamp."""
    seconds = instants.as_unit("s").asi8
    counters = [meter.name for meter in meters if meter.is_energy and _is_counter(meter, seconds)]
    if counters:
        raise InputError(
            f"{source}: the energy of {listing(counters)} only rises, as a meter's counter does; "
            "give the energy of each interval, which is the difference of two such readings"
        )
    hours = [_lengths(seconds[meter.stamp], ends) for meter in meters]
    known = [own.min() for own in hours if len(own) and not np.isnan(own).any()]
    usual = min(known, default=given / pd.Timedelta(hours=1) if given else np.nan)
    hours = [own if len(own) >= _TOO_FEW else np.full(len(own), usual) for own in hours]
    if stated is None:
        _warn_of_changes(source, meters, hours)
    else:
        pairs = zip((stated[meter.stamp] for meter in meters), hours, strict=True)
        hours = [np.where(np.isnan(theirs), own, theirs) for theirs, own in pairs]
    if any(np.isnan(own).any() for own in hours):
        raise InputError(
            f"{source} has only one time for each meter, which does not tell how long an interval "
            "is; add the neighbouring rows, give the length with --interval, or give powers"
        )
    return hours


def _lengths(seconds: Array, ends: bool) -> Array:
    distinct, which = np.unique(seconds, return_inverse=True)
    if len(distinct) < 2:
        return np.full(len(seconds), np.nan)
    steps = np.diff(distinct)
    steps = np.where(steps > 150, 60 * np.round(steps / 60), steps)  # stamps may be seconds off
    # An opening flattens short runs of long steps: missing rows, and the hour that clocks skip.
    steps = (
        grey_opening(steps, _STEADY) if len(steps) > _STEADY else np.full_like(steps, steps.min())
    )
    return np.pad(steps, (1, 0) if ends else (0, 1), "edge")[which] / 3600


def _is_counter(meter: Meter, seconds: Array) -> bool:
    """A counter falls only when it is reset, or its meter is replaced."""
    value = meter.value[np.argsort(seconds[meter.stamp], kind="stable")]
    falls = np.flatnonzero(np.diff(value) < 0) + 1
    return len(falls) <= len(value) / _STEADY and any(
        len(rises := np.diff(run)) >= _TOO_FEW
        and np.median(rises) > 0
        and run[0] > _COUNTER * rises.max()
        for run in np.split(value, falls)
    )


def _warn_of_changes(source: Any, meters: list[Meter], hours: list[Array]) -> None:
    pairs = zip(meters, hours, strict=True)
    if changed := [m.name for m, own in pairs if m.is_energy and len(own) and np.ptp(own) > 0.02]:
        warn(
            f"{source}: the readings of {listing(changed, 3)} lie further apart for a while, and "
            "are taken to cover longer intervals there; if readings are only missing, give each "
            "interval's two ends in the columns from and to"
        )


def _say_what_was_assumed(path: Path, hours: list[Array], stamps: Stamps) -> None:
    shown = stamps.marks
    minutes = [f"{60 * length:g}" for length in np.unique(np.concatenate(hours))]
    said = f"{path}: each energy became the mean power over {listing(minutes, 4)} minutes. "
    if shown == "end":
        said += "The stamps end their intervals, so the times are moved back to the starts"
    else:
        said += f"The stamps {'start' if shown else 'are taken to start'} their intervals"
    other = "start" if shown == "end" else "end"
    remedy = f"; if they {other} them, pass stamps='{other}' (--stamps {other})"
    warn(said + remedy * (stamps.hours is None))
