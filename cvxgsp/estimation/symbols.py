"""A user's function is called once, on a `State` of symbols, which are then swapped for values.

So a model means the same at every step and in every later calculation, and it can be pickled.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.errors import InputError
from cvxgsp.estimation.quantities import Quantity
from cvxgsp.estimation.rewriting import rewritten
from cvxgsp.estimation.state import State
from cvxgsp.grid.model import Grid
from cvxgsp.solvers.subproblem import Affine


class Symbols:
    """The quantities that a function asked for. Their values, in this order, are the vector y.

    A subclass calls `state`, and keeps the expressions that the function makes of it.
    """

    def __init__(self) -> None:
        self.quantities: list[Quantity] = []
        self._symbols: list[cp.Variable] = []

    def state(self, grid: Grid, is_ac: bool) -> State:
        def symbol(quantity: Quantity) -> cp.Variable:
            self.quantities.append(quantity)
            name = f"{quantity.table}.{quantity.name}"
            self._symbols.append(cp.Variable(len(quantity.terminal), name=name))
            return self._symbols[-1]

        return State(grid, is_ac, symbol)

    @property
    def spans(self) -> list[slice]:
        """Where each quantity lies in y."""
        ends = np.cumsum([0, *(symbol.size for symbol in self._symbols)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def size(self) -> int:
        return sum(symbol.size for symbol in self._symbols)

    def after_step(self, written: list[Any], y: Affine, step: cp.Expression) -> list[Any]:
        """Expressions or constraints, for quantities that are affine in a step."""
        return self._swap(written, [Affine(y.matrix[s], y.offset[s])(step) for s in self.spans])

    def at(self, written: list[Any], y: Array) -> list[Any]:
        """Expressions or constraints, for quantities that have these values."""
        return self._swap(written, [cp.Constant(y[span]) for span in self.spans])

    def show(self, y: Array) -> None:
        """Give values to the expressions that the user may have kept."""
        for symbol, span in zip(self._symbols, self.spans, strict=True):
            symbol.value = y[span]

    def is_closed(self, expression: cp.Expression) -> bool:
        """Whether it has no variable of the user's own."""
        return {id(v) for v in expression.variables()} <= set(map(id, self._symbols))

    def tangent(self, expression: cp.Expression, y: Array) -> Affine | None:
        """The affine function of all y that touches a closed expression at this one, if any."""
        points = [cp.Variable(span.stop - span.start, value=y[span]) for span in self.spans]
        (flat,) = self._swap([cp.vec(expression, order="C")], points)
        with np.errstate(all="ignore"):
            value, slopes = flat.value, flat.grad
        if any(slope is None for slope in slopes.values()) or not np.isfinite(y).all():
            return None
        blocks = [sp.csr_array((flat.size, 0))]
        for point in points:
            slope = slopes.get(point, sp.csr_array((point.size, flat.size)))
            blocks.append(sp.csr_array(slope if sp.issparse(slope) else np.atleast_2d(slope)).T)
        matrix = sp.csr_array(sp.hstack(blocks))
        matrix.eliminate_zeros()
        return Affine(matrix, value - matrix @ y)

    def describe(self, grid: Grid, entry: int) -> tuple[str, Any, int]:
        """The table, the label and the phase of the element that an entry of y belongs to."""
        number = next(k for k, span in enumerate(self.spans) if entry < span.stop)
        index = grid.net[table := self.quantities[number].table].index
        phase, position = divmod(entry - self.spans[number].start, len(index))
        return table, index[position], phase

    def _swap(self, written: list[Any], values: list[Any]) -> list[Any]:
        swaps = dict(zip(map(id, self._symbols), values, strict=True))
        return rewritten(written, swaps)


def require_numbers(what: str, written: Any) -> None:
    """Refuse what cvxpy would only refuse at the solve, or would solve as another kind of model."""
    if any(v.attributes["boolean"] or v.attributes["integer"] for v in written.variables()):
        raise InputError(f"{what} is not convex, as it has an integer variable; relax that")
    if any(parameter.value is None for parameter in written.parameters()):
        raise InputError(f"{what} has a Parameter without a value; give it one")
    for constant in written.constants():
        if np.isnan(constant.value.data if sp.issparse(constant.value) else constant.value).any():
            raise InputError(f"{what} holds a NaN; fill it in, or leave those entries out")


def affine_leaves(expression: cp.Expression) -> Iterator[cp.Expression]:
    """Affine parts of a convex expression that make it grow as they do. |a| gives a and −a."""
    for k, argument in enumerate(() if expression.is_affine() else expression.args):
        if not argument.is_affine():
            yield from affine_leaves(argument)
        elif not argument.is_constant() and not expression.is_atom_affine():
            sign = 1 if expression.is_convex() else -1
            if not expression.is_decr(k):
                yield sign * argument
            if not expression.is_incr(k):
                yield -sign * argument


def two_sided(cuts: Affine) -> tuple[Sparse, Array, Array]:
    """Of the rows a with cuts(y) ≤ 0: those that bound aᵀy from both sides, and the two bounds."""
    matrix = sp.csr_array(cuts.matrix).sorted_indices()
    kept = np.flatnonzero((np.diff(matrix.indptr) > 0) & np.isfinite(cuts.offset))
    lead = (matrix := matrix[kept]).data[matrix.indptr[:-1]]
    rows, bound = scale_rows(matrix, 1 / lead), -cuts.offset[kept] / lead
    rounded, starts = rows.data.astype(np.float32), rows.indptr
    keys = [rows.indices[a:b].tobytes() + rounded[a:b].tobytes() for a, b in pairwise(starts)]
    _, first, group = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
    low, high = np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(low, group[lead < 0], bound[lead < 0])
    np.minimum.at(high, group[lead > 0], bound[lead > 0])
    both = np.isfinite(low) & np.isfinite(high)
    return rows[first[both]], low[both], high[both]
