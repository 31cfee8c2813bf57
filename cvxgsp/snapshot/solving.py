"""One snapshot's estimate, in which a robust loss survives readings such as −9999."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics.bad_data import screen
from cvxgsp.diagnostics.hints import find_hints, has_odd_units
from cvxgsp.errors import SolveError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.tuning import tuned
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.subproblem import OWN_LOSS, Solver

TOO_GROSS = "so far from what the other readings say that even a robust loss would follow it"


def solve_snapshot(
    estimator: Estimator,
    problem: Problem,
    starts: Iterable[Array] = (),
    solver: Solver | None = None,
) -> Posterior:
    """Under a robust loss, gross errors take no part in the tuning or in the start."""
    rows, rest = _gross_errors(estimator, problem) if problem.loss != "squares" else ([], None)
    if rest is None:
        return estimator.solve(problem, starts, solver)
    readings, start = problem.readings, problem.at(rest.state)
    gross = readings.mix[:, rows].count_nonzero(axis=1) > 0
    errors, reach = gross * problem.errors(start), assumptions.CLIPPED_AT * readings.std
    mended = problem.with_readings(replace(readings, value=readings.value + errors))
    with suppress(SolveError):
        mended, start = tuned(mended, start, DirectSolver())
        whole = mended.with_quantities(readings.value)
        if problem.loss == OWN_LOSS:
            return Posterior(whole, *estimator.loop().minimise(whole, start))
        # The loss is linear far out, so moving a gross reading nearer leaves its minimum in place.
        nearer = mended.with_quantities(mended.readings.value - np.clip(errors, -reach, reach))
        minimum = estimator.loop().minimise(nearer, start)
        if np.abs(mended.residual(minimum.x)[gross]).max() < assumptions.FOLLOWED:
            return Posterior(whole, *minimum)
    return estimator.solve(estimator.pose_without(problem, rows, TOO_GROSS))


def _gross_errors(estimator: Estimator, problem: Problem) -> tuple[list[int], Posterior | None]:
    """Their rows in the table, and a plain estimate without them, or None if there are none."""
    plain = estimator.plain()
    whole, alpha = plain.pose_without(problem, []), assumptions.POOR_FIT_CHANCE
    found = screen(plain, whole, alpha, assumptions.MOST_SUSPECTS, least=assumptions.GROSS)
    # A whole table in the wrong unit is not a few outliers.
    is_unit = len(found.suspects) > 1 and has_odd_units(problem) and find_hints(plain, whole, None)
    return found.rows, found.posterior if found.suspects and not is_unit else None
