"""What is known exactly: zero injections, extended wards, and the equations of three phases."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.estimation.phase_equations import phase_equations
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.subproblem import Affine


class Balances:
    """The problem's equalities, each scaled so that it reads as a voltage.

    Args:
        zero_injection: As in `estimate`.
        also_empty: Nodes at which a prior knows that no power is drawn.
    """

    def __init__(
        self, variables: Variables, readings: Readings, zero_injection: Any, also_empty: Array
    ) -> None:
        self._variables, grid = variables, variables.grid
        source = grid.circuit.ends["xward", "internal"]
        in_service = source.terminal >= 0
        sources = source.node[in_service]
        metered = _metered_nodes(grid, readings)
        self.phases = phase_equations(variables, readings) if grid.phases > 1 else None
        empty = _zero_injection_nodes(grid, zero_injection, metered)
        if len(also_empty):
            empty = np.union1d(empty, np.setdiff1d(also_empty, metered))
        # An extended ward's source supplies no active power, and holds its voltage.
        empty = np.union1d(np.setdiff1d(empty, sources), grid.always_empty)
        rows = [(Kind.P, np.append(empty, sources), 0.0)]
        if variables.is_ac:
            set_points = grid.net.xward.vm_pu.to_numpy(float)[in_service]
            rows += [(Kind.Q, empty, 0.0), (Kind.V, sources, set_points)]
        self.kind = np.concatenate([np.full(len(nodes), kind) for kind, nodes, _ in rows])
        self.node = np.concatenate([nodes for _, nodes, _ in rows]).astype(int)
        self.value = np.concatenate([np.full(len(nodes), value) for _, nodes, value in rows])
        if len(self.kind):
            self._function = variables.function_of(self.kind, grid.port[self.node])
            admittance = grid.stiffness[self.node]
            self._scale = np.where(
                self.kind == Kind.V, 1.0, 1 / np.where(admittance, admittance, 1)
            )

    def __len__(self) -> int:
        return len(self.kind) + len(self.phases or ())

    def residual(self, x: Array) -> Array:
        """At the variables x, or at each column of them."""
        parts = [np.zeros((0, *x.shape[1:]))]
        if len(self.kind):
            value = self.value.reshape(-1, *[1] * (x.ndim - 1))
            parts.append((self._function.errors(self._variables.state(x), value).T * self._scale).T)
        if self.phases:
            parts.append(self.phases.residual(x))
        return np.concatenate(parts)

    def linearise(self, x: Array) -> Affine:
        parts, state = [], self._variables.state(x)
        if len(self.kind):
            parts.append(self._function.linearise(state, self.value, self._scale))
        if self.phases:
            parts.append(self.phases.linearise(x))
        return Affine.stack([Affine(self._variables.widen(a), b) for a, b in parts], len(x))

    def pull_back(self, x: Array, prices: Array) -> Array:
        """Jᵀ · prices, for each column."""
        own, of_phases = np.split(prices, [len(self.kind)])
        gradient = self.phases.pull_back(x, of_phases) if self.phases else np.zeros(x.shape)
        if len(self.kind):
            on_state = self._function.pull_back(
                self._variables.state(x), self._scale[:, None] * own
            )
            gradient[: len(on_state)] += on_state
        return gradient


def _metered_nodes(grid: Grid, readings: Readings) -> Array:
    """Those whose powers are read, alone or as part of a sum."""
    parts = readings.parts
    places = grid.terminal_place[parts.terminal[readings.kind[parts.owner] <= Kind.Q]]
    is_read = np.isin(np.arange(grid.n_nodes), places)
    if len(readings.by_element):
        drawing = grid.injectors.node.to_numpy(int)
        busbars = grid.busbar[readings.place[readings.by_element]]
        is_read[drawing[np.isin(grid.busbar[drawing], busbars)]] = True
    return np.flatnonzero(is_read)


def _zero_injection_nodes(grid: Grid, choice: Any, metered: Array) -> Array:
    """The nodes that pandapower's `zero_injection` argument selects."""
    if choice is None:
        return np.zeros(0, int)
    if isinstance(choice, Iterable) and not isinstance(choice, str):
        nodes = grid.circuit.node_of_bus[
            grid.in_every_phase(grid.positions("zero_injection", choice))
        ]
        return np.union1d(grid.inner_nodes, nodes[nodes >= 0])
    one_of("zero_injection", choice, ("aux_bus", "no_inj_bus", "zero_pwr_bus"))
    if choice == "aux_bus" and not grid.lists_every_load:
        return grid.inner_nodes
    active = grid.injectors
    if choice == "zero_pwr_bus":
        active = active[(active.p_mw * active.scaling != 0) | (active.q_mvar * active.scaling != 0)]
    taken = np.concatenate([active.node.to_numpy(int), metered, grid.references.angle_node])
    return np.setdiff1d(np.arange(grid.n_nodes), taken)
