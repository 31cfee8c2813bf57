"""Bounds on what a linearisation leaves out, from bounds on the voltages and currents.

A step stands for δV along and across each voltage V̂. Every current is then exactly linear, and

    S = Ŝ + V̂·conj(δI) + δV·conj(Î) + δV·conj(δI).

A remainder is the true value less the linear one. It comes as two rows, its low and its high end.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.estimation.phase_equations import PhasorRows
from cvxgsp.estimation.quantities import Quantities
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.readings import Readings

UNBOUNDED = 1e100  # stands for infinity, so that a zero times it is zero


class Swing(NamedTuple):
    """Some voltages, and the most that each can change: along itself, across itself, and in all."""

    base: Array
    along: Array
    across: Array
    size: Array

    @property
    def lowest(self) -> Array:
        """The least that each one's size can be. It is kept above zero, for dividing by."""
        return np.maximum(np.abs(self.base) - self.along, UNBOUNDED**-0.5)

    @property
    def turn(self) -> Array:
        """The most that each one's angle can change."""
        return self.across / self.lowest


@dataclass(frozen=True)
class Reach:
    """How far the true state can lie from the one at which the equations are linearised, in p.u.

    Attributes:
        voltage: V̂ at each node, as the state has it.
        along: The most that δV can have in the direction of V̂. `across` is at a right angle to it.
        current: The most that |δI| can be at each terminal.
    """

    grid: Grid
    voltage: Array
    along: Array
    across: Array
    current: Array

    @cached_property
    def size(self) -> Array:
        """The most that |δV| can be."""
        return np.minimum(np.hypot(self.along, self.across), assumptions.VOLTAGE_REACH)

    @cached_property
    def at_terminals(self) -> Swing:
        """The same for each terminal's voltage. One between two nodes may move in any direction."""
        grid = self.grid
        voltages = grid.terminals.voltage
        base = voltages(self.voltage)
        weights = abs(voltages.matrix)
        size = weights @ self.size
        assumed = assumptions.VOLTAGE_REACH * np.maximum(np.abs(base), 1.0)
        size = np.where(grid.is_plain, size, np.minimum(size, assumed))
        along = np.where(grid.is_plain, weights @ self.along, size)
        across = np.where(grid.is_plain, weights @ self.across, size)
        return Swing(base, along, across, size)

    @cached_property
    def base_current(self) -> Array:
        """|Î| at each terminal."""
        return np.abs(self.grid.terminals.current(self.voltage))

    def of(self, kind: Array, terminal: Array, per_voltage: Array | bool = False) -> Array:
        """For what meters of these kinds would read. A power `per_voltage` is a current's part."""
        swing = Swing(*(values[terminal] for values in self.at_terminals))
        change = self.current[terminal]
        base = self.base_current[terminal]
        magnitude = np.abs(swing.base)
        turn = swing.turn
        of_angle = _of_angle(magnitude, swing.along, swing.across)
        of_power = np.where(
            per_voltage, change * turn + base * (turn**2 / 2 + of_angle), swing.size * change
        )
        high = np.select(
            [kind <= Kind.Q, kind == Kind.I, kind == Kind.IA, kind == Kind.V],
            [
                of_power,
                _of_size(base, change, change),
                _of_angle(base, change, change),
                _of_size(magnitude, swing.along, swing.across),
            ],
            of_angle,
        )
        is_size = (kind == Kind.I) | (kind == Kind.V)  # a size lies above its tangent
        return np.array([np.where(is_size, 0.0, -high), high])

    def of_quantities(self, quantities: Quantities) -> Array:
        terminal = np.maximum(quantities.terminal, 0)
        return quantities.scale * self.of(quantities.kind, terminal, quantities.per_voltage)

    def of_readings(self, readings: Readings) -> Array:
        """In standard deviations."""
        parts = readings.parts
        of_parts = self.of(readings.kind[parts.owner], parts.terminal)
        return through(parts.adding, of_parts) / readings.std

    def of_phasor_rows(self, rows: PhasorRows) -> Array:
        """They are linear but for the currents conj(S / V) of loads whose power is fixed."""
        base = np.abs(rows.across(self.voltage))
        change = abs(rows.across.matrix) @ self.size
        bend = np.abs(rows.fixed) * change**2 / (base**2 * (base - change))
        return np.outer([-1, 1], abs(rows.on_currents) @ bend)


def through(rows: Sparse, remainder: Array) -> Array:
    """The remainder of sums of some values, from the remainder of each."""
    positive = rows.maximum(0)
    negative = rows.minimum(0)
    low, high = remainder
    return np.array([positive @ low + negative @ high, positive @ high + negative @ low])


def _of_size(base: Array, along: Array, across: Array) -> Array:
    """How far a phasor's size can lie above its tangent."""
    left = base - along
    bend = across**2 / (2 * np.where(left > 0, left, 1.0))
    return np.minimum(np.where(left > 0, bend, np.inf), 2 * np.hypot(along, across))


def _of_angle(base: Array, along: Array, across: Array) -> Array:
    """How far a phasor's angle can lie from its tangent, as long as it cannot pass through zero."""
    is_clear = along < base / 2
    left = np.where(is_clear, base - along, 1.0)
    turn = np.where(is_clear, across, 0.0) / left
    return np.where(is_clear, turn * along / np.where(is_clear, base, 1.0) + turn**3 / 3, UNBOUNDED)
