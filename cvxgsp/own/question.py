"""An expression whose value, error bar or range the user asks a result for."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxgsp._arrays import Array, selection
from cvxgsp.errors import InputError
from cvxgsp.estimation.quantities import Quantity
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.kinds import Kind
from cvxgsp.own import checks
from cvxgsp.own.model import OwnModel
from cvxgsp.own.rewriting import Swaps, constant_copy, nodes, rewritten
from cvxgsp.own.symbols import Symbols
from cvxgsp.own.unknowns import Unknown
from cvxgsp.own.values import Values
from cvxgsp.solvers.subproblem import Affine

_EXAMPLE = "lambda state: cp.sum(state.p_mw[1:])"


class Question:
    """A private copy of the expression, on symbols of its own.

    Args:
        what: A Variable of the model, an expression, or a function from a `State` to one.
        model: The estimate's own. Its Parameters keep the values that they had at the solve.
    """

    def __init__(self, what: Any, model: OwnModel | None, variables: Variables) -> None:
        self._model = model
        self.symbols = Symbols()
        self._own: list[Array] = [np.zeros(0, int)]
        if callable(what):
            centre = variables.flat if variables.is_known else None
            what = what(self.symbols.state(variables.grid, variables.is_ac, centre))
        if isinstance(what, list | tuple) and what and all(map(_is_expression, what)):
            what = cp.hstack(list(what))
        if not _is_expression(what):
            raise InputError(
                "ask for one of your cvxpy Variables, an expression of them, or a function that "
                f"gives an expression, as in {_EXAMPLE}; got a {type(what).__name__}"
            )
        swaps: Swaps = {id(symbol): symbol for symbol in self.symbols.all}
        for node in nodes([what]):
            if isinstance(node, cp.Variable | cp.Parameter) and id(node) not in swaps:
                swaps[id(node)] = self._stand_in(node)
        (self.expression,) = rewritten([what], swaps)
        checks.require_usable("the expression", self.expression)

    def y(self, variables: Variables) -> Values:
        return Values(self.symbols, variables, np.concatenate(self._own))

    def value(self, variables: Variables, x: Array) -> Array:
        return np.array(self.symbols.value(self.expression, self._as_in_tables(variables, x)))

    def _as_in_tables(self, variables: Variables, x: Array) -> Array:
        """y, in which a dead bus has no voltage."""
        y = self.y(variables)
        values = y.values(x)
        is_voltage = np.isin(y.quantities.kind, (Kind.V, Kind.VA))
        values[np.flatnonzero(is_voltage & (y.quantities.terminal < 0))] = np.nan
        return values

    def linearise(self, variables: Variables, x: Array) -> Affine:
        """Its entries after a step from x, to first order."""
        y = self.y(variables).linearise(x)
        tangent = self.symbols.tangent(self.expression, y.offset)
        if tangent is None:
            raise InputError(
                "the expression has no gradient at the estimate, so it has no error bar; ask for "
                "its real, affine parts instead"
            )
        return Affine(tangent.matrix @ y.matrix, tangent(y.offset))

    def in_model(self, model: OwnModel) -> tuple[Affine, Array] | None:
        """Its entries as rows on the model's y, and which of them need nothing else for that."""
        symbols = self.symbols
        is_affine = self.expression.is_affine()
        rows = symbols.tangent(self.expression, np.zeros(symbols.size)) if is_affine else None
        if rows is None:
            return None
        spans = zip(model.symbols.quantities, model.symbols.spans, strict=False)
        first = {(quantity.table, quantity.name): span.start for quantity, span in spans}
        places = [
            first.get((quantity.table, quantity.name), -len(quantity.terminal))
            + np.arange(len(quantity.terminal))
            for quantity in symbols.quantities
        ]
        place = np.concatenate([*places, model.symbols.unknown_entries[np.concatenate(self._own)]])
        moved = Affine(rows.matrix @ selection(place, model.symbols.size), rows.offset)
        return moved, abs(rows.matrix) @ (place < 0) == 0

    def _stand_in(self, leaf: Any) -> cp.Expression:
        known = self._model.known_ids.get(leaf.id) if self._model else None
        if isinstance(leaf, cp.Parameter):
            if isinstance(known, cp.Constant) and known.shape == leaf.shape:
                return known
            checks.require_usable("the expression", leaf)
            return constant_copy(leaf)
        if isinstance(known, Quantity) and leaf.name() == f"{known.table}.{known.name}":
            return self.symbols.add_quantity(known)
        first = 0
        for unknown in self._model.symbols.unknowns if self._model else ():
            if unknown == Unknown.of(leaf):
                self._own.append(first + np.arange(unknown.size))
                return self.symbols.add_unknown(unknown)
            first += unknown.size
        raise InputError(
            f"the Variable {leaf.name()} is no part of this estimate; use one from its priors, "
            "constraints, penalty or loss, or pass a function of the state"
        )


def _is_expression(item: Any) -> bool:
    return isinstance(item, cp.Expression)
