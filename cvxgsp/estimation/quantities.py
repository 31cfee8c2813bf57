"""The voltages and powers that a user's model speaks of, as functions of the variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, scale_rows, selection
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.kinds import Kind
from cvxgsp.solvers.subproblem import Affine


@dataclass(frozen=True, eq=False)
class Quantity:
    """`scale` times what a meter of one kind would read, with an entry for each row of a table.

    Attributes:
        terminal: Where each entry is read. It is −1 for a dead element, whose entry is 0.
        per_voltage: Divide by the voltage's magnitude there, which makes a power a current.
    """

    table: str
    name: str
    kind: Kind
    terminal: Array
    scale: float = 1.0
    per_voltage: bool = False


class Quantities:
    """Several of them, one after another in one vector.

    `kind`, `terminal`, `scale` and `per_voltage` have an entry for each of the vector's.
    """

    def __init__(self, variables: Variables, quantities: Sequence[Quantity]) -> None:
        def each(name: str, dtype: type) -> Array:
            parts = (np.broadcast_to(getattr(q, name), q.terminal.shape) for q in quantities)
            return np.concatenate([np.zeros(0), *parts]).astype(dtype)

        grid = variables.grid
        self._variables = variables
        self.kind = each("kind", int)
        self.terminal = each("terminal", int)
        self.scale = each("scale", float) * (self.terminal >= 0)
        self.per_voltage = each("per_voltage", bool) & variables.is_ac
        self._function = variables.function_of(self.kind, np.maximum(self.terminal, 0))
        node = grid.terminal_node[self.terminal]
        magnitude = np.where(self.per_voltage, grid.n_nodes + node, -1)
        self._magnitude = scale_rows(selection(magnitude, len(variables.flat)), grid.level[node])

    def values(self, x: Array) -> Array:
        """At the variables x, or at each column of them."""
        state = self._variables.state(x)
        return (self._function.values(state).T * self.scale / self._divisor(state)).T

    def linearise(self, x: Array) -> Affine:
        variables, values = self._variables, self.values(x)
        state = variables.state(x)
        divisor = self._divisor(state)
        rows = self._function.linearise(state, np.zeros(len(values)), self.scale / divisor)[0]
        through_divisor = variables.on_variables(scale_rows(self._magnitude, values / divisor))
        return Affine(sp.csr_array(variables.widen(rows) - through_divisor), values)

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column of both. It serves powers and voltages only."""
        state, gradient = self._variables.state(x), np.zeros(x.shape)
        on_state = self._function.pull_back(state, self.scale[:, None] * cotangent)
        gradient[: len(on_state)] = on_state
        return gradient

    def _divisor(self, state: Array) -> Array:
        return (self._magnitude @ state).T + ~self.per_voltage
