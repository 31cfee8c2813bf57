"""Users' own convex constraints, written on the state's cvxpy expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgsp._arrays import Array, selection
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import Part
from cvxgsp.grid.elements import PHASES
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Solution, Subproblem


class State:
    """What a `constraints` function receives: cvxpy expressions with an entry per row of net.bus.

    Powers are those of a bus reading (consumption, without shunts; for buses joined by closed
    switches, their sum). In AC they are linearised, and exact once the loop has converged. A dead
    bus has the constants 0 rad, 1 p.u. and no power. The three-phase model has the entries of
    phase a, then b, then c.
    """

    def __init__(self, problem: Problem, x: Array, step: cp.Expression) -> None:
        self._problem, self._x, self._step = problem, x, step
        self._node = problem.grid.circuit.node_of_bus

    def at(self, buses: Any, phase: str | None = None) -> Any:
        """The position of a bus label, or positions of several: `state.vm_pu[state.at(7)]`.

        In the three-phase model, those of one `phase`, or else of all three.
        """
        grid = self._problem.grid
        positions = grid.in_every_phase(grid.positions("state.at", buses))
        if phase is not None:
            one_of("phase", phase, PHASES if grid.phases > 1 else ["None, in a balanced model"])
            positions = np.split(positions, 3)[PHASES.index(phase)]
        is_one = np.isscalar(buses) and len(positions) == 1
        return int(positions[0]) if is_one else positions

    @cached_property
    def theta(self) -> cp.Expression:
        """Voltage angles in radians."""
        return self._entries(self._node)

    @property
    def va_degree(self) -> cp.Expression:
        """Voltage angles in degrees."""
        return np.degrees(1.0) * self.theta

    @cached_property
    def vm_pu(self) -> cp.Expression:
        """Voltage magnitudes, per unit. AC only."""
        self._needs_ac("vm_pu")
        dead = self._node < 0
        return self._entries(np.where(dead, -1, self._problem.grid.n_nodes + self._node)) + dead

    @cached_property
    def p_mw(self) -> cp.Expression:
        """Active power consumed."""
        return self._power(Kind.P)

    @cached_property
    def q_mvar(self) -> cp.Expression:
        """Reactive power consumed. AC only."""
        self._needs_ac("q_mvar")
        return self._power(Kind.Q)

    def _entries(self, positions: Array) -> cp.Expression:
        problem = self._problem
        pick = selection(positions, len(problem.variables.flat))
        return problem.variables.widen(
            pick[:, problem.variables.free]
        ) @ self._step + pick @ problem.variables.state(self._x)

    def _power(self, kind: Kind) -> cp.Expression:
        problem, count = self._problem, len(self._node)
        function = problem.variables.function_of(np.full(count, kind), np.maximum(self._node, 0))
        to_mw = problem.grid.base_mva * (self._node >= 0)
        jacobian, power = function.linearise(
            problem.variables.state(self._x), np.zeros(count), to_mw
        )
        return problem.variables.widen(jacobian) @ self._step + power

    def _needs_ac(self, name: str) -> None:
        if not self._problem.is_ac:
            raise InputError(f"state.{name} does not exist in the DC model; use model='ac'")


Constraints = Callable[[State], Iterable[cp.Constraint] | cp.Constraint]


@dataclass(frozen=True)
class OwnConstraints(Part):
    function: Constraints
    problem: Problem

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        return replace(sub, constrain=partial(_checked, self.function, self.problem, x))

    def priced(self, x: Array, solution: Solution) -> float:
        total = 0.0
        constraints = _checked(self.function, self.problem, x, cp.Constant(np.zeros(len(x))))
        for constraint, dual in zip(constraints, solution.user_duals, strict=True):
            simple = isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality)
            if simple and constraint.expr.value is not None:
                total += float(np.sum(dual * constraint.expr.value))
        return total


def _checked(
    function: Constraints, problem: Problem, x: Array, step: cp.Expression
) -> list[cp.Constraint]:
    """Call the user's function for a step from x, and check what it returns."""
    returned = function(State(problem, x, step))
    constraints = list(returned) if isinstance(returned, Iterable) else [returned]
    for number, constraint in enumerate(constraints):
        if not isinstance(constraint, cp.Constraint):
            raise InputError(
                f"constraints must return cvxpy constraints, as in lambda state: "
                f"[state.vm_pu <= 1.1]; item {number} is a {type(constraint).__name__}"
            )
        if not constraint.is_dcp():
            raise InputError(
                f"constraint {number} is not convex by cvxpy's rules; write it as convex <= concave"
            )
    return constraints
