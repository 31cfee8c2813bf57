"""Calling cvxpy's solvers without taking their status on trust."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, scale_rows
from cvxgsp.errors import SolveError
from cvxgsp.solvers.cvxpy_form import ConvexProblem, build
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem, robust_weights

_TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-12, "tol_feas": 1e-11}
# Rows are whitened already. Rescaling them, or regularising as usual, swamps the faint curvature
# that decides the unobserved states.
_AS_GIVEN = {"equilibrate_enable": False, "static_regularization_constant": 1e-12}
_OSQP = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000}
# Tried in turn, until an answer passes the check.
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        _TIGHT | _AS_GIVEN,
        _TIGHT,
        _TIGHT | {"static_regularization_constant": 1e-10},
        {},
        _AS_GIVEN,
    ],
    "OSQP": [_OSQP, _OSQP | {"scaling": 0}],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9}],
}


class CvxpySolver:
    def __init__(self, name: str) -> None:
        self._name, self._settings = name, list(_SETTINGS.get(name, [{}]))
        self._checker, self._direct = LeastSquares(), DirectSolver()
        self._stiff = False

    def solve(self, sub: Subproblem, *, final: bool = True, nearby: bool = False) -> Solution:
        if not self._stiff:
            try:
                return self.solve_built(build(sub), sub, final=final)
            except SolveError:
                # The next subproblem is much like this one, so it goes the other way at once.
                can_change = sub.width <= MOST_VARIABLES and (is_stiff(sub) or sub.loss == "l1")
                self._stiff = is_stiff(sub) if sub.is_least_squares else can_change
                if not self._stiff:
                    raise
        squares = self._direct.solve(sub, final=final)
        if sub.is_least_squares:
            return squares
        change = orthonormal(sub, squares.mu, squares.step)
        found = self.solve_built(
            build(change.sub), change.sub, final=final, to_step=change.to_step.__call__
        )
        prices = found.prices * change.balance_scale
        return replace(found, step=change.to_step(found.step), prices=prices)

    def solve_built(
        self,
        convex: ConvexProblem,
        sub: Subproblem,
        *,
        final: bool = True,
        to_step: Callable[[Array], Array] = np.asarray,
    ) -> Solution:
        """`to_step` leads from the subproblem's variables to rad and p.u., if they are not."""
        outcomes, best = [], (np.inf, self._settings[0])
        for settings in self._settings:
            status = self._run(convex, settings)
            outcomes.append(status)
            if status not in cp.settings.SOLUTION_PRESENT:
                continue
            solution = _read(convex)
            error = self._distance_from_optimum(convex, sub, solution, to_step)
            step = to_step(solution.step)
            if error <= tolerances.ACCURATE + (0.0 if final else 0.02 * np.abs(step).max()):
                self._settings.sort(key=lambda tried: tried is not settings)
                return replace(solution, factorised=self._checker if sub.is_least_squares else None)
            best = min(best, (error, settings), key=lambda pair: pair[0])
        if best[0] <= tolerances.ACCEPTABLE:
            self._run(convex, best[1])
            return replace(_read(convex), noise=best[0])
        if any("infeasible" in status for status in outcomes) and convex.problem.constraints:
            raise SolveError(
                "the problem is infeasible: no state meets the bounds, zero injections and "
                "constraints together",
                "raise epsilon or relax the constraints",
            )
        if any("unbounded" in status for status in outcomes) and sub.penalty:
            raise SolveError(
                "the objective is unbounded: the penalty falls without end along a state that "
                "nothing else determines",
                "use a penalty that has a least value, or give mu or constraints too",
            )
        missed = f", {best[0]:.0e} from the optimum" if np.isfinite(best[0]) else ""
        raise SolveError(
            f"{self._name} gave no answer that meets the optimality conditions "
            f"({outcomes[-1]}{missed})",
            self._remedy(sub),
        )

    def _remedy(self, sub: Subproblem) -> str:
        if self._name != "CLARABEL":
            return "try solver='clarabel'"
        if sub.loss == "l1":
            return "try loss='huber', and check for extreme deviations"
        if sub.is_least_squares:
            return "try solver='direct', and check for extreme deviations"
        return "check for extreme values, deviations and impedances"

    def _run(self, convex: ConvexProblem, settings: dict[str, Any]) -> str:
        """The solver's status, or its reason for giving none."""
        try:
            with warnings.catch_warnings():
                # Tolerances this tight are often just missed. The accuracy is measured instead.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                convex.problem.solve(solver=self._name, warm_start=False, **settings)
        except (cp.SolverError, ValueError) as error:
            return str(error).partition(" Try another solver")[0].strip(". ")
        return str(convex.problem.status)

    def _distance_from_optimum(
        self,
        convex: ConvexProblem,
        sub: Subproblem,
        solution: Solution,
        to_step: Callable[[Array], Array],
    ) -> float:
        """Check feasibility, complementary slackness and stationarity, in the state's units."""
        step = to_step(solution.step)
        size = max(np.abs(step).max(), 1e-2)
        slack = np.array([-float(bound.expr.value) for bound in convex.bounds])
        error = size * np.max(
            np.where(solution.active[: len(slack)], abs(slack), -slack), initial=0
        )
        for constraint in convex.user_constraints:
            scale = 1 + max(
                np.abs(np.nan_to_num(side.value, posinf=0, neginf=0)).max()
                for side in constraint.args
            )
            error = max(error, 0.1 * np.max(constraint.violation()) / scale)
        if sub.loss == "l1" or sub.constrain or sub.penalty:
            # Stationarity has no closed form here, so the solver's own certificate is needed.
            error = max(error, np.abs(sub.balances(solution.step)).max(initial=0))
            doubt = {cp.OPTIMAL: 0.0, cp.OPTIMAL_INACCURATE: 2 * tolerances.ACCEPTABLE}
            return max(error, doubt.get(convex.problem.status, np.inf))
        if sub.loss == "huber":
            weights = robust_weights(sub.readings(solution.step))
            matrix, offset = sub.readings
            sub = replace(sub, readings=Affine(scale_rows(matrix, weights), weights * offset))
        self._checker.use(sub, solution.mu)
        return max(error, np.abs(to_step(self._checker.minimise(1e-7)[0]) - step).max())


def _read(convex: ConvexProblem) -> Solution:
    own = convex.user_constraints
    return Solution(
        convex.step.value,
        *convex.multipliers(),
        convex.prices(),
        convex.problem,
        tuple([dual.value for dual in constraint.dual_variables] for constraint in own),
        tuple([side.value for side in constraint.args] for constraint in own),
        0.0 if convex.penalty is None else float(convex.penalty.value),
    )


MOST_VARIABLES = 600  # the change is dense


def is_stiff(sub: Subproblem) -> bool:
    """Whether a row is very steep, as tiny deviations and very short lines make them."""
    return (
        max(np.abs(r.matrix.data).max(initial=0) for r in (sub.readings, sub.priors))
        > tolerances.STIFF_ROW
    )


@dataclass(frozen=True)
class Change:
    """`sub` is the subproblem in y, where the step is `to_step(y)`."""

    sub: Subproblem
    to_step: Affine
    balance_scale: Array


def orthonormal(sub: Subproblem, mu: Array, centre: Array) -> Change:
    """Variables in which the least-squares problem is a round bowl about the step `centre`."""
    blocks = [sub.readings.matrix, sub.priors.matrix, sub.balances.matrix]
    blocks += [np.sqrt(m) * r.matrix for m, r in zip(mu, sub.roughness, strict=True)]
    rows = sp.vstack([*blocks, sp.eye_array(sub.width)]).toarray()
    # Householder's method keeps the light rows only if the heavy ones come first.
    rows = rows[np.argsort(-np.abs(rows).max(axis=1))]
    triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
    basis = np.empty((sub.width, sub.width))
    basis[order] = scipy.linalg.solve_triangular(triangle[: sub.width], np.eye(sub.width))

    def changed(term: Affine) -> Affine:
        return Affine(sp.csr_array(term.matrix @ basis), term(centre))

    balances = changed(sub.balances)
    scale = 1 / np.sqrt(balances.matrix.power(2).sum(axis=1) + 1e-300)
    balances = Affine(scale_rows(balances.matrix, scale), scale * balances.offset)
    to_step, constrain, penalty = Affine(sp.csr_array(basis), centre), sub.constrain, sub.penalty
    in_y = replace(
        sub,
        readings=changed(sub.readings),
        priors=changed(sub.priors),
        balances=balances,
        roughness=tuple(changed(rough) for rough in sub.roughness),
        constrain=constrain and (lambda y: constrain(to_step(y))),
        penalty=penalty and (lambda y: penalty(to_step(y))),
    )
    return Change(in_y, to_step, scale)
