"""Where each node of a grid is drawn. The conductors of one busbar share a point."""

from __future__ import annotations

import json
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp._arrays import Array, selection, take
from cvxgsp.grid.circuit import SIDES
from cvxgsp.grid.model import Grid
from cvxgsp.solvers.laplacian import solve_grounded

_RELAXED_UP_TO = 500  # busbars; networkx's stress layout is dense
_LANDMARKS = 30


def coordinates(grid: Grid) -> Array:
    """A point per node: the net's own if most buses have one, and otherwise a computed one."""
    places = _given(grid)
    places = (_layout(grid) if places is None else places)[grid.busbar]
    loose, beyond = open_ends(grid).T
    other_end = np.zeros(grid.n_nodes, int)
    other_end[grid.circuit.from_node] = grid.circuit.to_node
    other_end[grid.circuit.to_node] = grid.circuit.from_node
    places[loose] = 0.8 * places[beyond] + 0.2 * places[other_end[loose]]
    return places


def open_ends(grid: Grid) -> Array:
    """For each open switch of a live line: the line's loose end, and the node beyond the switch."""
    pairs = []
    for side in SIDES["line"]:
        buses = grid.net.bus.index.get_indexer(grid.net.line[f"{side}_bus"])
        pairs.append(
            np.column_stack([end_nodes(grid, "line", side), take(grid.first_node, buses, -1)])
        )
    ends = np.vstack(pairs)
    ends = ends[(ends >= 0).all(axis=1)]
    return ends[grid.busbar[ends[:, 0]] != grid.busbar[ends[:, 1]]]


def end_nodes(grid: Grid, table: str, side: str) -> Array:
    """For each element, one of its nodes at that side, or −1."""
    return grid.circuit.ends[table, side].node.reshape(grid.phases, -1).max(axis=0, initial=-1)


def _given(grid: Grid) -> Array | None:
    """A busbar without coordinates lies between its neighbours."""
    bus = grid.net.bus
    points = np.array([_point(geo) for geo in bus.get("geo", [None] * len(bus))])
    is_known = np.isfinite(points).all(axis=1) & (grid.first_node >= 0)
    if 2 * is_known.sum() <= np.sum(grid.first_node >= 0) or not points[is_known].std(axis=0).any():
        return None
    members = selection(grid.busbar[grid.first_node[is_known]], grid.busbar.max() + 1).T
    count = members.sum(axis=1)
    known = members @ points[is_known] / np.maximum(count, 1)[:, None]
    laplacian = sp.csr_array(csgraph.laplacian(_edges(grid)))
    return known + solve_grounded(laplacian, np.flatnonzero(count), -laplacian @ known)


def _point(geo: Any) -> list[float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return [float(x), float(y)]
    except (KeyError, TypeError, ValueError):
        return [np.nan, np.nan]


def _edges(grid: Grid) -> sp.csr_array:
    """Between busbars. Chaining the islands' references lays the islands out side by side."""
    references = grid.references.angle_node
    loose, beyond = open_ends(grid).T
    tails = grid.busbar[np.concatenate([grid.circuit.from_node, loose, references[:-1]])]
    heads = grid.busbar[np.concatenate([grid.circuit.to_node, beyond, references[1:]])]
    ends = np.array([tails, heads], np.int32)[:, tails != heads]
    edges = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (grid.busbar.max() + 1,) * 2)
    return (edges + edges.T).sign()


def _layout(grid: Grid) -> Array:
    """Places at which distances on paper follow the number of branches between busbars."""
    edges = _edges(grid)
    count = edges.shape[0]
    rng = np.random.default_rng(0)
    landmarks = rng.permutation(count)[:_LANDMARKS]
    squares = csgraph.shortest_path(edges, unweighted=True, indices=landmarks).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    places = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    places = places + rng.normal(0, 0.01 * places.std(), (count, 2))  # parts twin leaves
    if count > _RELAXED_UP_TO:
        return places
    graph = nx.from_scipy_sparse_array(edges)
    relaxed = nx.kamada_kawai_layout(graph, pos=dict(enumerate(places)), weight=None)
    return np.array([relaxed[busbar] for busbar in range(count)])
