"""The taps and switches that may be wrong, in the order in which to try them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from pandapower.topology import create_nxgraph

from cvxgsp._arrays import Array
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import voltage_sources
from cvxgsp.measurements.table import DEAD, Kind

_NEIGHBOURHOOD = 3  # branches


class Change(NamedTuple):
    element_type: str
    element: int
    column: str
    value: Any


def dead_residuals(problem: Problem) -> Array:
    """For each table row: where the net has no voltage, a meter should read zero."""
    readings, kind = problem.readings, problem.readings.meters.kind
    dead = (readings.note == DEAD) & (kind != Kind.VA) & (kind != Kind.IA)
    return np.where(dead, np.nan_to_num(readings.table_value / readings.table_std), 0.0)


class Candidates:
    """The taps and the switches, nearest to the large residuals first."""

    def __init__(self, problem: Problem, base: Posterior | None) -> None:
        net = problem.grid.net
        self._graph = create_nxgraph(net, respect_switches=False)
        self._bus = dict(_taps(net)) | dict(_switches(problem))
        away = self._distances(_worst_buses(problem, base))
        # Few elements are taps or open switches, and the two ends of a line act almost alike.
        line_of = net.switch.element.where(net.switch.et == "l")
        second = set(line_of.index[line_of.notna() & line_of.duplicated()])

        def order(change: Change) -> tuple[bool, float]:
            opens = change.value is False
            distance = away.get(self._bus[change], np.inf) * (1.0 if opens else 0.2)
            return opens and change.element in second, distance

        self._waiting = sorted(self._bus, key=order)

    def take(self, count: int) -> list[Change]:
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken

    def take_around(self, best: Change, most: int) -> list[Change]:
        bus = next(bus for change, bus in self._bus.items() if change[:2] == best[:2])
        near = self._distances([bus], _NEIGHBOURHOOD)
        self._waiting.sort(key=lambda change: self._bus[change] not in near)
        return self.take(min(sum(self._bus[change] in near for change in self._waiting), most))

    def _distances(self, buses: list[int], cutoff: int | None = None) -> dict[int, float]:
        sources = {bus for bus in buses if bus in self._graph}
        if not sources:
            return {}
        return nx.multi_source_dijkstra_path_length(self._graph, sources, cutoff, lambda *_: 1)


def _worst_buses(problem: Problem, base: Posterior | None) -> list[int]:
    readings = problem.readings
    sizes = np.abs(dead_residuals(problem))
    residual = problem.residual(problem.start) if base is None else base.residual
    sizes += (readings.mix != 0).T @ np.abs(residual)
    worst = np.argsort(-sizes)[:10]
    return _buses_of(problem, worst[sizes[worst] >= 0.3 * sizes.max()])


def _buses_of(problem: Problem, rows: Array) -> list[int]:
    grid, meters = problem.grid, problem.readings.meters
    terminal, bus = meters.terminal[rows], meters.bus[rows]
    near = np.isin(grid.circuit.node_of_bus, grid.terminal_node[terminal[terminal >= 0]])
    near[bus[bus >= 0]] = True
    return grid.buses[near].tolist()


def _taps(net: Any) -> Iterator[tuple[Change, int]]:
    for table in ("trafo", "trafo3w"):
        rows = net[table][net[table].in_service & net[table].tap_pos.notna()]
        for element, position, bus in zip(rows.index, rows.tap_pos, rows.hv_bus, strict=True):
            yield Change(table, element, "tap_pos", position), bus


def _switches(problem: Problem) -> Iterator[tuple[Change, int]]:
    """Every open switch, and each closed one that has a way round it or a meter at zero nearby."""
    net, readings = problem.grid.net, problem.readings
    graph = create_nxgraph(net)
    sources = voltage_sources(net)
    graph.add_edges_from(("source", bus) for bus in sources["bus"][sources["slack"]])
    only_way = {key for ends in nx.bridges(graph) for key in graph[ends[0]][ends[1]]}
    is_size = np.isin(readings.meters.kind, [Kind.V, Kind.I]) | (
        readings.meters.terminal >= problem.grid.n_nodes
    )
    at_zero = is_size & (np.abs(readings.table_value) < 3 * readings.table_std)
    is_dead = (at_zero & (readings.meters.kind == Kind.V)).any()
    quiet = set(_buses_of(problem, np.flatnonzero(at_zero)))
    tables = {"l": "line", "t": "trafo", "t3": "trafo3w"}
    for row in net.switch.itertuples():
        key = (tables[row.et], row.element) if row.et in tables else ("switch", row.Index)
        if not row.closed or key not in only_way or is_dead or row.bus in quiet:
            yield Change("switch", row.Index, "closed", not row.closed), row.bus
