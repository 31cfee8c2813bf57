"""Rank questions about the decoupled measurement model, answered without rounding.

Floating-point elimination cannot tell a small pivot from a zero on a large grid. Every float is a
fraction, though, so the susceptances map exactly into the integers modulo a prime, where it can.
A random vector of a null space is then nonzero wherever any vector of it is, but for a chance of
one in 2⁶¹.
"""

from __future__ import annotations

import heapq
import random
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp._arrays import Array
from cvxgsp.grid.model import Grid

_BITS = 61
_PRIME = 2**_BITS - 1
_Row = dict[int, int]


@dataclass(frozen=True)
class Coverage:
    """What a set of readings determines.

    Attributes:
        group: A label per node. Nodes share one if the difference between them is determined,
            and it is 0 for those determined outright.
        rank: How many of the states the readings determine.
    """

    group: Array
    rank: int

    @property
    def determined(self) -> Array:
        return self.group == 0


def coverage(grid: Grid, terminal: Array, is_voltage: Array, held: Array) -> Coverage:
    """Analyse readings of power, or of voltage, at places on the graph. `held` nodes are known."""
    n_nodes, circuit = grid.n_nodes, grid.circuit
    # A flow ties its two ends together, and a voltage ties its node to the ground. Merging those
    # leaves little to eliminate.
    is_read = np.zeros(n_nodes + 2 * len(circuit.from_node), bool)
    is_read[terminal] = True
    branch = np.flatnonzero(is_read[n_nodes:].reshape(2, -1).any(axis=0))
    grounded = np.concatenate([terminal[is_voltage], held])
    is_grounded = np.bincount(grid.references.island[grounded], None, len(grid.references.angle))
    if len(branch) == len(circuit.from_node) and is_grounded.all():
        return Coverage(np.zeros(n_nodes, int), n_nodes - len(held))
    tails = np.concatenate([circuit.from_node[branch], grounded])
    heads = np.concatenate([circuit.to_node[branch], np.full(len(grounded), n_nodes)])
    ties = sp.coo_array((np.ones(len(tails)), (tails, heads)), shape=(n_nodes + 1,) * 2)
    n_merged, merged = csgraph.connected_components(ties, directed=False)
    ground = int(merged[n_nodes])

    injections = terminal[(terminal < n_nodes) & ~is_voltage]
    pivots, _ = _eliminate(list(_injection_rows(grid, injections, merged, ground).values()))
    rng = random.Random(0)
    null_vector = [rng.randrange(1, _PRIME) for _ in range(n_merged)]
    null_vector[ground] = 0
    for _, column, row in reversed(pivots):
        null_vector[column] = -sum(value * null_vector[at] for at, value in row.items()) % _PRIME
    nullity = n_merged - 1 - len(pivots)
    return Coverage(np.array(null_vector)[merged[:n_nodes]], n_nodes - len(held) - nullity)


def observable_buses(grid: Grid, determined: Array) -> pd.Series:
    """A flag per bus from a flag per node. A dead bus is not observable."""
    is_missing = ~grid.is_wired("bus").reshape(grid.phases, -1)
    by_phase = grid.by_bus(determined, False).reshape(is_missing.shape)
    flags = (by_phase | is_missing).all(axis=0) & by_phase.any(axis=0)
    return pd.Series(flags, grid.net.bus.index.copy(), name="observable")


def critical(grid: Grid, terminal: Array, is_voltage: Array, held: Array) -> Array:
    """A flag per reading: whether the rank falls without it."""
    n_nodes, circuit, ground = grid.n_nodes, grid.circuit, -1
    column = np.arange(n_nodes)
    column[held] = ground
    injection = _injection_rows(grid, terminal[(terminal < n_nodes) & ~is_voltage], column, ground)
    tail, head = column[circuit.from_node].tolist(), column[circuit.to_node].tolist()
    rows: list[_Row] = []
    for at, voltage in zip(terminal.tolist(), is_voltage.tolist(), strict=True):
        if at >= n_nodes:
            ends = tail[(at - n_nodes) % len(tail)], head[(at - n_nodes) % len(tail)]
            row = {ends[0]: 1, ends[1]: _PRIME - 1} if ends[0] != ends[1] else {}
        else:
            row = {int(column[at]): 1} if voltage else dict(injection.get(at, {}))
        row.pop(ground, None)
        rows.append(row)

    # Rows that reduce to nothing are combinations of the others. Undoing the elimination on a
    # random mix of them shows every row that takes part in any such combination.
    pivots, operations = _eliminate(rows)
    rng = random.Random(0)
    weights = [rng.randrange(1, _PRIME) for _ in rows]
    for number, _, _ in pivots:
        weights[number] = 0
    for target, source, factor in reversed(operations):
        weights[source] = (weights[source] - factor * weights[target]) % _PRIME
    return np.array(weights, np.int64) == 0


def _injection_rows(grid: Grid, nodes: Array, column: Array, ground: int) -> dict[int, _Row]:
    """Σ b (θ_node − θ_neighbour) for each node, on merged columns and without the ground."""
    circuit = grid.circuit
    is_read = np.zeros(grid.n_nodes, bool)
    is_read[nodes] = True
    own = np.concatenate([circuit.from_node, circuit.to_node])
    other = np.concatenate([circuit.to_node, circuit.from_node])
    ends = np.flatnonzero(is_read[own] & (column[own] != column[other]))
    fraction, exponent = np.frexp(np.tile(grid.susceptance, 2)[ends])
    # 2⁶¹ ≡ 1, so exponents wrap round. The last bits of b are rounding, which must not tell
    # equal branches apart.
    digits, shifts = np.round(fraction * 2**44).astype(np.int64), exponent % _BITS
    rows: dict[int, _Row] = defaultdict(lambda: defaultdict(int))
    entries = (own[ends], column[own[ends]], column[other[ends]], digits, shifts)
    for node, here, there, digit, shift in zip(*(part.tolist() for part in entries), strict=True):
        rows[node][here] += digit << shift
        rows[node][there] -= digit << shift
    return {
        node: {at: value % _PRIME for at, value in row.items() if at != ground and value % _PRIME}
        for node, row in rows.items()
    }


def _eliminate(rows: list[_Row]) -> tuple[list[tuple[int, int, _Row]], list[tuple[int, int, int]]]:
    """Sparse Gaussian elimination in place, shortest row and rarest column first.

    Returns the pivots as (row number, column, the rest of the row over its pivot), and the
    operations as (target, source, factor), each meaning target −= factor · source.
    """
    rows_of: dict[int, set[int]] = defaultdict(set)
    for number, row in enumerate(rows):
        for column in row:
            rows_of[column].add(number)
    queue = sorted((len(row), number) for number, row in enumerate(rows))
    pivots, operations = [], []
    while queue:
        length, number = heapq.heappop(queue)
        row = rows[number]
        if not row or length != len(row):
            continue
        rows[number] = {}
        for column in row:
            rows_of[column].discard(number)
        column = min(row, key=lambda at: len(rows_of[at]))
        inverse = pow(row.pop(column), -1, _PRIME)
        row = {at: value * inverse % _PRIME for at, value in row.items()}
        pivots.append((number, column, row))
        for target in rows_of.pop(column):
            changed = rows[target]
            factor = changed.pop(column)
            operations.append((target, number, factor * inverse % _PRIME))
            for at, value in row.items():
                if result := (changed.get(at, 0) - factor * value) % _PRIME:
                    changed[at] = result
                    rows_of[at].add(target)
                else:
                    del changed[at]
                    rows_of[at].discard(target)
            heapq.heappush(queue, (len(changed), target))
    return pivots, operations
