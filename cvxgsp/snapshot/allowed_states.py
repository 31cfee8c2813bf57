"""The states that the hard statements allow, and the extremes of a quantity over them.

    χ²(x) ≤ its quantile,   θᵀLθ ≤ ε,   the zero injections,   the user's constraints

If the statements are true, the true state is in this set with the quantile's probability. An
extreme is a cone program. Its objective is a Parameter, so all of them share one compilation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import chdtri

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, SolveError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.quantities import Quantities, Quantity
from cvxgsp.measurements.table import Kind
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.own.parts import own_parts
from cvxgsp.own.values import Values
from cvxgsp.solvers.cvxpy_form import Step
from cvxgsp.solvers.quiet import solve_quietly
from cvxgsp.solvers.subproblem import Affine, Solution
from cvxgsp.terms.supply import supply_of

_SETTINGS: tuple[dict[str, Any], ...] = (
    {},
    {"equilibrate_enable": False},
    {"max_step_fraction": 0.8},
)


class AllowedStates:
    """The set, about an estimate x at which AC is linearised. It holds no cvxpy problem."""

    def __init__(self, estimator: Estimator, posterior: Posterior, confidence: float) -> None:
        if positive("confidence", confidence) >= 1:
            raise InputError(f"confidence is a probability, such as 0.99; got {confidence}")
        hard = replace(estimator, prior=None, mu="auto", tuning={})
        self.problem = hard.pose_without(posterior.problem, [])
        self.x, self.tables = self.problem.at(posterior.state), posterior.tables
        own = self.problem.variables.blocks["own"]
        self.x[own] = posterior.x[posterior.problem.variables.blocks["own"]]
        self.radius = np.sqrt(chdtri(len(self.problem.readings.value), 1 - confidence))

    def extremes(self, y: Values, rows: Sparse) -> Array:
        """The least and greatest change of each row on the quantities. NaN where a solve fails."""
        program = _ConeProgram(self)
        slopes = sp.csr_array(rows @ y.linearise(self.x).matrix)
        found = np.zeros((rows.shape[0], 2))
        for k, side in np.ndindex(*found.shape):
            sign, slope = 2 * side - 1, slopes[[k]]
            if not slope.count_nonzero():
                continue
            reach = program.maximise(sign * slope)
            if self.problem.is_ac and np.isfinite(reach):
                # The duals give what the equations' curvature adds to the reach, to first order.
                end = self.x + program.step.value
                own = sign * (rows[[k]] @ (y.values(end) - y.values(self.x)))[0] - reach
                reach += assumptions.CURVATURE_MARGIN * abs(own - program.priced_errors(end))
            found[k, side] = sign * reach
        return found


class _ConeProgram:
    def __init__(self, states: AllowedStates) -> None:
        self._problem, x = states.problem, states.x
        sub = self._problem.linearise(x)
        self.step = step = Step(self._problem.variables.drops)
        self._slope = cp.Parameter(step.variable.size)
        self._fit = _Fit(states, step)
        self._exact, self._weight = step.equalities(sub.balances)
        constraints = [*self._fit.constraints, *self._exact, *step.links]
        for k, epsilon in enumerate(() if sub.epsilon is None else sub.epsilon):
            constraints.append(cp.norm(step(sub.roughness[k]) / np.sqrt(epsilon)) <= 1)
        self._own = [] if sub.own is None else sub.own(step, sub.readings).constraints
        supply = supply_of(self._problem)
        constraints += [] if supply is None else supply.guarantees(x, step)
        objective = cp.Maximize(self._slope @ step.variable)
        self._program = cp.Problem(objective, constraints + self._own)

    def maximise(self, slope: Sparse) -> float:
        """The greatest value of one row times the step, or NaN if the solver cannot prove it."""
        on_z = self.step.drops.rewritten(slope).toarray()[0]
        self._scale = np.abs(on_z).max()
        self._slope.value = on_z / self._scale
        for settings in _SETTINGS:
            try:
                solve_quietly(self._program, "CLARABEL", **settings)
            except cp.SolverError:
                continue
            if self._program.status == cp.INFEASIBLE:
                raise SolveError(
                    "no state fits the readings within epsilon and the constraints, so there is "
                    "no range",
                    "look for a bad reading with find_bad_data, relax epsilon or the constraints, "
                    "or raise confidence",
                )
            if self._program.status in (cp.OPTIMAL, cp.UNBOUNDED):
                # The solver may follow an unbounded ray until its own scale hides the rest.
                value = self._program.value
                if value * tolerances.RANGE > 1:
                    return np.inf
                return float(self._scale * (value + tolerances.RANGE * (1 + abs(value))))
        return np.nan

    def priced_errors(self, end: Array) -> float:
        """After a solve: each constraint's error of linearisation at `end`, times its dual."""
        count = len(self._problem.balances)
        prices = self._weight * self._exact[0].dual_value if count else np.zeros(0)
        duals = tuple([dual.value for dual in own.dual_variables] for own in self._own)
        nothing = np.zeros(0)
        solution = Solution(self.step.value, nothing, nothing, prices, user_duals=duals)
        priced = prices @ self._problem.balances.residual(end)
        if self._own:
            priced += own_parts(self._problem).only_constraints().priced(end, solution)
        return self._scale * (priced + self._fit.priced_errors(end))


class _Fit:
    """‖residuals‖ ≤ radius.

    A lone ammeter allows a flow in any direction, and a linearisation would keep only one. So such
    a reading only limits its current from above, which is convex.
    """

    def __init__(
        self, states: AllowedStates, after_step: Callable[[Affine], cp.Expression]
    ) -> None:
        problem, readings, x = states.problem, states.problem.readings, states.x
        self._plain = problem.with_readings(replace(readings, whitener=None))
        whitener = (
            sp.eye_array(len(readings.std)) if readings.whitener is None else readings.whitener
        )
        self._whitener = whitener / states.radius
        parts = range(2 * problem.is_ac)
        lone = np.unique([row for k in parts for row in problem.structure.lone_ammeters(k)])
        self._kept = ~np.isin(np.arange(len(readings.std)), lone)
        matrix, offset = self._plain.linearise(x).readings
        self._linear = after_step(Affine(scale_rows(matrix, self._kept), offset * self._kept))
        residual, self.constraints = self._linear, list[cp.Constraint]()
        if len(lone):
            self._lone, terminal = lone, readings.terminal[lone]
            parts_of_current = [
                Quantity("", "", kind, terminal, 1.0, True) for kind in (Kind.P, Kind.Q)
            ]
            self._current = Quantities(problem.variables, parts_of_current)
            per_std = 1 / np.tile(readings.std[lone], 2)
            current = cp.multiply(per_std, after_step(self._current.linearise(x)))
            self._size = cp.norm(cp.reshape(current, (2, -1), order="C"), axis=0)
            excess = cp.Variable(len(lone))
            self.constraints.append(
                self._size - readings.value[lone] / readings.std[lone] <= excess
            )
            residual = residual + selection(lone, len(self._kept)).T @ excess
        self._residual = self._whitener @ residual
        self.constraints.append(cp.norm(self._residual) <= 1)

    def priced_errors(self, end: Array) -> float:
        errors = self._kept * self._plain.residual(end) - self._linear.value
        priced = self.constraints[-1].dual_value * self._residual.value @ (self._whitener @ errors)
        if not self._kept.all():
            size = np.hypot(*self._current.values(end).reshape(2, -1))
            errors = size / self._plain.readings.std[self._lone] - self._size.value
            priced += self.constraints[0].dual_value @ errors
        return float(priced)
