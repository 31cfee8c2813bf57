"""A feeder's graph, with a branch along each conductor and to each fed pin of a transformer."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.grid.wiring import Branches, Nodes, Pins

_KEY = ["table", "position"]


def branches(
    conductors: pd.DataFrame, nodes: Nodes, pins: Pins, angle: Array, sources: Array
) -> Branches:
    """Every node gets a way to a source.

    Args:
        conductors: The rows of `Wires.pins` that are on a live node, each with its `pin`.
        angle: That of each node at no load.
        sources: The sources' nodes.
    """
    conductors = conductors.assign(is_low=nodes.is_low[pins.node[conductors.pin]])
    along = _along_conductors(conductors, pins)
    through = _through_transformers(conductors, nodes, pins)
    from_pin, to_pin, admittance = map(np.concatenate, zip(along, through, strict=True))
    kept = np.unique(from_pin * len(pins.node) + to_pin, return_index=True)[1]
    kept = kept[(admittance[kept] != 0) & (pins.node[from_pin] != pins.node[to_pin])[kept]]
    from_pin = from_pin[kept]
    to_pin = to_pin[kept]
    impedance = 1 / (admittance[kept] * nodes.level[pins.node[to_pin]] ** 2)

    loose_from, loose_to = _ties(pins, pins.node[from_pin], pins.node[to_pin], sources, len(nodes))
    faint = 1j * np.abs(impedance).max(initial=1e-3) / assumptions.FAINT_BRANCH
    no_pin = np.full(len(loose_from), -1)
    from_node = np.append(pins.node[from_pin], loose_from)
    to_node = np.append(pins.node[to_pin], loose_to)
    impedance = np.append(impedance, np.full(len(no_pin), faint))
    shift = angle[from_node] - angle[to_node]
    turn = np.exp(1j * shift)
    return Branches(
        from_pin=np.append(from_pin, no_pin),
        to_pin=np.append(to_pin, no_pin),
        from_node=from_node,
        to_node=to_node,
        impedance=impedance,
        tap=np.ones(len(shift)),
        shift=shift,
        two_port=np.array([np.ones(len(turn)), -turn, -turn.conj(), np.ones(len(turn))])
        / impedance,
    )


def _along_conductors(conductors: pd.DataFrame, pins: Pins) -> tuple[Array, Array, Array]:
    """The two pins and the admittance of each. A phase is not joined to a star point."""
    keys = [*_KEY, "conductor", "is_low"]
    starts = conductors.loc[conductors.side == "from", [*keys, "pin"]]
    pairs = starts.merge(conductors.loc[conductors.side == "to", [*keys, "pin"]], on=keys)
    from_pin = pairs.pin_x.to_numpy(int)
    to_pin = pairs.pin_y.to_numpy(int)
    return from_pin, to_pin, -_entries(pins.admittance, from_pin, to_pin)


def _through_transformers(
    conductors: pd.DataFrame, nodes: Nodes, pins: Pins
) -> tuple[Array, Array, Array]:
    """From the same conductor of the high side if that is a phase, or else from its first."""
    phases = conductors.loc[~conductors.is_low, [*_KEY, "side", "conductor", "pin"]]
    feeding = phases[phases.side == "hv"]
    pairs = phases[phases.side.isin(["mv", "lv"])].merge(feeding, on=_KEY)
    pairs = pairs.assign(differs=pairs.conductor_x != pairs.conductor_y)
    pairs = pairs.sort_values("differs", kind="stable").drop_duplicates("pin_x")
    # The corner of an open delta is fed from two phases, which the graph must keep apart.
    phase = pd.Series(nodes.phase[pins.node[pairs.pin_y]])
    pairs = pairs[(phase == phase.groupby(pins.node[pairs.pin_x]).transform("first")).to_numpy()]
    to_pin = pairs.pin_x.to_numpy(int)
    from_pin = pairs.pin_y.to_numpy(int)
    is_coupled = abs(pins.admittance[to_pin]) @ np.isin(np.arange(len(pins.node)), feeding.pin) > 0
    return from_pin, to_pin, _entries(pins.admittance, to_pin, to_pin) * is_coupled


def _entries(matrix: Sparse, rows: Array, columns: Array) -> Array:
    return matrix[rows, columns] if len(rows) else np.zeros(0, complex)


def _ties(
    pins: Pins, from_node: Array, to_node: Array, sources: Array, n_nodes: int
) -> tuple[Array, Array]:
    """The ends of one more branch for each part that has no source, such as a neutral.

    It joins two nodes that some element couples.
    """
    tails = np.append(from_node, sources)
    heads = np.append(to_node, np.full(len(sources), sources[0]))
    joined = sp.csr_array((np.ones(len(tails)), (tails, heads)), (n_nodes, n_nodes))
    count, part = csgraph.connected_components(joined, directed=False)
    first, second = (pins.node[ends] for ends in pins.admittance.nonzero())
    crossing = np.flatnonzero(part[first] != part[second])
    keys = part[first[crossing]].astype(np.int64) * count + part[second[crossing]]
    keys, chosen = np.unique(keys, return_index=True)
    between = sp.csr_array((np.ones(len(keys)), np.divmod(keys, count)), (count, count))
    order, parent = csgraph.breadth_first_order(between, part[sources[0]])
    ties = crossing[
        chosen[keys.searchsorted(parent[order[1:]].astype(np.int64) * count + order[1:])]
    ]
    return first[ties], second[ties]
