"""Calling cvxpy's solvers, and checking their answers by the residuals."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp.errors import InfeasibleError, SolveError
from cvxgsp.solvers.cvxpy_form import ConvexProblem, build
from cvxgsp.solvers.quiet import solve_quietly
from cvxgsp.solvers.subproblem import Solution, Subproblem, robust_weights

# The price of a bound that binds needs more digits than the solvers' defaults give.
_PRECISE: dict[str, dict[str, Any]] = {
    "CLARABEL": {
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-11,
        "tol_feas": 1e-10,
        "reduced_tol_gap_abs": 1e-6,
        "reduced_tol_gap_rel": 1e-7,
        "reduced_tol_feas": 1e-7,
    },
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "eps_prim_inf": 1e-9, "max_iter": 50_000},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}

# Clarabel factorises without pivoting, which overflows along the chains of a very long feeder.
_STURDY = {"static_regularization_constant": 1e-7}


class CvxpySolver:
    def __init__(self, name: str) -> None:
        self._name = name

    def solve(self, sub: Subproblem, *, final: bool = True, nearby: bool = False) -> Solution:
        convex = build(sub)
        if convex.distant:
            # A huge number inside a cone stalls the solver, and such a limit rarely binds.
            with suppress(SolveError):
                solution = self.solve_built(convex.without_distant(), sub, ignore_dpp=True)
                if all(map(_is_met, convex.distant)):
                    return solution
        # Compiling for the Parameters pays only if the problem is solved again.
        return self.solve_built(convex, sub, ignore_dpp=True)

    def solve_built(self, convex: ConvexProblem, sub: Subproblem, **options: Any) -> Solution:
        """Aim for many digits, and settle for fewer if rounding prevents those."""
        precise = _PRECISE.get(self._name, {})
        if self._name == "CLARABEL" and sub.own is not None:
            # The steps to the user's constraints are many, and each corrects those before it.
            precise = precise | {"iterative_refinement_enable": False}
        try:
            return self._solve_with(convex, sub, options | precise)
        except SolveError:
            if self._name != "CLARABEL":  # the others' defaults are too rough for an estimate
                raise
        return self._solve_with(convex, sub, options | _STURDY)

    def _solve_with(
        self, convex: ConvexProblem, sub: Subproblem, options: dict[str, Any]
    ) -> Solution:
        try:
            status = solve_quietly(convex.problem, self._name, **options)
        except (cp.SolverError, ValueError) as error:
            reason = str(error).strip(". ")
            raise SolveError(f"{self._name} failed ({reason})", self._remedy(sub)) from None
        if status == cp.INFEASIBLE and self._name == "CLARABEL" and _may_be_infeasible(sub):
            raise InfeasibleError(
                "the problem is infeasible: no state meets the bounds, zero injections and "
                "constraints together",
                "raise epsilon or relax the constraints",
            )
        if status == cp.UNBOUNDED and convex.penalty is not None:
            raise SolveError(
                "the objective is unbounded: the penalty or the loss falls without end along a "
                "direction that nothing else determines",
                "use one that has a least value, or give mu or constraints too",
            )
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolveError(f"{self._name} found no answer ({status})", self._remedy(sub))
        solution = convex.solution()
        residual = max(_infeasibility(convex), _gradient(convex, sub, solution))
        if not residual <= tolerances.OPTIMALITY:
            raise SolveError(
                f"{self._name} gave no answer that meets the optimality conditions "
                f"({status}, with a residual of {residual:.0e})",
                self._remedy(sub),
            )
        return solution

    def _remedy(self, sub: Subproblem) -> str:
        if self._name != "CLARABEL":
            return "try solver='clarabel'"
        if sub.loss == "l1":
            return "try loss='huber', and check for extreme deviations"
        if sub.is_least_squares:
            return "try solver='direct', and check for extreme deviations"
        return "check for extreme values, deviations and impedances"


def _may_be_infeasible(sub: Subproblem) -> bool:
    return sub.own is not None or (sub.epsilon is not None and len(sub.balances.offset) > 0)


def _is_met(constraint: cp.Constraint) -> bool:
    excess = constraint.expr.value
    return excess is not None and bool(np.all(excess <= 0))


def _infeasibility(convex: ConvexProblem) -> float:
    """The worst violation of a constraint, as a share of the size of its sides."""
    worst = 0.0
    for constraint in convex.problem.constraints:
        with np.errstate(all="ignore"):
            violation = _violation(constraint)
            sizes = [np.abs(side.value) for side in constraint.args]
        scale = 1 + max(np.max(size, where=np.isfinite(size), initial=0) for size in sizes)
        worst = max(worst, np.max(violation, where=~np.isnan(violation), initial=0) / scale)
    return worst


def _violation(constraint: cp.Constraint) -> Array:
    if isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
        return np.asarray(constraint.residual)
    return np.zeros(0)  # cvxpy would measure some cones' violations by another solve


def _gradient(convex: ConvexProblem, sub: Subproblem, solution: Solution) -> float:
    """The largest entry of the Lagrangian's gradient, as a share of the forces that make it up.

    It is 0 where the gradient has no formula, since the solver's own duals must then serve.
    """
    if sub.loss == "l1" or sub.own is not None:
        return 0.0
    step = convex.step
    z = step.variable.value
    readings = step.rows(sub.readings)
    pull = 2 * convex.residuals.value
    if sub.loss == "huber":
        pull *= robust_weights(convex.residuals.value) ** 2
    priors = step.rows(sub.priors)
    forces = [
        (readings.matrix, pull),
        (priors.matrix, 2 * priors(z)),
        (step.rows(sub.balances).matrix, solution.prices),
    ]
    if step.drops.links.shape[0]:
        forces.append((step.drops.links, step.links[0].dual_value))
    for mu, rough in zip(solution.mu, map(step.rows, sub.roughness), strict=True):
        forces.append((rough.matrix, 2 * mu * rough(z)))
    gradient = sum(matrix.T @ force for matrix, force in forces)
    # Each row may be off by a deviation's worth, so that an exact fit has a scale too.
    size = sum(abs(matrix).T @ (1 + np.abs(force)) for matrix, force in forces)
    return float(np.abs(gradient).max() / np.max(size))
