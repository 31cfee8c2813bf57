"""Measurement tables whose units are energies, and series that are given in them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing
from cvxgsp.files.clock import times_of
from cvxgsp.files.clock_changes import HOUR, Changes
from cvxgsp.files.exports.counters import counter_evidence
from cvxgsp.files.exports.lengths import lengths_of, warn_of_changes
from cvxgsp.files.long_intervals import elapsed_hours, repeated
from cvxgsp.measurements import units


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
) -> tuple[Array, Array, Array]:
    """For a series whose times start their intervals: its values and deviations as powers.

    The three results are those of `repeated`.
    """
    columns = np.flatnonzero(reads_energy(table))
    if not len(columns):
        return values, std_dev, np.full(len(table), np.nan)
    labels = table.index[columns]
    clock = times_of(times)
    if clock is None:
        raise InputError(
            f"row {listing(labels)} of the meters reads energy, so values needs an index of times, "
            "like 2026-06-01 18:00, to give the length of each interval"
        )
    energies = values[:, columns]
    _refuse_counters(labels, clock.instants, energies)
    if clock.zone is None:
        changes = Changes.behind(clock.local, clock.instants)
    else:
        changes = Changes.of_region(clock.local, clock.zone)
    stamp, meter = np.nonzero(~np.isnan(energies))
    lengths = np.full(energies.shape, np.nan)
    lengths[stamp, meter], changing = lengths_of(meter, stamp, clock.instants, clock.local, changes)
    if np.isnan(lengths[stamp, meter]).any():
        raise InputError(
            "values has only one time for each meter, which does not tell how long an interval is; "
            "add the neighbouring rows, or give powers"
        )
    warn_of_changes("values", labels[changing].tolist())
    hours = np.ones(values.shape)
    frame = pd.DataFrame(lengths)
    hours[:, columns] = frame.fillna(frame.median()).fillna(1.0)
    std_dev = std_dev / (hours[0] if (hours == hours[0]).all() else hours)
    of_energies = np.where(reads_energy(table), hours, np.nan)
    return repeated(elapsed_hours(clock), of_energies, values / hours, std_dev)


def _refuse_counters(labels: pd.Index, instants: pd.DatetimeIndex, energies: Array) -> None:
    order = np.argsort(instants, kind="stable")
    hours = ((instants[order] - instants.min()) / HOUR).to_numpy()
    counters = [
        label
        for label, column in zip(labels, energies[order].T, strict=True)
        if counter_evidence(column[~np.isnan(column)], hours[~np.isnan(column)]) == "sure"
    ]
    if counters:
        raise InputError(
            f"values: the energy of {listing(counters)} only rises, as a meter's counter does; "
            "give the energy of each interval, or let read_series read the counter's file"
        )
