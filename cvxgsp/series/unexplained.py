"""The power that the readings of a series show and its prior does not, part by part.

Each part's mean departure from the prior is tested against what the other parts predict of it. So
a drift that they share, as with the season, does not count.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import ndtri

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows, scattered, selection
from cvxgsp.errors import InputError, warn
from cvxgsp.files.clock import times_of
from cvxgsp.grid.model import Grid
from cvxgsp.grid.names import named_buses
from cvxgsp.priors.power_prior import PowerPrior
from cvxgsp.priors.powers import Powers
from cvxgsp.series.durations import hours_of
from cvxgsp.series.parts import metered_parts, unread_parts
from cvxgsp.series.snapshots import Run, Snapshots
from cvxgsp.series.unproven import with_unproven_readings

_COLUMNS = ["buses", "mean_mw", "std", "mwh"]
_SAMPLE = 12  # times at which the prior's covariance is worked out
_AT_ONCE = 100  # snapshots
_FEWEST_TO_TRIM = 4  # snapshots


class _Window(NamedTuple):
    """Over some of the snapshots: each part's mean departure, and their covariance by chance.

    The columns of `drift` are the deviations that the parts may share besides.
    """

    departure: Array
    covariance: Array
    drift: Array

    def test(self, kept: Array) -> tuple[Array, Array]:
        """For each of these parts, its departure less what the others predict, and its std."""
        covariance = self.covariance + self.drift @ self.drift.T
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        variance = 1 / precision.diagonal()
        return variance * (precision @ self.departure[kept]), np.sqrt(variance)


def unexplained(runs: list[Run], solved: list[Snapshots], times: pd.Index) -> pd.DataFrame:
    job = runs[0].job
    if not isinstance(job.estimator.prior, PowerPrior):
        raise InputError(
            "unexplained compares the readings with a prior; estimate the series with "
            "prior=LoadHistory(...) or LoadForecast(net) (--history or --forecast)"
        )
    part_of_bus = metered_parts(runs)
    order = np.argsort(np.concatenate([run.rows for run in runs]))
    priors = np.concatenate([run.timetable.prior for run in runs])[order]
    which, distinct = pd.factorize(priors)
    expected = _Expected(
        job.grid, part_of_bus, [one._powers(job.estimator.physics) for one in distinct]
    )
    drawn = np.vstack([_drawn(*each, part_of_bus) for each in zip(runs, solved, strict=True)])
    departure = drawn[order] - expected.mean[which]
    is_solved = ~np.isnan(departure).all(axis=1)
    kept = np.flatnonzero(expected.has_members)
    if not len(kept) or not is_solved.any():
        raise InputError(
            "the meters show the total power of no part of the grid; unexplained needs a p or i "
            "reading on a feeder, at most times"
        )
    hours = hours_of(times)
    windows = [
        _Window(_lasting(departure[rows]), *expected.chance(which[rows], hours[rows].sum()))
        for rows in _times_of_day(times, is_solved)
    ]
    suspects = _outliers(windows, kept)
    departing = _departing(windows, kept)
    if suspects and departing and set(suspects).isdisjoint(departing):
        # The suspects agree with the prior, and differ only from the other parts.
        if len(departing) <= len(suspects):
            suspects = departing
        else:
            _warn_of_majority(job.grid, np.isin(part_of_bus, suspects))
    others = np.setdiff1d(kept, suspects)
    rows = []
    for part in suspects:
        mean, std = (values[-1] for values in windows[0].test(np.append(others, part)))
        buses = job.grid.net.bus.index[part_of_bus == part].tolist()
        rows.append((buses, mean, std, mean * hours[is_solved].sum()))
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[1:], float))


def _lasting(departure: Array) -> Array:
    """The mean over the times that are read. One spike either way counts as the next value."""
    table = pd.DataFrame(departure)
    rank, count = table.rank(method="first"), table.count()
    inner = table.where((rank > 1) & (rank < count) | (count < _FEWEST_TO_TRIM))
    return table.clip(inner.min(), inner.max(), axis=1).mean().fillna(0.0).to_numpy()


def _warn_of_majority(grid: Grid, is_listed: Array) -> None:
    buses = named_buses(grid.net.bus, grid.net.bus.index[is_listed])
    warn(
        f"bus {buses} agrees with the prior, and is listed because most other parts depart from "
        "it alike. If the season does not explain that, the power is in those parts instead, with "
        "the opposite sign"
    )


def _outliers(windows: list[_Window], kept: Array) -> list[int]:
    """Take out the part that departs most surely, while chance cannot explain it."""
    threshold = _threshold(windows, kept)
    outliers: list[int] = []
    while len(kept):
        sizes = np.max([np.abs(np.divide(*window.test(kept))) for window in windows], axis=0)
        if sizes.max() < threshold:
            break
        outliers.append(kept[sizes.argmax()])
        kept = np.delete(kept, sizes.argmax())
    return outliers


def _departing(windows: list[_Window], kept: Array) -> list[int]:
    """The parts that depart from their own prior, if there is no drift. The surest come first."""
    by_window = [one.departure[kept] / np.sqrt(one.covariance.diagonal()[kept]) for one in windows]
    sizes = np.abs(by_window).max(axis=0)
    order = np.argsort(-sizes)
    return kept[order[sizes[order] >= _threshold(windows, kept)]].tolist()


def _threshold(windows: list[_Window], kept: Array) -> float:
    return -ndtri(assumptions.UNEXPLAINED_CHANCE / (2 * len(kept) * len(windows)))


def _times_of_day(labels: pd.Index, is_solved: Array) -> list[Array]:
    """All the snapshots, and then each quarter of the day, since solar power fills only one."""
    times = times_of(labels)
    if times is None:
        return [is_solved]
    quarter = (np.asarray(times.local.hour) + 3) // 6 % 4  # one is from 9 to 15
    return [is_solved, *(is_solved & (quarter == k) for k in np.unique(quarter[is_solved]))]


def _drawn(run: Run, solved: Snapshots, part_of_bus: Array) -> Array:
    """The MW of each part at each time, or NaN where the readings do not show it."""
    states = with_unproven_readings(run, solved)
    blocks = []
    for first in range(0, len(states), _AT_ONCE):
        columns = run.job.tables(states[first : first + _AT_ONCE]).columns("bus")
        names = [name for name in columns if name.startswith("p_")]
        blocks.append(sum(np.nan_to_num(columns[name]) for name in names))
    drawn = np.vstack(blocks) @ selection(part_of_bus, part_of_bus.max() + 1)
    has_failed = np.isnan(states).all(axis=1, keepdims=True)
    return np.where(has_failed | unread_parts(run, part_of_bus), np.nan, drawn)


class _Expected:
    """What each of the priors says of the parts' active powers."""

    def __init__(self, grid: Grid, part_of_bus: Array, priors: list[Powers]) -> None:
        self._priors = priors
        members = priors[0].members
        part = part_of_bus[grid.net.bus.index.get_indexer(members.label)]
        self._adding = sp.csr_array(selection(part, part_of_bus.max() + 1).T)
        self._usual = np.array([powers.usual[: len(members)] for powers in priors])
        table, names = pd.factorize(members.table)
        self._by_table = selection(table, len(names))
        self.mean = self._usual @ self._adding.T
        self.has_members = self._adding.sum(axis=1) > 0

    def chance(self, which: Array, hours: float) -> tuple[Array, Array]:
        """The covariance and the drift of a `_Window`, whose snapshots have the priors `which`."""
        sample = which[scattered(len(which), min(len(which), _SAMPLE))]
        at_one_time = np.mean([self._at_one_time(self._priors[k]) for k in sample], axis=0)
        if len(self._priors[0].groups):  # a wrong rating is as wrong tomorrow as today
            return at_one_time, np.zeros((len(at_one_time), 0))
        passing = np.fmin(assumptions.MEMORY_HOURS / hours, 1.0)
        share = assumptions.LASTING_SHARE + (1 - assumptions.LASTING_SHARE) * passing
        usual = scale_rows(self._by_table, self._usual[which].mean(axis=0))
        drift = assumptions.COMMON_DRIFT * (self._adding @ usual).toarray()
        return share * at_one_time, drift

    def _at_one_time(self, powers: Powers) -> Array:
        """Under the usual spreads, since the tuned ones have grown with the very power sought."""
        count = len(powers.members)
        spreads = powers.usual_spreads(powers.factor_mean)
        of_members = (powers.squares @ spreads**2 + powers.floor.ravel())[:count]
        loadings: Sparse = self._adding @ powers.loadings[:count]
        common = np.linalg.solve(powers.factor_rows.toarray().T, loadings.toarray().T).T
        common *= np.append(spreads, 1.0)[powers.factor_spread]
        return common @ common.T + np.diag(self._adding @ of_members)
