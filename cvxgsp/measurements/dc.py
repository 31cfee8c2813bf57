"""The DC measurement function: readings are affine in the angles."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import Kind


class DcFunction:
    """h(θ) = Hθ + offset, for active powers and angles at the given terminals.

    Args:
        free: The entries of the state that vary, and so the columns of the Jacobian.
    """

    def __init__(self, grid: Grid, kind: Array, terminal: Array, free: Array) -> None:
        power, offset = grid.dc_power
        is_angle = kind == Kind.VA
        self._matrix, self._offset = power[terminal], offset[terminal] * ~is_angle
        if is_angle.any():
            angles = selection(np.where(is_angle, terminal, -1), grid.n_nodes)
            self._matrix = sp.csr_array(scale_rows(self._matrix, ~is_angle) + angles)
        self._jacobian = self._matrix[:, free]

    def values(self, state: Array) -> Array:
        """h at a state, or at each column of a matrix of states."""
        return ((self._matrix @ state).T + self._offset).T

    def errors(self, state: Array, readings: Array) -> Array:
        return self.values(state) - readings

    def linearise(self, state: Array, readings: Array, weight: Array) -> tuple[Sparse, Array]:
        """The Jacobian and h − readings, each row multiplied by its weight."""
        return scale_rows(self._jacobian, weight), weight * self.errors(state, readings)

    def pull_back(self, state: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column."""
        return self._jacobian.T @ cotangent
