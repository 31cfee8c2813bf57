"""The objective on one grid with one set of readings, and its linearisations."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.prior import Prior
from cvxgsp.estimation.structure import Structure
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.models import Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Affine, Subproblem


class Problem:
    """Holds what stays the same from one linearisation to the next."""

    def __init__(
        self,
        grid: Grid,
        readings: Readings,
        model: Model,
        zero_injection: Any = "aux_bus",
        prior: Prior | None = None,
    ) -> None:
        self.grid, self.readings, self.prior, self.is_ac = grid, readings, prior, model.is_ac
        nothing = np.zeros(0, int)
        self.variables = Variables(
            grid, model, readings, prior._unknowns(model) if prior else nothing
        )
        self.start = self.variables.start
        empty = prior._empty_nodes(grid) if prior else nothing
        self.balances = Balances(self.variables, readings, zero_injection, empty)
        self.structure = Structure(self.variables, readings, self.balances)
        self.function = self.variables.function_of(readings.kind, readings.terminal)
        self.term = prior._bind(self.variables, readings, self.balances) if prior else None

    def with_values(self, table_value: Array) -> Problem:
        """The same meters with other values, sharing everything that was worked out for them."""
        other = copy.copy(self)
        value = self.readings.quantities(table_value)
        other.readings = replace(self.readings, table_value=table_value, value=value)
        return other

    def residual(self, x: Array) -> Array:
        """The readings' errors, in standard deviations."""
        readings = self.readings
        errors = self.function.errors(self.variables.state(x), readings.value) / readings.std
        return errors if readings.whitener is None else readings.whitener @ errors

    def prior_residual(self, x: Array) -> Array:
        return self.term.residual(x) if self.term else np.zeros(0)

    def energies(self, x: Array) -> Array:
        deviation = (x.T - self.start).T
        return np.array([np.sum((d @ deviation) ** 2, axis=0) for d in self.variables.differences])

    def linearise(self, x: Array, *, damped: bool = False) -> Subproblem:
        """The convex problem for a step from x. If `damped`, with the currents' curvature."""
        variables, readings, function = self.variables, self.readings, self.function
        arguments = (variables.state(x), readings.value, 1 / readings.std)
        priors = [self.term.linearise(x)] if self.term else []
        linearise = function.linearise
        if isinstance(function, AcFunction) and len(function.currents):
            if self.ignores_currents_at(x):
                linearise = function.linearise_at_no_load
            elif damped and (readings.kind == Kind.I).any():
                bend = variables.widen(function.current_curvature(*arguments))
                priors.append(Affine(bend, np.zeros(bend.shape[0])))
        jacobian, errors = linearise(*arguments)
        if readings.whitener is not None:
            jacobian, errors = readings.whitener @ jacobian, readings.whitener @ errors
        return Subproblem(
            Affine(variables.widen(jacobian), errors),
            Affine.stack(priors, len(x)),
            self.balances.linearise(x),
            tuple(Affine(d, d @ (x - self.start)) for d in variables.differences),
        )

    def ignores_currents_at(self, x: Array) -> bool:
        """Whether x is the no-load start, where current readings have no derivative."""
        has_currents = isinstance(self.function, AcFunction) and len(self.function.currents) > 0
        return has_currents and x is self.start
