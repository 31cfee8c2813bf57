"""Currents whose size alone is read. Their direction and power factor come from the net.

|I| = z holds on a circle of flows, and smoothness would pick any point of it that is cheap, such
as a purely reactive or a reversed flow. So the net's own flows give the start, and a weak term.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.operating_point import suggested_state
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.laplacian import solve_grounded
from cvxgsp.solvers.subproblem import Affine


def usual_state(variables: Variables) -> Array:
    """The state whose flows are expected to have the right directions."""
    if variables.is_known:
        return variables.flat
    return np.concatenate(suggested_state(variables.grid))


def reversed_state(problem: Problem, state: Array) -> Array:
    """The state in which every lone ammeter's branch has the opposite drop."""
    grid = problem.grid
    flat = problem.variables.flat
    away = (state - flat).reshape(2, -1)
    for k in (0, 1):
        terminal = problem.readings.terminal[problem.structure.lone_ammeters(k)]
        flipped = grid.difference[np.unique(grid.branch_at(terminal))]
        source = flipped.T @ (flipped @ away[k])
        away[k] -= 2 * solve_grounded(grid.laplacian, grid.references.angle_node, source)
    return flat + away.ravel()


class PowerFactors(Term):
    """Q cos ψ − P sin ψ ≈ 0, where ψ is the angle of the net's own flow. Either direction fits.

    Args:
        lone: The readings of the ammeters whose direction is open.
    """

    def __init__(self, variables: Variables, readings: Readings, lone: Array) -> None:
        self._variables = variables
        self._readings = readings
        self._lone = lone
        kind = np.repeat([Kind.P, Kind.Q], len(lone))
        self._function = variables.function_of(kind, np.tile(readings.terminal[lone], 2))

    def for_readings(self, readings: Readings) -> Term:
        return PowerFactors(self._variables, readings, self._lone)

    def residual(self, x: Array) -> Array:
        return self._across @ self._function.values(self._variables.state(x))

    def linearise(self, x: Array) -> Affine:
        zeros = np.zeros(self._across.shape[1])
        jacobian, powers = self._function.linearise(self._variables.state(x), zeros, zeros + 1)
        return Affine(self._variables.widen(self._across @ jacobian), self._across @ powers)

    @cached_property
    def _across(self) -> Sparse:
        active, reactive = np.split(self._function.values(usual_state(self._variables)), 2)
        phase = np.arctan2(reactive, active)
        stray = assumptions.POWER_ANGLE_STD * self._readings.value[self._lone]
        std = np.hypot(stray, self._readings.std[self._lone])
        parts = [sp.diags_array(part / std) for part in (-np.sin(phase), np.cos(phase))]
        return sp.hstack(parts, format="csr")
