"""The unknowns of a problem, and the way from them to the grid's state."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.models import Function, Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.totals import Totals
from cvxgsp.solvers.drops import Drops


class Variables:
    """The state has an angle for every node and, in AC, then a magnitude for every node.

    The variables x come in named blocks. "state" has the state's entries other than the references,
    and "offsets" the readings' unknown offsets. The `added` blocks follow, such as a prior's
    "factors" and the user's "own" unknowns.

    Attributes:
        flat: The state that smoothness is measured from: no load, or one that `is_known`.
        anchors: The positions in the state that are references.
        held: Those that do not vary. The others are `free`.
        start: The variables at that state.
        blocks: For each name, its positions in x.
    """

    def __init__(
        self,
        grid: Grid,
        model: Model,
        readings: Readings,
        added: Mapping[str, Array],
        known: Array | None = None,
        own_units: Array | float = 1.0,
    ) -> None:
        self.grid, self.model, self.is_ac = grid, model, model.is_ac
        references = grid.references
        self.flat, self.held = grid.no_load_angle, references.angle_node
        if self.is_ac:
            # A voltage reading sets an island's level. Without one, the reference does.
            has_level = np.zeros(len(references.angle), bool)
            has_level[references.island[readings.place[readings.kind == Kind.V]]] = True
            self.flat = np.concatenate([self.flat, references.magnitude[references.island]])
            self.held = np.append(self.held, grid.n_nodes + references.magnitude_node[~has_level])
        # A source's three phases are not quite even, so equations take the place of held values.
        self.anchors, self.held = self.held, self.held[: 0 if grid.phases > 1 else None]
        self.is_known = known is not None
        self.flat = self.flat if known is None else known
        self.free = np.delete(np.arange(len(self.flat)), self.held)
        starts = {"state": self.flat[self.free], "offsets": np.zeros(readings.offsets.shape[1])}
        starts |= added
        self.start = np.concatenate(list(starts.values()))
        ends = np.cumsum([len(block) for block in starts.values()])
        self.blocks = dict(zip(starts, np.split(np.arange(len(self)), ends[:-1]), strict=True))
        self._own_units = own_units
        self._usual_flow = _usual_flow(grid, readings)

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
        if len(readings.totals) or len(readings.by_element):
            return Totals(self.grid, readings, self.free)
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

    @cached_property
    def drops(self) -> Drops:
        """The well-scaled form of a step, in which each drop counts in units of a usual flow."""
        n_parts = 1 + self.is_ac
        n_others = len(self) - len(self.free)
        laplacian = sp.block_diag([self.grid.laplacian] * n_parts, format="csr")[self.free]
        edges = sp.triu(laplacian[:, self.free], 1, format="coo")
        # A voltage beside a held one is a drop itself.
        to_held = np.abs(laplacian[:, self.held]).sum(axis=1)

        def unit(admittance: Array) -> Array:
            return 1 / np.maximum(admittance / self._usual_flow, 1 / assumptions.TYPICAL_DROP)

        units = np.append(unit(to_held), np.ones(n_others))
        units[self.blocks["own"]] = self._own_units
        return Drops(units, sp.coo_array((unit(np.abs(edges.data)), edges.coords), edges.shape))


def _usual_flow(grid: Grid, readings: Readings) -> float:
    """In p.u. Only its order of magnitude matters, and a wild reading must not decide it."""
    is_flow = readings.kind <= Kind.I
    if is_flow.any():
        return float(np.median(np.hypot(readings.value, readings.std)[is_flow]))
    rated = grid.ratings.flow
    return float(rated.mean()) if rated.any() else np.inf
