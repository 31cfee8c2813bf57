"""The user's own model, bound to the variables of one problem."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.readings import Readings
from cvxgsp.own import error_bars
from cvxgsp.own.binding import binding_rows, constrained_rows
from cvxgsp.own.constraints import excess_of
from cvxgsp.own.model import OwnModel
from cvxgsp.own.values import Values, to_table_rows
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem, Writer, Written

PRIOR = "own prior"


class OwnResiduals(Term):
    """Residuals that are affine in the model's y."""

    def __init__(self, rows: Affine, y: Values, fills_gaps: bool = False) -> None:
        self._rows = rows
        self._y = y
        self.fills_gaps = fills_gaps

    def residual(self, x: Array) -> Array:
        return ((self._rows.matrix @ self._y.values(x)).T + self._rows.offset).T

    def linearise(self, x: Array) -> Affine:
        y = self._y.linearise(x)
        return Affine(sp.csr_array(self._rows.matrix @ y.matrix), self._rows(y.offset))

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        return self._y.pull_back(x, self._rows.matrix.T @ cotangent)


class BoundModel:
    """It gives a problem the term of the user's priors, and serves as its `OwnParts`."""

    def __init__(self, model: OwnModel, variables: Variables) -> None:
        self.model = model
        self.y = Values(model.symbols, variables)
        self._variables = variables

    @property
    def has_constraints(self) -> bool:
        return bool(self.model.constraints)

    @property
    def has_penalty(self) -> bool:
        return self.model.penalty is not None

    @cached_property
    def terms_without(self) -> dict[str, Term]:
        rows, open_directions = self.model.priors_alone
        rows = Affine.stack([rows, Affine.of(open_directions)], self.model.symbols.size)
        return {PRIOR: OwnResiduals(rows, self.y)} if len(rows.offset) else {}

    def only_constraints(self) -> BoundModel:
        return BoundModel(self.model.without_preferences(), self._variables)

    def writer(self, x: Array, readings: Readings) -> Writer:
        return partial(self._write, x, readings)

    def loss(self, x: Array, readings: Readings, residual: Array) -> float:
        y = self.y.values(x, to_table_rows(readings) @ residual)
        return float(self.model.symbols.value(self.model.loss, y))

    def priced(self, x: Array, solution: Solution) -> float:
        model = self.model
        y = self.y.values(x)
        if model.penalty is not None and not model.symbols.is_defined(model.penalty, y):
            return np.inf
        total = 0.0 if model.penalty is None else float(model.symbols.value(model.penalty, y))
        at_x = model.symbols.at(model.constraints, y)
        with np.errstate(all="ignore"):
            for constraint, duals in zip(at_x, solution.user_duals, strict=True):
                total += _priced(constraint, duals)
        return total

    def equalities(self, x: Array) -> Sparse:
        """Rows on the variables that the constraints fix."""
        rows, half_width = error_bars.confined(self.model, self.y.linearise(x))
        return rows[np.flatnonzero(half_width == 0)]

    def penalised(self, x: Array) -> Sparse:
        """Rows on the variables that the penalty or the loss holds from both sides."""
        return self.model.penalised @ self.y.linearise(x).matrix

    def constrained(self, x: Array, solution: Solution | None) -> Sparse:
        """Rows that the constraints hold: those that bind in a solution, or else any that may."""
        y = self.y.linearise(x)
        if solution is None:
            return constrained_rows(self.model) @ y.matrix
        return binding_rows(self.model, y.offset, solution) @ y.matrix

    def for_error_bars(
        self, sub: Subproblem, x: Array, readings: Readings, solution: Solution
    ) -> tuple[Subproblem, Sparse]:
        y = self._linearised(x, readings, sub.readings)
        sub = error_bars.with_limits(self.model, sub, self.y.linearise(x))
        if self.model.loss is not None:
            sub = error_bars.with_loss(self.model, sub, y, to_table_rows(readings))
        return error_bars.with_unknowns_held(self.model, sub, y, self._variables, solution)

    def _linearised(self, x: Array, readings: Readings, rows: Affine) -> Affine:
        if self.model.loss is None:
            return self.y.linearise(x)
        to_table = to_table_rows(readings)
        return self.y.linearise(x, Affine(to_table @ rows.matrix, to_table @ rows.offset))

    def _write(
        self,
        x: Array,
        readings: Readings,
        after_step: Callable[[Affine], cp.Expression],
        rows: Affine,
    ) -> Written:
        model = self.model
        written = [model.penalty, model.loss, *model.constraints]
        y = self._linearised(x, readings, rows)
        penalty, loss, *constraints = model.symbols.after_step(written, y, after_step)
        distant = tuple(np.max(source.weight) < 1 for source in model.sources)
        return Written(constraints, penalty, loss, distant)


def own_parts(problem: Problem) -> BoundModel:
    """Those of a problem that is known to have them."""
    assert isinstance(problem.own, BoundModel)
    return problem.own


def _priced(constraint: cp.Constraint, duals: list[Array]) -> float:
    """A constraint's term in the Lagrangian, once its arguments have values."""
    excess = excess_of(constraint)
    sides = [-side for side in constraint.args] if excess is None else [excess]
    total = 0.0
    for dual, side in zip(duals, sides, strict=False):
        if dual is not None:  # cvxpy gives none for some cones
            dual = np.ravel(dual)
            terms = np.real(np.conj(dual) * np.ravel(side.value))
            total += np.sum(terms, where=dual != 0)  # an infinite limit has no price
    return float(total)
