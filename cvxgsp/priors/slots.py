"""The sums of members' powers that a problem can see: each node's, and read parts of busbars."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, selection
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.readings import Readings
from cvxgsp.priors.powers import Powers


class Slots:
    """Each node has a slot. Where part of it is read, as node + u, the rest has one more, for −u.

    Rows are the slots' P, and in AC then their Q.

    Attributes:
        node: For each slot.
        has_node: For each row, whether it includes its node's power.
        is_split: For each row, whether its node has two slots.
        adding: From the members' powers to the rows.
        pairs: For each slot, the members whose P and Q both lie in it.
        on_offsets: What to take from each row for the variables u.
    """

    def __init__(
        self, variables: Variables, readings: Readings, balances: Balances, powers: Powers
    ) -> None:
        grid, partial = variables.grid, readings.partial
        bus = grid.buses_of(powers.members)
        whole = np.setdiff1d(np.arange(grid.n_nodes), balances.node)
        split = np.intersect1d(readings.terminal[partial], whole)
        self.node = np.append(whole, split)
        first = np.full(grid.n_nodes + 1, -1)
        first[whole] = np.arange(len(whole))
        slot = np.tile(first[grid.circuit.node_of_bus[bus]], (len(powers.mean), 1))
        on_offsets = sp.dok_array((len(slot) * len(self.node), len(variables)))
        injector = _injectors(grid, powers, bus) if len(partial) else bus
        for quantity in partial[np.isin(readings.terminal[partial], split)]:
            kind, node = readings.kind[quantity], readings.terminal[quantity]
            rows, meters = np.array(readings.rows(quantity)), readings.meters
            of_element = meters.injector[rows] >= 0
            is_read = np.isin(bus, meters.bus[rows[~of_element]])
            is_read |= np.isin(injector, meters.injector[rows[of_element]])
            rest = len(whole) + split.searchsorted(node)
            slot[kind, (slot[kind] == first[node]) & ~is_read] = rest
            u = variables.offsets[readings.offset[quantity]]
            on_offsets[kind * len(self.node) + first[node], u] = -1
            on_offsets[kind * len(self.node) + rest, u] = 1
        by_kind = [selection(own, len(self.node)).T for own in slot]
        self.adding, self.on_offsets = sp.block_diag(by_kind, "csr"), on_offsets.tocsr()
        self.pairs = sp.csr_array(by_kind[0] * by_kind[-1])
        self.has_node = np.tile(np.arange(len(self.node)) < len(whole), len(slot))
        self.is_split = np.tile(np.isin(self.node, split), len(slot))


def _injectors(grid: Grid, powers: Powers, bus: Array) -> Array:
    """Each member's row of `Grid.injectors`, or −1."""
    known, members = grid.injectors, powers.members
    rows = dict(
        zip(zip(known.table, known.element, known.bus, strict=True), known.index, strict=True)
    )
    keys = zip(members.table, members.element, bus, strict=True)
    return np.array([rows.get(key, -1) for key in keys])
