"""The user's model as a value: private cvxpy expressions, and what follows from them."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp.errors import InputError
from cvxgsp.own.constraints import Source, excess_of, for_solver, is_equality, sides_of
from cvxgsp.own.leaves import felt_rows, held_rows
from cvxgsp.own.loss_weights import LossWeights, loss_weights
from cvxgsp.own.rewriting import constant_copy, nodes, rewritten
from cvxgsp.own.rows import Intervals, composed, definitions, intervals_of, null_space
from cvxgsp.own.symbols import Symbols
from cvxgsp.own.units import units_of
from cvxgsp.solvers.subproblem import Affine

_FAR = 1e6  # in any unit of the state, beyond every limit


class OwnModel:
    """Priors, constraints, a penalty and a loss, all written on `symbols`.

    Attributes:
        priors: The name and the residuals of each of the user's priors.
        sources: Where each of the `constraints` came from.
        units: The size in which a solver counts each entry of y.
        known_ids: By cvxpy's id, the quantity of each symbol that the user saw, and the value of
            each Parameter.
    """

    def __init__(
        self,
        symbols: Symbols,
        priors: list[tuple[str, cp.Expression]],
        constraints: list[tuple[Any, cp.Constraint]],
        penalty: cp.Expression | None,
        loss: cp.Expression | None,
        known_ids: dict[int, Any],
    ) -> None:
        self.symbols = symbols
        self.priors = priors
        self.prior_rows = Affine.stack([self._rows_of(*prior) for prior in priors], symbols.size)
        self.penalty = penalty
        self.loss = loss
        self.known_ids = known_ids
        self.units = units_of(symbols, self.prior_rows, [written for _, written in constraints])
        self.constraints: list[cp.Constraint] = []
        self.sources: list[Source] = []
        for number, (name, written) in enumerate(constraints):
            prepared = for_solver(symbols, self.units, name, number, written)
            if prepared is not None:
                self.constraints.append(prepared[0])
                self.sources.append(prepared[1])

    @property
    def beyond_squares(self) -> str:
        """The first of its parts that the direct solver cannot handle, or ""."""
        if self.loss is not None:
            return "a loss of your own"
        if self.penalty is not None:
            return "a penalty"
        return "constraints" if self.constraints else ""

    def only_priors(self) -> OwnModel:
        other = OwnModel(self.symbols, self.priors, [], None, None, self.known_ids)
        return other._with(priors_alone=self.priors_alone)

    def without_preferences(self) -> OwnModel:
        """Without the penalty and the loss."""
        return self._with(penalty=None, loss=None)

    def with_priors_as_penalty(self) -> OwnModel:
        """The same objective, in a form in which the priors' Parameters stay Parameters."""
        squares = [cp.sum_squares(residuals) for _, residuals in self.priors]
        return self._with(penalty=sum(squares, 0 if self.penalty is None else self.penalty))

    def frozen(self) -> OwnModel:
        """A model that has kept its Parameters, with each replaced by its present value."""
        names = [name for name, _ in self.priors]
        written = [self.penalty, self.loss, *(one for _, one in self.priors), *self.constraints]
        parameters = [node for node in nodes(written) if isinstance(node, cp.Parameter)]
        swaps = {id(parameter): constant_copy(parameter) for parameter in parameters}
        known_ids = self.known_ids | {one.id: swaps[id(one)] for one in parameters}
        penalty, loss, *rest = rewritten(written, swaps)
        priors = list(zip(names, rest, strict=False))
        other = OwnModel(self.symbols, priors, [], penalty, loss, known_ids)
        return other._with(constraints=rest[len(priors) :], sources=self.sources)

    def tangent_of(self, number: int, y: Array) -> Affine | None:
        """That of a constraint's excess, if it has one."""
        excess = excess_of(self.constraints[number])
        return None if excess is None else self.symbols.tangent(excess, y)

    def on_the_grid(self, rows: Affine) -> Affine:
        """The rows, with each unknown that an equality defines replaced by its definition."""
        return composed(rows, self._definitions[0]) if self.symbols.unknowns else rows

    @cached_property
    def priors_alone(self) -> tuple[Affine, Sparse]:
        """For a problem without the other parts: the priors' rows, and what they leave open.

        The second are rows on y that span the directions of the unknowns which the first ignore.
        """
        rows = self.on_the_grid(self.prior_rows)
        return rows, self.open_directions(rows.matrix)

    def open_directions(self, rows: Sparse) -> Sparse:
        """Rows on y that span the ways in which the unknowns can move while these rows stay 0."""
        entries = self.symbols.unknown_entries
        return sp.csr_array(null_space(rows[:, entries]) @ selection(entries, self.symbols.size))

    def undetermined_names(self) -> list[str]:
        """Those of the unknowns that can move together while no part of the model notices."""
        if not self.symbols.unknowns:
            return []
        sides = [side for one in self.constraints for side in sides_of(one)]
        noticed = [self.prior_rows.matrix]
        for part in (self.penalty, self.loss, *sides):
            noticed += [] if part is None else [felt_rows(self.symbols, part)]
        is_open = abs(self.open_directions(sp.vstack(noticed, "csr"))).sum(axis=0) > 1e-6
        spans = self.symbols.spans[len(self.symbols.quantities) :]
        pairs = zip(self.symbols.unknowns, spans, strict=False)
        return [unknown.name for unknown, span in pairs if is_open[span].any()]

    @property
    def limits(self) -> Intervals:
        """The rows on y that the constraints confine from both sides."""
        return self.intervals.two_sided()

    @cached_property
    def intervals(self) -> Intervals:
        """All that the affine constraints say, and some of what the curved ones imply."""
        size = self.symbols.size
        cuts = [self._equalities, self._equalities.times(-1.0)]
        for constraint, rows in zip(self.constraints, self._affine_rows, strict=True):
            excess = excess_of(constraint)
            if excess is not None and not is_equality(constraint):
                cuts += self._cuts(excess) if rows is None else [rows]
        cuts = [self.on_the_grid(Affine.stack(cuts, size))]
        if self.symbols.unknowns:
            defining = self._equalities.part(self._definitions[1])
            cuts += [defining, defining.times(-1.0)]
        return intervals_of(Affine.stack(cuts, size))

    @property
    def curved_constraints(self) -> list[cp.Constraint]:
        """Those that `intervals` does not have in full."""
        pairs = zip(self.constraints, self._affine_rows, strict=True)
        return [constraint for constraint, rows in pairs if rows is None]

    @cached_property
    def penalised(self) -> Sparse:
        """Rows on y along which the penalty or the loss grows in both directions."""
        parts = [held_rows(self.symbols, part) for part in (self.penalty, self.loss)]
        return sp.vstack(parts, "csr")

    @cached_property
    def loss_weights(self) -> LossWeights:
        """For a model that has a loss."""
        assert self.loss is not None
        return loss_weights(self.symbols, self.loss)

    def _with(self, **changes: Any) -> OwnModel:
        other = copy.copy(self)
        vars(other).pop("penalised", None)
        vars(other).update(changes)
        return other

    def _rows_of(self, name: str, residuals: cp.Expression) -> Affine:
        if not np.isfinite(self.symbols.value(residuals, np.ones(self.symbols.size))).all():
            raise InputError(f"{name} is not finite; check for a standard deviation of zero")
        rows = self.symbols.tangent(residuals, np.zeros(self.symbols.size))
        if rows is None:
            raise InputError(f"{name} has an atom without a gradient; write it with @ and sums")
        return rows

    @cached_property
    def _affine_rows(self) -> list[Affine | None]:
        """Each constraint's excess, if that is affine."""
        origin = np.zeros(self.symbols.size)
        excesses = map(excess_of, self.constraints)
        return [
            self.symbols.tangent(one, origin) if one is not None and one.is_affine() else None
            for one in excesses
        ]

    @cached_property
    def _equalities(self) -> Affine:
        pairs = zip(self.constraints, self._affine_rows, strict=True)
        parts = [rows for one, rows in pairs if rows is not None and is_equality(one)]
        return Affine.stack(parts, self.symbols.size)

    @cached_property
    def _definitions(self) -> tuple[Affine, Array]:
        return definitions(self._equalities, self.symbols.unknown_entries)

    def _cuts(self, excess: cp.Expression) -> Iterator[Affine]:
        """A convex function lies above its tangents, so those are cuts that it implies.

        Newton's method finds tangents at the boundary, from far along each symbol.
        """
        symbols = self.symbols
        used = set(map(id, excess.variables()))
        for symbol, span in zip(symbols.all, symbols.spans, strict=True):
            for value in (_FAR, -_FAR) if id(symbol) in used else ():
                y = np.zeros(symbols.size)
                y[span] = value
                yield from self._cuts_from(excess, y)

    def _cuts_from(self, excess: cp.Expression, y: Array) -> list[Affine]:
        cuts: list[Affine] = []
        for _ in range(tolerances.BOUNDARY_STEPS):
            cut = self.symbols.tangent(excess, y)
            if cut is None:
                break
            cuts = [cut]
            steepness = cut.matrix.power(2).sum(axis=1)
            beyond = np.maximum(cut(y), 0) / np.where(steepness > 0, steepness, np.inf)
            move = cut.matrix.T @ beyond
            if not (np.abs(move) > tolerances.BOUNDARY * np.abs(y)).any():
                break
            y = y - move
        return cuts
