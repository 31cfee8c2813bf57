"""The parts of a grid whose total powers the meters of a series show."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp import assumptions
from cvxgsp._arrays import Array, selection, take
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.series.snapshots import Run


def metered_parts(runs: list[Run]) -> Array:
    """For each bus, the number of its part, or −1 if it is a source or no meter sees its power.

    The grid is cut at the branches whose flow is read, and a bus whose power is read is a part of
    its own. Buses that are together under any of the settings count as together.
    """
    n_buses = len(runs[0].job.grid.net.bus)
    links = []
    is_hidden = np.zeros(n_buses, bool)
    for run in runs:
        part = _parts_of_run(run)
        _, first, which = np.unique(part, return_index=True, return_inverse=True)
        links.append(np.array([np.arange(n_buses), first[which]]))
        is_hidden |= part < 0
    part = _components(np.hstack(links), n_buses)
    return pd.factorize(np.where(np.isin(part, part[is_hidden]), np.nan, part))[0]


def unread_parts(run: Run, part_of_bus: Array) -> Array:
    """For each snapshot and part, whether a meter that bounds the part lacks its reading."""
    grid, is_used = run.job.grid, _is_used(run)
    terminal = run.job.meters.terminal[is_used]
    part_of_busbar = np.full(grid.busbar.max() + 1, -1)
    is_live = grid.first_node >= 0
    part_of_busbar[grid.busbar[grid.first_node[is_live]]] = part_of_bus[is_live]
    near = grid.terminal_node[terminal]
    on_branch = grid.terminal_place[terminal] >= grid.n_nodes
    branch = np.full(len(terminal), -1)
    branch[on_branch] = grid.branch_at(terminal[on_branch])
    ends = [take(end, branch, -1) for end in (grid.circuit.from_node, grid.circuit.to_node)]
    parts = [part_of_busbar[grid.busbar[np.where(on_branch, end, near)]] for end in ends]
    is_missing = 1.0 * np.isnan(run.values[:, is_used])
    first, second = (selection(part, part_of_bus.max() + 1) for part in parts)
    return is_missing @ (first + second) > 0


def _is_used(run: Run) -> Array:
    meters = run.job.meters
    is_usual = np.mean(~np.isnan(run.values), axis=0) >= assumptions.LEAST_READ_SHARE
    return is_usual & np.isin(meters.kind, (Kind.P, Kind.I)) & (meters.terminal >= 0)


def _parts_of_run(run: Run) -> Array:
    grid = run.job.grid
    terminal = run.job.meters.terminal[_is_used(run)]
    on_branch = grid.terminal_place[terminal] >= grid.n_nodes
    count = grid.busbar.max() + 1
    is_read = np.isin(np.arange(count), grid.busbar[grid.terminal_node[terminal[~on_branch]]])
    is_source = np.isin(np.arange(count), grid.busbar[grid.sources["node"][grid.sources["slack"]]])

    part = _components(_unread_branches(grid, terminal[on_branch]), count)
    is_hidden = np.isin(part, part[is_source & ~is_read]) & ~is_read
    part = np.where(is_read, count + np.arange(count), part)
    part = np.where(is_hidden | is_source, -1, part)
    # A dead bus draws nothing, and must not hide the part that it joins at other times.
    alone = 2 * count + np.arange(len(grid.first_node))
    return np.where(grid.first_node >= 0, part[grid.busbar[grid.first_node]], alone)


def _unread_branches(grid: Grid, read_terminals: Array) -> Array:
    """The busbars at their two ends. All the conductors between two busbars count as one."""
    ends = np.sort(grid.busbar[[grid.circuit.from_node, grid.circuit.to_node]], axis=0)
    pair = np.unique(ends, axis=1, return_inverse=True)[1].ravel()
    return ends[:, ~np.isin(pair, pair[grid.branch_at(read_terminals)])]


def _components(links: Array, count: int) -> Array:
    graph = sp.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]
