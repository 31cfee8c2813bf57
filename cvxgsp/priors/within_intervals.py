"""What a history shows of a meter's power within the intervals whose means the meter reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.files.clock import Times
from cvxgsp.files.clock_changes import HOUR
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.table import Meters
from cvxgsp.priors import learning
from cvxgsp.priors.past import Past


class Within(NamedTuple):
    """Arrays have a row for each snapshot and a column for each meter, in the meter's unit.

    Attributes:
        usual: The power at that time of day.
        slow: The variance of an interval's mean about that of the usual powers.
        fast: The variance of the power about that mean, beyond what the usual day explains.
    """

    usual: Array
    slow: Array
    fast: Array


def past_readings(grid: Grid, past: Past, meters: Meters, columns: Array) -> Array:
    """What these power meters would have read, as rows. NaN where the history does not say."""
    read = np.full((len(columns), past.series.shape[-1]), np.nan)
    places = pd.concat([past.members, past.others], ignore_index=True)
    at_bus = places.groupby("label").indices
    table, element = places.table.to_numpy(), places.element.to_numpy()
    phase = places.phase.to_numpy() if "phase" in places else np.full(len(places), -1)
    megawatts = meters.scale[columns] * grid.base_mva
    for row, column in enumerate(columns):
        if meters.bus[column] < 0 or meters.between[column]:
            continue
        own = at_bus.get(grid.buses[meters.bus[column]], columns[:0])
        if meters.injector[column] >= 0:
            injector = grid.injectors.iloc[meters.injector[column]]
            own = own[(table[own] == injector.table) & (element[own] == injector.element)]
        if meters.phase[column] >= 0:
            own = own[phase[own] == meters.phase[column]]
        if len(own) and own.max() < len(past.members):
            read[row] = past.series[meters.kind[column], own].sum(axis=0) / megawatts[row]
    return read


def learned_within(read: Array, then: Times, now: Times, hours: float, step: float) -> Within:
    """From `past_readings`, for means over so many `hours` and snapshots a `step` apart."""
    slot, slot_now = learning.slots_of(then.local), learning.slots_of(now.local)
    period, period_now = learning.period_of(slot), learning.period_of(slot_now)
    usual = learning.usual_day(read, slot)[0]
    deviations = read - usual[:, slot]
    at = ((then.local - then.local.min().normalize()) / HOUR).to_numpy()
    own_step = np.median(np.diff(np.unique(at)))

    def means(length: float) -> Array:
        interval = np.floor((at + own_step / 2) / length)
        return pd.DataFrame(deviations.T).groupby(interval).transform("mean").to_numpy().T

    slow = means(hours)
    changes = np.diff(deviations, prepend=np.nan)
    fast = learning.variance_by_period(means(step) - slow, period)
    unseen = learning.unseen_share(changes, min(own_step, hours) / step)
    fast += unseen[:, None] * learning.variance_by_period(changes, period)
    slow = learning.variance_by_period(slow, period)
    return Within(usual[:, slot_now].T, slow[:, period_now].T, fast[:, period_now].T)
