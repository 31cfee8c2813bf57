"""Where smoothness is needed to determine the state, and refusing a problem that lacks it."""

from __future__ import annotations

from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.gaps import determined, require_determined
from cvxgsp.estimation.problem import Problem
from cvxgsp.own.parts import PRIOR, own_parts
from cvxgsp.solvers.subproblem import Solution


def with_smoothness(problem: Problem, epsilon: Array | None, mu: Array | None) -> Problem:
    """For a problem that has its other parts already. No `mu` means from the readings."""
    is_auto = mu is None
    is_alone = not any(term.fills_gaps for term in problem.terms.values())
    mu = problem.variables.typical_mu if mu is None else mu
    has_ties = is_alone & ((mu == 0) | (epsilon is not None))
    if has_ties.any():
        fixed = determined(problem, _fixed_rows(problem) if epsilon is None else [])
        has_ties &= ~fixed.all(axis=1)
    problem = problem.with_smoothness(
        mu=mu,
        epsilon=epsilon,
        is_auto=is_auto,
        is_alone=is_alone,
        has_ties=has_ties,
        tunable=is_auto,
    )
    if _rests_on_own_model(problem):
        require_determined(problem, _held_rows(problem, problem.start, None))
    return problem


def require_unique(problem: Problem, x: Array, solution: Solution | None) -> None:
    """A limit determines the state only where it binds, which the solution shows.

    Without a solution, no limit counts.
    """
    if problem.is_constrained and _rests_on_own_model(problem):
        rows = _preferred_rows(problem)
        require_determined(problem, rows if solution is None else _held_rows(problem, x, solution))


def _rests_on_own_model(problem: Problem) -> bool:
    return problem.smoothness.epsilon is None and bool(problem.smoothness.has_ties.any())


def _fixed_rows(problem: Problem) -> list[Sparse]:
    """Those of the user's priors and equalities."""
    x = problem.start
    rows = [problem.terms[PRIOR].linearise(x).matrix] if PRIOR in problem.terms else []
    return rows if problem.own is None else [*rows, own_parts(problem).equalities(x)]


def _preferred_rows(problem: Problem) -> list[Sparse]:
    """Those and the penalty's."""
    rows = _fixed_rows(problem)
    return rows if problem.own is None else [*rows, own_parts(problem).penalised(problem.start)]


def _held_rows(problem: Problem, x: Array, solution: Solution | None) -> list[Sparse]:
    """Those and the limits', of which all count until there is a solution."""
    rows = _preferred_rows(problem)
    return rows if problem.own is None else [*rows, own_parts(problem).constrained(x, solution)]
