"""Which snapshots can share a factorisation, and their estimates and verdicts from it."""

from __future__ import annotations

from collections import defaultdict
from itertools import compress

import numpy as np
import pandas as pd

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, take
from cvxgsp.diagnostics import verdict
from cvxgsp.diagnostics.bad_data import passes
from cvxgsp.diagnostics.review import Review
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.table import Meters
from cvxgsp.priors.power_term import power_term
from cvxgsp.series.directions import Directions
from cvxgsp.series.shared_gain import MOST_ROWS, SharedGain
from cvxgsp.series.snapshots import Job, Run, Snapshots

_CHUNK = 60_000  # variables × snapshots, which the processor's cache holds
_MOST_RESPONSES = 5_000_000  # readings × nodes, for which each reading's response is kept


def alike(run: Run, rows: Array, loosely: bool) -> list[Array]:
    """The snapshots, grouped by their prior, their readings and how precise those are.

    `loosely` lets those differ as far as a shared factorisation can allow for.
    """
    present = ~np.isnan(run.values[rows])
    keys = np.packbits(present | (loosely and _may_lack(run.job, present)), axis=1)
    if run.std_dev.ndim > 1:
        # A deviation that never changes does not set a snapshot with a gap apart.
        std_dev = np.where(present, run.std_dev[rows], np.nan)
        is_free = np.fmax.reduce(std_dev, initial=0) <= np.fmin.reduce(std_dev, initial=np.inf)
        is_free |= loosely and _may_weigh_unequally(run.job.meters)
        keys = np.hstack([keys, np.where(present & ~is_free, std_dev, 0), np.isinf(std_dev)])
    priors, groups = run.timetable.period if loosely else run.timetable.prior, defaultdict(list)
    for row, key in zip(rows.tolist(), keys, strict=True):
        groups[priors[row], key.tobytes()].append(row)
    return [np.array(group) for group in groups.values()]


def _may_lack(job: Job, present: Array) -> Array:
    """The readings whose absence changes nothing in the problem but their own weights."""
    meters, grid, estimator = job.meters, job.grid, job.estimator
    if not job.fills_gaps or present.shape[1] * grid.n_nodes > _MOST_RESPONSES:
        return np.zeros(present.shape, bool)
    is_current = meters.kind == Kind.I
    # An ammeter's direction rests on the powers near it.
    place = take(grid.terminal_place, meters.terminal, -1)
    gaps = (place >= grid.n_nodes) & (
        is_current | ~np.isin(meters.terminal, meters.terminal[is_current])
    )
    # A bus's power may be part of a sum, or the reason why that bus is not taken as empty.
    empty = np.zeros(0, int)
    if estimator.prior:
        empty = estimator.prior._empty_nodes(grid, estimator.physics)
    is_power = (meters.kind <= Kind.Q) & (meters.bus >= 0)
    is_simple = grid.phases == 1 or ((meters.phase >= 0) & ~meters.between)[is_power].all()
    if is_simple and not is_current.any() and str(estimator.zero_injection) != "zero_pwr_bus":
        is_loaded = np.isin(place, np.setdiff1d(grid.injectors.node, empty))
        gaps |= is_power & is_loaded & ~_is_repeated(meters.kind, meters.terminal)
    # An island's last voltmeter sets its level.
    island = take(grid.references.island, np.where(meters.kind == Kind.V, place, -1), -1)
    for voltmeters in (island == number for number in np.unique(island[island >= 0])):
        gaps |= voltmeters & present[:, voltmeters].any(axis=1).all()
    is_few = np.sum(gaps & ~present & present.any(axis=0), axis=1) <= MOST_ROWS
    return gaps & is_few[:, None]


def _may_weigh_unequally(meters: Meters) -> Array:
    is_averaged = _is_repeated(meters.kind, meters.bus, meters.injector)
    is_averaged &= (meters.bus >= 0) & (meters.kind <= Kind.Q)
    return ~is_averaged & (len(is_averaged) <= MOST_ROWS)


def _is_repeated(*columns: Array) -> Array:
    return pd.DataFrame(np.column_stack(columns)).duplicated(keep=False).to_numpy()


def solve_together(block: Run, rows: Array, results: Snapshots) -> Array:
    """Solve what one factorisation can of these rows, and return those that are left."""
    run = block[rows]
    job, estimator = run.job_at(0), run.job_at(0).estimator
    problem = job.pose(*typical(run))
    if problem.structure.has_lone_ammeters and power_term(problem) is None:
        return rows
    base = estimator.solve(problem)
    results.note_unused(problem)
    readings, weights = quantities_and_weights(problem, run)
    varying = (weights != problem.readings.std[:, None] ** -2).any(axis=1)
    if (
        np.sum(problem.readings.kind == Kind.I) > MOST_ROWS
        and not problem.structure.determined.all()
    ):
        return rows
    gain = SharedGain(problem, base.x, varying, len(rows))
    directions = Directions(base) if problem.structure.has_lone_ammeters else None
    of_terms = verdict.cautions_of_terms(problem)
    tolerance = estimator.tolerance if problem.is_ac else 1e-9

    size, left = max(_CHUNK // len(problem.start), 16), []
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        own = weights[:, part] if weights.shape[1] > 1 else weights
        shifts = _shifts(job, base, run.timetable.prior[part])
        read = np.ascontiguousarray(readings[:, part])
        x, steps = gain.solve(read, own, shifts, tolerance)
        state = problem.variables.state(x)
        errors = problem.function.errors(state, problem.targets(x, readings[:, part]))
        fit, done = np.sum(own * errors**2, axis=0), steps > 0
        # A reading that counts for less than in the base loses at most that share of a freedom.
        lost = np.maximum(1 - own * problem.readings.std[:, None] ** 2, 0).sum(axis=0)
        odd = verdict.worth_a_look(problem, x, fit, base.freedom - lost)
        if job.drop_bad_data:
            done &= passes(base, fit, assumptions.BAD_DATA_CHANCE) & ~odd
        cautions = [""] * len(done)
        if directions is not None:
            without = own * directions.is_other[:, None]
            expected, their_steps = gain.solve(read, without, shifts, tolerances.ROUGH_STEP)
            is_as_expected, cautions = directions.judge(x, expected, own)
            done &= is_as_expected & (their_steps > 0)
        left.append(rows[part][~done])
        x, solved = x[:, done], rows[part][done]
        results.state[solved] = state.T[done]
        results.energy[solved] = problem.smoothness.energies(x).T
        results.fit[solved], results.mu[solved] = fit[done], problem.smoothness.mu
        results.caution[solved] = [
            ". ".join(filter(None, [*of_terms, text])) for text in compress(cautions, done)
        ]
        results.iterations[solved] = steps[done] if problem.is_ac else 1
        results.doubt[solved], results.fits[solved] = _verdicts(block[solved], base, x, odd[done])
    return np.concatenate(left)


def _shifts(job: Job, base: Posterior, priors: Array) -> Array:
    """What each snapshot's own mean adds to the residuals of the terms, as columns."""
    problem, (which, distinct) = base.problem, pd.factorize(priors)
    shifts = np.zeros((len(problem.prior_residual(base.x)), max(len(distinct), 1)))
    term = power_term(problem)
    for k, prior in enumerate(distinct):
        if term is not None and prior is not job.estimator.prior:
            shifts[problem.prior_rows(base.x)["prior"], k] = term.shift(prior)
    return shifts[:, which]


def typical(run: Run) -> tuple[Array, Array]:
    """A middling value and deviation of each reading, among the times at which it has a value."""
    sample, found = slice(None, None, max(len(run.rows) // 15, 1)), []
    is_gap = np.isnan(run.values)
    for table in (run.values, np.broadcast_to(run.std_dev, run.values.shape)):
        middle = np.sort(table[sample], axis=0)[len(table[sample]) // 2]
        for column in np.flatnonzero(is_gap[sample].any(axis=0)):
            known = table[~is_gap[:, column], column]
            middle[column] = np.median(known) if len(known) else np.nan
        found.append(middle)
    return found[0], found[1]


def quantities_and_weights(problem: Problem, run: Run) -> tuple[Array, Array]:
    """The readings and their inverse variances, a column for each snapshot or one for all."""
    readings, values, std_dev = problem.readings, run.values, np.atleast_2d(run.std_dev)
    if (gaps := np.isnan(values)).any():
        values = np.where(gaps, readings.table_value, values)
        std_dev = np.where(gaps, np.inf, std_dev)
    elif (std_dev == std_dev[0]).all():
        std_dev = std_dev[:1]
    with np.errstate(over="ignore"):
        weights = 1 / (readings.mix.power(2) @ std_dev.T**2)
    shared = readings.std[:, None] ** -2  # which stands for any weight that differs by rounding
    return readings.quantities(values), np.where(
        np.isclose(weights, shared, 1e-9, 0), shared, weights
    )


def _verdicts(run: Run, base: Posterior, x: Array, odd: Array) -> tuple[Array, Array]:
    """For each snapshot, its doubt or "", and whether noise explains its fit."""
    problem = base.problem
    doubts = np.full(len(odd), "", object)
    fits = np.ones(len(odd), bool)
    precision = problem.readings.table_std + 0 * problem.readings.table_value  # NaN for a gap

    def judge(k: int) -> str:
        job, value, std_dev = run.job_at(k), run.values[k], run.std_at(k)
        # The verdict does not depend on a prior's mean, in which alone the priors differ.
        is_like_base = np.array_equal(std_dev + 0 * value, precision, equal_nan=True)
        own = problem.with_values(value) if is_like_base else job.pose(value, std_dev)
        posterior = Posterior(own, x[:, k], base.solution, [])
        if is_like_base:
            vars(posterior)["freedom"] = base.freedom
        doubts[k] = str(verdict.doubt(Review(job.estimator, posterior)) or "")
        fits[k] = posterior.fits()
        return doubts[k]

    for k in np.flatnonzero(odd).tolist():
        judge(k)
    # Checking a heavy load takes another estimate. If the heaviest is real, so are the others.
    excess = verdict.excess(problem, problem.variables.state(x)) * ~odd
    for k in np.argsort(-excess)[: np.sum(excess > 1)].tolist():
        if not judge(k):
            break
    return doubts, fits
