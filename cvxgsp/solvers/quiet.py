"""Solving a cvxpy problem without its warnings, for callers that judge the answer themselves.

`warnings.catch_warnings` would do, but it changes the filters of every thread.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.problems.problem import SolverStats

_METHOD = "cvxgsp"


def solve_quietly(problem: cp.Problem, solver: str, **options: Any) -> str:
    """Solve, and return cvxpy's status. The options are `ignore_dpp` and the solver's settings."""
    problem.solve(method=_METHOD, solver=solver, **options)
    return problem.status or cp.SOLVER_ERROR


def _solve(problem: cp.Problem, solver: str, ignore_dpp: bool = False, **settings: Any) -> None:
    data, chain, inverse_data = problem.get_problem_data(
        solver, ignore_dpp=ignore_dpp, solver_opts=settings
    )
    answer = chain.solve_via_data(problem, data, warm_start=False, solver_opts=settings)
    solution = chain.invert(answer, inverse_data)
    if solution.status not in cp.settings.SOLUTION_PRESENT + cp.settings.INF_OR_UNB:
        raise cp.SolverError("it made no progress")
    problem.unpack(solution)
    problem._solver_stats = SolverStats.from_dict(solution.attr, chain.solver.name())


cp.Problem.register_solve(_METHOD, _solve)
