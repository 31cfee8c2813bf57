"""Variables in which a cone program on a grid is well scaled.

A flow is a huge admittance times a tiny difference of two voltages, and an interior-point method
cannot resolve that difference. So each drop becomes a variable of its own, in units of a usual
flow, with an equality that ties it to its two ends. Powers are then plain sums of such variables.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.graph.operators import incidence

_ROUNDING = 1e-14  # of the terms of a sum


class Drops:
    """The new variables z are the entries of the step, and then the drops between them.

    Args:
        unit: The size of each entry of the step at z = 1.
        drop_unit: The same for each drop, as the upper triangle of a matrix on the step's entries.
        group: A number for each entry. A drop joins two entries of one group.

    Attributes:
        links: Rows of unit length that are zero at every z that stands for a step.
    """

    def __init__(self, unit: Array, drop_unit: sp.coo_array, group: Array) -> None:
        width = len(unit)
        count = drop_unit.nnz
        self._group = group
        self._unit = np.append(unit, drop_unit.data)
        places = sp.csr_array((width + np.arange(count), drop_unit.coords), (width, width))
        self._drop = sp.csr_array(places - places.T)  # ± its place in z, by the direction
        ends = incidence(drop_unit.row, drop_unit.col, width)
        links = self._scaled(sp.hstack([ends, -sp.eye_array(count)], "csr"))
        self.links = scale_rows(links, links.power(2).sum(axis=1) ** -0.5)

    @staticmethod
    def none(width: int) -> Drops:
        """The step's own entries, which need no links."""
        return Drops(np.ones(width), sp.coo_array((width, width)), np.zeros(width, int))

    def __len__(self) -> int:
        return len(self._unit)

    def step(self, z: Array) -> Array:
        width = len(self._group)
        return self._unit[:width] * z[:width]

    def rewritten(self, rows: Sparse) -> Sparse:
        """Rows on the step, as rows on z.

        In each row, the voltage with the most weight is the anchor of its group. A neighbour of the
        anchor is written as the anchor plus the drop between them.
        """
        if not rows.nnz:
            return sp.csr_array((rows.shape[0], len(self)))
        entries = sp.coo_array(rows.sorted_indices())
        row, column = entries.coords
        anchor = _heaviest(row, column, np.abs(entries.data), self._group[column])
        drop = self._drop[column, anchor]
        moved = np.flatnonzero(drop)
        places = (
            np.append(row, row[moved]),
            np.append(np.where(drop, anchor, column), abs(drop[moved])),
        )
        values = np.append(entries.data, (np.sign(drop) * entries.data)[moved])
        matrix = sp.csr_array((values, places), (rows.shape[0], len(self)))
        # A flow does not depend on its anchor's angle, and rounding must not say that it does.
        sizes = sp.csr_array((np.abs(values), places), matrix.shape).data
        matrix.data[np.abs(matrix.data) < _ROUNDING * sizes] = 0.0
        matrix.eliminate_zeros()
        return self._scaled(matrix)

    def _scaled(self, matrix: Sparse) -> Sparse:
        return sp.csr_array(matrix @ sp.diags_array(self._unit))


def _heaviest(row: Array, column: Array, size: Array, group: Array) -> Array:
    """For each entry, the column of the largest one that has the same row and group."""
    key = row.astype(np.int64) * (group.max() + 1) + group
    order = np.argsort(key, kind="stable")
    is_first = np.append(True, np.diff(key[order]) != 0)
    run = np.empty(len(key), int)
    run[order] = np.cumsum(is_first) - 1
    is_largest = size == np.maximum.reduceat(size[order], np.flatnonzero(is_first))[run]
    heaviest = column[order[is_first]]
    heaviest[run[is_largest]] = column[is_largest]
    return heaviest[run]
