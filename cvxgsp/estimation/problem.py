"""A problem is the readings' loss, a list of terms and a list of constraints."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from cvxgsp._arrays import Array, scale_rows, selection, take
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.structure import Structure
from cvxgsp.estimation.term import Part, Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem, loss_value

if TYPE_CHECKING:
    from cvxgsp.estimation.smoothness import Smoothness

Tuning = Mapping[type[Term], Array]  # for each class of term, what its `tune` gave
T = TypeVar("T", bound=Term)


class Problem:
    """It never changes: each `with_` method makes a copy that shares the rest.

    Attributes:
        terms: In the order in which they are tuned, and their starts are tried.
        constraints: The `balances`, and then any of the user's own.
        start: The variables at no load, or at the known state.
    """

    def __init__(
        self, variables: Variables, readings: Readings, balances: Balances, loss: str = "squares"
    ) -> None:
        self.grid, self.is_ac = variables.grid, variables.is_ac
        self.variables, self.readings, self.balances = variables, readings, balances
        self.loss, self.terms, self.constraints = loss, list[Term](), list[Part]([balances])
        self.structure = Structure(variables, readings, balances)
        self.function = variables.function_for(readings)
        self._offsets = selection(take(variables.offsets, readings.offset, -1), len(variables))
        self.start = self.at(variables.flat)

    @property
    def smoothness(self) -> Smoothness:
        """The last term. Every problem has it, if only with μ = 0, and every result reports it."""
        return self.terms[-1]  # type: ignore[return-value]

    @property
    def tunable(self) -> bool:
        return any(term.tunable for term in self.terms)

    @property
    def has_currents(self) -> bool:
        return isinstance(self.function, AcFunction) and len(self.function.currents) > 0

    def term(self, kind: type[T]) -> T:
        return next(term for term in self.terms if isinstance(term, kind))

    # Copies

    def with_parts(self, terms: Iterable[Term] = (), constraints: Iterable[Part] = ()) -> Problem:
        return self._with(
            terms=[*self.terms, *terms], constraints=[*self.constraints, *constraints]
        )

    def with_smoothness(self, **changes: Any) -> Problem:
        return self._with(terms=[*self.terms[:-1], replace(self.smoothness, **changes)])

    def with_tuning(self, tuning: Tuning) -> Problem:
        terms = [t.with_tuning(tuning[type(t)]) if type(t) in tuning else t for t in self.terms]
        return self._with(terms=terms)

    def with_values(self, table_value: Array) -> Problem:
        """The same meters with other values."""
        value = self.readings.quantities(table_value)
        return self.with_readings(replace(self.readings, table_value=table_value, value=value))

    def with_readings(self, readings: Readings) -> Problem:
        other = self._with(readings=readings)
        other.start = other.at(self.variables.flat)
        other.terms = [term.for_readings(other) for term in self.terms]
        return other

    def with_quantities(self, value: Array) -> Problem:
        """Other quantities to fit, under the very same terms."""
        return self._with(readings=replace(self.readings, value=value))

    def as_least_squares(self) -> Problem:
        """The nearest problem that the direct solver can do."""
        terms = [term for term in self.terms if term.is_squares]
        return self._with(loss="squares", terms=terms, constraints=[self.balances])

    def tuned(self, x: Array) -> tuple[Problem, Array]:
        """The problem with every term tuned, setting out from x, and a point near its answer."""
        problem = self
        for term in filter(lambda term: term.tunable, self.terms):
            tuning, x = term.tune(problem.as_least_squares(), x)
            problem = problem.with_tuning({type(term): term.under_constraints(problem, tuning, x)})
        return problem, x

    def _with(self, **changes: Any) -> Problem:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    # Values at a point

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

    def fit(self, x: Array) -> float:
        return loss_value(self.loss, self.residual(x))

    def prior_residual(self, x: Array) -> Array:
        """The residuals of all the terms, at x or at each of its columns."""
        return np.concatenate([term.residual(x) for term in self.terms])

    def prior_rows(self, x: Array) -> dict[type[Term], slice]:
        """Where each term's residuals lie among `prior_residual`."""
        ends = np.cumsum([0, *(len(term.residual(x)) for term in self.terms)]).tolist()
        return {type(term): slice(*ends[k : k + 2]) for k, term in enumerate(self.terms)}

    def lagrangian(self, x: Array, solution: Solution) -> float:
        """The true objective, plus every constraint at the price that a subproblem put on it."""
        parts = (*self.terms, *self.constraints)
        return self.fit(x) + sum(part.priced(x, solution) for part in parts)

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent for the Jacobian of `errors`, for each column of both."""
        gradient = self._offsets.T @ cotangent if self._offsets.nnz else np.zeros(x.shape)
        on_state = self.function.pull_back(self.variables.state(x), cotangent)
        gradient[: len(on_state)] += on_state
        return gradient

    def linearise(self, x: Array, *, damped: bool = False, unloaded: bool = False) -> Subproblem:
        """The convex problem for a step from x.

        Args:
            damped: Add the curvature of the currents' sizes, which steadies the steps.
            unloaded: x carries no load, so the currents have no direction and no derivative.
        """
        variables, readings, function = self.variables, self.readings, self.function
        arguments = (variables.state(x), self.targets(x, readings.value), 1 / readings.std)
        linearise = function.linearise
        if unloaded and self.has_currents:
            linearise = cast(AcFunction, function).linearise_at_no_load
        jacobian, errors = linearise(*arguments)
        jacobian = variables.widen(jacobian)
        if self._offsets.nnz:
            jacobian = jacobian + scale_rows(self._offsets, 1 / readings.std)
        if readings.whitener is not None:
            jacobian, errors = readings.whitener @ jacobian, readings.whitener @ errors
        nothing = Affine.stack([], len(x))
        sub = Subproblem(Affine(jacobian, errors), nothing, nothing, self.loss)
        for part in (*self.terms, *self.constraints):
            sub = part.added_to(sub, x)
        if damped and self.has_currents and (readings.kind == Kind.I).any():
            bend = variables.widen(cast(AcFunction, function).current_curvature(*arguments))
            sub = sub.with_rows(Affine(bend, np.zeros(bend.shape[0])))
        return sub
