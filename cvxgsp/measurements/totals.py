"""The measurement function for readings that are sums over several terminals, or over none."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.readings import Readings


class Totals(AcFunction):
    """h as sums of the readings' `Parts`."""

    def __init__(self, grid: Grid, readings: Readings, free: Array) -> None:
        parts = readings.parts
        super().__init__(grid, readings.kind[parts.owner], parts.terminal, free)
        self._owner = parts.owner
        self._adding = parts.adding
        # A lone part is compared with its reading before the sum, so that an angle can wrap.
        self._is_lone = np.diff(parts.adding.indptr) == 1

    def values(self, state: Array) -> Array:
        return self._adding @ super().values(state)

    def errors(self, state: Array, readings: Array) -> Array:
        of_parts, of_sums = self._divided(readings)
        return self._adding @ self._wrapped(super().values(state) - of_parts) - of_sums

    def linearise(self, state: Array, readings: Array, weight: Array) -> tuple[Sparse, Array]:
        of_parts, of_sums = self._divided(readings)
        jacobian, errors = super().linearise(state, of_parts, weight[self._owner])
        return sp.csr_array(self._adding @ jacobian), self._adding @ errors - weight * of_sums

    def linearise_at_no_load(
        self, state: Array, readings: Array, weight: Array
    ) -> tuple[Sparse, Array]:
        of_parts, of_sums = self._divided(readings)
        jacobian, errors = super().linearise_at_no_load(state, of_parts, weight[self._owner])
        return sp.csr_array(self._adding @ jacobian), self._adding @ errors - weight * of_sums

    def current_curvature(self, state: Array, readings: Array, weight: Array) -> Sparse:
        return super().current_curvature(state, readings[self._owner], weight[self._owner])

    def pull_back(self, state: Array, cotangent: Array) -> Array:
        return super().pull_back(state, self._adding.T @ cotangent)

    def _divided(self, readings: Array) -> tuple[Array, Array]:
        """What to take from each part, and what from each sum."""
        lone = (readings.T * self._is_lone).T
        return lone[self._owner], readings - lone
