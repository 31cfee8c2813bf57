"""Currents whose size alone is read. Their direction and power factor come from the net.

|I| = z holds on a circle of flows, and smoothness would pick any point of it that is cheap, such
as a purely reactive or a reversed flow. So the net's own flows give the start, and a weak term.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.starts import from_no_load
from cvxgsp.estimation.term import Term
from cvxgsp.grid.operating_point import suggested_state
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.laplacian import solve_grounded
from cvxgsp.solvers.subproblem import Affine


class Directions(Term):
    """It adds nothing to the objective, but knows where the local minima lie."""

    def __init__(self, problem: Problem) -> None:
        self._variables, self._readings = problem.variables, problem.readings
        self._lone = [problem.structure.lone_ammeters(k) for k in (0, 1)]

    def for_readings(self, problem: Problem) -> Term:
        return type(self)(problem)

    def starts(self, problem: Problem) -> Iterator[Array]:
        yield problem.at(self._usual_state)

    def rival_starts(self, posterior: Posterior) -> Iterator[Array]:
        """No load, and the state in which every lone ammeter's branch has the opposite drop."""
        yield from_no_load(posterior.problem)
        grid, flat = self._variables.grid, self._variables.flat
        away = (posterior.state - flat).reshape(2, -1)
        for k, rows in enumerate(self._lone):
            terminal = self._readings.terminal[rows]
            flipped = grid.difference[np.unique((terminal - grid.n_nodes) % len(grid.susceptance))]
            source = flipped.T @ (flipped @ away[k])
            away[k] -= 2 * solve_grounded(grid.laplacian, grid.references.angle_node, source)
        yield posterior.problem.at(flat + away.ravel())

    @cached_property
    def _usual_state(self) -> Array:
        variables = self._variables
        if variables.is_known:
            return variables.flat
        return np.concatenate(suggested_state(variables.grid))


class PowerFactors(Directions):
    """Q cos ψ − P sin ψ ≈ 0, where ψ is the angle of the net's own flow. Either direction fits."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        terminal = self._readings.terminal[self._lone[0]]
        kind = np.repeat([Kind.P, Kind.Q], len(terminal))
        self._function = self._variables.function_of(kind, np.tile(terminal, 2))

    def residual(self, x: Array) -> Array:
        return self._across @ self._function.values(self._variables.state(x))

    def linearise(self, x: Array) -> Affine:
        zeros = np.zeros(self._across.shape[1])
        jacobian, powers = self._function.linearise(self._variables.state(x), zeros, zeros + 1)
        return Affine(self._variables.widen(self._across @ jacobian), self._across @ powers)

    @cached_property
    def _across(self) -> Sparse:
        readings, rows = self._readings, self._lone[0]
        active, reactive = np.split(self._function.values(self._usual_state), 2)
        phase = np.arctan2(reactive, active)
        std = np.hypot(assumptions.POWER_ANGLE_STD * readings.value[rows], readings.std[rows])
        parts = [sp.diags_array(part / std) for part in (-np.sin(phase), np.cos(phase))]
        return sp.hstack(parts, format="csr")
