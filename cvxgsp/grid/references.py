"""Each island's reference voltage, and the profile that smoothness is measured from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp._arrays import Array, wrap
from cvxgsp.graph.operators import incidence
from cvxgsp.grid.circuit import Circuit
from cvxgsp.solvers.laplacian import solve_grounded


@dataclass(frozen=True)
class References:
    """The island of each node, and for each island the nodes whose voltage is taken as known.

    Each phase of a network is an island of the graph. `leader` is the first island of each one's
    network, and all the angles of a network turn together.
    """

    island: Array
    angle_node: Array
    angle: Array
    magnitude_node: Array
    magnitude: Array
    leader: Array


def find_references(
    circuit: Circuit, sources: dict[str, Array], chosen: Array, busbar: Array | None = None
) -> References:
    """Take each island's first slack, unless one of the `chosen` nodes lies in it."""
    n_nodes = len(circuit.base_kv)
    n_islands, island = csgraph.connected_components(_adjacency(circuit), directed=False)
    angle_node, magnitude_node = np.full((2, n_islands), -1)
    angle, magnitude = np.zeros(n_islands), np.ones(n_islands)
    node_angle, node_magnitude = np.zeros(n_nodes), np.full(n_nodes, np.nan)

    # Backwards, so that the first source in pandapower's tables has the last word.
    node, vm, va, slack = (sources[key][::-1] for key in ("node", "vm", "va", "slack"))
    node_angle[node], node_magnitude[node] = va, vm
    for reference in (*node[slack], *chosen):
        own = island[reference]
        angle_node[own], angle[own] = reference, node_angle[reference]
        if np.isfinite(node_magnitude[reference]):
            magnitude_node[own], magnitude[own] = reference, node_magnitude[reference]
    magnitude_node = np.where(magnitude_node < 0, angle_node, magnitude_node)
    leader = np.arange(n_islands) if busbar is None else _leaders(island, busbar)
    return References(island, angle_node, angle, magnitude_node, magnitude, leader)


def _leaders(island: Array, busbar: Array) -> Array:
    touches = sp.csr_array((np.ones(len(island)), (island, busbar)))
    network = csgraph.connected_components(touches @ touches.T, directed=False)[1]
    return np.unique(network, return_index=True)[1][network]


def no_load_angles(circuit: Circuit, weight: Array, references: References) -> Array:
    """The angles when no bus draws power: flat, apart from the transformers' phase shifts."""
    if not circuit.shift.any():
        return references.angle[references.island]
    angles = _along_spanning_tree(circuit, references)
    # A shift inside a mesh drives a loop flow, which spreads it over the whole loop.
    drop = incidence(circuit.from_node, circuit.to_node, len(angles))
    mismatch = wrap(circuit.shift - drop @ angles)
    if np.abs(mismatch).max() > 1e-12:
        weighted = drop.T * weight
        angles += solve_grounded(weighted @ drop, references.angle_node, weighted @ mismatch)
    return angles


def no_load_magnitudes(circuit: Circuit, weight: Array, references: References) -> Array:
    """The magnitudes at which the transformers' ratios drive as little current as they can."""
    level = references.magnitude[references.island]
    if (circuit.tap == 1).all():
        return level
    drop = incidence(circuit.from_node, circuit.to_node, len(level))
    weighted = drop.T * weight
    source = weighted @ np.log(np.abs(circuit.tap))
    return level * np.exp(solve_grounded(weighted @ drop, references.magnitude_node, source))


def _along_spanning_tree(circuit: Circuit, references: References) -> Array:
    shifted = np.flatnonzero(circuit.shift)
    rise = {}
    for tail, head, shift in zip(
        circuit.from_node[shifted], circuit.to_node[shifted], circuit.shift[shifted], strict=True
    ):
        rise[tail, head], rise[head, tail] = -shift, shift
    angles = references.angle[references.island].tolist()
    adjacency = _adjacency(circuit)
    for root in references.angle_node:
        order, parents = csgraph.breadth_first_order(adjacency, root, directed=False)
        for node, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
            angles[node] = angles[parent] + rise.get((parent, node), 0.0)
    return np.array(angles)


def _adjacency(circuit: Circuit) -> sp.csr_array:
    n_nodes = len(circuit.base_kv)
    edges = (circuit.from_node, circuit.to_node)
    return sp.csr_array((np.ones(len(circuit.from_node)), edges), shape=(n_nodes, n_nodes))
