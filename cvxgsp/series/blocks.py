"""Estimating one block of consecutive snapshots: the unit of work of a series."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.diagnostics import verdict
from cvxgsp.diagnostics.bad_data import ALPHA, MAX_SUSPECTS
from cvxgsp.diagnostics.cautions import unknown_directions
from cvxgsp.diagnostics.error_bars import ErrorBars
from cvxgsp.diagnostics.screening import passes, screen
from cvxgsp.diagnostics.solving import solve_carefully
from cvxgsp.errors import CvxgspError, SolveError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import Kind, unsigned_sentinels
from cvxgsp.series import together
from cvxgsp.series.snapshots import Job, Snapshots
from cvxgsp.solvers.subproblem import Solver, loss_value


def solve_block(job: Job, values: Array, std_dev: Array) -> Snapshots:
    """`std_dev` has one row for all snapshots, or a row for each."""
    return _Block(job, values, std_dev).solve()


def faulty_readings(job: Job, values: Array, std_dev: Array) -> Array:
    faulty = np.isinf(values) | (~np.isnan(values) & ~(std_dev > 0))
    if (is_current := job.meters.kind == Kind.I).any():
        faulty |= is_current & (values < -6 * std_dev)
    return faulty


class _Block:
    def __init__(self, job: Job, values: Array, std_dev: Array) -> None:
        if job.drop_bad_data or job.estimator.loss != "squares":
            values = unsigned_sentinels(job.meters.kind, values)
        self._job, self._estimator, self._values = job, job.estimator, values
        self._std_dev, self._varying_std = np.broadcast_to(std_dev, values.shape), std_dev.ndim > 1
        self._results = Snapshots(len(values), job)
        self._neighbour: Array | None = None

    def solve(self) -> Snapshots:
        rows = self._usable()
        if self._job.shares_factors:
            left = [self._together(alike) for alike in self._alike(rows, loosely=True)]
            rows = np.sort(np.concatenate([rows[:0], *left]))
        for alike in self._alike(rows, loosely=False):
            problem, solver = None, self._estimator.new_solver()
            for row in alike.tolist():
                try:
                    problem = self._pose(row, problem)
                    self._alone(problem, row, solver)
                except CvxgspError as error:
                    self._results.reason[row] = str(error)
        return self._results

    def _usable(self) -> Array:
        faulty = faulty_readings(self._job, self._values, self._std_dev)
        for row in np.flatnonzero(faulty.any(axis=1)).tolist():
            self._results.reason[row] = (
                f"measurement {self._job.meters.table.index[faulty[row].argmax()]} is infinite, is "
                "a negative current, or has no positive std_dev"
            )
        return np.flatnonzero(~faulty.any(axis=1))

    def _alike(self, rows: Array, loosely: bool) -> list[Array]:
        """The snapshots, grouped by which readings they have and how precise those are."""
        present = ~np.isnan(self._values[rows])
        gaps, weights = together.may_differ(self._job, present) if loosely else (False, False)
        keys = np.packbits(present | gaps, axis=1)
        if self._varying_std:
            std_dev = np.where(present & ~np.asarray(weights), self._std_dev[rows], 0)
            keys = np.hstack([keys, std_dev, np.isinf(self._std_dev[rows])])
        groups = defaultdict(list)
        for row, key in zip(rows.tolist(), keys, strict=True):
            groups[key.tobytes()].append(row)
        return [np.array(alike) for alike in groups.values()]

    def _together(self, rows: Array) -> Array:
        if len(rows) >= together.FEWEST:
            with suppress(CvxgspError, np.linalg.LinAlgError):
                arguments = (self._values, self._std_dev, rows, self._results)
                return together.solve_together(self._job, *arguments)
        return rows

    def _pose(self, row: int, alike: Problem | None) -> Problem:
        # Which current angles count depends on the values, and tuning changes a prior's term.
        is_tuned = alike is not None and alike.term is not None and self._estimator.tunes(alike)
        if alike is None or is_tuned or (self._job.meters.kind == Kind.IA).any():
            return self._job.pose(self._values[row], self._std_dev[row])
        return alike.with_values(self._values[row])

    def _alone(self, problem: Problem, row: int, solver: Solver) -> None:
        self._results.note_unused(problem)
        if self._job.drop_bad_data:
            posterior = self._without_bad_data(problem, row, solver)
        else:
            posterior = self._estimate(problem, solver)
        results, outcome = self._results, posterior.outcome
        results.doubt[row] = verdict.doubt(self._estimator, posterior)
        results.caution[row] = "".join(unknown_directions(posterior))
        results.state[row], results.mu[row] = posterior.state, self._estimator.mu_of(outcome)
        results.energy[row] = posterior.problem.energies(outcome.x)
        results.fit[row] = loss_value(self._estimator.loss, posterior.residual)
        results.iterations[row] = len(outcome.path)
        self._neighbour = posterior.state if posterior.fits() else self._neighbour
        error_bars = ErrorBars(self._estimator, posterior)
        for key, std in results.std.items():
            std[row] = error_bars.column(*key)

    def _estimate(self, problem: Problem, solver: Solver) -> Posterior:
        if self._neighbour is not None and problem.is_ac:
            # A neighbour is usually the best start, but a bad one must not fail a good snapshot.
            with suppress(SolveError):
                start = problem.at(self._neighbour)
                return solve_carefully(self._estimator, problem, start, solver)
        return solve_carefully(self._estimator, problem)

    def _without_bad_data(self, problem: Problem, row: int, solver: Solver) -> Posterior:
        with suppress(SolveError):
            whole = self._estimate(problem, solver)
            if passes(whole, whole.chi_square, ALPHA) and not verdict.doubt(self._estimator, whole):
                return whole
        plain = self._estimator.unsmoothed()
        found = screen(plain, plain.pose_without(problem, []), ALPHA, MAX_SUSPECTS)
        # If that many readings do not mend it, they are not the cause.
        rows = [] if found.exhausted else found.rows
        self._results.dropped[row] = " ".join(map(str, self._job.meters.table.index[rows]))
        rest = self._estimator.pose_without(problem, rows)
        return self._estimate(rest, self._estimator.new_solver())
