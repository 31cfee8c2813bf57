"""Voltages and currents as affine maps of the nodes' phasors, and the powers that they make.

A state has each node's angle θ and then each node's magnitude v, and its phasors are W = v·exp(jθ).
Every quantity of a grid is a power, a size or an angle of such maps. A state may have columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection


def phasors_of(state: Array) -> Array:
    angle, magnitude = np.split(state, 2)
    return magnitude * np.exp(1j * angle)


def gradient_of(state: Array, on_phasors: Array) -> Array:
    """That of Re(on_phasorsᵀ · W), by the state."""
    terms = on_phasors * phasors_of(state)
    return np.concatenate([-terms.imag, terms.real / state[len(terms) :]])


@dataclass(frozen=True)
class PhasorMap:
    """matrix · W + offset. Only a neutral, or the like, brings in an offset."""

    matrix: Sparse
    offset: Array

    @staticmethod
    def linear(matrix: Sparse) -> PhasorMap:
        return PhasorMap(matrix, np.zeros(matrix.shape[0]))

    @staticmethod
    def stack(parts: Sequence[PhasorMap]) -> PhasorMap:
        matrix = sp.vstack([part.matrix for part in parts], "csr")
        return PhasorMap(matrix, np.concatenate([part.offset for part in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __call__(self, phasors: Array) -> Array:
        values = self.matrix @ phasors
        return (values.T + self.offset).T if self._has_offset else values

    def __getitem__(self, rows: Array | slice) -> PhasorMap:
        return PhasorMap(self.matrix[rows], self.offset[rows])

    def __sub__(self, other: PhasorMap) -> PhasorMap:
        return PhasorMap(sp.csr_array(self.matrix - other.matrix), self.offset - other.offset)

    def mixed(self, mix: Sparse) -> PhasorMap:
        """Weighted sums of the rows."""
        return PhasorMap(sp.csr_array(mix @ self.matrix), mix @ self.offset)

    def picked(self, rows: Array) -> PhasorMap:
        """Some rows. A negative position gives zero."""
        return self.mixed(selection(rows, len(self)))

    def derivative(self, state: Array) -> Sparse:
        """Complex rows on the state."""
        phasors = phasors_of(state)
        unit = phasors / state[len(phasors) :]
        by_state = sp.hstack([sp.diags_array(1j * phasors), sp.diags_array(unit)], "csr")
        return sp.csr_array(self.matrix @ by_state)

    @cached_property
    def _has_offset(self) -> bool:
        return bool(self.offset.any())


@dataclass(frozen=True)
class Terminals:
    """Places at which a voltage U, a current I and the power S = U·conj(I) can be read.

    The matrix of the currents stores an entry wherever that of the voltages does, if only a zero.
    So all derivatives have its sparsity pattern, at every state.
    """

    voltage: PhasorMap
    current: PhasorMap

    @staticmethod
    def of(voltage: PhasorMap, current: PhasorMap) -> Terminals:
        """For any two maps."""
        entries = sp.coo_array(current.matrix)
        wanted = sp.coo_array(voltage.matrix)
        values = np.append(entries.data, np.zeros(wanted.nnz)).astype(complex)
        rows = np.append(entries.row, wanted.row).astype(np.int32)
        columns = np.append(entries.col, wanted.col).astype(np.int32)
        matrix = sp.csr_array((values, (rows, columns)), entries.shape)
        return Terminals(voltage, PhasorMap(matrix, current.offset))

    def __len__(self) -> int:
        return len(self.voltage)

    def __getitem__(self, rows: Array) -> Terminals:
        return Terminals(self.voltage[rows], self.current[rows])

    def power(self, phasors: Array) -> Array:
        return self.voltage(phasors) * self.current(phasors).conj()

    def power_derivative(self, state: Array) -> Sparse:
        """Complex rows on the state."""
        phasors = phasors_of(state)
        by_angle, by_size = self.power_slopes(phasors, self.voltage(phasors), self.current(phasors))
        pattern = self.current.matrix
        by_magnitude = by_size / state[len(phasors) + pattern.indices]
        halves = [
            sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
            for values in (by_angle, by_magnitude)
        ]
        return sp.hstack(halves, "csr")

    # Values for each stored entry of the currents' matrix

    def power_slopes(self, phasors: Array, voltage: Array, current: Array) -> tuple[Array, Array]:
        """∂S/∂θ and v·∂S/∂v, given U and I."""
        through_current = voltage[self.row] * self.current_terms(phasors).conj()
        through_voltage = self._terms_of_voltage(phasors) * current[self._voltage_row].conj()
        by_angle = -1j * through_current
        by_angle[self._voltage_entry] += 1j * through_voltage
        by_size = through_current
        by_size[self._voltage_entry] += through_voltage
        return by_angle, by_size

    def current_terms(self, phasors: Array) -> Array:
        """v·∂I/∂v. It is also ∂I/∂θ over j."""
        matrix = self.current.matrix
        return matrix.data * phasors[matrix.indices]

    def voltage_terms(self, phasors: Array) -> Array:
        """The same for U."""
        terms = np.zeros(self.current.matrix.nnz, complex)
        terms[self._voltage_entry] = self._terms_of_voltage(phasors)
        return terms

    @cached_property
    def row(self) -> Array:
        return _rows_of(self.current.matrix)

    def _terms_of_voltage(self, phasors: Array) -> Array:
        matrix = self.voltage.matrix
        return matrix.data * phasors[matrix.indices]

    @cached_property
    def _voltage_row(self) -> Array:
        return _rows_of(self.voltage.matrix)

    @cached_property
    def _voltage_entry(self) -> Array:
        """Where each entry of the voltages' matrix stands among those of the currents'."""
        width = self.current.matrix.shape[1]
        stored = self.row * width + self.current.matrix.indices
        return stored.searchsorted(self._voltage_row * width + self.voltage.matrix.indices)


def _rows_of(matrix: Sparse) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
