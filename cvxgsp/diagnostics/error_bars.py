"""Error bars that allow for the assumption behind an estimate being wrong.

Smoothness takes the flows for independent, while real loads add up along a feeder. Its own
deviations are therefore held against the reference estimate's, and against the distance to it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp._checks import one_of
from cvxgsp.diagnostics.limits import widest_errors, widest_errors_of
from cvxgsp.diagnostics.review import Review
from cvxgsp.errors import InputError
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.grid.deviations import DeviationTables
from cvxgsp.grid.phase_tables import deviation_tables
from cvxgsp.grid.tables import Columns, table_with
from cvxgsp.own.model import OwnModel
from cvxgsp.own.question import Question
from cvxgsp.solvers.subproblem import Affine
from cvxgsp.terms.supply import supply_of


class Errors:
    """Those of one estimate, if its assumptions are right."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior

    def variances(self, rows: Sparse) -> Array:
        """For rows on the variables."""
        further = sum((rows @ error) ** 2 for error in self._further_errors)
        return self.posterior.variances(rows) + further

    def state_variances(self, rows: Sparse) -> Array:
        """For rows on the whole state."""
        return self.variances(self.posterior.problem.variables.on_variables(rows))

    @cached_property
    def tables(self) -> DeviationTables:
        return deviation_tables(self.posterior.tables, self.state_variances)

    def of(self, rows: Sparse, model: OwnModel | None) -> Array:
        """The deviation of each row on the variables. It is infinite where nothing decides."""
        problem = self.posterior.problem
        own = problem.variables.blocks["own"]
        undetermined = self.posterior.undetermined[:, own]
        if model is not None and problem.own is None:
            undetermined = model.priors_alone[1][:, model.symbols.unknown_entries]
        along = abs(rows[:, own] @ undetermined.T).sum(axis=1)
        is_open = along > tolerances.DEPENDENT_ROWS * abs(rows[:, own]).sum(axis=1)
        return np.where(is_open, np.inf, np.sqrt(self.variances(rows)))

    def through_the_state(self, rows: Sparse) -> tuple[Sparse, Array]:
        """Rows on the user's unknowns, split into how they follow the state and a variance left."""
        variables = self.posterior.problem.variables
        sub = self.posterior.linearised
        own = variables.blocks["own"]
        soft = sp.vstack([sub.readings.matrix, sub.priors.matrix], "csr")
        stiffness = tolerances.STIFF_ROW * max(np.abs(soft[:, own].data).max(initial=0), 1.0)
        on_own = abs(sub.balances.matrix[:, own]).sum(axis=1)
        exact = scale_rows(sub.balances.matrix, stiffness / np.where(on_own > 0, on_own, np.inf))
        system = sp.vstack([soft, exact], "csr")
        # The augmented system gives M (MᵀM)⁻¹ a, whose square is the variance at a fixed state.
        system = system[np.flatnonzero(abs(system[:, own]).sum(axis=1))]
        count = system.shape[0]
        tied = system[:, own]
        augmented = sp.block_array([[-sp.eye_array(count), tied], [tied.T, None]])
        pushes = np.vstack([np.zeros((count, rows.shape[0])), rows[:, own].toarray().T])
        forces = splu(sp.csc_array(augmented)).solve(pushes)[:count].T
        state = variables.blocks["state"]
        following = rows[:, state] - sp.csr_array(forces) @ system[:, state]
        return sp.csr_array(following), np.sum(forces**2, axis=1)

    @cached_property
    def _further_errors(self) -> list[Array]:
        supply = supply_of(self.posterior.problem)
        return [] if supply is None else supply.further_errors(self.posterior)


class ErrorBars:
    def __init__(self, review: Review) -> None:
        self._review = review
        self._ours = Errors(review.posterior)
        self._tables: dict[str, Columns] = {}

    def column(self, element: str, column: str) -> Array:
        table = table_with(self._review.problem.grid, element, column)
        if table not in self._tables:
            one_of("column", column, self._review.posterior.tables.columns(table))
            self._tables[table] = self._work_out(table)
        one_of("column", column, self._tables[table])
        return self._tables[table][column].copy()

    def known(self, element: str, column: str) -> Array | None:
        """`column`, if that has been worked out."""
        table = table_with(self._review.problem.grid, element, column)
        return self._tables.get(table, {}).get(column)

    def of(self, question: Question) -> Array:
        self._require_own_optimum()
        model = self._review.estimator.own
        ours = self._review.posterior
        rows = question.linearise(ours.problem.variables, ours.x)
        std = self._ours.of(rows.matrix, model)
        if self._theirs is not None:
            held = held_against(std, *self._in_reference(question, rows))
            std = np.where(np.isfinite(std), held, std)
        if model is not None:
            std = np.fmin(std, widest_errors_of(model, question))
        value = question.value(ours.problem.variables, ours.x)
        return np.where(np.isnan(value), np.nan, std.reshape(value.shape))

    def _in_reference(self, question: Question, rows: Affine) -> tuple[Array, Array]:
        """How far the reference's answer lies from the estimate's, and its deviation."""
        assert self._theirs is not None
        model = self._review.estimator.own
        reference = self._theirs.posterior
        variables = reference.problem.variables
        theirs = question.linearise(variables, reference.x)
        distance = rows.offset - theirs.offset
        std = self._theirs.of(theirs.matrix, model and model.only_priors())
        # The reference has no penalty and no loss, and so knows nothing of their unknowns.
        unknown = np.flatnonzero(np.isinf(std))
        if len(unknown):
            following, left = self._ours.through_the_state(rows.matrix[unknown])
            state = variables.blocks["state"]
            distance[unknown] = following @ (self._review.posterior.x[state] - reference.x[state])
            std[unknown] = np.sqrt(self._theirs.variances(variables.widen(following)) + left)
        return distance, std

    def _require_own_optimum(self) -> None:
        if self._review.is_own_optimum:
            return
        causes = (
            "a larger problem has coupled it to others, a Parameter has changed since, or the "
            "solver was inaccurate, as it is when a Parameter is huge"
        )
        if self._review.problem.is_ac:
            causes += ", or the AC steps have not settled (formulate again, with at=result)"
        raise InputError(
            "there are no error bars for this result, because its values are not those of its own "
            f"problem alone: {causes}. Error bars would leave that out, and be wrong; range_of "
            "still holds, and estimate gives error bars for one time"
        )

    @cached_property
    def _theirs(self) -> Errors | None:
        reference = self._review.reference
        return None if reference is None else Errors(reference)

    def _work_out(self, table: str) -> Columns:
        self._require_own_optimum()
        problem = self._review.problem
        values = self._review.posterior.tables.columns(table)
        std = self._ours.tables.columns(table)
        if self._theirs is not None:
            their_values = self._theirs.posterior.tables.columns(table)
            their_std = self._theirs.tables.columns(table)
            for name, value in values.items():
                distance = apart(name, problem.is_ac, value, their_values[name])
                std[name] = held_against(std[name], distance, their_std[name])
        for name, most in widest_errors(problem, table).items():
            if name in std:
                std[name] = np.fmin(std[name], most)
        return {name: np.where(np.isnan(values[name]), np.nan, std[name]) for name in values}


def apart(column: str, is_ac: bool, ours: Array, theirs: Array) -> Array:
    """The difference of two values of a result column. AC angles take the short way round."""
    with np.errstate(invalid="ignore"):
        difference = ours - theirs
    return (difference + 180) % 360 - 180 if column.endswith("degree") and is_ac else difference


def held_against(std: Array, distance: Array, their_std: Array) -> Array:
    """`std`, kept near the error that the reference expects of a value at this distance."""
    expected = np.hypot(their_std, distance)
    return np.fmax(np.fmin(std, assumptions.WIDEST_BARS * expected), expected)
