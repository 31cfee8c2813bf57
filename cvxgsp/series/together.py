"""Which snapshots of a block can share a factorisation, and their estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.diagnostics import verdict
from cvxgsp.diagnostics.bad_data import ALPHA
from cvxgsp.diagnostics.screening import passes
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.valleys import has_valleys
from cvxgsp.measurements.table import Kind
from cvxgsp.series.chord import Chord
from cvxgsp.series.own_rows import MOST_ROWS
from cvxgsp.series.snapshots import Job, Snapshots

FEWEST = 4
_CHUNK = 60_000  # variables × snapshots, which the processor's cache holds


def can_share_factors(estimator: Estimator, problem: Problem) -> bool:
    is_direct = str(estimator.solver).lower() == "direct" and estimator.epsilon is None
    # Which current angles count depends on the values, and a clock may need a term of its own.
    is_fixed = not (problem.readings.meters.kind == Kind.IA).any()
    is_fixed &= not len(problem.readings.clock_islands)
    return is_direct and is_fixed and not estimator.tunes(problem)


def may_differ(job: Job, present: Array) -> tuple[Array, Array]:
    """The table rows that snapshots which are solved together may lack, and may weigh unequally."""
    meters, n_nodes = job.meters, job.grid.n_nodes
    if not job.shares_factors or present.shape[1] > MOST_ROWS:
        return np.zeros(present.shape[1], bool), np.zeros(present.shape[1], bool)
    # A bus's power may be part of a sum, or the reason why that bus is not taken as empty.
    gaps = (meters.terminal >= n_nodes) & (job.estimator.prior is not None)
    gaps &= ~np.isin(meters.terminal, meters.terminal[meters.kind == Kind.I]) | (
        meters.kind == Kind.I
    )
    if job.estimator.prior is not None and len(job.grid.references.angle) == 1:
        is_voltage = (meters.kind == Kind.V) & (meters.terminal >= 0)
        gaps |= is_voltage & present[:, is_voltage].any(axis=1).all()
    places = np.column_stack([meters.kind, meters.bus, meters.injector])
    _, place, repeats = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    averaged = (repeats[place] > 1) & (meters.bus >= 0) & (meters.kind <= Kind.Q)
    return gaps, ~averaged


def solve_together(
    job: Job, values: Array, std_dev: Array, rows: Array, results: Snapshots
) -> Array:
    """Solve what one factorisation can of these rows, and return those that are left."""
    estimator = job.estimator
    problem = job.pose(_typical(values, values, rows), _typical(std_dev, values, rows))
    if has_valleys(problem):
        return rows
    base = Posterior(problem, estimator.solve(problem))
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
    chord = Chord(problem, base.outcome.smoothing.mu, base.outcome.x, varying, len(rows))
    tolerance = estimator.tolerance if problem.is_ac else 1e-9

    size, left = max(_CHUNK // len(problem.start), 16), []
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        own = weights[:, part] if varying.any() else weights
        x, steps = chord.solve(np.ascontiguousarray(readings[:, part]), own, tolerance)
        state = problem.variables.state(x)
        errors = problem.function.errors(state, problem.targets(x, readings[:, part]))
        fit, done = np.sum(own * errors**2, axis=0), steps > 0
        if job.drop_bad_data:
            done &= passes(base, fit, ALPHA) & ~verdict.worth_a_look(estimator, problem, x, fit)
        left.append(rows[part][~done])
        x, solved = x[:, done], rows[part][done]
        results.state[solved], results.energy[solved] = state.T[done], problem.energies(x).T
        results.fit[solved], results.mu[solved] = fit[done], base.outcome.smoothing.mu
        results.iterations[solved] = steps[done] if problem.is_ac else 1
        results.doubt[solved] = _doubts(job, base, x, fit[done], values[solved], std_dev[solved])
    return np.concatenate(left)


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
    job: Job, base: Posterior, x: Array, fit: Array, values: Array, std_dev: Array
) -> Array:
    estimator, problem, found = job.estimator, base.problem, np.full(len(fit), "", object)

    def judge(k: int) -> str:
        if np.array_equal(std_dev[k], problem.readings.table_std) and not np.isnan(values[k]).any():
            own = problem.with_values(values[k])
        else:
            own = job.pose(values[k], std_dev[k])
        found[k] = verdict.doubt(estimator, Posterior(own, replace(base.outcome, x=x[:, k])))
        return found[k]

    odd = verdict.worth_a_look(estimator, problem, x, fit)
    for k in np.flatnonzero(odd).tolist():
        judge(k)
    # Checking a heavy load takes another estimate. If the heaviest is real, so are the others.
    excess = verdict.excess(estimator, problem, problem.variables.state(x)) * ~odd
    for k in np.argsort(-excess)[: np.sum(excess > 1)].tolist():
        if not judge(k):
            break
    return found
