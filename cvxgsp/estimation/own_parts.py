"""The user's own penalty, constraints and priors, as parts of a problem."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.errors import InputError
from cvxgsp.estimation.gaps import fills_all_gaps
from cvxgsp.estimation.own_model import OwnModel, excess_of
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.quantities import Quantities
from cvxgsp.estimation.state import State
from cvxgsp.estimation.symbols import Symbols, require_numbers
from cvxgsp.estimation.term import Part, Term
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem


class OwnPenalty(Term):
    is_squares = False

    def __init__(self, model: OwnModel, problem: Problem) -> None:
        self._model, self._y = model, Quantities(problem.variables, model.quantities)

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        model, y = self._model, self._y.linearise(x)
        return replace(sub, penalty=lambda step: model.after_step([model.penalty], y, step)[0])

    def priced(self, x: Array, solution: Solution) -> float:
        with np.errstate(all="ignore"):  # x may lie outside its domain
            return float(self._model.at([self._model.penalty], self._y.values(x))[0].value)

    def pinned(self, x: Array) -> Sparse:
        return self._model.penalised @ self._y.linearise(x).matrix


class OwnConstraints(Part):
    def __init__(self, model: OwnModel, problem: Problem) -> None:
        self.model, self.y = model, Quantities(problem.variables, model.quantities)

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        model, y = self.model, self.y.linearise(x)
        return replace(sub, constrain=partial(model.after_step, model.constraints, y))

    def priced(self, x: Array, solution: Solution) -> float:
        total, at_x = 0.0, self.model.at(self.model.constraints, self.y.values(x))
        with np.errstate(all="ignore"):
            for constraint, duals in zip(at_x, solution.user_duals, strict=True):
                excess = excess_of(constraint)
                sides = [-side for side in constraint.args] if excess is None else [excess]
                for dual, side in zip(duals, sides, strict=True):
                    # An infinite limit has no price.
                    total += np.sum(
                        np.ravel(dual) * np.ravel(side.value), where=np.ravel(dual) != 0
                    )
        return float(total)

    def pinned(self, x: Array) -> Sparse:
        rows, half_width = self._confined(x)
        return rows[np.flatnonzero(half_width == 0)]

    def for_error_bars(self, sub: Subproblem, posterior: Posterior) -> Subproblem:
        """An interval counts as a reading whose deviation is half its width, at the estimate."""
        rows, half_width = self._confined(posterior.x)
        exact, loose = np.flatnonzero(half_width == 0), np.flatnonzero(half_width > 0)
        readings = Affine(scale_rows(rows[loose], 1 / half_width[loose]), np.zeros(len(loose)))
        balances = Affine.stack(
            [sub.balances, Affine(rows[exact], np.zeros(len(exact)))], sub.width
        )
        return replace(sub.with_rows(readings), balances=balances)

    def _confined(self, x: Array) -> tuple[Sparse, Array]:
        """Rows of unit length on the variables, and half the width that each is left."""
        on_y, low, high = self.model.limits
        rows = sp.csr_array(on_y @ self.y.linearise(x).matrix)
        length = np.sqrt(rows.power(2).sum(axis=1))
        kept = np.flatnonzero(length)
        half_width = (high - low)[kept] / (2 * length[kept])
        return scale_rows(rows[kept], 1 / length[kept]), half_width * (
            half_width > tolerances.ROUNDING
        )


def own_constraints(problem: Problem) -> list[OwnConstraints]:
    """The problem's one part of this kind, if it has it."""
    return [part for part in problem.constraints if isinstance(part, OwnConstraints)]


class OwnResiduals(Term):
    """The residuals of the user's priors, which are affine in the quantities y."""

    def __init__(self, functions: Iterable[Callable[[State], Any]], problem: Problem) -> None:
        symbols = Symbols()
        state = symbols.state(problem.grid, problem.is_ac)
        written = [_affine_residuals(function, state, symbols) for function in functions]
        rows = [symbols.tangent(residuals, np.zeros(symbols.size)) for residuals in written]
        self._rows = Affine.stack([part for part in rows if part is not None], symbols.size)
        self._y = Quantities(problem.variables, symbols.quantities)
        self.fills_gaps = fills_all_gaps(problem, self.pinned(problem.start))

    def residual(self, x: Array) -> Array:
        return ((self._rows.matrix @ self._y.values(x)).T + self._rows.offset).T

    def linearise(self, x: Array) -> Affine:
        y = self._y.linearise(x)
        return Affine(sp.csr_array(self._rows.matrix @ y.matrix), self._rows(y.offset))

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        return self._y.pull_back(x, self._rows.matrix.T @ cotangent)

    def pinned(self, x: Array) -> Sparse:
        return self.linearise(x).matrix


def _affine_residuals(
    function: Callable[[State], Any], state: State, symbols: Symbols
) -> cp.Expression:
    name, returned = function.__qualname__, function(state)
    parts = returned if isinstance(returned, list | tuple) else [returned]
    if not parts or not all(isinstance(part, cp.Expression) for part in parts):
        raise InputError(
            f"{name} must return a cvxpy expression, as in (state.p_mw - expected) / std; "
            f"got a {type(returned).__name__}"
        )
    residuals = cp.hstack([cp.vec(part, order="C") for part in parts])
    require_numbers(name, residuals)
    if not residuals.is_affine() or not symbols.is_closed(residuals):
        raise InputError(
            f"{name} must be affine in the state, since cvxgsp squares it; give any other convex "
            "term, such as one with a loading or a variable of its own, as penalty="
        )
    with np.errstate(all="ignore"):
        if not np.isfinite(symbols.at([residuals], np.ones(symbols.size))[0].value).all():
            raise InputError(f"{name} is not finite; check for a standard deviation of zero")
    return residuals
