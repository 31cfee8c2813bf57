"""The changes to a net that could explain a poor fit, nearest to the large residuals first."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.grid.elements import CHARGING_OF
from cvxgsp.grid.model import Grid
from cvxgsp.grid.settings import Setting, positions_allowed
from cvxgsp.grid.taps import TAPS, untyped_taps
from cvxgsp.grid.topology import bus_graph
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.table import DEAD

_NEIGHBOURHOOD = 3  # branches
_MOST_STEPS = 40
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}

_ABOVE = ("the grid above",)  # a node that no bus can be mistaken for

Change = tuple[Setting, ...]  # cells of the net that change together


class Candidate(NamedTuple):
    """One thing that may be otherwise than the net says, such as a tap.

    Attributes:
        walks: Lists of changes, each to be tried in order for as long as the fit improves.
        cuts: Whether it takes a branch away. Most branches could be, so these come later.
        is_twin: Whether an earlier candidate cuts the same branch, and so acts almost alike.
    """

    bus: int
    walks: list[list[Change]]
    cuts: bool = False
    is_twin: bool = False


class Candidates:
    def __init__(self, problem: Problem, base: Posterior | None) -> None:
        grid = problem.grid
        self._graph = bus_graph(grid.net, only_closed=False)
        away = self._distances(_worst_buses(problem, base))

        def order(one: Candidate) -> tuple[bool, float]:
            return one.is_twin, away.get(one.bus, np.inf) * (1.0 if one.cuts else 0.2)

        self._waiting = sorted([*_taps(grid), *_shunts(grid.net), *_branches(problem)], key=order)

    def take(self, count: int) -> list[Candidate]:
        taken, self._waiting = self._waiting[:count], self._waiting[count:]
        return taken

    def take_around(self, bus: int, most: int) -> list[Candidate]:
        near = self._distances([bus], _NEIGHBOURHOOD)
        self._waiting.sort(key=lambda one: one.bus not in near)
        return self.take(min(sum(one.bus in near for one in self._waiting), most))

    def _distances(self, buses: list[int], cutoff: int | None = None) -> dict[int, float]:
        sources = {bus for bus in buses if bus in self._graph}
        if not sources:
            return {}
        return nx.multi_source_dijkstra_path_length(self._graph, sources, cutoff, lambda *_: 1)


def dead_residuals(problem: Problem) -> Array:
    """For each table row: where the net has no voltage, a meter should read zero."""
    readings, kind = problem.readings, problem.readings.meters.kind
    dead = (readings.note == DEAD) & (kind != Kind.VA) & (kind != Kind.IA)
    return np.where(dead, np.nan_to_num(readings.table_value / readings.table_std), 0.0)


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
    near[bus[bus >= 0] % len(near)] = True
    return grid.buses[near].tolist()


def _taps(grid: Grid) -> Iterator[Candidate]:
    """A candidate for each set of parallel transformers: all move together, or one alone."""
    for table, tap in TAPS:
        column, rows = f"{tap}_pos", grid.net[table]
        if column not in rows:
            continue
        rows, untyped = (
            rows[rows.in_service & rows[column].notna()],
            untyped_taps(grid.net, table, tap),
        )
        typed = {k: Setting(table, k, f"{tap}_changer_type", "Ratio") for k in untyped}
        if len(typed) > 1:  # a converted net lacks the type everywhere, which no one change mends
            yield Candidate(rows.hv_bus[untyped[0]], [[tuple(typed.values())]])
        ends = [
            grid.first_node[grid.net.bus.index.get_indexer(rows[f"{side}_bus"])]
            for side in ("hv", "lv")
        ]
        for _, parallel in rows.groupby(ends) if len(rows) else ():
            walks = []
            for moved in dict.fromkeys([tuple(parallel.index), *zip(parallel.index)]):
                # A tap without a type moves nothing, so it gets one too.
                with_type = tuple(typed[k] for k in moved if k in typed)
                walks += [[with_type]] * bool(with_type)
                walks += [
                    [change + with_type for change in walk]
                    for walk in _steps(grid.net, table, list(moved), column)
                ]
            yield Candidate(parallel.hv_bus.iloc[0], walks)


def _steps(net: Any, table: str, elements: list[int], column: str) -> Iterator[list[Change]]:
    """Upwards and downwards from where the elements stand, as far as all of them can go."""
    now = net[table].loc[elements, column]
    low, high = positions_allowed(net, table, column).loc[elements].to_numpy().T
    for way, room in ((1, high - now), (-1, now - low)):
        yield [
            tuple(Setting(table, k, column, at + way * count) for k, at in now.items())
            for count in range(1, int(min(room.min(), _MOST_STEPS)) + 1)
        ]


def _shunts(net: Any) -> Iterator[Candidate]:
    for row in net.shunt[net.shunt.reindex(columns=[CHARGING_OF])[CHARGING_OF].isna()].itertuples():
        switched_in: list[list[Change]] = [[(Setting("shunt", row.Index, "in_service", True),)]]
        steps = list(_steps(net, "shunt", [row.Index], "step"))
        yield Candidate(row.bus, steps if row.in_service else switched_in)


def _branches(problem: Problem) -> Iterator[Candidate]:
    """Whatever is open or out of service, and of the rest what has a way round it or a meter at
    zero nearby."""
    net, readings = problem.grid.net, problem.readings
    grid = problem.grid
    graph = bus_graph(net)
    slacks = grid.buses[
        np.isin(grid.circuit.node_of_bus, grid.sources["node"][grid.sources["slack"]])
    ]
    graph.add_edges_from((_ABOVE, bus) for bus in slacks.unique())
    only_way = {key for ends in nx.bridges(graph) for key in graph[ends[0]][ends[1]]}
    meters = readings.meters
    is_size = np.isin(meters.kind, [Kind.V, Kind.I]) | ((meters.terminal >= 0) & (meters.bus < 0))
    at_zero = is_size & (np.abs(readings.table_value) < 3 * readings.table_std)
    is_dead = (at_zero & (readings.meters.kind == Kind.V)).any()
    quiet, cut = set(_buses_of(problem, np.flatnonzero(at_zero))), set[tuple[str, int]]()
    for branch, buses, setting in _connections(net):
        if setting.value:
            yield Candidate(buses[0], [[(setting,)]])
        elif branch not in only_way or is_dead or not quiet.isdisjoint(buses):
            yield Candidate(buses[0], [[(setting,)]], cuts=True, is_twin=branch in cut)
            cut.add(branch)


def _connections(net: Any) -> Iterator[tuple[tuple[str, int], list[int], Setting]]:
    """For each switch and branch: the branch, the buses, and the setting that it does not have."""
    for row in net.switch.itertuples():
        branch = (_SWITCHED[row.et], row.element) if row.et in _SWITCHED else ("switch", row.Index)
        yield branch, [row.bus], Setting("switch", row.Index, "closed", not row.closed)
    for table in _SWITCHED.values():
        ends: pd.DataFrame = net[table].filter(regex="^(from|to|hv|mv|lv)_bus$")
        for label, buses, is_on in zip(
            ends.index, ends.to_numpy().tolist(), net[table].in_service, strict=True
        ):
            yield (table, label), buses, Setting(table, label, "in_service", not is_on)
