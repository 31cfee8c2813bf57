"""Readings that involve more than one phase: totals, and voltages between two phases."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phases import as_phase_grid
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind


def other_phases(grid: Grid, terminal: Array) -> Array:
    """The terminals of the next phase at the same places, and then those of the one after."""
    is_node = terminal < grid.n_nodes
    count = np.where(is_node, grid.n_nodes, max(len(grid.susceptance), 1))
    place = np.where(is_node, terminal, (terminal - grid.n_nodes) % count)
    return np.concatenate([terminal - place + (place + k * count // 3) % count for k in (1, 2)])


class AcrossPhases(AcFunction):
    """h as a fold of one-phase quantities, plus the sizes of the voltages between phases.

    A total is the sum of three powers, or the mean of three voltages. A quantity that is read
    `by_element` is all offset, so the state adds nothing to it.
    """

    def __init__(self, grid: Grid, readings: Readings, free: Array) -> None:
        kind, terminal, totals = readings.kind, readings.terminal, readings.totals
        self._is_apart = np.isin(np.arange(len(kind)), [*readings.between, *readings.by_element])
        plain = np.flatnonzero(~self._is_apart)
        self._owner = np.concatenate([plain, totals, totals])
        every = np.append(terminal[plain], other_phases(grid, terminal[totals]))
        super().__init__(grid, kind[self._owner], every, free)
        is_total, is_mean = np.isin(self._owner, totals), kind[self._owner] == Kind.V
        self._share = np.where(is_total & ~is_mean, 1 / 3, 1.0)
        self._unfold = scale_rows(
            selection(self._owner, len(kind)), np.where(is_total & is_mean, 1 / 3, 1.0)
        )
        self._between = readings.between
        self._difference = as_phase_grid(grid).to_next_phase(terminal[self._between]) / np.sqrt(3)

    def values(self, state: Array) -> Array:
        return self._unfold.T @ super().values(state) + self._apart(state)

    def errors(self, state: Array, readings: Array) -> Array:
        folded = self._unfold.T @ self._wrapped(super().values(state) - self._spread(readings))
        return folded + self._apart(state) - (readings.T * self._is_apart).T

    def linearise(self, state: Array, readings: Array, weight: Array) -> tuple[Sparse, Array]:
        plain = super().linearise(state, self._spread(readings), weight[self._owner])
        return self._folded(state, readings, weight, *plain)

    def linearise_at_no_load(
        self, state: Array, readings: Array, weight: Array
    ) -> tuple[Sparse, Array]:
        plain = super().linearise_at_no_load(state, self._spread(readings), weight[self._owner])
        return self._folded(state, readings, weight, *plain)

    def current_curvature(self, state: Array, readings: Array, weight: Array) -> Sparse:
        return super().current_curvature(state, self._spread(readings), weight[self._owner])

    def pull_back(self, state: Array, cotangent: Array) -> Array:
        voltage, direction = self._directions(state)
        terms = voltage * (self._difference.T @ (direction * cotangent[self._between]))
        between = np.concatenate([-terms.imag, terms.real / state[self._n :]])
        return super().pull_back(state, self._unfold @ cotangent) + between[self._free]

    def _spread(self, readings: Array) -> Array:
        return (readings[self._owner].T * self._share).T

    def _directions(self, state: Array) -> tuple[Array, Array]:
        """The phasors, and what turns each voltage between phases onto the real axis."""
        voltage = state[self._n :] * np.exp(1j * state[: self._n])
        return voltage, np.exp(-1j * np.angle(self._difference @ voltage))

    def _apart(self, state: Array) -> Array:
        values = np.zeros((len(self._is_apart), *state.shape[1:]))
        if len(self._between):
            values[self._between] = np.abs(self._difference @ self._directions(state)[0])
        return values

    def _folded(
        self, state: Array, readings: Array, weight: Array, jacobian: Sparse, errors: Array
    ) -> tuple[Sparse, Array]:
        jacobian = self._unfold.T @ jacobian
        if len(self._between):
            voltage, direction = self._directions(state)
            terms = scale_rows(self._difference, direction * weight[self._between])
            terms = selection(self._between, len(weight)).T @ terms @ sp.diags_array(voltage)
            by_magnitude = terms.real @ sp.diags_array(1 / state[self._n :])
            jacobian = jacobian + sp.hstack([-terms.imag, by_magnitude], "csr")[:, self._free]
        apart = weight * (self._apart(state) - readings * self._is_apart)
        return sp.csr_array(jacobian), self._unfold.T @ errors + apart
