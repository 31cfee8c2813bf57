"""The adapter from a pandapower net's three sequence networks to a network of conductors."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp._arrays import Array, Sparse, scale_rows, take
from cvxgsp.errors import InputError
from cvxgsp.grid import elements
from cvxgsp.grid.circuit import Circuit, Ends
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.grid.phases import PhaseGrid, phase_column, sequence_rows
from cvxgsp.grid.references import find_references
from cvxgsp.grid.sequences import Sequences, compile_sequences, phase_voltages, run_power_flow_3ph
from cvxgsp.grid.wiring import (
    TO_PHASES,
    TO_SEQUENCES,
    Branches,
    Nodes,
    Pins,
    Side,
    SourceRows,
    Supplies,
    Wiring,
)

_PHASE_ANGLES = np.radians([0.0, -120.0, 120.0])


def as_phase_grid(net: Any) -> PhaseGrid:
    """The grid by phase, which a balanced one makes once."""
    grid = as_grid(net)
    if isinstance(grid, PhaseGrid):
        return grid
    if "_by_phase" not in vars(grid):
        vars(grid)["_by_phase"] = SequenceGrid(grid)
    return vars(grid)["_by_phase"]


class SequenceGrid(PhaseGrid):
    """Every bus and branch has three phases, and the neutral is part of the zero sequence."""

    tables = ("bus", "line", "trafo")
    balanced: Grid
    _turns: dict[tuple[str, int], int]

    def __init__(self, balanced: Grid) -> None:
        if balanced._options["reference_bus"]:
            raise InputError(
                "model='3ph' takes its angles from the ext_grid; leave out reference_bus"
            )
        vars(self).update(balanced=balanced, _turns={})
        self._wire(balanced.net, _wiring(balanced.net))

    def rebuilt(self, net: Any) -> Grid:
        return SequenceGrid(self.balanced.rebuilt(net))

    def with_turned(self, members: Iterable[tuple[str, int]], turn: int) -> SequenceGrid:
        """The grid with these elements `turn` phases further on, in the net and in any prior."""
        net = copy.copy(self.net)
        turns = dict.fromkeys(members, turn)
        for table, element in turns:
            if table in elements.ASYMMETRIC:
                net[table] = rows = net[table].copy()
                for name in ("p_mw", "q_mvar"):
                    columns = [phase_column(name, phase) for phase in elements.PHASES]
                    rows.loc[element, columns] = np.roll(rows.loc[element, columns], turn)
        turned = SequenceGrid(self.balanced.rebuilt(net))
        vars(turned)["_turns"] = self._turns | turns
        return turned

    def buses_of(self, members: pd.DataFrame) -> Array:
        if self._turns:
            keys = zip(members.table, members.element, strict=True)
            turns = [self._turns.get(key, 0) for key in keys]
            members = members.assign(phase=(members.phase + turns) % 3)
        return super().buses_of(members)

    def solved_voltages(self) -> tuple[Array, Array]:
        voltage = phase_voltages(self.ac_power_flow, self.busbar.max() + 1).ravel()
        return np.angle(voltage), np.abs(voltage)

    @cached_property
    def ac_power_flow(self) -> Any:
        return run_power_flow_3ph(self.net)

    @cached_property
    def legs_at_sources(self) -> Array:
        """Only those that `runpp_3ph` takes."""
        legs = super().legs_at_sources
        return legs[self.legs.table.iloc[legs].isin(["load", "sgen", *elements.ASYMMETRIC])]


def _wiring(net: Any) -> Wiring:
    """Nodes, branches and pins are those of phase a, then of b, then of c."""
    sequences = compile_sequences(net)
    single = sequences.circuit
    n_busbars = len(single.base_kv)
    nodes = Nodes(
        busbar=np.tile(np.arange(n_busbars), 3),
        phase=np.repeat(np.arange(3), n_busbars),
        base_kv=np.tile(single.base_kv / np.sqrt(3), 3),
        level=np.ones(3 * n_busbars),
        offset=np.zeros(3 * n_busbars),
        parent=np.full(3 * n_busbars, -1),
        is_return=np.zeros(3 * n_busbars, bool),
        pool=np.full(3 * n_busbars, -1),
    )
    sources = elements.voltage_sources(net)
    sources["node"] = take(single.node_of_bus, net.bus.index.get_indexer(sources["bus"]), -1)
    sources = {key: values[sources["node"] >= 0] for key, values in sources.items()}
    by_phase = {key: np.tile(values, 3) for key, values in sources.items()}
    by_phase["node"] = _by_phase(sources["node"], n_busbars).ravel()
    by_phase["va"] = np.add.outer(_PHASE_ANGLES, sources["va"]).ravel()
    return Wiring(
        nodes=nodes,
        pins=_pins(sequences),
        branches=_branches(single),
        buses=_side(single, Ends(single.node_of_bus, np.full(len(net.bus), -1))),
        sides={key: _side(single, ends) for key, ends in single.ends.items()},
        sources=by_phase,
        supplies=_supplies(sequences, sources),
    )


def _by_phase(positions: Array, count: int) -> Array:
    """A row per phase, for positions among `count` things. A negative one stays so."""
    return np.where(positions < 0, -1, np.add.outer(count * np.arange(3), positions))


def _pins(sequences: Sequences) -> Pins:
    """In each phase: the branches' from ends, their to ends, and a shunt at each busbar."""
    single = sequences.circuit
    n_busbars = len(single.base_kv)
    busbar = np.concatenate([single.from_node, single.to_node, np.arange(n_busbars)])
    side = np.append(np.arange(2 * len(single.tap)), np.full(n_busbars, -1))
    admittance = sp.csr_array((3 * len(busbar),) * 2)
    for sequence in range(3):
        y_ff, y_ft, y_tf, y_tt = map(sp.diags_array, sequences.two_port[sequence])
        branches = sp.block_array([[y_ff, y_ft], [y_tf, y_tt]])
        blocks = sp.block_diag([branches, sp.diags_array(sequences.shunt[sequence])])
        coupling = np.outer(TO_PHASES[:, sequence], TO_SEQUENCES[sequence])
        admittance = admittance + sp.kron(coupling, blocks, "csr")
    return Pins(_by_phase(busbar, n_busbars).ravel(), np.tile(side, 3), sp.csr_array(admittance))


def _pins_per_phase(single: Circuit) -> int:
    return 2 * len(single.tap) + len(single.base_kv)


def _branches(single: Circuit) -> Branches:
    """Those of the positive sequence, once for each phase."""
    count = len(single.tap)
    return Branches(
        from_pin=_by_phase(np.arange(count), _pins_per_phase(single)).ravel(),
        to_pin=_by_phase(count + np.arange(count), _pins_per_phase(single)).ravel(),
        from_node=_by_phase(single.from_node, len(single.base_kv)).ravel(),
        to_node=_by_phase(single.to_node, len(single.base_kv)).ravel(),
        impedance=np.tile(single.impedance, 3),
        tap=np.tile(single.tap, 3),
        shift=np.tile(single.shift, 3),
        two_port=np.tile(single.two_port, 3),
    )


def _side(single: Circuit, ends: Ends) -> Side:
    n_busbars = len(single.base_kv)
    pin = np.where(ends.terminal < 0, -1, ends.terminal - n_busbars)
    no_neutral = np.full(len(pin), -1)
    return Side(
        node=np.append(_by_phase(ends.node, n_busbars), no_neutral),
        pin=np.append(_by_phase(pin, _pins_per_phase(single)), no_neutral),
        is_wired=np.repeat([True, True, True, False], len(pin)),
    )


def _supplies(sequences: Sequences, sources: dict[str, Array]) -> Supplies:
    """The positive sequence has no impedance, nor has a slack generator."""
    single = sequences.circuit
    n_busbars = len(single.base_kv)
    references = find_references(single, sources, np.zeros(0, int))
    at_sources = np.union1d(np.flatnonzero(sequences.source[2]), references.angle_node)

    def pick(busbars: Array, sequence: int) -> Sparse:
        return sequence_rows(_by_phase(busbars, n_busbars), sequence, 3 * n_busbars)

    def behind_impedance(sequence: int) -> SourceRows:
        admittance = sequences.source[sequence, at_sources]
        impedance = (admittance != 0) / np.where(admittance != 0, admittance, 1)
        rows = pick(at_sources, sequence)
        return SourceRows(rows, scale_rows(rows, impedance))

    positive = scale_rows(pick(references.angle_node, 1), np.exp(-1j * references.angle))
    return Supplies(
        zero=behind_impedance(0),
        positive=SourceRows(positive, sp.csr_array(positive.shape)),
        negative=behind_impedance(2),
        level=references.magnitude,
        floating=pick(_unearthed(sequences, at_sources), 0),
    )


def _unearthed(sequences: Sequences, at_sources: Array) -> Array:
    """A busbar of each part of the grid that has no path to earth."""
    single = sequences.circuit
    y_ff, y_ft, y_tf, y_tt = sequences.two_port[0]
    faint = 1e-12 * np.abs(sequences.two_port[1, 1])
    through = np.abs(y_ft) > faint
    edges = (single.from_node[through], single.to_node[through])
    graph = sp.csr_array((np.ones(through.sum()), edges), (len(single.base_kv),) * 2)
    part = csgraph.connected_components(graph, directed=False)[1]
    earthed = [
        single.from_node[np.abs(y_ff + y_ft) > faint],
        single.to_node[np.abs(y_tt + y_tf) > faint],
        at_sources,
        np.flatnonzero(sequences.shunt[0]),
    ]
    first = np.unique(part, return_index=True)[1]
    return np.delete(first, part[np.concatenate(earthed)])
