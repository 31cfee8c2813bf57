"""The mean power of a long interval, as a reading of each snapshot that it covers.

A snapshot's power is the usual one, plus a slow deviation that the mean shows, plus a fast one that
it does not. So the mean is a reading of the power whose error is the fast deviation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.files.clock import Times, times_of
from cvxgsp.files.clock_changes import HOUR
from cvxgsp.files.long_intervals import INTERVAL, elapsed_hours, step_of
from cvxgsp.priors.learning import mean_square, unseen_share
from cvxgsp.priors.prior import Prior
from cvxgsp.priors.summer_time import on_history_clock
from cvxgsp.priors.within_intervals import Within, learned_within, past_readings
from cvxgsp.series.snapshots import Job


def spread(
    job: Job, times: pd.Index, values: Array, std_dev: Array, hours: Array
) -> tuple[Prior | None, Array, Array]:
    """A series' prior, values and deviations, once its repeated means are made into readings.

    Args:
        hours: For each meter, the length of the intervals whose means it repeats, or NaN.
    """
    prior = job.estimator.prior
    if np.isnan(hours).all():
        return prior, values, std_dev
    clock = times_of(times)
    if clock is None:
        raise InputError(
            f"the meters have a column {INTERVAL}, so values needs an index of times, like "
            "2026-06-01 18:00"
        )
    at = elapsed_hours(clock)
    # A part of a series may be too short to show its step.
    step = min(step_of(at, values), np.nanmin(hours) / 2)
    values = values.copy()
    std_dev = np.broadcast_to(std_dev, values.shape).copy()
    for length in np.unique(hours[~np.isnan(hours)]):
        columns = np.flatnonzero(hours == length)
        means = _Means.of(at, values[:, columns], length, step)
        within = _from_own_series(means)
        if (learned := _from_history(job, columns, clock, means)) is not None:
            within = Within(*np.where(np.isnan(learned.usual), within, learned))
        readings = _as_readings(means, within, std_dev[:, columns])
        values[:, columns], std_dev[:, columns] = readings
    # The prior must allow for the fast deviation too, or the two together would claim to know it.
    return prior and prior._over_steps(step * HOUR), values, std_dev


class _Means(NamedTuple):
    """Repeated means over intervals of one length, with a column for each meter.

    Attributes:
        interval: For each cell, a number that rises with time and is the same within an interval.
        hours: The length of an interval. `step` is that of a snapshot.
    """

    values: Array
    interval: Array
    hours: float
    step: float

    @staticmethod
    def of(at: Array, values: Array, hours: float, step: float) -> _Means:
        """An interval ends where the value changes, or where its length is up."""
        order = np.argsort(at, kind="stable")
        times = at[order, None]
        is_new = np.diff(values[order], axis=0, prepend=np.nan) != 0
        since = times - np.maximum.accumulate(np.where(is_new, times, -np.inf))
        is_new |= np.diff((since + step / 2) // hours, axis=0, prepend=0) != 0
        interval = np.empty(values.shape, int)
        interval[order] = np.cumsum(is_new.T).reshape(is_new.T.shape).T - 1
        return _Means(values, interval, hours, step)

    def total(self, cells: Array) -> Array:
        """For each cell, the sum over its interval."""
        return np.bincount(self.interval.ravel(), cells.ravel())[self.interval]


def _from_own_series(means: _Means) -> Within:
    """What the means show by themselves. The usual power is then the same at all times."""
    values = means.values
    number = means.interval - means.interval.min(axis=0)
    meter = np.arange(values.shape[1])
    by_interval = np.full((len(meter), number.max() + 1), np.nan)
    by_interval[meter, number] = values
    changes = np.diff(by_interval)
    fast = mean_square(changes) * unseen_share(changes, means.hours / means.step)
    # Long means hide the course of the day, and a lone one shows no change at all.
    is_blind = np.isnan(changes).all(axis=1) | (means.hours > 24 / assumptions.PERIODS_A_DAY)
    of_houses = assumptions.HOUSE_SCATTER**2 * mean_square(values.T)
    fast = np.where(is_blind, np.maximum(fast, of_houses), fast)
    usual = pd.DataFrame(values).mean().fillna(0.0).to_numpy()
    return Within(*(np.broadcast_to(part, values.shape) for part in (usual, 0.0, fast)))


def _from_history(job: Job, columns: Array, clock: Times, means: _Means) -> Within | None:
    """None without a history that has times. The usual power is NaN for a meter that it lacks."""
    prior = job.estimator.prior
    history = None if prior is None else prior._history(job.estimator.physics)
    if history is None:
        return None
    past, then = history
    read = past_readings(job.grid, past, job.meters, columns)
    within = learned_within(read, then, on_history_clock(clock, then), means.hours, means.step)
    is_known = np.sum(~np.isnan(read), axis=1) >= assumptions.FEWEST_TIMES
    return within._replace(usual=np.where(is_known, within.usual, np.nan))


def _as_readings(means: _Means, within: Within, noise: Array) -> tuple[Array, Array]:
    """The values and deviations of readings whose errors are independent of the power.

    The fast deviation is a part of the power, so a mean shows on average only a share of a
    snapshot's deviation. Dividing by that share undoes it. Otherwise the estimate would seem to
    know the power better than the variance within the interval allows.
    """
    count = means.total(np.ones(noise.shape))
    # The usual mean of an interval is not known if the series has only a part of it.
    is_whole = count * means.step >= assumptions.WHOLE_INTERVAL * means.hours
    usual = np.where(is_whole, within.usual, within.usual.mean(axis=0))
    fast = within.fast + ~is_whole * within.usual.var(axis=0)
    deviation = means.values - means.total(usual) / count
    slow = np.maximum(within.slow, mean_square(deviation.T))
    share = (slow + noise**2) / (slow + noise**2 + fast)
    return usual + deviation / share, np.sqrt(noise**2 + share * fast) / share
