"""Readings of all three phases together: the sum of the powers, or the mean of the voltages."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.table import Kind


def other_phases(grid: Grid, terminal: Array) -> Array:
    """For terminals of phase a, those of b and then those of c."""
    step = np.where(terminal < grid.n_nodes, grid.n_nodes, len(grid.susceptance)) // 3
    return np.append(terminal + step, terminal + 2 * step)


class TotalsFunction(AcFunction):
    """Each of the `totals`, which have phase a's terminal, is read in every phase and folded."""

    def __init__(
        self, grid: Grid, kind: Array, terminal: Array, free: Array, totals: Array
    ) -> None:
        self._owner = np.concatenate([np.arange(len(kind)), totals, totals])
        every = np.append(terminal, other_phases(grid, terminal[totals]))
        super().__init__(grid, kind[self._owner], every, free)
        is_total, is_mean = np.isin(self._owner, totals), kind[self._owner] == Kind.V
        self._share = np.where(is_total & ~is_mean, 1 / 3, 1.0)
        self._unfold = scale_rows(
            selection(self._owner, len(kind)), np.where(is_total & is_mean, 1 / 3, 1.0)
        )

    def values(self, state: Array) -> Array:
        return self._unfold.T @ super().values(state)

    def errors(self, state: Array, readings: Array) -> Array:
        return self._unfold.T @ self._wrapped(super().values(state) - self._spread(readings))

    def linearise(self, state: Array, readings: Array, weight: Array) -> tuple[Sparse, Array]:
        return self._folded(*super().linearise(state, self._spread(readings), weight[self._owner]))

    def linearise_at_no_load(
        self, state: Array, readings: Array, weight: Array
    ) -> tuple[Sparse, Array]:
        return self._folded(
            *super().linearise_at_no_load(state, self._spread(readings), weight[self._owner])
        )

    def current_curvature(self, state: Array, readings: Array, weight: Array) -> Sparse:
        return super().current_curvature(state, self._spread(readings), weight[self._owner])

    def pull_back(self, state: Array, cotangent: Array) -> Array:
        return super().pull_back(state, self._unfold @ cotangent)

    def _spread(self, readings: Array) -> Array:
        return (readings[self._owner].T * self._share).T

    def _folded(self, jacobian: Sparse, errors: Array) -> tuple[Sparse, Array]:
        return sp.csr_array(self._unfold.T @ jacobian), self._unfold.T @ errors
