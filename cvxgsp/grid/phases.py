"""The grid on which a node is a bus and a phase. Everything else then works as on any grid."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp._arrays import Array, Sparse, selection, take
from cvxgsp.errors import InputError
from cvxgsp.grid import elements
from cvxgsp.grid.adapter import Circuit, Ends
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.grid.ratings import Ratings, find_ratings, limits
from cvxgsp.grid.references import References, find_references
from cvxgsp.grid.sequences import (
    TO_PHASES,
    TO_SEQUENCES,
    compile_sequences,
    phase_voltages,
    run_power_flow_3ph,
)

_PHASE_ANGLES = np.radians([0.0, -120.0, 120.0])


def as_phase_grid(net: Any) -> PhaseGrid:
    if isinstance(grid := as_grid(net), PhaseGrid):
        return grid
    if "_by_phase" not in vars(grid):
        vars(grid)["_by_phase"] = PhaseGrid(grid)
    return vars(grid)["_by_phase"]


def phase_column(column: str, phase: str) -> str:
    """As pandapower names them: vm_pu becomes vm_a_pu."""
    return column.replace("_", f"_{phase}_", 1)


def without_phase(column: str) -> tuple[str, int | None]:
    """The reverse: vm_b_pu gives vm_pu and 1."""
    for number, phase in enumerate(elements.PHASES):
        if f"_{phase}_" in column:
            return column.replace(f"_{phase}_", "_", 1), number
    return column, None


class PhaseGrid(Grid):
    """Buses, nodes, branches, islands and injectors are those of phase a, then of b, then of c.

    The graph has no edge between phases. Only `admittance` couples them.
    """

    phases = 3
    tables = ("bus", "line", "trafo")
    unbalanced_share = 0.0
    balanced: Grid
    _single: Circuit
    _sequences: Any
    _turns: dict[tuple[str, int], int]

    def __init__(self, balanced: Grid) -> None:
        if balanced._options["reference_bus"]:
            raise InputError(
                "model='3ph' takes its angles from the ext_grid; leave out reference_bus"
            )
        net, sequences = balanced.net, compile_sequences(balanced.net)
        single, n_nodes = sequences.circuit, len(sequences.circuit.base_kv)
        sources = elements.voltage_sources(net)
        sources["node"] = take(single.node_of_bus, balanced.buses.get_indexer(sources["bus"]), -1)
        sources = {key: values[sources["node"] >= 0] for key, values in sources.items()}
        one = find_references(single, sources, np.zeros(0, int))
        vars(self).update(
            net=net,
            balanced=balanced,
            _single=single,
            _sequences=sequences,
            _turns={},
            buses=pd.Index(np.tile(balanced.buses, 3)),
            circuit=_tripled(single),
            susceptance=np.tile(
                -(1 / single.impedance).imag
                + (single.impedance.imag == 0) / np.abs(single.impedance),
                3,
            ),
            sources={key: np.tile(values, 3) for key, values in sources.items()}
            | {"node": _thrice(sources["node"], n_nodes)},
            references=References(
                _thrice(one.island, len(one.angle)),
                _thrice(one.angle_node, n_nodes),
                np.add.outer(_PHASE_ANGLES, one.angle).ravel(),
                _thrice(one.magnitude_node, n_nodes),
                np.tile(one.magnitude, 3),
            ),
        )

    def rebuilt(self, net: Any) -> Grid:
        return PhaseGrid(self.balanced.rebuilt(net))

    def with_turned(self, members: Iterable[tuple[str, int]], turn: int) -> PhaseGrid:
        """The grid with these elements `turn` phases further on, in the net and in any prior."""
        net, turns = copy.copy(self.net), dict.fromkeys(members, turn)
        for table, element in turns:
            if table in elements.ASYMMETRIC:
                net[table] = rows = net[table].copy()
                for name in ("p_mw", "q_mvar"):
                    columns = [phase_column(name, phase) for phase in elements.PHASES]
                    rows.loc[element, columns] = np.roll(rows.loc[element, columns], turn)
        turned = PhaseGrid(self.balanced.rebuilt(net))
        vars(turned)["_turns"] = self._turns | turns
        return turned

    def column_of(self, table: pd.DataFrame, column: str) -> Array:
        names = [phase_column(column, phase) for phase in elements.PHASES]
        return np.concatenate([self.balanced.column_of(table, name) for name in names])

    def buses_of(self, members: pd.DataFrame) -> Array:
        phase = members.phase.to_numpy(int)
        if self._turns:
            keys = zip(members.table, members.element, strict=True)
            phase = (phase + [self._turns.get(key, 0) for key in keys]) % 3
        return super().buses_of(members) + len(self.net.bus) * phase

    def solved_voltages(self) -> tuple[Array, Array]:
        voltage = phase_voltages(self.ac_power_flow, self.n_nodes // 3).ravel()
        return np.angle(voltage), np.abs(voltage)

    @cached_property
    def ac_power_flow(self) -> Any:
        return run_power_flow_3ph(self.net)

    @cached_property
    def legs(self) -> pd.DataFrame:
        """The rows of `injectors`, but a delta element's are between a phase and the next."""
        found = elements.phase_injectors(self.net)
        found["bus"] += len(self.net.bus) * found.phase
        found["node"] = take(self.circuit.node_of_bus, found.bus.to_numpy(), -1)
        return found[found.node >= 0].reset_index(drop=True)

    @cached_property
    def injectors(self) -> pd.DataFrame:
        return elements.as_wye(self.legs)

    def across(self, legs: Array) -> Sparse:
        """From node voltages to the voltage across each of these rows of `legs`."""
        node, is_delta = (self.legs[name].to_numpy(int)[legs] for name in ("node", "is_delta"))
        return self.to_next_phase(node, is_delta > 0)

    def to_next_phase(self, nodes: Array, where: Array | bool = True) -> Sparse:
        """From node voltages to ab, bc or ca at nodes of phase a, b or c. Elsewhere, to neutral."""
        following = np.where(where, (nodes + self.n_nodes // 3) % self.n_nodes, -1)
        return selection(nodes, self.n_nodes) - selection(following, self.n_nodes)

    @cached_property
    def shunt_power(self) -> Array:
        return np.zeros(len(self.buses), complex)  # res_bus_3ph leaves shunts out

    @cached_property
    def ratings(self) -> Ratings:
        limit = np.tile(limits(self.net, self._single) / 3, 3)
        return find_ratings(
            self.net, self.circuit, self.injectors, self.references.angle_node, limit
        )

    @cached_property
    def admittance(self) -> Sparse:
        single, sequences = self._single, self._sequences
        n, m = len(single.base_kv), len(single.tap)
        ports, shunts = (
            np.einsum("ps,s...,sq->pq...", TO_PHASES, part, TO_SEQUENCES)
            for part in (sequences.two_port, sequences.shunt)
        )
        ends, rows, columns, values = (single.from_node, single.to_node), [], [], []
        for p, q in np.ndindex(3, 3):
            for entry, (own, other) in enumerate(np.ndindex(2, 2)):
                rows += [3 * n + (3 * own + p) * m + np.arange(m), p * n + ends[own]]
                columns += [q * n + ends[other]] * 2
                values += [ports[p, q, entry], -ports[p, q, entry]]
            rows.append(p * n + np.arange(n))
            columns.append(q * n + np.arange(n))
            values.append(-shunts[p, q])
        places = (np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32))
        return sp.csr_array((np.concatenate(values), places), shape=(3 * n + 6 * m, 3 * n))

    def sequence_at(self, nodes: Array, sequence: int) -> Sparse:
        """From node voltages to one symmetrical component, at nodes of phase a."""
        return sp.csr_array(sp.kron(TO_SEQUENCES[[sequence]], selection(nodes, self.n_nodes // 3)))

    @cached_property
    def source_nodes(self) -> Array:
        """Phase a of each external grid, and of any other reference."""
        references = self.references.angle_node[: len(self.references.angle) // 3]
        return np.union1d(np.flatnonzero(self._sequences.source[2]), references)

    @cached_property
    def source_impedance(self) -> Array:
        """By sequence and source. The positive sequence has none, nor has a slack generator."""
        admittance = self._sequences.source[:, self.source_nodes]
        return (admittance != 0) / np.where(admittance != 0, admittance, 1)

    @cached_property
    def unearthed(self) -> Array:
        """A node of each part of the grid that has no path to earth."""
        single, (y_ff, y_ft, y_tf, y_tt) = self._single, self._sequences.two_port[0]
        n_nodes, faint = len(single.base_kv), 1e-12 * np.abs(self._sequences.two_port[1, 1])
        through = np.abs(y_ft) > faint
        edges = (single.from_node[through], single.to_node[through])
        part = csgraph.connected_components(
            sp.csr_array((np.ones(through.sum()), edges), (n_nodes,) * 2), False
        )[1]
        earthed = [
            single.from_node[np.abs(y_ff + y_ft) > faint],
            single.to_node[np.abs(y_tt + y_tf) > faint],
        ]
        earthed += [self.source_nodes, np.flatnonzero(self._sequences.shunt[0])]
        first = np.unique(part, return_index=True)[1]
        return np.delete(first, part[np.concatenate(earthed)])


def _thrice(positions: Array, count: int) -> Array:
    """Positions among `count` things, for each phase in turn. A negative one stays so."""
    return np.where(positions < 0, -1, np.add.outer(count * np.arange(3), positions)).ravel()


def _tripled(single: Circuit) -> Circuit:
    n_nodes, n_branches = len(single.base_kv), len(single.tap)

    def ends(one: Ends) -> Ends:
        far = one.terminal >= n_nodes + n_branches
        first = np.where(one.terminal < 0, -1, one.terminal + 2 * n_nodes + 2 * n_branches * far)
        return Ends(_thrice(one.node, n_nodes), _thrice(first, n_branches))

    return replace(
        single,
        **{
            name: np.tile(getattr(single, name), 3)
            for name in ("shunt", "impedance", "tap", "shift", "two_port")
        },
        **{
            name: _thrice(getattr(single, name), n_nodes)
            for name in ("node_of_bus", "from_node", "to_node")
        },
        # A third, so that a phase's current is its power over √3 times this, as in balance.
        base_kv=np.tile(single.base_kv / 3, 3),
        ends={key: ends(one) for key, one in single.ends.items()},
    )
