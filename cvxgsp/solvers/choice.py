"""From a solver's name to the solver, if it can do the job."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from cvxgsp.errors import InputError
from cvxgsp.solvers.cvxpy_solver import CvxpySolver
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.subproblem import Solver

_ALWAYS_INSTALLED = ("CLARABEL", "OSQP", "SCS")  # asking cvxpy takes a while
_QP_ONLY = ("OSQP", "HIGHS", "PIQP", "PROXQP", "DAQP")


class _Preferred(str):
    """A solver's name that the caller did not choose."""


DIRECT_IF_IT_CAN = _Preferred("direct")


def choose_solver(name: Any, beyond_squares: str, *, bounded: bool) -> Solver:
    """`beyond_squares` names what the problem has besides sums of squares, if anything."""
    if isinstance(name, _Preferred) and beyond_squares:
        name = None
    chosen = "CLARABEL" if name is None else str(name).upper()
    if chosen == "DIRECT":
        if beyond_squares:
            raise InputError(
                f"solver='direct' cannot handle {beyond_squares}; use solver='clarabel'"
            )
        return DirectSolver()
    if chosen not in _ALWAYS_INSTALLED and chosen not in cp.installed_solvers():
        installed = ", ".join(solver.lower() for solver in cp.installed_solvers())
        raise InputError(f"solver {name!r} is not installed; use direct or one of {installed}")
    if bounded and chosen in _QP_ONLY:
        raise InputError(
            f"{chosen} solves only the mu form, since the epsilon bound is a cone; "
            "give mu, or use Clarabel (solver='clarabel')"
        )
    return CvxpySolver(chosen)
