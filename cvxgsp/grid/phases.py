"""The grid on which a node is a bus and a conductor. Everything else then works as on any grid."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection, take
from cvxgsp.grid.circuit import SIDES, Circuit, Ends
from cvxgsp.grid.draws import Draws
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.layout import Layout
from cvxgsp.grid.model import Grid, series_susceptance
from cvxgsp.grid.phasors import PhasorMap
from cvxgsp.grid.references import find_references
from cvxgsp.grid.wiring import NEUTRAL, TO_SEQUENCES, Side, Wiring

PAIRS = ("ab", "bc", "ca")
TO_NEUTRAL = ("an", "bn", "cn")


def phase_column(column: str, phase: str) -> str:
    """As pandapower names them: vm_pu becomes vm_a_pu."""
    return column.replace("_", f"_{phase}_", 1)


def without_phase(column: str) -> tuple[str, int | None]:
    """The reverse: vm_b_pu gives vm_pu and 1."""
    for number, phase in enumerate(PHASES):
        if f"_{phase}_" in column:
            return column.replace(f"_{phase}_", "_", 1), number
    return column, None


def phase_in(column: str) -> str:
    """Such as "b" or "ab", or "" if the column names none."""
    named = re.search("_([abc][abcn]?)_", column)
    return named[1] if named else ""


class PhaseGrid(Grid):
    """A network of any conductors. A subclass is an adapter, which gives `_wire` a `Wiring`."""

    phases = 3
    unbalanced_share = 0.0
    wiring: Wiring
    layout: Layout

    def _wire(self, net: Any, wiring: Wiring) -> None:
        vars(self).update(net=net, wiring=wiring, buses=pd.Index(np.tile(net.bus.index, 3)))
        nodes = wiring.nodes
        branches = wiring.branches
        layout = Layout(wiring, self.in_phase_after(np.arange(len(nodes)), 1), self._neutral_node)
        vars(self).update(layout=layout)
        circuit = Circuit(
            node_of_bus=_phases_of(wiring.buses).node,
            base_kv=nodes.base_kv / np.sqrt(3),
            shunt=np.zeros(len(nodes)),
            from_node=branches.from_node,
            to_node=branches.to_node,
            impedance=branches.impedance,
            tap=branches.tap,
            shift=branches.shift,
            two_port=branches.two_port,
            ends={
                (table, side): self._ends(table, side) for table in SIDES for side in SIDES[table]
            },
        )
        vars(self).update(
            circuit=circuit,
            susceptance=series_susceptance(circuit.impedance),
            sources=wiring.sources,
            references=find_references(circuit, wiring.sources, np.zeros(0, int), nodes.busbar),
            terminals=layout.terminals,
            admittance=layout.terminals.current.matrix,
            terminal_node=layout.node,
            terminal_place=layout.place,
            is_plain=layout.is_plain,
            port=layout.port,
            phasor_terminal=layout.of_phasor,
            level=nodes.level,
            busbar=nodes.busbar,
            has_neutrals=bool((nodes.phase == NEUTRAL).any()),
        )

    def _ends(self, table: str, side: str) -> Ends:
        if (table, side) not in self.wiring.sides:
            nowhere = np.full(3 * len(self.net[table]), -1)
            return Ends(nowhere, nowhere)
        phases = _phases_of(self.wiring.sides[table, side])
        return Ends(phases.node, take(self.layout.of_pin, phases.pin, -1))

    # Conductors

    def is_wired(self, table: str, side: str | None = None) -> Array:
        sides = self.wiring.sides
        if table == "bus":
            return _phases_of(self.wiring.buses).is_wired
        chosen = [key for key in sides if key[0] == table and side in (None, key[1])]
        return np.any([_phases_of(sides[key]).is_wired for key in chosen], axis=0)

    def in_phase_after(self, nodes: Array, turn: Array | int) -> Array:
        """The nodes of the same busbars that are this many phases further on, or −1."""
        table = self.wiring.nodes
        phase = table.phase[nodes]
        further = self._conductors[table.busbar[nodes], np.mod(phase + turn, 3).astype(int)]
        return np.where((phase >= 0) & (phase < NEUTRAL), further, -1)

    @cached_property
    def _conductors(self) -> Array:
        """By busbar, the nodes of phase a, b and c and of the neutral, or −1."""
        nodes = self.wiring.nodes
        shown = np.flatnonzero(nodes.phase >= 0)
        conductors = np.full((nodes.busbar.max() + 1, NEUTRAL + 1), -1)
        conductors[nodes.busbar[shown], nodes.phase[shown]] = shown
        return conductors

    @property
    def _neutral_node(self) -> Array:
        return self._conductors[self.wiring.nodes.busbar, NEUTRAL]

    def conductors_at(self, terminals: Array) -> Sparse:
        """For each terminal, a row that marks those of all the conductors at its bus or side."""
        group = self.layout.group
        return sp.csr_array(selection(group, group.max() + 1).T)[group[terminals]]

    def neutral_terminals(self, table: str, side: str | None = None) -> Array:
        """One for each row of the table, or −1."""
        count = len(self.net[table])
        if side is None:
            return self.wiring.buses.node[NEUTRAL * count :]
        return take(self.layout.of_pin, self.wiring.sides[table, side].pin[NEUTRAL * count :], -1)

    def voltage_terminals(self, conductors: str) -> Array:
        """For each bus, the terminal of a voltage such as "ab" or "an", or −1."""
        node = np.split(self.circuit.node_of_bus, 3)[PHASES.index(conductors[0])]
        layout = self.layout
        return take(layout.to_next_phase if conductors in PAIRS else layout.to_neutral, node, -1)

    @property
    def further_voltages(self) -> tuple[str, ...]:
        """Those between two conductors that the bus table shows."""
        return ()

    def sequence_at(self, sequence: int) -> PhasorMap:
        """One symmetrical component at each bus. It is zero where a phase is lacking."""
        nodes = self.circuit.node_of_bus.reshape(3, -1)
        nodes = np.where((nodes >= 0).all(axis=0), nodes, -1)
        return self.wiring.nodes.voltage.mixed(sequence_rows(nodes, sequence, self.n_nodes))

    def column_of(self, table: pd.DataFrame, column: str) -> Array:
        names = [phase_column(column, phase) for phase in PHASES]
        return table.reindex(index=self.net.bus.index, columns=names).to_numpy(float).T.ravel()

    # Loads and generators

    def buses_of(self, members: pd.DataFrame) -> Array:
        return super().buses_of(members) + len(self.net.bus) * members.phase.to_numpy(int)

    @property
    def node_of_conductor(self) -> Array:
        return self.wiring.buses.node

    @cached_property
    def _live_draws(self) -> Draws:
        draws = self.draws(by_phase=True)
        legs = self._located(draws.legs)
        located = Draws(legs, self._located(draws.places), draws.mix)
        return located.of_legs(legs.node.to_numpy() >= 0)

    def _located(self, rows: pd.DataFrame) -> pd.DataFrame:
        bus = self.net.bus.index.get_indexer(rows.label) + len(self.net.bus) * rows.phase
        return rows.assign(bus=bus, node=self.node_of_conductor[bus.to_numpy(int)])

    @cached_property
    def injectors(self) -> pd.DataFrame:
        """A row for each energised element and each port that it draws on."""
        return self._live_draws.members

    @cached_property
    def legs(self) -> pd.DataFrame:
        """The energised legs. Each runs from its `node` to the `other`, which is −1 for earth.

        `injector` is the row of `injectors` that takes the leg's power, or for a link some of it.
        """
        draws = self._live_draws
        legs = draws.legs
        position = legs.bus.to_numpy(int) % len(self.net.bus)
        other = np.where(legs.to_phase < 0, -1, position + len(self.net.bus) * legs.to_phase)
        falls = sp.coo_array(draws.mix)
        is_own_node = draws.places.node.to_numpy()[falls.row] == legs.node.to_numpy()[falls.col]
        injector = np.zeros(len(legs), int)
        injector[falls.col[::-1]] = falls.row[::-1]
        injector[falls.col[is_own_node]] = falls.row[is_own_node]
        return legs.assign(other=take(self.node_of_conductor, other, -1), injector=injector)

    def across(self, legs: Array) -> PhasorMap:
        """The voltage across each of these rows of `legs`."""
        return self.wiring.nodes.voltage.mixed(self._incidence(legs))

    def through_ports(self, legs: Array) -> Sparse:
        """For each of these rows of `legs`, the ports that carry its current, with their signs."""
        return sp.csr_array(self._incidence(legs) @ self.wiring.nodes.paths)

    def _incidence(self, legs: Array) -> Sparse:
        starts = selection(self.legs.node.to_numpy(int)[legs], self.n_nodes)
        return starts - selection(self.legs.other.to_numpy(int)[legs], self.n_nodes)

    @cached_property
    def legs_at_sources(self) -> Array:
        """Those of the loads and generators whose currents pass through a source's impedance."""
        is_known = self.legs.p_mw.notna().to_numpy()
        at_source = self.busbar[self.wiring.supplies.positive.node]
        at_source = np.append(at_source, self.busbar[self.wiring.supplies.zero.node])
        return np.flatnonzero(is_known & np.isin(self.busbar[self.legs.node], at_source))

    @cached_property
    def shunt_power(self) -> Array:
        return np.zeros(len(self.buses), complex)  # a bus's power by phase leaves shunts out

    @cached_property
    def link_power(self) -> Array:
        return np.zeros(len(self.buses))


def sequence_rows(nodes: Array, sequence: int, width: int) -> Sparse:
    """From voltages to one symmetrical component, for nodes by phase and place."""
    parts = zip(TO_SEQUENCES[sequence], nodes, strict=True)
    return sp.csr_array(sum(weight * selection(phase, width) for weight, phase in parts))


def _phases_of(side: Side) -> Side:
    count = len(side.node) // (NEUTRAL + 1)
    return Side(*(values[: NEUTRAL * count] for values in side))
