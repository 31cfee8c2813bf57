"""Solving a series in blocks: together where snapshots can share a factorisation, else alone."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._progress import in_parallel, progress_bar
from cvxgsp.diagnostics import verdict
from cvxgsp.diagnostics.bad_data import passes, screen
from cvxgsp.diagnostics.error_bars import ErrorBars
from cvxgsp.diagnostics.verdict import unknown_directions
from cvxgsp.errors import CvxgspError, SolveError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.table import Kind, unsigned_sentinels
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.power_term import PowerTerm
from cvxgsp.series.shared_gain import MOST_ROWS, SharedGain
from cvxgsp.series.snapshots import Job, Snapshots, Timetable
from cvxgsp.snapshot.solving import solve_snapshot
from cvxgsp.solvers.subproblem import Solver, loss_value

# Blocks do not depend on n_jobs and start afresh, so parallel results equal serial ones.
_BLOCK_ALONE = 32  # snapshots
_BLOCK_VALUES = 600_000  # readings or variables, where snapshots share a factorisation


@dataclass(frozen=True)
class Run:
    """`std_dev` has one row for all snapshots, or a row for each."""

    job: Job
    timetable: Timetable
    values: Array
    std_dev: Array
    n_jobs: int | None
    progress: bool

    def job_at(self, row: int) -> Job:
        return self.job.under(self.timetable.prior[row])

    def std_at(self, rows: Any) -> Array:
        return self.std_dev[rows] if self.std_dev.ndim > 1 else self.std_dev

    def solve(self) -> Snapshots:
        count, width = len(self.values), max(self.values.shape[1], self.job.grid.n_nodes)
        size = max(_BLOCK_VALUES // width, 8) if self.job.shares_factors else _BLOCK_ALONE
        blocks = [slice(first, first + size) for first in range(0, count, size)]
        tasks = (
            delayed(solve_block)(self.job, self.timetable[b], self.values[b], self.std_at(b))
            for b in blocks
        )
        results = Snapshots(count, self.job)
        label = "error bars" if self.job.std_of else "snapshots"
        with progress_bar(label, self.progress, total=count) as bar:
            for rows, block in zip(blocks, in_parallel(tasks, self.n_jobs), strict=True):
                results.insert(rows.start, block)
                bar.update(len(block.fit))
        return results


def solve_block(job: Job, timetable: Timetable, values: Array, std_dev: Array) -> Snapshots:
    """`std_dev` has one row for all snapshots, or a row for each."""
    return _Block(job, timetable, values, std_dev).solve()


def faulty_readings(job: Job, values: Array, std_dev: Array) -> Array:
    faulty = np.isinf(values) | (~np.isnan(values) & ~(std_dev > 0))
    if (is_current := job.meters.kind == Kind.I).any():
        faulty |= is_current & (values < -6 * std_dev)
    return faulty


class _Block:
    def __init__(self, job: Job, timetable: Timetable, values: Array, std_dev: Array) -> None:
        if job.drop_bad_data or job.estimator.loss != "squares":
            values = unsigned_sentinels(job.meters.kind, values)
        self._job, self._timetable, self._values = job, timetable, values
        self._std_dev, self._varying_std = np.broadcast_to(std_dev, values.shape), std_dev.ndim > 1
        self._results = Snapshots(len(values), job)
        self._neighbour: Array | None = None

    @property
    def _estimator(self) -> Estimator:
        return self._job.estimator

    def solve(self) -> Snapshots:
        rows = self._usable()
        if self._job.shares_factors:
            left = [self._together(alike) for alike in self._alike(rows, loosely=True)]
            rows = np.sort(np.concatenate([rows[:0], *left]))
        for alike in self._alike(rows, loosely=False):
            self._job = self._job.under(self._timetable.prior[alike[0]])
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
        """The snapshots, grouped by their prior, their readings and how precise those are."""
        present = ~np.isnan(self._values[rows])
        gaps, weights = _may_differ(self._job, present) if loosely else (False, False)
        keys = np.packbits(present | gaps, axis=1)
        if self._varying_std:
            std_dev = np.where(present & ~np.asarray(weights), self._std_dev[rows], 0)
            keys = np.hstack([keys, std_dev, np.isinf(self._std_dev[rows])])
        groups = defaultdict(list)
        for row, key in zip(rows.tolist(), keys, strict=True):
            prior = self._timetable.period[row] if loosely else self._timetable.prior[row]
            groups[prior, key.tobytes()].append(row)
        return [np.array(alike) for alike in groups.values()]

    def _together(self, rows: Array) -> Array:
        if len(rows) >= FEWEST:
            with suppress(CvxgspError, np.linalg.LinAlgError):
                arguments = (self._values, self._std_dev, rows, self._results)
                priors = self._timetable.prior
                return _solve_together(self._job.under(priors[rows[0]]), priors, *arguments)
        return rows

    def _pose(self, row: int, alike: Problem | None) -> Problem:
        # Which current angles count depends on the values.
        if alike is None or (self._job.meters.kind == Kind.IA).any():
            return self._job.pose(self._values[row], self._std_dev[row])
        return alike.with_values(self._values[row])

    def _alone(self, problem: Problem, row: int, solver: Solver) -> None:
        self._results.note_unused(problem)
        if self._job.drop_bad_data:
            posterior = self._without_bad_data(problem, row, solver)
        else:
            posterior = self._estimate(problem, solver)
        results, smoothness = self._results, posterior.problem.smoothness
        results.doubt[row] = verdict.doubt(self._estimator, posterior)
        of_terms = verdict.cautions_of_terms(posterior.problem)
        results.caution[row] = ". ".join([*of_terms, *unknown_directions(posterior)])
        results.state[row], results.energy[row] = posterior.state, smoothness.energies(posterior.x)
        results.mu[row] = smoothness.equivalent_mu(posterior.solution)
        results.fit[row] = loss_value(self._estimator.loss, posterior.residual)
        results.iterations[row] = len(posterior.path)
        self._neighbour = posterior.state if posterior.fits() else self._neighbour
        error_bars = ErrorBars(self._estimator, posterior)
        for key, std in results.std.items():
            std[row] = error_bars.column(*key)

    def _estimate(self, problem: Problem, solver: Solver) -> Posterior:
        # A neighbour is the best start, but it must not sway a tuning or the choice of a minimum.
        is_free = not problem.tunable and not problem.structure.has_lone_ammeters
        starts = [problem.at(self._neighbour)] if is_free and self._neighbour is not None else []
        return solve_snapshot(self._estimator, problem, starts, solver)

    def _without_bad_data(self, problem: Problem, row: int, solver: Solver) -> Posterior:
        with suppress(SolveError):
            whole = self._estimate(problem, solver)
            if passes(whole, whole.chi_square, assumptions.BAD_DATA_CHANCE) and not verdict.doubt(
                self._estimator, whole
            ):
                return whole
        plain = self._estimator.unsmoothed()
        found = screen(
            plain,
            plain.pose_without(problem, []),
            assumptions.BAD_DATA_CHANCE,
            assumptions.MOST_SUSPECTS,
        )
        # If that many readings do not mend it, they are not the cause.
        rows = [] if found.exhausted else found.rows
        self._results.dropped[row] = " ".join(map(str, self._job.meters.table.index[rows]))
        rest = self._estimator.pose_without(problem, rows)
        return self._estimate(rest, self._estimator.new_solver())


FEWEST = 4
_CHUNK = 60_000  # variables × snapshots, which the processor's cache holds


def can_share_factors(estimator: Estimator, problem: Problem) -> bool:
    is_direct = str(estimator.solver).lower() == "direct" and estimator.epsilon is None
    # Which current angles count depends on the values, and a clock may need a term of its own.
    is_fixed = not (problem.readings.meters.kind == Kind.IA).any()
    is_fixed &= not len(problem.readings.clock_islands)
    return is_direct and is_fixed and not problem.tunable


def _may_differ(job: Job, present: Array) -> tuple[Array, Array]:
    """The table rows that snapshots which are solved together may lack, and may weigh unequally."""
    meters, n_nodes = job.meters, job.grid.n_nodes
    if not job.shares_factors or present.shape[1] > MOST_ROWS:
        return np.zeros(present.shape[1], bool), np.zeros(present.shape[1], bool)
    # A bus's power may be part of a sum, or the reason why that bus is not taken as empty.
    gaps = (meters.terminal >= n_nodes) & job.fills_gaps
    gaps &= ~np.isin(meters.terminal, meters.terminal[meters.kind == Kind.I]) | (
        meters.kind == Kind.I
    )
    if job.fills_gaps and len(job.grid.references.angle) == 1:
        is_voltage = (meters.kind == Kind.V) & (meters.terminal >= 0)
        gaps |= is_voltage & present[:, is_voltage].any(axis=1).all()
    places = np.column_stack([meters.kind, meters.bus, meters.injector])
    _, place, repeats = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    averaged = (repeats[place] > 1) & (meters.bus >= 0) & (meters.kind <= Kind.Q)
    return gaps, ~averaged


def _solve_together(
    job: Job, priors: Array, values: Array, std_dev: Array, rows: Array, results: Snapshots
) -> Array:
    """Solve what one factorisation can of these rows, and return those that are left."""
    estimator = job.estimator
    problem = job.pose(_typical(values, values, rows), _typical(std_dev, values, rows))
    if problem.structure.has_lone_ammeters:
        return rows
    base = estimator.solve(problem)
    results.note_unused(problem)
    readings, weights = _quantities(problem, values[rows], std_dev[rows])
    varying = (weights != weights[:, :1]).any(axis=1)
    weights = weights if varying.any() else problem.readings.std[:, None] ** -2
    if varying.any():
        weights[~varying] = problem.readings.std[~varying, None] ** -2
    if (
        np.sum(problem.readings.kind == Kind.I) > MOST_ROWS
        and not problem.structure.determined.all()
    ):
        return rows
    gain = SharedGain(problem, base.x, varying, len(rows))
    tolerance = estimator.tolerance if problem.is_ac else 1e-9

    size, left = max(_CHUNK // len(problem.start), 16), []
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        own = weights[:, part] if varying.any() else weights
        shifts = _shifts(job, base, priors[rows[part]])
        x, steps = gain.solve(np.ascontiguousarray(readings[:, part]), own, shifts, tolerance)
        state = problem.variables.state(x)
        errors = problem.function.errors(state, problem.targets(x, readings[:, part]))
        fit, done = np.sum(own * errors**2, axis=0), steps > 0
        if job.drop_bad_data:
            done &= passes(base, fit, assumptions.BAD_DATA_CHANCE) & ~verdict.worth_a_look(
                problem, x, fit
            )
        left.append(rows[part][~done])
        x, solved = x[:, done], rows[part][done]
        results.state[solved], results.energy[solved] = (
            state.T[done],
            problem.smoothness.energies(x).T,
        )
        results.fit[solved], results.mu[solved] = fit[done], problem.smoothness.mu
        results.caution[solved] = ". ".join(verdict.cautions_of_terms(problem))
        results.iterations[solved] = steps[done] if problem.is_ac else 1
        snapshots = priors[solved], values[solved], std_dev[solved]
        results.doubt[solved] = _doubts(job, base, x, fit[done], *snapshots)
    return np.concatenate(left)


def _shifts(job: Job, base: Posterior, priors: Array) -> Array:
    """What each snapshot's own mean adds to the residuals of the terms, as columns."""
    problem, (which, distinct) = base.problem, pd.factorize(priors)
    shifts = np.zeros((len(problem.prior_residual(base.x)), max(len(distinct), 1)))
    for k, prior in enumerate(distinct):
        if prior is not job.estimator.prior:
            mean = prior._powers(job.estimator.physics).mean
            shifts[problem.prior_rows(base.x)[PowerTerm], k] = problem.term(PowerTerm).shift(mean)
    return shifts[:, which]


def _typical(table: Array, values: Array, rows: Array) -> Array:
    """A middling entry of each column, among the times at which it has a value."""
    sample = rows[:: max(len(rows) // 15, 1)]
    lacking = np.isnan(values[sample]).any(axis=0)
    typical = np.sort(table[sample], axis=0)[len(sample) // 2]
    for column in np.flatnonzero(lacking):
        known = table[rows, column][~np.isnan(values[rows, column])]
        typical[column] = np.median(known) if len(known) else np.nan
    return typical


def _quantities(problem: Problem, values: Array, std_dev: Array) -> tuple[Array, Array]:
    """The readings and their inverse variances, a column for each snapshot."""
    readings, gaps = problem.readings, np.isnan(values)
    if gaps.any():
        values, std_dev = (
            np.where(gaps, readings.table_value, values),
            np.where(gaps, np.inf, std_dev),
        )
    elif (std_dev == std_dev[0]).all():
        std_dev = std_dev[:1]
    with np.errstate(over="ignore"):
        return readings.quantities(values), 1 / (readings.mix.power(2) @ std_dev.T**2)


def _doubts(
    job: Job, base: Posterior, x: Array, fit: Array, priors: Array, values: Array, std_dev: Array
) -> Array:
    problem, found = base.problem, np.full(len(fit), "", object)

    def judge(k: int) -> str:
        then, is_whole = job.under(priors[k]), not np.isnan(values[k]).any()
        if then is job and is_whole and np.array_equal(std_dev[k], problem.readings.table_std):
            own = problem.with_values(values[k])
        else:
            own = then.pose(values[k], std_dev[k])
        found[k] = verdict.doubt(then.estimator, Posterior(own, x[:, k], base.solution, []))
        return found[k]

    odd = verdict.worth_a_look(problem, x, fit)
    for k in np.flatnonzero(odd).tolist():
        judge(k)
    # Checking a heavy load takes another estimate. If the heaviest is real, so are the others.
    excess = verdict.excess(problem, problem.variables.state(x)) * ~odd
    for k in np.argsort(-excess)[: np.sum(excess > 1)].tolist():
        if not judge(k):
            break
    return found
