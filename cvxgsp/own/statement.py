"""What the user's functions wrote. Only this module touches the user's own cvxpy objects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.transforms.indicator import indicator

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.grid.model import Grid
from cvxgsp.own import checks
from cvxgsp.own.model import OwnModel
from cvxgsp.own.rewriting import Swaps, constant_copy, nodes, rewritten
from cvxgsp.own.state import State
from cvxgsp.own.symbols import Symbols
from cvxgsp.own.unknowns import Unknown, domain_of

Constraints = Callable[[State], Any] | Sequence[Callable[[State], Any]]
Penalty = Callable[[State], cp.Expression]
Loss = str | Callable[[cp.Expression], cp.Expression]


@dataclass(frozen=True)
class Functions:
    """The user's functions. A result never keeps them, since what they give may change."""

    priors: tuple[Callable[[State], Any], ...] = ()
    constraints: Any = None
    penalty: Any = None
    loss: Callable[[cp.Expression], Any] | None = None

    def __post_init__(self) -> None:
        if not all(map(callable, self.of_constraints)):
            raise InputError(
                f"constraints must be a function or a list of them, as in {checks.CONSTRAINT}"
            )
        if self.penalty is not None and not callable(self.penalty):
            raise InputError(f"penalty must be a function, as in {checks.PENALTY}")

    @property
    def of_constraints(self) -> list[Any]:
        if isinstance(self.constraints, list | tuple):
            return list(self.constraints)
        return [] if self.constraints is None else [self.constraints]

    def __bool__(self) -> bool:
        return bool(self.priors or self.of_constraints or self.penalty or self.loss)


class Statement:
    """The functions, called once each on one grid's symbols.

    Args:
        centre: The state from which the energies are measured, unless that is no load.
        n_rows: The length of the table of readings.

    Attributes:
        variables: The user's own, in the order of the model's unknowns.
    """

    def __init__(
        self, functions: Functions, grid: Grid, is_ac: bool, centre: Array | None, n_rows: int
    ) -> None:
        self._symbols = Symbols()
        state = self._symbols.state(grid, is_ac, centre)
        self._priors = {
            (number, prior.__qualname__): checks.affine_residuals(prior.__qualname__, prior(state))
            for number, prior in enumerate(functions.priors)
        }
        self._constraints: list[tuple[Any, cp.Constraint]] = []
        for function in functions.of_constraints:
            for key, constraint in _named(function(state)):
                self._add_constraint(len(self._constraints) if key is None else key, constraint)
        self._penalty = self._loss = None
        if functions.penalty is not None:
            returned = functions.penalty(state)
            self._penalty = self._finite_part("penalty", checks.PENALTY, returned)
        if functions.loss is not None:
            returned = functions.loss(self._symbols.add_residuals(n_rows))
            self._loss = self._finite_part("loss", checks.LOSS, returned)
        self.variables = self._own_variables()
        for variable in self.variables:
            for constraint in domain_of(variable):
                self._add_constraint(f"domain of {variable.name()}", constraint)

    def model(self, *, keep_parameters: bool = False) -> OwnModel:
        """A private copy, in which each Parameter has become its present value."""
        symbols = Symbols()
        swaps: Swaps = {}
        known_ids: dict[int, Any] = {}
        for quantity, symbol in zip(
            self._symbols.quantities, self._symbols.of_quantities, strict=True
        ):
            swaps[id(symbol)] = symbols.add_quantity(quantity)
            known_ids[symbol.id] = quantity
        for variable in self.variables:
            swaps[id(variable)] = symbols.add_unknown(Unknown.of(variable))
        for symbol in self._symbols.of_residuals:
            swaps[id(symbol)] = symbols.add_residuals(symbol.size)
        for node in nodes(self._written):
            if isinstance(node, cp.Constant):
                swaps[id(node)] = constant_copy(node)
            elif isinstance(node, cp.Parameter) and not keep_parameters:
                swaps[id(node)] = known_ids[node.id] = constant_copy(node)
        penalty, loss, *rest = rewritten(self._written, swaps)
        priors = list(zip([name for _, name in self._priors], rest, strict=False))
        names = [name for name, _ in self._constraints]
        constraints = list(zip(names, rest[len(priors) :], strict=True))
        return OwnModel(symbols, priors, constraints, penalty, loss, known_ids)

    def show(self, model: OwnModel, y: Array, duals: Sequence[list[Array]]) -> None:
        """Give values and duals to the objects that the user may have kept, as a solve does."""
        symbols = model.symbols
        values = [y[span] for span in symbols.spans]
        for symbol, value in zip(self._symbols.of_quantities, values, strict=False):
            symbol.value = value
        values = values[len(symbols.quantities) :]
        for variable, unknown, value in zip(self.variables, symbols.unknowns, values, strict=False):
            variable.save_value(variable.project(unknown.value(value)))
        for symbol in self._symbols.of_residuals:
            symbol.value = values[-1]
        for source, of_parts in zip(model.sources, duals, strict=True):
            written = self._constraints[source.number][1]
            for variable, value in zip(
                written.dual_variables, source.whole_duals(of_parts), strict=True
            ):
                variable.save_value(value)

    @property
    def _written(self) -> list[Any]:
        constraints = [constraint for _, constraint in self._constraints]
        return [self._penalty, self._loss, *self._priors.values(), *constraints]

    def _add_constraint(self, name: Any, constraint: Any) -> None:
        self._constraints.append((name, checks.convex_constraint(name, constraint)))
        if any(isinstance(node, indicator) for node in nodes([constraint])):
            raise InputError(
                f"constraint {name!r} holds an indicator; list its constraints instead"
            )

    def _finite_part(self, name: str, example: str, returned: Any) -> cp.Expression:
        """An indicator is 0 wherever its constraints hold, so those take its place."""
        expression = checks.convex_scalar(name, example, returned)
        indicators = [node for node in nodes([expression]) if isinstance(node, indicator)]
        for node in indicators:
            for constraint in node.args:
                self._add_constraint(f"indicator in the {name}", constraint)
        if not indicators:
            return expression
        return rewritten([expression], {id(node): cp.Constant(0.0) for node in indicators})[0]

    def _own_variables(self) -> list[cp.Variable]:
        symbols = set(map(id, self._symbols.all))
        variables = (node for node in nodes(self._written) if isinstance(node, cp.Variable))
        return [variable for variable in variables if id(variable) not in symbols]


def _named(returned: Any, name: Any = None) -> Iterator[tuple[Any, Any]]:
    """Each constraint among nested lists and dicts, with the nearest key above it."""
    is_single = isinstance(returned, str | np.ndarray | cp.Expression)
    if isinstance(returned, Mapping):
        for key, item in returned.items():
            yield from _named(item, key)
    elif isinstance(returned, Iterable) and not is_single:
        for item in returned:
            yield from _named(item, name)
    else:
        yield name, returned
