"""The error bars of a solved series.

Where snapshots share a factorisation, they share a covariance too: that at one of them, the anchor.
It is checked at the snapshot that lies furthest from it. If it is off there, that one becomes a
second anchor for the snapshots nearer to it, and so on. The rest get their own covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse
from cvxgsp.diagnostics.error_bars import ErrorBars, Errors, apart, held_against
from cvxgsp.diagnostics.review import Review
from cvxgsp.errors import CvxgspError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import SMOOTHNESS, Problem
from cvxgsp.grid.nearby_deviations import nearby_deviations
from cvxgsp.grid.tables import ResultTables, table_with
from cvxgsp.priors.forecast import RatedPowers
from cvxgsp.series.preparing import prepared, with_every_reading
from cvxgsp.series.shared_gain import nonzero_first
from cvxgsp.series.snapshots import Column, Job, Run, Snapshots, Timetable
from cvxgsp.series.solving import solve_block
from cvxgsp.series.together import alike, quantities_and_weights, typical
from cvxgsp.solvers.subproblem import Solution

Cells = dict[Column, Array]  # each with a row per snapshot and a column per element
_ENTRIES_AT_ONCE = 2_000_000


def reference_jobs(runs: list[Run]) -> list[Job | None]:
    """For each run that shares factors under smoothness, the job that knows that loads add up.

    See `diagnostics.error_bars`. None stands for a run that needs none, or a net with no ratings.
    """
    if any(run.job.shares_factors for run in runs) and _is_smoothed(runs):
        with suppress(CvxgspError):
            prior = runs[0].job.estimator.prior or RatedPowers(runs[0].job.grid)
            others = []
            for run in runs:
                own = run.job.estimator
                estimator = replace(own.plain(), prior=prior, tuning={})
                others.append(_under(run, Job(estimator, run.job.grid, run.job.meters, False)))
            return [run.job for run in prepared(others, with_every_reading(others), True)]
    return [None] * len(runs)


def _is_smoothed(runs: list[Run]) -> bool:
    return not next(filter(None, with_every_reading(runs))).smoothness.is_idle


def _under(run: Run, job: Job) -> Run:
    """The same readings for another job, whose prior is the run's own if that has one."""
    if run.job.estimator.prior is not None:
        return replace(run, job=job)
    return replace(run, job=job, timetable=Timetable.of(job.estimator, run.rows))


def block_error_bars(
    run: Run, solved: Snapshots, keys: list[Column], reference: Job | None
) -> Cells:
    """NaN for the snapshots that failed."""
    values = run.values.copy()
    for row, dropped in enumerate(solved.dropped):
        values[row, dropped or []] = np.nan
    run, left = replace(run, values=values), solved.reason == ""
    std = _empty(run, keys)
    if run.job.shares_factors:
        std = _shared(run, solved, keys)
        if reference is not None:
            std = _held_against_reference(run, solved, std, _under(run, reference))
        elif SMOOTHNESS in run.job.estimator.tuning:  # each snapshot needs a reference of its own
            std = _empty(run, keys)
        left &= np.all([np.isnan(cells).all(axis=1) for cells in std.values()], axis=0)
    for row in np.flatnonzero(left).tolist():
        with suppress(CvxgspError):
            own = _own(run, solved, row)
            for key in keys:
                std[key][row] = own.column(*key)
    return std


def _empty(run: Run, keys: list[Column]) -> Cells:
    net = run.job.grid.net
    return {key: np.full((len(run.rows), len(net[key[0]])), np.nan) for key in keys}


def _own(run: Run, solved: Snapshots, row: int) -> ErrorBars:
    job = run.job_at(row)
    problem = job.pose(run.values[row], run.std_at(row))
    kept = solved.kept[row]
    if kept is None:
        return ErrorBars(Review(job.estimator, _at_state(problem, solved.state[row])))
    if len(kept.left_out) > np.sum(problem.readings.meters.terminal < 0):
        problem = job.estimator.pose_without(problem, kept.left_out)
    x = np.append(solved.state[row][problem.variables.free], kept.others)
    posterior = Posterior(problem.with_tuning(kept.tuning), x, kept.solution, [])
    return ErrorBars(Review(job.estimator, posterior))


def _at_state(problem: Problem, state: Array) -> Posterior:
    """For least squares with nothing to tune, whose covariance depends on the state alone."""
    x = problem.at(state)
    mu = problem.smoothness.mu
    return Posterior(problem, x, Solution(0 * x, mu, mu > 0, np.zeros(0)), [])


def _held_against_reference(run: Run, solved: Snapshots, std: Cells, reference: Run) -> Cells:
    """NaN where the reference is of no use, since that snapshot needs another."""
    other = solve_block(reference)
    their_std = block_error_bars(reference, other, list(std), None)
    is_useless = (other.reason != "") | (solved.fits & ~other.fits)
    ours, theirs = (_cells(run.job.tables(found.state), list(std)) for found in (solved, other))
    is_ac = run.job.estimator.physics.is_ac
    for key in std:
        distance = apart(key[1], is_ac, ours[key], theirs[key])
        std[key] = held_against(std[key], distance, their_std[key])
        std[key][is_useless] = np.nan
    return std


def _cells(tables: ResultTables, keys: list[Column]) -> Cells:
    names = {key: table_with(tables._grid, *key) for key in keys}
    columns = {name: tables.columns(name) for name in set(names.values())}
    return {key: columns[name][key[1]] for key, name in names.items()}


def _shared(run: Run, solved: Snapshots, keys: list[Column]) -> Cells:
    std = _empty(run, keys)
    for rows in alike(run, np.flatnonzero(solved.reason == ""), loosely=True):
        with suppress(CvxgspError, np.linalg.LinAlgError):
            for key, cells in _by_anchors(run[rows], solved.state[rows], keys).items():
                std[key][rows] = cells
    return std


def _by_anchors(run: Run, states: Array, keys: list[Column]) -> Cells:
    std, filling = _empty(run, keys), typical(run)

    def anchor_at(row: int, rows: Array) -> None:
        for key, cells in _from_anchor(run, filling, states, row, rows, keys).items():
            std[key][rows] = cells

    def away_from(point: Array, rows: Array) -> Array:
        return np.linalg.norm(states[rows] - point, axis=1)

    everything = np.arange(len(states))
    middle = int(away_from(np.median(states, axis=0), everything).argmin())
    anchor_at(middle, everything)
    # The load may lie above or below the middle, so that anchor has two sides to check.
    unchecked = [(middle, everything, 2)]
    while unchecked:
        anchor, rows, sides = unchecked.pop()
        if not sides or not (away := away_from(states[anchor], rows)).any():
            continue
        furthest = int(rows[away.argmax()])
        guess = [cells[furthest].copy() for cells in std.values()]
        is_nearer = away_from(states[furthest], rows) < away
        anchor_at(furthest, rows[is_nearer])
        if all(map(_agree, guess, (cells[furthest] for cells in std.values()))):
            unchecked.append((anchor, rows[~is_nearer], sides - 1))
        else:
            unchecked += [(anchor, rows[~is_nearer], sides), (furthest, rows[is_nearer], 1)]
    return std


def _agree(guess: Array, exact: Array) -> bool:
    share, floor = tolerances.SHARED_ERROR_BARS
    size = np.max(exact, where=np.isfinite(exact), initial=0)
    return np.allclose(guess, exact, rtol=share, atol=floor * size, equal_nan=True)


def _from_anchor(
    run: Run, filling: tuple[Array, Array], states: Array, row: int, rows: Array, keys: list[Column]
) -> Cells:
    """The deviations at `rows`, from the state at `row` with every reading that any of them has."""
    is_gap = np.isnan(run.values[row])
    value, std_dev = (
        np.where(is_gap, usual, own)
        for usual, own in zip(filling, (run.values[row], run.std_at(row)), strict=True)
    )
    problem = run.job_at(row).pose(value, std_dev)
    anchor = _at_state(problem, states[row])
    weights = quantities_and_weights(problem, run[rows])[1].T
    variances = _reweighted(anchor, weights / problem.readings.std**-2 - 1)
    tables = nearby_deviations(anchor.tables, run.job.tables(states[rows]), variances)
    values = _cells(anchor.tables, keys)
    return {key: std + 0 * values[key] for key, std in _cells(tables, keys).items()}  # NaN if dead


def _reweighted(anchor: Posterior, extra: Array) -> Callable[[Sparse], Array]:
    """The variances of rows on the anchor's state, for each row of changes E.

    E is the relative change of the readings' weights. By Woodbury's identity, the covariance is
    then C − CHᵀ (I + E HCHᵀ)⁻¹ E HC.
    """
    errors = Errors(anchor)
    varying = np.flatnonzero(extra.any(axis=0))
    if not len(varying):
        return lambda rows: errors.state_variances(rows)[None]
    extra, which = np.unique(extra[:, varying], axis=0, return_inverse=True)
    readings = anchor.linearised.readings.matrix[varying]
    response = anchor.times_covariance(readings.T.toarray())
    coupling, changed = readings @ response, nonzero_first(extra)
    extra = np.take_along_axis(extra, changed, axis=1)[:, :, None]

    def variances(rows: Sparse) -> Array:
        with_readings = (anchor.problem.variables.on_variables(rows) @ response).T.copy()
        size = changed.shape[1]
        falls, count = [], max(_ENTRIES_AT_ONCE // (size * max(size, rows.shape[0])), 1)
        for first in range(0, len(extra), count):
            at, own = changed[first : first + count], extra[first : first + count]
            inverse = np.linalg.inv(np.eye(size) + own * coupling[at[:, :, None], at[:, None]])
            shared = with_readings[at]
            falls.append(np.einsum("tjr,tjr->tr", inverse @ (own * shared), shared))
        return np.maximum(errors.state_variances(rows) - np.vstack(falls), 0.0)[which]

    return variances
