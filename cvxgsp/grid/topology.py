"""The buses of a net and the elements between them, as a networkx graph."""

from __future__ import annotations

from typing import Any

import networkx as nx
from pandapower.topology import create_nxgraph

from cvxgsp.grid.circuit import SIDES
from cvxgsp.grid.opendss.feeder import BRANCH_TABLES, Feeder


def bus_graph(net: Any, *, only_closed: bool = True) -> nx.MultiGraph:
    """An edge's key is its table and its label, and its weight is its length in km."""
    if not isinstance(net, Feeder):
        return create_nxgraph(
            net, respect_switches=only_closed, include_out_of_service=not only_closed
        )
    graph = nx.MultiGraph()
    graph.add_nodes_from(net.bus.index)
    for table in BRANCH_TABLES:
        rows = net[table][net[table].in_service | (not only_closed)]
        first, *others = (rows[f"{side}_bus"] for side in SIDES[table] if side != "internal")
        lengths = rows.get("length_km", [0.0] * len(rows))
        for other in others:
            for label, tail, head, km in zip(rows.index, first, other, lengths, strict=True):
                graph.add_edge(tail, head, (table, label), weight=km)
    return graph
