"""Solving a series in blocks: together where snapshots can share a factorisation, else alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import delayed

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._progress import in_parallel, progress_bar
from cvxgsp.diagnostics import verdict
from cvxgsp.diagnostics.bad_data import doubt_of_prior, is_clean, only_against_prior, screen
from cvxgsp.diagnostics.review import Review
from cvxgsp.diagnostics.verdict import unknown_directions
from cvxgsp.errors import CvxgspError, SolveError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.kinds import Kind
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.series.snapshots import Kept, Run, Snapshots, faulty_readings
from cvxgsp.series.together import alike, solve_together
from cvxgsp.snapshot.solving import solve_snapshot
from cvxgsp.solvers.subproblem import Solver

# Blocks do not depend on n_jobs and start afresh, so parallel results equal serial ones.
_BLOCK_ALONE = 32  # snapshots
_BLOCK_VALUES = 600_000  # readings or variables, where snapshots share a factorisation
_FEWEST_TOGETHER = 4


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None
    progress: bool

    def map(
        self,
        work: Callable[..., Any],
        runs: list[Run],
        label: str,
        arguments: Callable[[int, slice], tuple[Any, ...]] = lambda *_: (),
    ) -> Iterator[tuple[int, slice, Any]]:
        """For each block: the number of its run, its rows there, and what `work` makes of it."""
        blocks = [(part, rows) for part, run in enumerate(runs) for rows in _blocks(run)]
        tasks = (delayed(work)(runs[part][rows], *arguments(part, rows)) for part, rows in blocks)
        with progress_bar(label, self.progress, total=sum(len(run.rows) for run in runs)) as bar:
            for (part, rows), done in zip(blocks, in_parallel(tasks, self.n_jobs), strict=True):
                yield part, rows, done
                bar.update(len(runs[part].rows[rows]))


def _blocks(run: Run) -> list[slice]:
    width = max(run.values.shape[1], run.job.grid.n_nodes)
    size = max(_BLOCK_VALUES // width, 8) if run.job.shares_factors else _BLOCK_ALONE
    return [slice(first, first + size) for first in range(0, len(run.rows), size)]


def solve_runs(runs: list[Run], workers: Workers) -> list[Snapshots]:
    solved = [Snapshots(len(run.rows), run.job) for run in runs]
    for part, rows, block in workers.map(solve_block, runs, "snapshots"):
        solved[part][rows] = block
    return solved


def solve_block(run: Run) -> Snapshots:
    return _Block(run).solve()


class _Block:
    def __init__(self, run: Run) -> None:
        self._run, self._job = run, run.job
        self._results = Snapshots(len(run.rows), run.job)
        self._neighbour: Array | None = None

    @property
    def _estimator(self) -> Estimator:
        return self._job.estimator

    def solve(self) -> Snapshots:
        rows = self._usable()
        if self._job.shares_factors:
            left = [self._together(group) for group in alike(self._run, rows, loosely=True)]
            rows = np.sort(np.concatenate([rows[:0], *left]))
        for group in alike(self._run, rows, loosely=False):
            self._job = self._run.job_at(group[0])
            problem, solver = None, self._estimator.new_solver()
            for row in group.tolist():
                try:
                    problem = self._pose(row, problem)
                    self._alone(problem, row, solver)
                except CvxgspError as error:
                    self._results.reason[row] = str(error)
        return self._results

    def _usable(self) -> Array:
        faulty = faulty_readings(self._job, self._run.values, self._run.std_dev)
        for row in np.flatnonzero(faulty.any(axis=1)).tolist():
            self._results.reason[row] = (
                f"measurement {self._job.meters.table.index[faulty[row].argmax()]} is infinite, is "
                "a negative current, or has no positive std_dev"
            )
        return np.flatnonzero(~faulty.any(axis=1))

    def _together(self, rows: Array) -> Array:
        if len(rows) >= _FEWEST_TOGETHER:
            with suppress(CvxgspError, np.linalg.LinAlgError):
                return solve_together(self._run, rows, self._results)
        return rows

    def _pose(self, row: int, like: Problem | None) -> Problem:
        # Which current angles count depends on the values.
        if like is None or (self._job.meters.kind == Kind.IA).any():
            return self._job.pose(self._run.values[row], self._run.std_at(row))
        return like.with_values(self._run.values[row])

    def _alone(self, problem: Problem, row: int, solver: Solver) -> None:
        self._results.note_unused(problem)
        if self._job.drop_bad_data:
            review = self._without_bad_data(problem, row, solver)
        else:
            review = Review(self._estimator, self._estimate(problem, solver))
        posterior = review.posterior
        smoothness = posterior.problem.smoothness
        results = self._results
        unproven = results.unproven[row]
        doubt = doubt_of_prior(problem, unproven) if unproven else verdict.doubt(review)
        results.doubt[row] = str(doubt or "")
        of_terms = verdict.cautions_of_terms(posterior.problem)
        results.caution[row] = ". ".join([*of_terms, *unknown_directions(posterior)])
        results.state[row] = posterior.state
        results.energy[row] = smoothness.energies(posterior.x)
        results.mu[row] = smoothness.equivalent_mu(posterior.solution)
        results.fit[row] = posterior.problem.fit(posterior.x)
        results.fits[row] = posterior.fits()
        results.iterations[row] = len(posterior.path)
        results.kept[row] = Kept.of(posterior, problem.untuned)
        if posterior.fits():
            self._neighbour = posterior.state

    def _estimate(self, problem: Problem, solver: Solver) -> Posterior:
        # A neighbour is the best start, but it must not sway a tuning or the choice of a minimum.
        is_free = not problem.untuned and not problem.structure.has_lone_ammeters
        starts = [problem.at(self._neighbour)] if is_free and self._neighbour is not None else []
        return solve_snapshot(self._estimator, problem, starts, solver)

    def _without_bad_data(self, problem: Problem, row: int, solver: Solver) -> Review:
        with suppress(SolveError):
            whole = self._estimate(problem, solver)
            review = Review(self._estimator, whole)
            if is_clean(whole, assumptions.BAD_DATA_CHANCE) and verdict.doubt(review) is None:
                return review
        plain = self._estimator.plain()
        posed = plain.pose_without(problem, [])
        found = screen(plain, posed, assumptions.BAD_DATA_CHANCE, assumptions.MOST_SUSPECTS)
        # If that many readings do not mend it, they are not the cause.
        rows = [] if found.exhausted else found.rows
        self._results.dropped[row] = rows
        if rows:
            self._results.unproven[row] = only_against_prior(plain, posed, found)
        rest = self._estimator.pose_without(problem, rows)
        return Review(self._estimator, self._estimate(rest, self._estimator.new_solver()))
