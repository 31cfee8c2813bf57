"""What fixes a three-phase state, in place of the voltages that a balanced one holds."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.phases import PhaseGrid


class SourceEquations:
    """Re(K V) = value, for the phasors V.

    At each island's source: the positive sequence has the set angle and, if no voltage is read,
    the set magnitude. The other two sequences follow from the currents and the grid's impedance.
    """

    def __init__(self, variables: Variables, grid: PhaseGrid) -> None:
        count, n_nodes = len(grid.references.angle) // 3, grid.n_nodes
        nodes, turn = (
            grid.references.angle_node[:count],
            np.exp(-1j * grid.references.angle[:count]),
        )
        positive = scale_rows(grid.sequence_at(nodes, 1), turn)
        unread = np.isin(n_nodes + grid.references.magnitude_node, variables.anchors)
        levels = positive[np.flatnonzero(unread.reshape(3, -1).all(axis=0))]
        parts = [grid.source_rows, 1j * grid.source_rows, 1j * positive, levels]
        self._rows, self._n = sp.vstack(parts, format="csr"), n_nodes
        self._value = np.zeros(len(self))
        self._value[len(self) - levels.shape[0] :] = (levels @ self._phasors(variables.flat)).real

    def __len__(self) -> int:
        return self._rows.shape[0]

    def residual(self, state: Array) -> Array:
        return ((self._rows @ self._phasors(state)).real.T - self._value).T

    def jacobian(self, state: Array) -> Sparse:
        terms = self._rows @ sp.diags_array(self._phasors(state))
        return sp.hstack([-terms.imag, terms.real @ sp.diags_array(1 / state[self._n :])], "csr")

    def pull_back(self, state: Array, prices: Array) -> Array:
        terms = (self._rows.T @ prices) * self._phasors(state)
        return np.concatenate([-terms.imag, terms.real / state[self._n :]])

    def _phasors(self, state: Array) -> Array:
        return state[self._n :] * np.exp(1j * state[: self._n])
