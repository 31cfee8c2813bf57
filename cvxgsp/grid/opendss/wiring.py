"""From a feeder's network to its `Wiring`, which has only the live nodes."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp._arrays import Array, Sparse, selection, take
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.circuit import SIDES
from cvxgsp.grid.opendss import graph
from cvxgsp.grid.opendss.feeder import BRANCH_TABLES, Source
from cvxgsp.grid.opendss.network import Network
from cvxgsp.grid.opendss.ports import Ports
from cvxgsp.grid.wiring import NEUTRAL, Branches, Nodes, Pins, Side, SourceRows, Supplies, Wiring

_BASE_VA = 1e6
_SIDE = ["table", "position", "side"]


class Wirer:
    """It numbers the live nodes anew.

    Attributes:
        angle: That of each live node at no load.
    """

    def __init__(self, network: Network, ports: Ports) -> None:
        self._network = network
        self._feeder = network.feeder
        self._live = np.flatnonzero(network.is_live)
        self._number = np.full(network.n_nodes, -1)
        self._number[self._live] = np.arange(len(self._live))
        self._base = network.base_volts[self._live]
        unloaded = network.unloaded[self._live] / self._base
        is_low = network.is_low[self._live]
        self.angle = np.where(is_low, 0.0, np.angle(unloaded))
        self.nodes = Nodes(
            busbar=np.unique(self._feeder.wires.nodes.bus[self._live], return_inverse=True)[1],
            phase=network.phase[self._live],
            base_kv=self._base / 1000,
            level=np.where(is_low, 1.0, np.abs(unloaded)),
            offset=np.where(is_low, unloaded - 1, 0.0),
            parent=self._renumbered(ports.parent[self._live]),
            is_return=ports.is_return[self._live],
            pool=self._renumbered(ports.pool[self._live]),
        )

    def wiring(self) -> Wiring:
        conductors, pins = self._pins()
        sources = self._renumbered(self._network.source_nodes)
        on_nodes = conductors[conductors.pin >= 0]
        branches = graph.branches(on_nodes, self.nodes, pins, self.angle, sources)
        flat = np.ones(len(sources))
        return Wiring(
            nodes=self.nodes,
            pins=pins,
            branches=branches,
            buses=self._buses(),
            sides=self._sides(conductors, pins),
            sources={"node": sources, "vm": flat, "va": self.angle[sources], "slack": flat > 0},
            supplies=self._supplies(branches),
        )

    def _renumbered(self, nodes: Array) -> Array:
        return take(self._number, np.asarray(nodes), -1)

    def _pins(self) -> tuple[pd.DataFrame, Pins]:
        """The conductors at one side of an element that share a node are one pin."""
        conductors = self._feeder.wires.pins
        node = self._renumbered(conductors.node)
        side = conductors.groupby(_SIDE, sort=False).ngroup().to_numpy()
        has_current = np.diff(self._network.admittance.indptr) > 0
        kept = np.flatnonzero((node >= 0) & has_current)
        keys = side[kept] * len(self._live) + node[kept]
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        pin = np.full(len(conductors), -1)
        pin[kept] = merged
        first = kept[first]
        volts = selection(pin, len(first)) @ sp.diags_array(self._base[node[first]])
        admittance = sp.csr_array(volts.T @ self._network.admittance @ volts / _BASE_VA)
        is_shunt = (conductors.table == "shunt").to_numpy()
        pins = Pins(node[first], np.where(is_shunt, -1, side)[first], admittance)
        return conductors.assign(pin=pin), pins

    def _buses(self) -> Side:
        network = self._network
        nodes = self._feeder.wires.nodes
        count = len(self._feeder.bus)
        shown = np.flatnonzero(network.phase >= 0)
        node = np.full((NEUTRAL + 1) * count, -1)
        node[network.phase[shown] * count + nodes.bus[shown]] = self._number[shown]
        is_wired = node >= 0
        numbered = nodes[nodes.number <= 3]
        is_wired[(numbered.number - 1) * count + numbered.bus] = True
        return Side(node, np.full(len(node), -1), is_wired)

    def _sides(self, conductors: pd.DataFrame, pins: Pins) -> dict[tuple[str, str], Side]:
        conductors = conductors.assign(phase=self._phases(conductors))
        conductors = conductors[conductors.phase >= 0]
        node = self._renumbered(conductors.node)
        # A phase that is open carries only what is induced in it, and counts as dead.
        is_dead = take(self.nodes.is_low, node, True) & (conductors.phase < NEUTRAL)
        conductors = conductors.assign(
            live=np.where(is_dead, -1, node), pin=np.where(is_dead, -1, conductors.pin)
        )
        conductors = conductors.drop_duplicates([*_SIDE, "phase", "node"])
        self._refuse_repeated(conductors[conductors.phase < NEUTRAL])
        sides = {}
        for table in BRANCH_TABLES:
            count = len(self._feeder[table])
            for side in SIDES[table].keys() - {"internal"}:
                own = conductors[(conductors.table == table) & (conductors.side == side)]
                entry = (own.phase * count + own.position).to_numpy(int)
                node, pin = np.full((2, (NEUTRAL + 1) * count), -1)
                node[entry] = own.live
                pin[entry] = own.pin
                sides[table, side] = Side(node, pin, np.isin(np.arange(len(node)), entry))
        return sides

    def _phases(self, conductors: pd.DataFrame) -> Array:
        """A conductor has the phase of its node. On a node above 3, it has that of its far end."""
        number = conductors.number.to_numpy()
        is_low = take(self._network.is_low, conductors.node.to_numpy(), True)
        phase = pd.Series(np.where((number > 0) & (number <= 3), number - 1, np.nan))
        is_along = conductors.side.isin(["from", "to"])
        whole = conductors.groupby(["table", "position", "conductor"], sort=False).ngroup()
        phase = phase.fillna(phase.groupby(whole.to_numpy()).transform("first").where(is_along))
        # Nodes such as 4, 5 and 6 may be phases, as at a breaker.
        unnumbered = np.where(is_low, NEUTRAL, conductors.conductor % 3)
        is_absent = (number == 0) | (conductors.table == "shunt")
        return np.where(is_absent, -1, phase.fillna(pd.Series(unnumbered))).astype(int)

    def _refuse_repeated(self, phases: pd.DataFrame) -> None:
        repeated = phases[phases.duplicated([*_SIDE, "phase"])]
        keys = dict.fromkeys(zip(repeated.table, repeated.position, strict=True))
        if keys:
            raise InputError(
                f"{listing([self._feeder.name_of(*key) for key in keys])} has two conductors of "
                "one phase on different nodes; define one element for each circuit"
            )

    def _supplies(self, branches: Branches) -> Supplies:
        """A source is a reference if it is the first on some part of the graph."""
        count = len(self._live)
        edges = (branches.from_node, branches.to_node)
        joined = sp.csr_array((np.ones(len(edges[0])), edges), (count, count))
        part = csgraph.connected_components(joined, directed=False)[1]
        zero, positive, negative, level = [], [], [], []
        fed: set[int] = set()
        for source in self._feeder.wires.sources:
            nodes = self._renumbered(source.node)
            direction = source.voltage / np.abs(source.voltage)
            if not fed.issuperset(part[nodes]):
                positive.append(self._source_rows(source, direction.conj()))
                level.append(np.abs(source.voltage[0]) / self._base[nodes[0]])
            fed.update(part[nodes])
            if len(nodes) > 1:
                zero.append(self._source_rows(source, np.ones(len(nodes))))
            if len(nodes) > 2:
                negative.append(self._source_rows(source, direction))
        nothing = sp.csr_array((0, count))
        return Supplies(
            zero=_stacked(zero, nothing),
            positive=_stacked(positive, nothing),
            negative=_stacked(negative, nothing),
            level=np.array(level),
            floating=nothing,
        )

    def _source_rows(self, source: Source, weights: Array) -> SourceRows:
        """The weighted mean of a source's own voltages."""
        nodes = self._renumbered(source.node)
        impedance = np.linalg.inv(source.admittance) * _BASE_VA / self._base[nodes[0]] ** 2
        at_nodes = selection(nodes, len(self._live))
        mean = weights[None] / len(nodes)
        return SourceRows(sp.csr_array(mean) @ at_nodes, sp.csr_array(mean @ impedance) @ at_nodes)


def _stacked(rows: list[SourceRows], nothing: Sparse) -> SourceRows:
    pick = sp.vstack([nothing, *(row.pick for row in rows)], "csr")
    return SourceRows(pick, sp.vstack([nothing, *(row.drop for row in rows)], "csr"))
