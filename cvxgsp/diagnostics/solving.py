"""Solving a problem with care for what real readings hold: gross errors, and clocks."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cvxgsp._arrays import Array, scale_rows, selection
from cvxgsp.diagnostics.hints import explained, find_hints, has_odd_units
from cvxgsp.diagnostics.screening import GROSS, screen
from cvxgsp.diagnostics.second_opinion import forecast_of, with_prior
from cvxgsp.errors import SolveError
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.prior import AffineTerm
from cvxgsp.estimation.problem import Problem
from cvxgsp.solvers.subproblem import Affine, Solver

TOO_GROSS = "so far from what the other readings say that even a robust loss would follow it"
_CLIPPED_AT = 100.0  # deviations
_FOLLOWED = 10.0  # deviations by which an estimate gave way to a gross error
_MOST_GROSS = 20


def solve_or_explain(estimator: Estimator, problem: Problem) -> Posterior:
    try:
        return solve_carefully(estimator, problem)
    except SolveError as error:
        raise explained(error, estimator, problem) from None


def solve_carefully(
    estimator: Estimator, problem: Problem, start: Array | None = None, solver: Solver | None = None
) -> Posterior:
    if estimator.loss != "squares" and (robust := _despite_gross_errors(estimator, problem)):
        return robust
    problem = _with_clock_from_ratings(estimator, problem)
    return Posterior(problem, estimator.solve(problem, start, solver), estimator.loss)


def _with_clock_from_ratings(estimator: Estimator, problem: Problem) -> Problem:
    """Where no reading checks a clock's offset, smoothness would choose it to make the slack idle.

    The net's ratings know better, so the forecast's estimate of it becomes a term.
    """
    islands = problem.readings.clock_islands
    if estimator.prior is not None or not len(islands):
        return problem
    unchecked = np.flatnonzero(np.isin(islands, problem.structure.unchecked_clocks))
    forecast = forecast_of(problem) if len(unchecked) else None
    other = forecast and with_prior(estimator, problem, forecast)
    if not other or not other.fits():
        return problem
    theirs = selection(other.problem.variables.offsets[unchecked], len(other.outcome.x))
    weight = other.variances(theirs) ** -0.5
    ours = selection(problem.variables.offsets[unchecked], len(problem.start))
    rows = Affine(scale_rows(ours, weight), -weight * (theirs @ other.outcome.x))
    return problem.with_term(AffineTerm(rows))


def _despite_gross_errors(estimator: Estimator, problem: Problem) -> Posterior | None:
    """The robust estimate, tuned and started without the gross errors; None if there are none.

    A robust loss is linear far out, so moving a gross reading nearer leaves its minimum in place.
    """
    plain = estimator.unsmoothed()
    found = screen(plain, plain.pose_without(problem, []), 1e-6, _MOST_GROSS, least=GROSS)
    if not found.suspects or found.posterior is None:
        return None
    if len(found.suspects) > 1 and has_odd_units(problem) and find_hints(plain, problem, None):
        return None  # a whole table in the wrong unit is not a few outliers
    readings = problem.readings
    gross = readings.mix[:, found.rows].count_nonzero(axis=1) > 0
    start = problem.at(found.posterior.state)
    errors = gross * problem.errors(start)
    reach = _CLIPPED_AT * readings.std
    mended = problem.with_quantities(readings.value + errors)
    mended = _with_clock_from_ratings(estimator, mended)
    clipped = mended.with_quantities(mended.readings.value - np.clip(errors, -reach, reach))
    with suppress(SolveError):
        smoothing, start = estimator.prepare(mended, start, afresh=False)
        outcome = estimator.loop().minimise(clipped, smoothing, start)
        if np.abs(mended.residual(outcome.x)[gross]).max() < _FOLLOWED:
            return Posterior(mended.with_quantities(readings.value), outcome, estimator.loss)
    problem = estimator.pose_without(problem, found.rows, TOO_GROSS)
    problem = _with_clock_from_ratings(estimator, problem)
    return Posterior(problem, estimator.solve(problem), estimator.loss)
