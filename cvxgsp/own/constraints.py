"""One of the user's constraints: its excess, and the form in which a solver gets it."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from cvxgsp import tolerances
from cvxgsp._arrays import Array
from cvxgsp.own.symbols import Symbols
from cvxgsp.solvers.subproblem import Affine


class Source(NamedTuple):
    """Where a constraint of the model came from.

    Attributes:
        number: The place of the user's constraint in the statement.
        positions: The entries of it that were kept, or None if it stands as written.
        weight: What each entry was multiplied by.
    """

    name: Any
    number: int
    shape: tuple[int, ...]
    positions: Array | None = None
    weight: Array | float = 1.0

    def position(self, entry: int) -> int:
        """Where an entry of the model's constraint lies in the user's."""
        return entry if self.positions is None else self.positions[entry]

    def whole_duals(self, duals: list[Array]) -> list[Array]:
        """The duals of the constraint as the user wrote it."""
        if self.positions is None:
            return duals
        whole = np.zeros(self.shape)
        whole.flat[self.positions] = self.weight * np.ravel(duals[0])
        return [whole]


def excess_of(constraint: cp.Constraint) -> cp.Expression | None:
    """g, for a constraint g ≤ 0 or g = 0. None for a cone that was written as such."""
    if isinstance(constraint, Inequality | Equality | NonPos | Zero):
        return constraint.expr
    return -constraint.expr if isinstance(constraint, NonNeg) else None


def sides_of(constraint: cp.Constraint) -> list[cp.Expression]:
    """The excess, or else the arguments of a cone."""
    excess = excess_of(constraint)
    return constraint.args if excess is None else [excess]


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | Zero)


def for_solver(
    symbols: Symbols, units: Array, name: Any, number: int, constraint: cp.Constraint
) -> tuple[cp.Constraint, Source] | None:
    """The entries that count, at a scale that suits a solver. None if no entry counts."""
    excess = excess_of(constraint)
    if excess is None or excess.is_complex():
        return constraint, Source(name, number, constraint.shape)
    at_zero = np.ravel(symbols.value(excess, np.zeros(symbols.size)))
    rows = symbols.tangent(excess, np.zeros(symbols.size)) if excess.is_affine() else None
    kept = np.flatnonzero(_counts(symbols, constraint, excess, at_zero, rows))
    if not len(kept):
        return None
    # A limit such as 1e10, written for "none", would set the scale of the solver's tolerances.
    room = np.nan_to_num(-at_zero[kept], posinf=0, neginf=0)
    room *= not is_equality(constraint)
    # Those tolerances would swallow a row in tiny units.
    slope = np.ones(len(kept)) if rows is None else (abs(rows.matrix) @ units)[kept]
    size = np.minimum(np.where(slope > 0, tolerances.FARTHEST_LIMIT * slope, 1.0), 1.0)
    size = np.maximum(size, room / tolerances.FARTHEST_LIMIT)
    weight = np.ones(len(kept)) if excess.parameters() else 1 / size
    is_whole = len(kept) == excess.size and (weight == 1).all()
    if is_whole and isinstance(constraint, Inequality | Equality):
        return constraint, Source(name, number, constraint.shape)
    entries = cp.multiply(weight, cp.vec(excess, order="C")[kept])
    source = Source(name, number, constraint.shape, kept, weight)
    return entries == 0 if is_equality(constraint) else entries <= 0, source


def _counts(
    symbols: Symbols,
    constraint: cp.Constraint,
    excess: cp.Expression,
    at_zero: Array,
    rows: Affine | None,
) -> Array:
    """Whether each entry is about a live element and can be broken.

    The others would hold a dead bus to a limit, or make the solver's equations singular.
    """
    is_met = at_zero == 0 if is_equality(constraint) else at_zero <= 0
    is_met &= not excess.parameters()  # a later value may break it
    counts = ~(is_met & np.isinf(at_zero))
    if rows is None:
        return counts
    is_live = np.ones(symbols.size)
    for quantity, span in zip(symbols.quantities, symbols.spans, strict=False):
        is_live[span] = quantity.terminal >= 0
    is_constant = np.diff(rows.matrix.indptr) == 0
    return counts & np.where(is_constant, ~is_met, abs(rows.matrix) @ is_live > 0)
