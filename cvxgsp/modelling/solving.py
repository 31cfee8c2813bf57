"""The way to an answer: the starting points in order, and the choice among local minima."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp.errors import InfeasibleError, InputError, SolveError
from cvxgsp.estimation.feasibility import require_feasible_bound
from cvxgsp.estimation.loop import Loop
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.starts import from_flows, from_no_load
from cvxgsp.estimation.tuning import tuned
from cvxgsp.grid.operating_point import suggested_state
from cvxgsp.modelling.observable import require_unique
from cvxgsp.priors.power_term import power_term
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.terms.ammeters import reversed_state, usual_state


def solve(problem: Problem, loop: Loop, starts: Iterable[Array] = ()) -> Posterior:
    """Tune and minimise. In AC, the `starts` given are tried before the problem's own."""
    if not len(problem.start):
        raise InputError("every bus is a reference, so there is nothing to estimate; add a branch")
    try:
        if problem.is_ac:
            require_feasible_bound(problem)
            posterior = _from_best_start(problem, loop, chain(starts, starting_points(problem)))
        else:
            posterior = _from_start(problem, loop, problem.start)
    except InfeasibleError:
        raise
    except SolveError:
        require_unique(problem, problem.start, None)  # an open state is the likelier cause
        raise
    require_unique(problem, posterior.x, posterior.solution)
    return posterior


def starting_points(problem: Problem) -> Iterator[Array]:
    """The points from which the AC loop may set out, best first."""
    if problem.structure.has_lone_ammeters:
        yield problem.at(usual_state(problem.variables))
    if power_term(problem) is not None:
        yield from_no_load(problem, steps=2)
        if problem.grid.has_power_flow:
            yield problem.at(np.concatenate(suggested_state(problem.grid)))
    near = from_flows(problem) if problem.smoothness.epsilon is None else None
    yield from_no_load(problem) if near is None else near


def _from_start(problem: Problem, loop: Loop, start: Array) -> Posterior:
    problem, near = tuned(problem, start, loop.direct)
    return Posterior(problem, *loop.minimise(problem, near))


def _from_best_start(problem: Problem, loop: Loop, starts: Iterable[Array]) -> Posterior:
    """The first answer that a grid can have.

    If every answer has collapsed, the first is returned for the diagnostics to judge. If there is
    none, the first error is raised.
    """
    collapsed = []
    errors = []
    for start in starts:
        try:
            posterior = _from_start(problem, loop, start)
        except SolveError as error:
            errors.append(error)
            continue
        if not _is_collapsed(posterior):
            return _among_rivals(problem, loop, posterior)
        collapsed.append(posterior)
    if not collapsed:
        raise errors[0]
    return collapsed[0]


def _is_collapsed(posterior: Posterior) -> bool:
    """Like a power flow, the problem has further solutions at very low voltages."""
    circuit = posterior.problem.grid.circuit
    angle, rise = np.split(posterior.state - posterior.problem.variables.flat, 2)
    widest = np.abs(angle[circuit.from_node] - angle[circuit.to_node]).max(initial=0)
    one, many = assumptions.COLLAPSE
    return bool(rise.min() < -one or np.mean(rise < -many) > 0.01 or widest > np.pi / 2)


def _among_rivals(problem: Problem, loop: Loop, posterior: Posterior) -> Posterior:
    """The minimum found, unless another fits clearly better. It keeps those that fit as well.

    Rivals come from ammeters, whose flows may run either way.
    """
    if not problem.structure.has_lone_ammeters:
        return posterior
    squares = posterior.problem.as_least_squares()
    scout = Loop(DirectSolver(), tolerances.ROUGH_STEP, tolerances.TRIAL_ITERATIONS)
    minima = []
    for start in (from_no_load(squares), squares.at(reversed_state(squares, posterior.state))):
        with suppress(SolveError):
            minima.append(scout.minimise(squares, start).x)
    if not minima:
        return posterior

    def misfit(x: Array) -> float:
        # Smoothness is left out, since it likes a reversed flow as well as any.
        return problem.fit(x) + np.sum(squares.prior_residual(x) ** 2)

    minima.append(posterior.x)
    # A prior knows of directions, so there the better minimum wins by any clear margin.
    margin = assumptions.DECISIVE if problem.smoothness.is_alone else 1.0
    best = min(minima, key=misfit)
    if misfit(best) < misfit(posterior.x) - margin:
        posterior = _from_start(problem, loop, best)
    limit = misfit(posterior.x) + assumptions.DECISIVE
    return replace(posterior, rivals=tuple(x for x in minima if misfit(x) < limit))
