"""What a series asks for, and what it keeps of each snapshot."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.readings import MISSING, NOT_DC
from cvxgsp.measurements.table import Meters
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.prior import Prior

Column = tuple[str, str]  # an element and a column of its results


@dataclass(frozen=True)
class Job:
    """Everything but the values.

    Attributes:
        fills_gaps: Whether a prior determines the state, whichever readings are missing.
        std_of: The columns whose deviations are wanted.
    """

    estimator: Estimator
    grid: Grid
    meters: Meters
    drop_bad_data: bool
    shares_factors: bool = False
    fills_gaps: bool = False
    std_of: tuple[Column, ...] = ()

    def pose(self, value: Array, std_dev: Array) -> Problem:
        return self.estimator.pose(self.grid, self.meters, value, std_dev)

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
    def of(cls, estimator: Estimator, times: pd.Index) -> Timetable:
        found = estimator.prior and estimator.prior._over(times, estimator.around is not None)
        count = len(times)
        return cls(*found or (np.full(count, estimator.prior, object), np.zeros(count, int)))

    def __getitem__(self, rows: slice) -> Timetable:
        return Timetable(self.prior[rows], self.period[rows])


class Snapshots:
    """Results with a row per snapshot: NaN where it failed, and `reason` says why.

    Attributes:
        doubt: Why it is implausible, or "".
        dropped: The labels of the readings that were left out as bad data.
        caution: What its readings cannot tell, or "".
        unused: For each reason to leave readings out, their positions in the table.
    """

    def __init__(self, count: int, job: Job) -> None:
        terms, grid = 1 + job.estimator.physics.is_ac, job.grid
        self.state = np.full((count, terms * grid.n_nodes), np.nan)
        self.mu, self.energy = np.full((2, count, terms), np.nan)
        self.fit, self.iterations = np.full(count, np.nan), np.zeros(count, int)
        self.reason, self.doubt, self.dropped, self.caution = np.full((4, count), "", object)
        self.std = {key: np.full((count, len(grid.net[key[0]])), np.nan) for key in job.std_of}
        self.unused: dict[str, set[int]] = defaultdict(set)

    def insert(self, first: int, block: Snapshots) -> None:
        rows = slice(first, first + len(block.fit))
        for name, values in vars(block).items():
            if isinstance(values, np.ndarray):
                getattr(self, name)[rows] = values
        for key, std in block.std.items():
            self.std[key][rows] = std
        for why, positions in block.unused.items():
            self.unused[why] |= positions

    def note_unused(self, problem: Problem) -> None:
        note = problem.readings.note
        for why in set(note) - {"", MISSING, NOT_DC}:
            self.unused[why] |= set(np.flatnonzero(note == why).tolist())
