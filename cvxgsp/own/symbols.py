"""A user's function is called once, on a `State` of symbols, which are then swapped for values.

So a model means the same at every step and in every later calculation, and it can be pickled.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Inequality

from cvxgsp._arrays import Array
from cvxgsp.estimation.quantities import Quantity
from cvxgsp.grid.model import Grid
from cvxgsp.own.rewriting import nodes, rewritten
from cvxgsp.own.state import State
from cvxgsp.own.unknowns import Unknown
from cvxgsp.solvers.subproblem import Affine


class Symbols:
    """What a model speaks of. The values of the symbols, in order, are the vector y.

    First come the grid's `quantities`, then the user's `unknowns`, and last the residuals of the
    table's rows, if the user wrote a loss. No problem that holds a symbol is ever solved.
    """

    def __init__(self) -> None:
        self.quantities: list[Quantity] = []
        self.unknowns: list[Unknown] = []
        self.of_quantities: list[cp.Variable] = []
        self.of_unknowns: list[cp.Variable] = []
        self.of_residuals: list[cp.Variable] = []

    def state(self, grid: Grid, is_ac: bool, centre: Array | None = None) -> State:
        return State(grid, is_ac, self.add_quantity, centre)

    def add_quantity(self, quantity: Quantity) -> cp.Variable:
        symbol = cp.Variable(len(quantity.terminal), name=f"{quantity.table}.{quantity.name}")
        self.quantities.append(quantity)
        self.of_quantities.append(symbol)
        return symbol

    def add_unknown(self, unknown: Unknown) -> cp.Expression:
        symbol = cp.Variable(unknown.size, name=unknown.name)
        self.unknowns.append(unknown)
        self.of_unknowns.append(symbol)
        return unknown.shaped(symbol)

    def add_residuals(self, count: int) -> cp.Variable:
        self.of_residuals = [cp.Variable(count, name="residual")]
        return self.of_residuals[0]

    @property
    def all(self) -> list[cp.Variable]:
        return [*self.of_quantities, *self.of_unknowns, *self.of_residuals]

    @property
    def spans(self) -> list[slice]:
        """Where each symbol lies in y."""
        ends = np.cumsum([0, *(symbol.size for symbol in self.all)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def size(self) -> int:
        return sum(symbol.size for symbol in self.all)

    @property
    def unknown_entries(self) -> Array:
        """The positions in y of the user's unknowns."""
        first = sum(symbol.size for symbol in self.of_quantities)
        return first + np.arange(sum(unknown.size for unknown in self.unknowns))

    @property
    def residual_entries(self) -> Array:
        count = sum(symbol.size for symbol in self.of_residuals)
        return np.arange(self.size - count, self.size)

    def after_step(
        self, written: list[Any], y: Affine, after_step: Callable[[Affine], cp.Expression]
    ) -> list[Any]:
        """Expressions or constraints, for a y that is affine in a step."""
        return self._swap(written, [after_step(y.part(span)) for span in self.spans])

    def at(self, written: list[Any], y: Array) -> list[Any]:
        """Expressions or constraints, for a y that has these values."""
        return self._swap(written, [cp.Constant(y[span]) for span in self.spans])

    def value(self, expression: cp.Expression, y: Array) -> Array:
        with np.errstate(all="ignore"):
            value = self.at([expression], y)[0].value
        return value.toarray() if sp.issparse(value) else np.asarray(value)

    def is_defined(self, expression: cp.Expression, y: Array) -> bool:
        """Whether y is in its domain. Some atoms, such as `inv_pos`, have a value outside it."""
        limits = [one for one in expression.domain if isinstance(one, Inequality)]
        return all(np.all(self.value(one.expr, y) <= 0) for one in limits)

    def tangent(self, expression: cp.Expression, y: Array) -> Affine | None:
        """The affine function of all y that touches an expression at this one.

        It is None outside the expression's domain, and where cvxpy knows no gradient.
        """
        if not np.isfinite(y).all() or any(node.is_complex() for node in nodes([expression])):
            return None
        points = [cp.Variable(span.stop - span.start, value=y[span]) for span in self.spans]
        (flat,) = self._swap([cp.vec(expression, order="C")], points)
        slopes = gradients(flat)
        if slopes is None:
            return None
        blocks = [sp.csr_array((flat.size, 0))]
        for point in points:
            slope = slopes.get(point, sp.csr_array((point.size, flat.size)))
            blocks.append(sp.csr_array(slope if sp.issparse(slope) else np.atleast_2d(slope)).T)
        matrix = sp.csr_array(sp.hstack(blocks))
        matrix.eliminate_zeros()
        with np.errstate(all="ignore"):
            return Affine(matrix, flat.value - matrix @ y)

    def describe(self, grid: Grid, entry: int) -> tuple[str, Any, int] | None:
        """The table, the label and the phase of the element that an entry of y belongs to."""
        for quantity, span in zip(self.quantities, self.spans, strict=False):
            if entry < span.stop and quantity.table in grid.net:
                index = grid.net[quantity.table].index
                phase, position = divmod(entry - span.start, len(index))
                return quantity.table, index[position], phase
            if entry < span.stop:
                break
        return None

    def _swap(self, written: list[Any], values: list[Any]) -> list[Any]:
        return rewritten(written, dict(zip(map(id, self.all), values, strict=True)))


def gradients(expression: cp.Expression) -> dict[cp.Variable, Any] | None:
    """cvxpy's `grad`, or None where it has none. Some of its atoms raise instead of saying so."""
    try:
        with np.errstate(all="ignore"):
            slopes = expression.grad
    except (NotImplementedError, ValueError, TypeError, AttributeError, IndexError):
        return None
    return None if any(slope is None for slope in slopes.values()) else slopes
