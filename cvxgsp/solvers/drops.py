"""Variables in which a cone program on a grid is well scaled.

A flow is a huge admittance times a tiny difference of two voltages, and an interior-point method
cannot resolve that difference. So each drop becomes a variable of its own, in units of a usual
flow, with an equality that ties it to its two ends. Powers are then plain sums of such variables.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, spans
from cvxgsp.graph.operators import incidence

_ROUNDING = 1e-14  # of the terms of a sum


class Drops:
    """The new variables z are the entries of the step, and then the drops between them.

    Args:
        unit: The size of each entry of the step at z = 1.
        drop_unit: The same for each drop, as the upper triangle of a matrix on the step's entries.

    Attributes:
        links: Rows of unit length that are zero at every z that stands for a step.
    """

    def __init__(self, unit: Array, drop_unit: sp.coo_array) -> None:
        width = len(unit)
        count = drop_unit.nnz
        self._width = width
        self._unit = np.append(unit, drop_unit.data)
        places = sp.csr_array((width + np.arange(count), drop_unit.coords), (width, width))
        self._drop = sp.csr_array(places - places.T)  # ± its place in z, by the direction
        ends = incidence(drop_unit.row, drop_unit.col, width)
        links = self._scaled(sp.hstack([ends, -sp.eye_array(count)], "csr"))
        self.links = scale_rows(links, links.power(2).sum(axis=1) ** -0.5)

    @staticmethod
    def none(width: int) -> Drops:
        """The step's own entries, which need no links."""
        return Drops(np.ones(width), sp.coo_array((width, width)))

    def __len__(self) -> int:
        return len(self._unit)

    def step(self, z: Array) -> Array:
        return self._unit[: self._width] * z[: self._width]

    def rewritten(self, rows: Sparse) -> Sparse:
        """Rows on the step, as rows on z.

        Within a row, each voltage is written as a neighbour's plus the drop between them, until
        only the voltages at the centres of the row's branches are left.
        """
        if not rows.nnz:
            return sp.csr_array((rows.shape[0], len(self)))
        entries = sp.coo_array(rows.sorted_indices())
        row, column = entries.coords
        towards, drop = self._way_to_centres(row, column, np.abs(entries.data))
        at = np.arange(entries.nnz)
        on_rows, on_columns, on_values = [], [], []
        while len(moving := np.flatnonzero(towards[at] != at)):
            on_rows.append(row[moving])
            on_columns.append(np.abs(drop[at[moving]]))
            on_values.append(np.sign(drop[at[moving]]) * entries.data[moving])
            at = towards[at]
        places = np.concatenate([row, *on_rows]), np.concatenate([column[at], *on_columns])
        values = np.concatenate([entries.data, *on_values])
        matrix = sp.csr_array((values, places), (rows.shape[0], len(self)))
        # A flow does not depend on its centre's angle, and rounding must not say that it does.
        sizes = sp.csr_array((np.abs(values), places), matrix.shape).data
        matrix.data[np.abs(matrix.data) < _ROUNDING * sizes] = 0.0
        matrix.eliminate_zeros()
        return self._scaled(matrix)

    def _way_to_centres(self, row: Array, column: Array, size: Array) -> tuple[Array, Array]:
        """For each entry: the next entry on its way, which is itself at a centre, and that drop.

        The way leads to neighbours that have more neighbours in the row, or else more weight.
        """
        count = np.diff(self._drop.indptr)[column]
        stored = spans(self._drop.indptr[column], count)
        entry = np.repeat(np.arange(len(row)), count)
        keys = row.astype(np.int64) * self._width + column
        wanted = keys[entry] - column[entry] + self._drop.indices[stored]
        neighbour = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        in_row = keys[neighbour] == wanted
        entry, neighbour, stored = entry[in_row], neighbour[in_row], stored[in_row]

        order = np.lexsort([size, np.bincount(entry, minlength=len(row))])
        rank = np.empty(len(row), int)
        rank[order] = np.arange(len(row))
        best = rank.copy()
        np.maximum.at(best, entry, rank[neighbour])
        is_next = rank[neighbour] == best[entry]
        drop = np.zeros(len(row), int)
        drop[entry[is_next]] = self._drop.data[stored[is_next]]
        return order[best], drop

    def _scaled(self, matrix: Sparse) -> Sparse:
        return sp.csr_array(matrix @ sp.diags_array(self._unit))
