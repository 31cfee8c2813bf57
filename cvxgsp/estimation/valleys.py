"""Choosing among local minima: those of lone ammeters, and the collapsed states of a prior."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.errors import SolveError
from cvxgsp.estimation.ammeters import suggested_start
from cvxgsp.estimation.loop import Loop, Outcome
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.operating_point import suggested_state
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.laplacian import solve_grounded
from cvxgsp.solvers.subproblem import Smoothing, loss_value

_DECISIVE = 9.0  # a difference in χ², of three deviations


def has_valleys(problem: Problem) -> bool:
    return problem.is_ac and any(len(problem.structure.lone_ammeters(k)) for k in (0, 1))


def best_valley(
    problem: Problem, loop: Loop, prepare: Callable[[Array], tuple[Smoothing, Array]]
) -> Outcome:
    """The minimum in the directions that the net suggests, unless another fits clearly better."""
    try:
        suggested = problem.at(suggested_start(problem.variables, problem.readings))
        outcome = loop.minimise(problem, *prepare(suggested))
    except SolveError:
        outcome = loop.minimise(problem, *prepare(problem.start))

    def misfit(x: Array) -> float:
        # Smoothness is left out: it likes a reversed flow as well as any.
        return loss_value(loop.loss, problem.residual(x)) + np.sum(problem.prior_residual(x) ** 2)

    minima, scout = [outcome.x], Loop(DirectSolver(), tolerance=1e-4, max_iterations=25)
    for start in (problem.start, _mirrored(problem, outcome.x)):
        with suppress(SolveError):
            minima.append(scout.minimise(problem, outcome.smoothing, start).x)
    best = min(minima, key=misfit)
    # A prior knows of directions, so there the better minimum wins by any clear margin.
    if misfit(best) < misfit(outcome.x) - (1.0 if problem.term else _DECISIVE):
        outcome = loop.minimise(problem, *prepare(best))
    limit = misfit(outcome.x) + _DECISIVE
    return replace(outcome, rivals=tuple(x for x in minima if misfit(x) < limit))


def sane_valley(
    problem: Problem,
    loop: Loop,
    prepare: Callable[..., tuple[Smoothing, Array]],
    start: Array | None,
) -> Outcome:
    """Like a power flow, a prior on powers has collapsed solutions. If the loop finds one, or
    none, it tries again from the net's own state."""
    assert problem.term is not None
    untuned, grid, found = problem.term.variance, problem.grid, None
    try:
        found = loop.minimise(problem, *prepare(start))
        if not _is_collapsed(problem, found.x) or not grid.has_power_flow:
            return found
    except SolveError:
        if not grid.has_power_flow:
            raise
    tuned = problem.term.variance
    problem.term.tune(untuned)
    try:
        own = problem.at(np.concatenate(suggested_state(grid)))
        return loop.minimise(problem, *prepare(own, afresh=False))
    except SolveError:
        if found is None:
            raise
    problem.term.tune(tuned)
    return found


def _is_collapsed(problem: Problem, x: Array) -> bool:
    angle, magnitude = np.split(problem.variables.state(x) - problem.variables.flat, 2)
    drops = angle[problem.grid.circuit.from_node] - angle[problem.grid.circuit.to_node]
    sunk = magnitude.min() < -0.6 or np.mean(magnitude < -0.3) > 0.01
    return bool(sunk or np.abs(drops).max(initial=0) > np.pi / 2)


def _mirrored(problem: Problem, x: Array) -> Array:
    """The state in which every lone ammeter's branch has the opposite drop."""
    grid, variables, readings = problem.grid, problem.variables, problem.readings
    state = variables.state(x)
    away = (state - variables.flat).reshape(2, -1)
    for k in (0, 1):
        terminal = readings.terminal[problem.structure.lone_ammeters(k)]
        branch = np.unique((terminal - grid.n_nodes) % len(grid.susceptance))
        flipped = grid.difference[branch]
        source = flipped.T @ (flipped @ away[k])
        away[k] -= 2 * solve_grounded(grid.laplacian, grid.references.angle_node, source)
    return problem.at(variables.flat + away.ravel())
