"""What the user wrote in `constraints=` and `penalty=`, checked once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from cvxgsp._arrays import Array, Sparse
from cvxgsp.errors import InputError
from cvxgsp.estimation.rewriting import private_leaves, rewritten
from cvxgsp.estimation.state import State
from cvxgsp.estimation.symbols import Symbols, affine_leaves, require_numbers, two_sided
from cvxgsp.grid.model import Grid
from cvxgsp.solvers.subproblem import Affine

Constraints = Callable[[State], Any] | Sequence[Callable[[State], Any]]
Penalty = Callable[[State], cp.Expression]

_FAR = 1e6  # in any unit of the state, beyond every limit
_CONSTRAINT = "lambda state: [state.vm_pu <= 1.1]"
_PENALTY = "lambda state: cp.norm1(state.line.p_from_mw)"


class Source(NamedTuple):
    """Where a constraint came from: its name, the user's own object, and the entries kept of it."""

    name: Any
    written: cp.Constraint
    positions: Array | None


class OwnModel(Symbols):
    """The constraints with their `sources`, and the penalty or None, on one grid's symbols."""

    def __init__(self, grid: Grid, is_ac: bool, constraints: Any, penalty: Any) -> None:
        super().__init__()
        state = self.state(grid, is_ac)
        named = [pair for function in _functions(constraints) for pair in _named(function(state))]
        self.penalty = None if penalty is None else _convex_penalty(penalty, state)
        self.constraints, self.sources = list[Any](), list[Source]()
        for number, (key, written) in enumerate(named):
            name = number if key is None else key
            kept = self._entries_that_count(_convex_constraint(name, written))
            if kept is None:
                self.constraints.append(written)
            elif len(kept):
                left, right = (_flat(side, written.shape)[kept] for side in written.args)
                self.constraints.append(type(written)(left, right))
            else:
                continue
            self.sources.append(Source(name, written, kept))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy has new cvxpy objects. The ids of another process could clash with this one's.
        vars(self).update(state)
        penalties = [] if self.penalty is None else [self.penalty]
        swaps = private_leaves([*self._symbols, *self.constraints, *penalties])
        self._symbols = rewritten(self._symbols, swaps)
        self.constraints = rewritten(self.constraints, swaps)
        self.penalty = next(iter(rewritten(penalties, swaps)), None)

    def _entries_that_count(self, constraint: cp.Constraint) -> Array | None:
        """Those that are about a live element and can be broken, or None if all of them count.

        The others would hold a dead bus to a limit, or make the solver's equations singular.
        """
        is_plain = isinstance(constraint, Inequality | Equality) and not constraint.parameters()
        if not is_plain or not constraint.expr.is_affine() or not self.is_closed(constraint.expr):
            return None
        rows = self.tangent(constraint.expr, np.zeros(self.size))
        assert rows is not None
        is_live = np.concatenate([np.zeros(0), *(q.terminal >= 0 for q in self.quantities)])
        is_met = rows.offset == 0 if is_equality(constraint) else rows.offset <= 0
        is_constant = np.diff(rows.matrix.indptr) == 0
        counts = np.where(is_constant, ~is_met, abs(rows.matrix) @ is_live > 0)
        counts &= ~(is_met & np.isinf(rows.offset))
        return None if counts.all() else np.flatnonzero(counts)

    def without_penalty(self) -> OwnModel:
        other = copy.copy(self)
        other.penalty = None
        return other

    def tangent_of(self, number: int, y: Array) -> Affine | None:
        """That of a constraint's excess, if it has one."""
        excess = excess_of(self.constraints[number])
        return self.tangent(excess, y) if excess is not None and self.is_closed(excess) else None

    def show_solution(self, y: Array, duals: Iterable[list[Array]]) -> None:
        """Give values and duals to the expressions and constraints that the user may have kept."""
        self.show(y)
        for (_, written, kept), values in zip(self.sources, duals, strict=True):
            if kept is not None:
                values = [
                    np.bincount(kept, np.ravel(values[0]), written.size).reshape(written.shape)
                ]
            for variable, value in zip(written.dual_variables, values, strict=True):
                variable.save_value(value)

    @cached_property
    def limits(self) -> tuple[Sparse, Array, Array]:
        """Rows on y that the constraints confine from both sides, with their low and high ends.

        A convex function lies above its tangents, so far tangents give limits that are implied.
        """
        cuts = []
        for constraint in self.constraints:
            if (excess := excess_of(constraint)) is None or not self.is_closed(excess):
                continue
            for y in [np.zeros(self.size)] if excess.is_affine() else self._far_points(excess):
                if (cut := self.tangent(excess, y)) is not None:
                    cuts += [cut, Affine(-cut.matrix, -cut.offset)][: 1 + is_equality(constraint)]
        return two_sided(Affine.stack(cuts, self.size))

    @cached_property
    def penalised(self) -> Sparse:
        """Rows on y along which the penalty grows in both directions."""
        leaves = [] if self.penalty is None else filter(self.is_closed, affine_leaves(self.penalty))
        cuts = (self.tangent(leaf, np.zeros(self.size)) for leaf in leaves)
        return two_sided(Affine.stack([cut for cut in cuts if cut is not None], self.size))[0]

    def _far_points(self, expression: cp.Expression) -> Iterator[Array]:
        used = {id(variable) for variable in expression.variables()}
        for symbol, span in zip(self._symbols, self.spans, strict=True):
            for value in (_FAR, -_FAR) if id(symbol) in used else ():
                y = np.zeros(self.size)
                y[span] = value
                yield y


def excess_of(constraint: cp.Constraint) -> cp.Expression | None:
    """g, for a constraint g ≤ 0 or g = 0. None for a cone that was written as such."""
    if isinstance(constraint, Inequality | Equality | NonPos | Zero):
        return constraint.expr
    return -constraint.expr if isinstance(constraint, NonNeg) else None


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | Zero)


def _flat(side: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return cp.vec(side + np.zeros(shape), order="C")


def _functions(constraints: Any) -> list[Callable[[State], Any]]:
    is_list = isinstance(constraints, list | tuple)
    functions = [] if constraints is None else list(constraints) if is_list else [constraints]
    if not all(map(callable, functions)):
        raise InputError(f"constraints must be a function or a list of them, as in {_CONSTRAINT}")
    return functions


def _named(returned: Any, name: Any = None) -> Iterator[tuple[Any, Any]]:
    """Each constraint among nested lists and dicts, with the nearest key above it."""
    if isinstance(returned, Mapping):
        for key, item in returned.items():
            yield from _named(item, key)
    elif isinstance(returned, Iterable) and not isinstance(returned, str | np.ndarray):
        for item in returned:
            yield from _named(item, name)
    else:
        yield name, returned


def _convex_constraint(name: Any, constraint: Any) -> cp.Constraint:
    if not isinstance(constraint, cp.Constraint):
        raise InputError(
            f"constraints must return cvxpy constraints, as in {_CONSTRAINT}; "
            f"item {name!r} is a {type(constraint).__name__}"
        )
    require_numbers(f"constraint {name!r}", constraint)
    if not constraint.is_dcp():
        raise InputError(
            f"constraint {name!r} is not convex by cvxpy's rules; write it as convex <= concave. "
            "A loading or a current is convex, so it can be limited only from above"
        )
    return constraint


def _convex_penalty(function: Any, state: State) -> cp.Expression:
    if not callable(function):
        raise InputError(f"penalty must be a function, as in {_PENALTY}")
    penalty = function(state)
    if isinstance(penalty, int | float):
        penalty = cp.Constant(penalty)
    if not isinstance(penalty, cp.Expression):
        raise InputError(
            f"penalty must return a cvxpy expression, as in {_PENALTY}; "
            f"got a {type(penalty).__name__}"
        )
    if penalty.size != 1:
        raise InputError(
            f"penalty must return a scalar, and this has shape {penalty.shape}; add it up with "
            "cp.sum"
        )
    require_numbers("the penalty", penalty)
    if not penalty.is_convex():
        raise InputError(
            "the penalty is not convex by cvxpy's rules; build it from convex functions such as "
            "cp.norm1 and cp.sum_squares, with weights that are not negative"
        )
    return cp.sum(penalty)
