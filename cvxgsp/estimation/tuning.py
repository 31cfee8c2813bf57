"""Choosing variances from the readings, so that the readings become as probable as possible.

One tuner serves a prior's spreads, the μ of smoothness and a supply's unbalance. It solves the
linearised problem again and again, and after each round lets the part propose a better tuning.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp.errors import SolveError
from cvxgsp.estimation.loop import Loop, rough_loop
from cvxgsp.estimation.problem import SMOOTHNESS, Problem
from cvxgsp.estimation.term import Trial, Tunable
from cvxgsp.solvers.cvxpy_solver import CvxpySolver
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.subproblem import Subproblem

# The test for a supply's unbalance needs the other variances, so it comes last.
_ORDER = ("prior", SMOOTHNESS, "supply")
T = TypeVar("T", bound=Tunable)


def tuned(problem: Problem, x: Array, solver: DirectSolver) -> tuple[Problem, Array]:
    """The problem with everything tuned, setting out from x, and a point near its answer."""
    lacks_mu = problem.smoothness.tunable
    for name in sorted(problem.untuned, key=_ORDER.index):
        tuning, x = _tune(problem.as_least_squares(), name, x, solver)
        problem = problem.with_tuning({name: tuning})
    if lacks_mu and problem.is_constrained and problem.smoothness.mu.all():
        return _under_constraints(problem, x, solver)
    return problem, x


def settled(part: T, rest: Subproblem, x: Array, solver: DirectSolver) -> T:
    """The part, tuned on one linearisation. `rest` is the subproblem without it."""
    rest = replace(rest, loss="squares", own=None)
    for number in range(tolerances.TUNING_ROUNDS):
        sub = part.added_to(rest, x)
        step = solver.solve(sub, final=len(x) <= assumptions.LARGE_PROBLEM).step
        tuning, has_settled = part.retuned(Trial(number, x, sub, step, solver.linear))
        part = part.with_tuning(tuning)
        if has_settled:
            break
    return part


def _tune(problem: Problem, name: str, x: Array, solver: DirectSolver) -> tuple[Array, Array]:
    """At no load a linearisation has no losses, and their absence would look like deviations.

    So x moves to the answer first, or if there is no usual tuning to find that with, in between.
    """
    part = problem.tunables[name]
    if part.has_usual_value:
        x = rough_loop(solver, x).minimise(problem, x).x if problem.is_ac else x
        return settled(part, problem.without_terms(name).linearise(x), x, solver).tuning, x
    bounded = _within_tight_bound(problem, x)
    if bounded is not None:
        return 0 * part.tuning, bounded
    problem = problem.with_smoothness(epsilon=None)
    for count in range(tolerances.TUNING_LINEARISATIONS):
        before = problem.smoothness.mu
        mu = settled(problem.smoothness, problem.linearise(x), x, solver).mu
        has_settled = count and np.allclose(mu, before, rtol=5 * tolerances.TUNING, atol=0)
        if has_settled or not problem.is_ac:
            break
        problem = problem.with_tuning({name: mu})
        x = rough_loop(solver, x).minimise(problem, x).x
    return mu, x


def _within_tight_bound(problem: Problem, x: Array) -> Array | None:
    """The answer without μ, if a tight bound on the change since a known state binds.

    No change within such a bound can be far wrong, so then the bound alone decides.
    """
    variables = problem.variables
    epsilon = problem.smoothness.epsilon
    if epsilon is None or not variables.is_known or not problem.is_ac:
        return None
    grid = problem.grid
    angle, magnitude = np.split(variables.flat, 2)
    drops = grid.difference @ np.column_stack([angle - grid.no_load_angle, magnitude])
    if epsilon.sum() >= assumptions.TIGHT_BOUND * np.sum(drops**2):
        return None
    with suppress(SolveError):
        exact = Loop(DirectSolver()).minimise(problem.with_smoothness(mu=0 * epsilon), x)
        if exact.solution.active.all():
            return exact.x
    return None


def _under_constraints(problem: Problem, x: Array, solver: DirectSolver) -> tuple[Problem, Array]:
    """Limits can force a rougher state than the readings alone show, and μ is γ / energy."""
    unbounded = problem.with_smoothness(epsilon=None)
    sub = unbounded.only_constrained().linearise(x)
    with suppress(SolveError):  # the loop will meet it too, and name its cause
        free = solver.solve(unbounded.as_least_squares().linearise(x)).step
        held = CvxpySolver("CLARABEL").solve(sub, final=False).step
        share = (sub.energies(free) + 1e-300) / (sub.energies(held) + 1e-300)
        mu = problem.smoothness.mu * np.where(share < 1 - tolerances.TUNING, share, 1.0)
        # That solve serves as the loop's first step, unless the linearisation is far off there.
        moved = np.abs(held[problem.variables.blocks["state"]]).max()
        is_near = problem.is_ac and moved < tolerances.NEARBY
        return problem.with_tuning({SMOOTHNESS: mu}), x + held if is_near else x
    return problem, x
