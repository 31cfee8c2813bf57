"""Variables in which a cone program on a feeder is well scaled.

A flow is a huge admittance times a tiny difference of two voltages, and an interior-point method
cannot resolve that difference. So each drop becomes a variable of its own, in units of a usual
flow, with an equality that ties it to its two ends. Powers are then plain sums of such variables.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Sparse
from cvxgsp.estimation.variables import Variables
from cvxgsp.graph.operators import incidence
from cvxgsp.solvers.subproblem import Affine


class Drops:
    """The new variables z are the old ones, scaled, and then the drops between them.

    Attributes:
        links: Rows that are zero at every z that stands for a step.
        to_step: Rows from z to the step.
    """

    def __init__(self, variables: Variables, usual_flow: float) -> None:
        grid, width, blocks = variables.grid, len(variables), 1 + variables.is_ac
        whole = sp.block_diag([grid.laplacian] * blocks, format="csr")[variables.free]
        edges = sp.triu(variables.widen(whole[:, variables.free]), 1, format="coo")
        # A voltage beside a held one is a drop itself.
        to_held = np.abs(whole[:, variables.held]).sum(axis=1)
        weight = np.concatenate([to_held, np.zeros(width - len(to_held)), np.abs(edges.data)])
        self._unit = 1 / np.maximum(weight / usual_flow, 1 / assumptions.TYPICAL_DROP)

        numbers = sp.csr_array((width + np.arange(edges.nnz), edges.coords), (width, width))
        self._drop = sp.csr_array(numbers - numbers.T)  # ± its place in z, by the direction
        island = grid.references.island
        group = np.add.outer(len(grid.references.angle) * np.arange(blocks), island).ravel()
        self._group = np.append(group[variables.free], np.full(width - len(to_held), group.max()))
        ends = incidence(edges.row, edges.col, width)
        self.links = self._scaled(sp.hstack([ends, -sp.eye_array(edges.nnz)]))
        self.to_step = self._scaled(sp.eye_array(width, len(weight)))

    def rewritten(self, rows: Affine) -> Affine:
        """The same function of z. A row's voltages count from the one with most weight in it."""
        entries = sp.coo_array(rows.matrix)
        (row, column), value = entries.coords, entries.data
        key = row.astype(np.int64) * (self._group.max() + 1) + self._group[column]
        order = np.lexsort((-np.abs(value), key))
        anchor = column[order][np.searchsorted(key[order], key)]
        drop = self._drop[column, anchor] if len(row) else row
        moved = np.flatnonzero(drop)
        places = (
            np.append(row, row[moved]),
            np.append(np.where(drop, anchor, column), abs(drop[moved])),
        )
        values = np.append(value, (np.sign(drop) * value)[moved])
        matrix = sp.csr_array((values, places), (entries.shape[0], len(self._unit)))
        return Affine(self._scaled(matrix), rows.offset)

    def _scaled(self, matrix: Sparse) -> Sparse:
        return sp.csr_array(matrix @ sp.diags_array(self._unit))
