"""The unknowns of a problem, and the way from them to the grid's state."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.across_phases import AcrossPhases
from cvxgsp.measurements.models import Function, Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind


class Variables:
    """The state has an angle for every node and, in AC, then a magnitude for every node.

    The variables x are its entries other than the references, then the readings' unknown offsets,
    and then any that a prior adds.

    Attributes:
        flat: The state that smoothness is measured from: no load, or one that `is_known`.
        anchors: The positions in the state that are references.
        held: Those that do not vary. The others are `free`.
        start: The variables at that state.
    """

    def __init__(
        self,
        grid: Grid,
        model: Model,
        readings: Readings,
        of_prior: Array,
        known: Array | None = None,
    ) -> None:
        self.grid, self.model, self.is_ac = grid, model, model.is_ac
        references = grid.references
        self.flat, self.held = grid.no_load_angle, references.angle_node
        if self.is_ac:
            # A voltage reading sets an island's level. Without one, the reference does.
            has_level = np.zeros(len(references.angle), bool)
            has_level[references.island[readings.terminal[readings.kind == Kind.V]]] = True
            self.flat = np.concatenate([self.flat, references.magnitude[references.island]])
            self.held = np.append(self.held, grid.n_nodes + references.magnitude_node[~has_level])
        # A source's three phases are not quite even, so equations take the place of held values.
        self.anchors, self.held = self.held, self.held[: 0 if model.by_phase else None]
        self.is_known = known is not None
        self.flat = self.flat if known is None else known
        self.free = np.delete(np.arange(len(self.flat)), self.held)
        self.offsets = len(self.free) + np.arange(readings.offset.max() + 1)
        self.start = np.concatenate([self.flat[self.free], np.zeros(len(self.offsets)), of_prior])
        self.of_prior = np.arange(len(self.start) - len(of_prior), len(self.start))

    def __len__(self) -> int:
        return len(self.start)

    def state(self, x: Array) -> Array:
        """The whole state for the variables x, or for each column of them."""
        state = np.empty((len(self.flat), *x.shape[1:]))
        state.T[..., self.held] = self.flat[self.held]
        state[self.free] = x[: len(self.free)]
        return state

    def at(self, state: Array, others: Array) -> Array:
        """The variables for a state. Those that are not part of it come from `others`."""
        return np.concatenate([state[self.free], others[len(self.free) :]])

    def split(self, state: Array) -> tuple[Array, Array | None]:
        """The angles and the magnitudes, which DC does not have."""
        n_nodes = self.grid.n_nodes
        return state[:n_nodes], state[n_nodes:] if self.is_ac else None

    def function_of(self, kind: Array, terminal: Array) -> Function:
        return self.model.function(self.grid, kind, terminal, self.free)

    def function_for(self, readings: Readings) -> Function:
        if len(readings.totals) or len(readings.between) or len(readings.by_element):
            return AcrossPhases(self.grid, readings, self.free)
        return self.function_of(readings.kind, readings.terminal)

    def widen(self, matrix: Sparse) -> Sparse:
        """Add zero columns for the variables that are not part of the state."""
        if matrix.shape[1] == len(self):
            return matrix
        parts = (matrix.data, matrix.indices, matrix.indptr)
        return sp.csr_array(parts, shape=(matrix.shape[0], len(self)))

    def on_variables(self, rows: Sparse) -> Sparse:
        """Rows on the whole state, as rows on the variables."""
        return self.widen(sp.csr_array(rows[:, self.free]))

    @cached_property
    def differences(self) -> list[Sparse]:
        """For angles, and in AC for magnitudes, the matrix from x − start to roughness."""
        d, column = self.grid.difference, np.full(len(self.flat), -1)
        column[self.free] = np.arange(len(self.free))
        blocks = []
        for columns in column.reshape(-1, self.grid.n_nodes)[:, d.indices]:
            kept = np.flatnonzero(columns >= 0)
            parts = d.data[kept], columns[kept], kept.searchsorted(d.indptr)
            blocks.append(sp.csr_array(parts, shape=(d.shape[0], len(self))))
        return blocks

    @property
    def typical_mu(self) -> Array:
        """A penalty that suits an ordinary state, whatever the readings say."""
        energy = np.abs(self.grid.susceptance).sum() * assumptions.TYPICAL_DROP**2
        return np.full(1 + self.is_ac, self.grid.n_nodes / max(energy, 1e-300))
