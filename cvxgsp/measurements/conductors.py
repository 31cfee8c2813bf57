"""The conductors that each reading names, and the terminals that they lead to."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, take
from cvxgsp.errors import warn
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phases import PAIRS, PhaseGrid
from cvxgsp.grid.wiring import NEUTRAL
from cvxgsp.measurements import units
from cvxgsp.measurements.kinds import Kind

Complaint = Callable[[Array, str, str], None]  # masked rows, a column, and what is wrong there
_NAMES = ["", *PHASES, *PAIRS, "n"]


class Drawn(NamedTuple):
    """Where readings of loads or generators lie. See `Meters` for the arrays."""

    terminal: Array
    bus: Array
    injector: Array
    leg: Array


class Conductors:
    """Reads the column `phase`. The methods take a mask of rows and their elements' positions.

    Attributes:
        phase, between: As in `Meters`. The methods fill in what an element leaves no doubt of.
        is_neutral: Whether the row is read on a neutral conductor.
    """

    def __init__(self, grid: Grid, table: pd.DataFrame, kind: Array, complain: Complaint) -> None:
        self._grid = grid
        self._kind = kind
        self._complain = complain
        self._column = units.phase_column(table)
        code = np.zeros(len(kind), int)
        if self._column is not None:
            code = pd.Index(_NAMES).get_indexer(units.phase_names(table))
        self.is_neutral = (code == _NAMES.index("n")) & grid.has_neutrals
        is_pair = (code > len(PHASES)) & (code < _NAMES.index("n")) & (grid.phases > 1)
        is_phase = (code > 0) & (code <= len(PHASES))
        self.phase = np.where(is_phase | is_pair, (code - 1) % 3, -1)
        self.between = is_pair
        self._to_neutral = np.zeros(len(kind), bool)
        if grid.phases == 1:
            return
        complain(
            (self.phase < 0) & (code != 0) & ~self.is_neutral,
            self._column,
            "is not a, b, c, L1, L2, L3, ab, bc or ca; leave it empty for a total",
        )
        self._to_neutral = units.names_neutral(table) | ((code == 0) & (kind == Kind.V))
        self.between |= (self.phase >= 0) & (kind == Kind.V) & units.names_two_lines(table)
        if self._column is None and (other := units.column_like_phases(table)) is not None:
            warn(
                f"the column {other} seems to name phases, but is ignored, so every reading counts "
                "as a total; rename it phase"
            )

    def at_buses(self, rows: Array, element: Array) -> tuple[Array, Array]:
        """The positions in `Grid.buses`, and the terminals."""
        grid = self._grid
        bus = self._entries(rows, element, grid.is_wired("bus"), grid.circuit.node_of_bus, "bus")
        node = take(grid.circuit.node_of_bus, bus, -1)
        if not isinstance(grid, PhaseGrid):
            return bus, node
        is_pair = self.between[rows] & (self._kind[rows] == Kind.V)
        self._refuse_pairs(rows, ~is_pair & (node >= 0))
        following = take(grid.layout.to_next_phase, node, -1)
        self._lacks(rows, is_pair & (node >= 0) & (following < 0), "bus")
        to_neutral = (
            self._to_neutral[rows] & (self.phase[rows] >= 0) & (self._kind[rows] != Kind.VA)
        )
        terminal = np.where(to_neutral, take(grid.layout.to_neutral, node, -1), node)
        return bus, np.where(is_pair, following, terminal)

    def at_side(self, rows: Array, element: Array, table: str, side: str) -> Array:
        """The terminals. The end of an open conductor has none, as if it were out of service."""
        grid = self._grid
        terminals = grid.circuit.ends[table, side].terminal
        entry = self._entries(rows, element, grid.is_wired(table, side), terminals, table)
        terminal = take(terminals, entry, -1)
        self._refuse_pairs(rows, terminal >= 0)
        if isinstance(grid, PhaseGrid):
            node = take(grid.terminal_node, terminal, -1)
            has_neutral = take(grid.layout.to_neutral, node, -1) >= grid.n_nodes
            is_power = (self._kind[rows] <= Kind.Q) & self._to_neutral[rows]
            self._complain(
                _among(rows, has_neutral & is_power),
                self._column,
                "is a power to the neutral, but a branch's are to earth; give it as a reading of "
                "the load or the bus, or give the total of all conductors",
            )
        return np.where(take(grid.terminal_place, terminal, -1) < 0, -1, terminal)

    def at_elements(self, rows: Array, element: Array, table: str) -> Drawn:
        """For powers read on loads or generators."""
        grid = self._grid
        count = len(grid.net[table])
        legs = grid.legs[grid.legs.table == table]
        leg_of = np.full((grid.phases, count), -1)
        leg_of[legs.get("phase", 0), grid.net[table].index.get_indexer(legs.element)] = legs.index
        is_live = np.append((leg_of >= 0).any(axis=0), False)[element]
        element = np.where(is_live, element, -1)
        conductor = self._own_conductor(rows, element, table)
        element = np.where(conductor < 0, element, -1)
        entry = self._entries(rows, element, leg_of.ravel() >= 0, None, table)
        leg = take(leg_of.ravel(), entry, -1)
        injector = take(grid.legs.injector.to_numpy(int), leg, -1)
        node = take(grid.injectors.node.to_numpy(int), injector, -1)
        terminal = take(grid.port, node, -1)
        if grid.phases > 1:
            to_phase = take(grid.legs.to_phase.to_numpy(int), leg, -1)
            self._refuse_pairs(rows, (leg >= 0) & ((to_phase < 0) | (to_phase == NEUTRAL)))
            is_total = self.phase[rows] < 0
            is_link = take(grid.legs.is_link.to_numpy(bool), leg, False)
            self.between[rows] = is_link & ~is_total
            first = grid.injectors[grid.injectors.table == table].drop_duplicates("element")
            first_of = np.full(count + 1, -1)
            first_of[grid.net[table].index.get_indexer(first.element)] = first.index
            injector = np.where(is_total, first_of[element], injector)
            terminal = np.where(is_total, node, terminal)
        bus = take(grid.injectors.bus.to_numpy(int), injector, -1)
        terminal = np.where(conductor < 0, terminal, take(grid.circuit.node_of_bus, conductor, -1))
        return Drawn(terminal, np.where(conductor < 0, bus, conductor), injector, leg)

    def _own_conductor(self, rows: Array, element: Array, table: str) -> Array:
        """Where one phase of an element means that conductor of its bus: its place in `buses`.

        That is so if the element returns its current through another conductor, and is alone.
        """
        grid = self._grid
        conductor = np.full(len(element), -1)
        if not isinstance(grid, PhaseGrid) or grid.lists_legs:
            return conductor
        legs = grid.legs[grid.legs.other >= 0]
        touching = pd.concat([grid.legs, legs.assign(node=legs.other)])
        crowd = touching.drop_duplicates(["table", "element", "node"]).node.value_counts()
        mine = legs[legs.table == table]
        is_named = (self.phase[rows] >= 0) & ~self.between[rows] & ~self._to_neutral[rows]
        labels = grid.net[table].index
        returning = {(leg.element, leg.phase): leg for leg in mine.itertuples()}
        returning |= {(leg.element, leg.to_phase): leg for leg in mine.itertuples()}
        is_unclear = np.zeros(len(element), bool)
        phase = self.phase[rows]
        for k in np.flatnonzero(is_named & (element >= 0)):
            leg = returning.get((labels[element[k]], phase[k]))
            if leg is None:
                continue
            bus = leg.bus + len(grid.net.bus) * (phase[k] - leg.phase)
            if crowd[grid.circuit.node_of_bus[bus]] == 1:
                conductor[k] = bus
            else:
                is_unclear[k] = leg.to_phase != NEUTRAL
        problem = f"is one phase of a delta {table} that shares its bus; name two, as in ab"
        self._complain(_among(rows, is_unclear), self._column, problem)
        return conductor

    def _entries(
        self, rows: Array, element: Array, is_wired: Array, terminals: Array | None, table: str
    ) -> Array:
        """Positions among a table's entries by phase. A total lies at the element's first phase.

        With only one conductor, a row that names none is that conductor's.
        """
        grid = self._grid
        if not isinstance(grid, PhaseGrid):
            return element
        count = len(is_wired) // 3
        known = (element >= 0) & ~self.is_neutral[rows]
        wired = take(is_wired.reshape(3, count), element, False)
        is_there = (
            wired if terminals is None else take(terminals.reshape(3, count), element, -1) >= 0
        )
        phase = self.phase[rows]
        first = np.where(is_there.any(axis=0), is_there.argmax(axis=0), wired.argmax(axis=0))
        entry = np.where(known, element + count * np.where(phase < 0, first, phase), -1)
        self._lacks(rows, known & (phase >= 0) & ~take(is_wired, entry, True), table)

        kind = self._kind[rows]
        is_lone = wired.sum(axis=0) == 1
        if terminals is not None and grid.has_neutrals:  # a neutral adds to the total power
            terminal = np.maximum(take(terminals, entry, -1), 0)
            is_lone &= (kind > Kind.Q) | (grid.conductors_at(terminal).sum(axis=1) == 1)
        is_unnamed = known & (phase < 0) & ~is_lone
        needs_one = np.isin(kind, (Kind.I, Kind.IA, Kind.VA))
        needs_one |= (kind == Kind.V) & (wired.sum(axis=0) == 2)
        problem = "belongs to one phase; name it in a column phase"
        self._complain(_among(rows, is_unnamed & needs_one), "measurement_type", problem)
        self.phase[rows] = np.where(known & (phase < 0) & is_lone, first, phase)
        return entry

    def _lacks(self, rows: Array, faulty: Array, table: str) -> None:
        problem = f"is a phase that this {table} does not have; correct it, or remove the row"
        self._complain(_among(rows, faulty), self._column, problem)

    def _refuse_pairs(self, rows: Array, unsuited: Array) -> None:
        self._complain(
            _among(rows, unsuited & self.between[rows]),
            self._column,
            "is between two phases, which suits only v, or p and q of a delta element; name one",
        )


def _among(rows: Array, flags: Array) -> Array:
    """From flags for the masked rows to a mask of all."""
    mask = rows.copy()
    mask[rows] = flags
    return mask
