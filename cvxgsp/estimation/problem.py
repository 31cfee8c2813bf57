"""A problem is the readings' loss, the balances, smoothness, named terms and the user's parts."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, scale_rows, selection
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.smoothness import Smoothness
from cvxgsp.estimation.structure import Structure
from cvxgsp.estimation.term import OwnParts, Term, Tunable
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.drops import Drops
from cvxgsp.solvers.subproblem import OWN_LOSS, Affine, Solution, Subproblem, loss_value

Tuning = Mapping[str, Array]  # by the names of `Problem.tunables`
SMOOTHNESS = "smoothness"


class Problem:
    """It never changes: each `with_` method makes a copy that shares the rest.

    Attributes:
        terms: The sums of squares besides the fit, by name.
        smoothness: Every problem has it, if only with μ = 0, and every result reports it.
        own: The user's constraints, penalty and loss, or None.
        start: The variables at no load, or at the known state.
    """

    def __init__(
        self, variables: Variables, readings: Readings, balances: Balances, loss: str = "squares"
    ) -> None:
        self.grid = variables.grid
        self.is_ac = variables.is_ac
        self.variables = variables
        self.readings = readings
        self.balances = balances
        self.loss = loss
        self.structure = Structure(variables, readings, balances)
        self.terms: dict[str, Term] = {}
        self.smoothness = Smoothness.idle(variables, self.structure)
        self.own: OwnParts | None = None
        self.function = variables.function_for(readings)
        on_offsets = selection(variables.blocks["offsets"], len(variables))
        self._offsets = sp.csr_array(readings.offsets @ on_offsets)
        self.start = self.at(variables.flat)

    @property
    def tunables(self) -> dict[str, Tunable]:
        """What has a tuning, whether that is chosen yet or not."""
        terms = {name: term for name, term in self.terms.items() if isinstance(term, Tunable)}
        return {**terms, SMOOTHNESS: self.smoothness}

    @property
    def untuned(self) -> dict[str, Tunable]:
        return {name: part for name, part in self.tunables.items() if part.tunable}

    @property
    def has_currents(self) -> bool:
        return isinstance(self.function, AcFunction) and len(self.function.currents) > 0

    @property
    def is_constrained(self) -> bool:
        return self.own is not None and self.own.has_constraints

    @property
    def is_least_squares(self) -> bool:
        return self.loss == "squares" and self.own is None

    # Copies

    def with_terms(self, terms: Mapping[str, Term]) -> Problem:
        return self._with(terms={**self.terms, **terms})

    def without_terms(self, *names: str) -> Problem:
        return self._with(terms={n: term for n, term in self.terms.items() if n not in names})

    def with_own(self, own: OwnParts | None) -> Problem:
        return self._with(own=own)

    def with_smoothness(self, **changes: Any) -> Problem:
        return self._with(smoothness=replace(self.smoothness, **changes))

    def with_tuning(self, tuning: Tuning) -> Problem:
        """Names that this problem lacks are passed over."""
        parts = self.tunables
        tuned = {name: parts[name].with_tuning(tuning[name]) for name in parts if name in tuning}
        smoothness = tuned.pop(SMOOTHNESS, self.smoothness)
        return self._with(terms={**self.terms, **tuned}, smoothness=smoothness)

    def with_values(self, table_value: Array) -> Problem:
        """The same meters with other values."""
        value = self.readings.quantities(table_value)
        return self.with_readings(replace(self.readings, table_value=table_value, value=value))

    def with_readings(self, readings: Readings) -> Problem:
        terms = {name: term.for_readings(readings) for name, term in self.terms.items()}
        other = self._with(readings=readings, terms=terms)
        other.start = other.at(self.variables.flat)
        return other

    def with_quantities(self, value: Array) -> Problem:
        """Other quantities to fit, under the very same terms."""
        return self._with(readings=replace(self.readings, value=value))

    def only_constrained(self) -> Problem:
        """Squares within the user's constraints, without the user's penalty and loss."""
        return self._with(loss="squares", own=self.own and self.own.only_constraints())

    def as_least_squares(self) -> Problem:
        """The nearest problem that the direct solver can do."""
        if self.own is None:
            return self._with(loss="squares")
        other = self._with(loss="squares", own=None).with_terms(self.own.terms_without)
        smoothness = self.smoothness
        if smoothness.epsilon is not None or not smoothness.is_alone or smoothness.mu.all():
            return other
        # The user's parts may have been all that determined the state.
        has_gaps = np.array([not part.determined.all() for part in self.structure.coverage])
        mu = np.where(has_gaps & (smoothness.mu == 0), self.variables.typical_mu, smoothness.mu)
        return other.with_smoothness(mu=mu)

    def _with(self, **changes: Any) -> Problem:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    # Values at a point

    def at(self, state: Array) -> Array:
        """The variables for a state, with the offsets that suit it best."""
        variables, readings = self.variables, self.readings
        x = variables.at(state, variables.start)
        for number, position in enumerate(
            variables.blocks["offsets"][: len(readings.clock_islands)]
        ):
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
        if self.own is not None and self.loss == OWN_LOSS:
            return self.own.loss(x, self.readings, self.residual(x))
        return loss_value(self.loss, self.residual(x))

    def prior_residual(self, x: Array) -> Array:
        """The residuals of all the terms, at x or at each of its columns."""
        nothing = np.zeros((0, *x.shape[1:]))
        return np.concatenate([nothing, *(term.residual(x) for term in self.terms.values())])

    def prior_rows(self, x: Array) -> dict[str, slice]:
        """Where each term's residuals lie among `prior_residual`."""
        ends = np.cumsum([0, *(len(term.residual(x)) for term in self.terms.values())]).tolist()
        return {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.terms)}

    def lagrangian(self, x: Array, solution: Solution) -> float:
        """The true objective, plus every constraint at the price that a subproblem put on it."""
        value = self.fit(x) + np.sum(self.prior_residual(x) ** 2)
        value += solution.prices @ self.balances.residual(x)
        if solution.mu.any():
            value += solution.mu @ self.smoothness.energies(x)
        if self.own is not None:
            value += self.own.priced(x, solution)
        return float(value)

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
        sub = Subproblem(
            readings=Affine(jacobian, errors),
            priors=Affine.stack([term.linearise(x) for term in self.terms.values()], len(x)),
            balances=self.balances.linearise(x),
            loss=self.loss,
            roughness=self.smoothness.roughness(x),
            drops=self._drops,
            own=None if self.own is None else self.own.writer(x, readings),
        )
        sub = self.smoothness.added_to(sub, x)
        if damped and self.has_currents and (readings.kind == Kind.I).any():
            bend = variables.widen(cast(AcFunction, function).current_curvature(*arguments))
            sub = sub.with_rows(Affine(bend, np.zeros(bend.shape[0])))
        return sub

    def _drops(self) -> Drops:
        return self.variables.drops
