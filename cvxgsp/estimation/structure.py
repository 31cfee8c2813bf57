"""Which voltages the readings and balances determine, whatever their values."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.variables import Variables
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.rank import Coverage, coverage, critical
from cvxgsp.measurements.readings import Readings


class Structure:
    """The decoupled model: p and va bear on the angles (part 0), q and v on the magnitudes."""

    def __init__(self, variables: Variables, readings: Readings, balances: Balances) -> None:
        self._variables, self._n_readings = variables, len(readings.kind)
        # A neutral follows from the phases that it is coupled to, even where loads draw on it.
        grid = variables.grid
        neutrals = np.setdiff1d(np.flatnonzero(~grid.is_plain[: grid.n_nodes]), balances.node)
        of_neutrals = np.repeat([Kind.P, Kind.Q], len(neutrals))
        self._kind = np.concatenate([readings.kind, balances.kind, of_neutrals])
        # Neither part of a node's power nor a sum over the phases determines anything.
        self._kind[readings.partial] = -1
        self._kind[readings.totals[readings.kind[readings.totals] != Kind.V]] = -1
        self._terminal = np.concatenate([readings.place, balances.node, neutrals, neutrals])
        self._parts, self._clock_islands = range(1 + variables.is_ac), readings.clock_islands
        is_on_angles = balances.kind == Kind.P
        self.balance_counts = np.array([is_on_angles.sum(), np.sum(~is_on_angles)])[self._parts]

    @cached_property
    def coverage(self) -> list[Coverage]:
        """Of the angles, and in AC of the magnitudes."""
        grid = self._variables.grid
        parts = [coverage(grid, *self._rows(k)[1:]) for k in self._parts]
        if count := len(self._clock_islands):
            # There the angles were analysed against the clock, and the reference is just a node.
            group, references = parts[0].group, grid.references
            at_reference = group[references.angle_node][references.island]
            parts[0] = Coverage(group - at_reference, parts[0].rank - count)
        return parts

    @cached_property
    def determined(self) -> Array:
        """A flag per node: whether the readings alone fix its voltage."""
        return np.all([part.determined for part in self.coverage], axis=0)

    @cached_property
    def unchecked_clocks(self) -> Array:
        """The islands in which no reading ties the `va` readings to the reference bus."""
        grid = self._variables.grid
        if not (self._kind == Kind.VA).any():
            return np.zeros(0, int)
        _, terminal, is_voltage, _ = self._rows(0)
        tied = coverage(grid, terminal, is_voltage, np.zeros(0, int)).determined
        islands = np.unique(grid.references.island[terminal[is_voltage]])
        return islands[~tied[grid.references.angle_node[islands]]]

    @cached_property
    def has_lone_ammeters(self) -> bool:
        """Whether a current is read whose direction is open, which gives several local minima."""
        return self._variables.is_ac and any(len(self.lone_ammeters(k)) for k in self._parts)

    def lone_ammeters(self, k: int) -> Array:
        """The readings of a current's size on branches whose drop part k does not determine."""
        rows, circuit = np.flatnonzero(self._kind == Kind.I), self._variables.grid.circuit
        if not len(rows):
            return rows
        branch = self._variables.grid.branch_at(self._terminal[rows])
        group = self.coverage[k].group
        return rows[group[circuit.from_node[branch]] != group[circuit.to_node[branch]]]

    def critical(self) -> Array:
        """A flag per reading: whether nothing backs it up."""
        kind, terminal = self._kind, self._terminal
        flags = np.zeros(len(kind), bool)
        for k in self._parts:
            rows, *pattern = self._rows(k)
            flags[rows[critical(self._variables.grid, *pattern)]] = True
        # A current's angle counts only together with its magnitude.
        flags |= (kind == Kind.I) & np.isin(terminal, terminal[flags & (kind == Kind.IA)])
        return flags[: self._n_readings]

    def _rows(self, k: int) -> tuple[Array, Array, Array, Array]:
        """Part k's rows, their terminals, whether each reads a voltage, and the nodes held."""
        kind, terminal, n_nodes = self._kind, self._terminal, self._variables.grid.n_nodes
        is_voltage = kind == (Kind.VA, Kind.V)[k]
        counts = is_voltage | (kind == (Kind.P, Kind.Q)[k])
        if (is_angle := kind == Kind.IA).any():
            # A current counts only as a whole phasor, which says as much as p and q together.
            counts |= is_angle & np.isin(terminal, terminal[kind == Kind.I])
        rows, held = np.flatnonzero(counts), self._variables.anchors
        held = held[held // n_nodes == k] % n_nodes
        if k == 0:
            held = np.delete(held, self._clock_islands)
        return rows, terminal[rows], is_voltage[rows], held
