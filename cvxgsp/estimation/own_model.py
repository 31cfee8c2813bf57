"""What the user wrote in `constraints=` and `penalty=`, checked once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from cvxgsp._arrays import Array, Sparse
from cvxgsp.errors import InputError
from cvxgsp.estimation.state import State
from cvxgsp.estimation.symbols import Symbols, affine_leaves, require_numbers, two_sided
from cvxgsp.grid.model import Grid
from cvxgsp.solvers.subproblem import Affine

Constraints = Callable[[State], Any] | Sequence[Callable[[State], Any]]
Penalty = Callable[[State], cp.Expression]

_FAR = 1e6  # in any unit of the state, beyond every limit
_CONSTRAINT = "lambda state: [state.vm_pu <= 1.1]"
_PENALTY = "lambda state: cp.norm1(state.line.p_from_mw)"


class OwnModel(Symbols):
    """The constraints with their `names`, and the penalty or None, on the symbols of one grid."""

    def __init__(self, grid: Grid, is_ac: bool, constraints: Any, penalty: Any) -> None:
        super().__init__()
        state, self.names, self.constraints = self.state(grid, is_ac), list[Any](), list[Any]()
        for function in _functions(constraints):
            for name, constraint in _named(function(state)):
                self.names.append(len(self.names) if name is None else name)
                self.constraints.append(_convex_constraint(self.names[-1], constraint))
        self.penalty = None if penalty is None else _convex_penalty(penalty, state)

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
        for constraint, values in zip(self.constraints, duals, strict=True):
            for variable, value in zip(constraint.dual_variables, values, strict=True):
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
