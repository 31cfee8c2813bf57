"""The objective on one grid with one set of readings, and its linearisations."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from cvxgsp._arrays import Array, scale_rows, selection, take
from cvxgsp.estimation.ammeters import power_factor_terms
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.known_state import Known
from cvxgsp.estimation.prior import Prior, Term
from cvxgsp.estimation.structure import Structure
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.models import Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Affine, Subproblem


class Problem:
    """Holds what stays the same from one linearisation to the next.

    Attributes:
        term: The prior's term, which comes first among the `terms`.
        start: The variables at no load.
    """

    def __init__(
        self,
        grid: Grid,
        readings: Readings,
        model: Model,
        zero_injection: Any = "aux_bus",
        prior: Prior | None = None,
        known: Known | None = None,
    ) -> None:
        if prior is not None and known is not None:
            prior = prior._around(grid, model, known)
        self.grid, self.prior, self.is_ac = grid, prior, model.is_ac
        nothing = np.zeros(0, int)
        self.variables = variables = Variables(
            grid,
            model,
            readings,
            prior._unknowns(model) if prior else nothing,
            None if known is None else known.state,
        )
        empty = prior._empty_nodes(grid, model) if prior else nothing
        self.balances = Balances(variables, readings, zero_injection, empty)
        self.structure = Structure(variables, readings, self.balances)
        self.function = variables.function_for(readings)
        self._offsets = selection(take(variables.offsets, readings.offset, -1), len(variables))
        self.term = prior._bind(variables, readings, self.balances) if prior else None
        self._added: list[Term] = []
        self._read(readings)

    def with_values(self, table_value: Array) -> Problem:
        """The same meters with other values, sharing everything that was worked out for them."""
        value = self.readings.quantities(table_value)
        return copy.copy(self)._read(replace(self.readings, table_value=table_value, value=value))

    def with_quantities(self, value: Array) -> Problem:
        return copy.copy(self)._read(replace(self.readings, value=value))

    def with_term(self, term: Term) -> Problem:
        other = copy.copy(self)
        other._added = [*self._added, term]
        return other._read(self.readings)

    def at(self, state: Array) -> Array:
        """The variables for a state, with the offsets that suit it best."""
        variables, readings = self.variables, self.readings
        x = variables.at(state, variables.start)
        for number, position in enumerate(variables.offsets[: len(readings.clock_islands)]):
            # Currents have no angle at no load.
            own = (readings.offset == number) & (readings.kind != Kind.IA)
            misses = -self.function.errors(state, readings.value)[own]
            if len(misses):
                middle = np.angle(np.exp(1j * misses).sum())
                x[position] = middle + np.median(np.angle(np.exp(1j * (misses - middle))))
        return x

    def errors(self, x: Array) -> Array:
        """What x gives for each quantity, less what was read."""
        return self.function.errors(self.variables.state(x), self.targets(x, self.readings.value))

    def targets(self, x: Array, value: Array) -> Array:
        """The quantities without their offsets. Both arguments may have columns."""
        return value - self._offsets @ x if self._offsets.nnz else value

    def residual(self, x: Array) -> Array:
        """The readings' errors, in standard deviations."""
        errors, whitener = self.errors(x) / self.readings.std, self.readings.whitener
        return errors if whitener is None else whitener @ errors

    def prior_residual(self, x: Array) -> Array:
        return np.concatenate([np.zeros(0), *(term.residual(x) for term in self.terms)])

    def energies(self, x: Array) -> Array:
        deviation = (x.T - self.start).T
        return np.array([np.sum((d @ deviation) ** 2, axis=0) for d in self.variables.differences])

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent for the Jacobian of `errors`, for each column of both."""
        gradient = self._offsets.T @ cotangent if self._offsets.nnz else np.zeros(x.shape)
        on_state = self.function.pull_back(self.variables.state(x), cotangent)
        gradient[: len(on_state)] += on_state
        return gradient

    def linearise(self, x: Array, *, damped: bool = False) -> Subproblem:
        """The convex problem for a step from x. If `damped`, with the currents' curvature."""
        variables, readings, function = self.variables, self.readings, self.function
        arguments = (variables.state(x), self.targets(x, readings.value), 1 / readings.std)
        priors = [term.linearise(x) for term in self.terms]
        linearise = function.linearise
        if isinstance(function, AcFunction) and len(function.currents):
            if self.ignores_currents_at(x):
                linearise = function.linearise_at_no_load
            elif damped and (readings.kind == Kind.I).any():
                bend = variables.widen(function.current_curvature(*arguments))
                priors.append(Affine(bend, np.zeros(bend.shape[0])))
        jacobian, errors = linearise(*arguments)
        jacobian = variables.widen(jacobian)
        if self._offsets.nnz:
            jacobian = jacobian + scale_rows(self._offsets, 1 / readings.std)
        if readings.whitener is not None:
            jacobian, errors = readings.whitener @ jacobian, readings.whitener @ errors
        return Subproblem(
            Affine(jacobian, errors),
            Affine.stack(priors, len(x)),
            self.balances.linearise(x),
            tuple(Affine(d, d @ (x - self.start)) for d in variables.differences),
        )

    def ignores_currents_at(self, x: Array) -> bool:
        """Whether x is the no-load start, where current readings have no derivative."""
        has_currents = isinstance(self.function, AcFunction) and len(self.function.currents) > 0
        return has_currents and x is self.start

    def _read(self, readings: Readings) -> Problem:
        """Set whatever depends on the readings' values."""
        self.readings, self.start = readings, self.variables.start
        if len(readings.clock_islands):
            self.start = self.at(self.variables.flat)
        own = (
            [self.term]
            if self.term
            else power_factor_terms(self.variables, readings, self.structure)
        )
        self.terms = own + self._added
        return self
