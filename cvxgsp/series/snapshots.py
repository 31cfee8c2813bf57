"""What a series asks for, and what it keeps of each snapshot."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem, Tuning
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phase_tables import result_tables
from cvxgsp.grid.tables import ResultTables
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.readings import MISSING, NOT_DC
from cvxgsp.measurements.table import Meters
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.subproblem import Solution

Column = tuple[str, str]  # an element and a column of its results


@dataclass(frozen=True)
class Job:
    """Everything but the values.

    Attributes:
        fills_gaps: Whether a prior or smoothness determines the state, whatever is missing.
        spread: The positions of the meters whose readings are means over several snapshots.
    """

    estimator: Estimator
    grid: Grid
    meters: Meters
    drop_bad_data: bool
    shares_factors: bool = False
    fills_gaps: bool = False
    spread: tuple[int, ...] = ()

    def pose(self, value: Array, std_dev: Array) -> Problem:
        return self.estimator.pose(self.grid, self.meters, value, std_dev)

    def tables(self, states: Array) -> ResultTables:
        """For a row per snapshot."""
        angle, magnitude = np.split(states, [self.grid.n_nodes], axis=1)
        return result_tables(self.grid, angle, magnitude if self.estimator.physics.is_ac else None)

    def under(self, prior: Prior | None) -> Job:
        if prior is self.estimator.prior:
            return self
        return replace(self, estimator=replace(self.estimator, prior=prior))


@dataclass(frozen=True)
class Timetable:
    """The prior of each snapshot. Those of one `period` differ only in their means."""

    prior: Array
    period: Array

    @classmethod
    def of(cls, estimator: Estimator, times: Any) -> Timetable:
        found = estimator.prior and estimator.prior._over(times, bool(estimator.around))
        count = len(times)
        return cls(*found or (np.full(count, estimator.prior, object), np.zeros(count, int)))

    def __getitem__(self, rows: Any) -> Timetable:
        return Timetable(self.prior[rows], self.period[rows])


@dataclass(frozen=True)
class Run:
    """Snapshots on one grid.

    Attributes:
        std_dev: One row for all of them, or a row for each.
        rows: Their positions in the series.
    """

    job: Job
    timetable: Timetable
    values: Array
    std_dev: Array
    rows: Array

    def job_at(self, row: int) -> Job:
        return self.job.under(self.timetable.prior[row])

    def std_at(self, rows: Any) -> Array:
        return self.std_dev[rows] if self.std_dev.ndim > 1 else self.std_dev

    def __getitem__(self, rows: Any) -> Run:
        parts = self.timetable[rows], self.values[rows], self.std_at(rows), self.rows[rows]
        return Run(self.job, *parts)


def faulty_readings(job: Job, values: Array, std_dev: Array) -> Array:
    faulty = np.isinf(values) | (~np.isnan(values) & ~(std_dev > 0))
    if (is_current := job.meters.kind == Kind.I).any():
        faulty |= is_current & (values < -6 * std_dev)
    return faulty


class Kept(NamedTuple):
    """What a snapshot's error bars need besides its state, so that it is not solved again.

    Attributes:
        others: The variables that are no part of the state.
        left_out: The positions in the table of the readings that it did not use.
        tuning: What was tuned for it alone.
    """

    others: Array
    left_out: list[int]
    tuning: Tuning
    solution: Solution

    @staticmethod
    def of(posterior: Posterior, tuned: Iterable[str]) -> Kept:
        problem = posterior.problem
        nothing = np.zeros(0)
        solution = replace(
            posterior.solution, step=nothing, prices=nothing, problem=None, factorised=None
        )
        return Kept(
            posterior.x[len(problem.variables.free) :].copy(),
            np.flatnonzero(problem.readings.meters.terminal < 0).tolist(),
            {name: problem.tunables[name].tuning for name in tuned},
            solution,
        )


class Snapshots:
    """Results with a row per snapshot: NaN where it failed, and `reason` says why.

    Attributes:
        doubt: Why it is implausible, or "".
        caution: What its readings cannot tell, or "".
        dropped: The positions in the table of the readings left out as bad data, or None.
        unproven: Those of them that only the prior contradicts, or None.
        fits: Whether noise explains its fit.
        kept: What its error bars need, or None if it shared a factorisation.
        unused: For each reason to leave readings out, their positions in the table.
    """

    def __init__(self, count: int, job: Job) -> None:
        terms = 1 + job.estimator.physics.is_ac
        self.state = np.full((count, terms * job.grid.n_nodes), np.nan)
        self.mu, self.energy = np.full((2, count, terms), np.nan)
        self.fit, self.iterations = np.full(count, np.nan), np.zeros(count, int)
        self.reason, self.doubt, self.caution = np.full((3, count), "", object)
        self.fits = np.ones(count, bool)
        self.dropped, self.unproven, self.kept = np.full((3, count), None, object)
        self.unused: dict[str, set[int]] = defaultdict(set)

    def _arrays(self) -> dict[str, Array]:
        return {name: cells for name, cells in vars(self).items() if isinstance(cells, np.ndarray)}

    def __getitem__(self, rows: slice) -> Snapshots:
        part = copy.copy(self)
        vars(part).update({name: cells[rows] for name, cells in self._arrays().items()})
        return part

    def __setitem__(self, rows: slice, block: Snapshots) -> None:
        for name, cells in block._arrays().items():
            getattr(self, name)[rows] = cells
        for why, positions in block.unused.items():
            self.unused[why] |= positions

    def note_unused(self, problem: Problem) -> None:
        note = problem.readings.note
        for why in set(note) - {"", MISSING, NOT_DC}:
            self.unused[why] |= set(np.flatnonzero(note == why).tolist())
