"""What is known exactly of a three-phase state: its sources, and the currents of delta elements."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.elements import ASYMMETRIC
from cvxgsp.grid.phases import as_phase_grid
from cvxgsp.measurements.readings import Readings
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.subproblem import Affine


@dataclass(frozen=True)
class PhasorRows:
    """Re(on_voltages · V + on_currents · I) − value, for the nodes' phasors V.

    I has the currents of some loads, each of which takes the complex power `fixed + varying @ x` at
    the voltage `across @ V`. The variables x begin with the whole state, and may have many columns.
    """

    on_voltages: Sparse
    value: Array
    on_currents: Sparse
    across: Sparse
    fixed: Array
    varying: Sparse

    @staticmethod
    def of_voltages(rows: Sparse, value: Array, width: int) -> PhasorRows:
        no_loads = sp.csr_array((len(value), 0)), rows[:0], np.zeros(0), sp.csr_array((0, width))
        return PhasorRows(rows, value, *no_loads)

    @staticmethod
    def stack(parts: list[PhasorRows]) -> PhasorRows:
        return PhasorRows(
            sp.vstack([part.on_voltages for part in parts], "csr"),
            np.concatenate([part.value for part in parts]),
            sp.block_diag([part.on_currents for part in parts], "csr"),
            sp.vstack([part.across for part in parts], "csr"),
            np.concatenate([part.fixed for part in parts]),
            sp.vstack([part.varying for part in parts], "csr"),
        )

    def __len__(self) -> int:
        return len(self.value)

    def mixed(self, mix: Sparse) -> PhasorRows:
        """Sums of these rows. Complex weights apply before the real part is taken."""
        return replace(
            self,
            on_voltages=sp.csr_array(mix @ self.on_voltages),
            value=(mix @ self.value).real,
            on_currents=sp.csr_array(mix @ self.on_currents),
        )

    def both_parts(self, rows: Array | None = None) -> PhasorRows:
        """The real parts of some rows or of all, and then their imaginary parts."""
        pick = selection(np.arange(len(self)) if rows is None else rows, len(self))
        return self.mixed(sp.vstack([pick, -1j * pick], "csr"))

    def residual(self, x: Array) -> Array:
        voltage, _, across, power = self._at(x)
        sums = self.on_voltages @ voltage + self.on_currents @ (power / across).conj()
        return (sums.real.T - self.value).T

    def linearise(self, x: Array) -> Affine:
        voltage, magnitude, across, power = self._at(x)
        rows = self.on_voltages
        if len(power):
            rows = rows - self.on_currents.conj() @ scale_rows(self.across, power / across**2)
        terms = rows @ sp.diags_array(voltage)
        matrix = sp.hstack([-terms.imag, terms.real @ sp.diags_array(1 / magnitude)], "csr")
        matrix.resize((len(self), len(x)))
        if self.varying.nnz:
            matrix += (self.on_currents.conj() @ scale_rows(self.varying, 1 / across)).real
        return Affine(matrix, self.residual(x))

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column of both."""
        voltage, magnitude, across, power = self._at(x)
        on_power = self.on_currents.conj().T @ cotangent / across
        terms = self.on_voltages.T @ cotangent - self.across.T @ (on_power * power / across)
        terms = terms * voltage
        gradient = (self.varying.T @ on_power).real
        gradient[: 2 * len(voltage)] += np.concatenate([-terms.imag, terms.real / magnitude])
        return gradient

    def _at(self, x: Array) -> tuple[Array, Array, Array, Array]:
        angle, magnitude = np.split(x[: 2 * self.on_voltages.shape[1]], 2)
        voltage = magnitude * np.exp(1j * angle)
        return voltage, magnitude, self.across @ voltage, ((self.varying @ x).T + self.fixed).T


def phase_equations(variables: Variables, readings: Readings) -> PhasorRows:
    """The equalities of a three-phase problem, each scaled so that it reads as a voltage."""
    zero, doubt = source_voltages(variables, 0)
    size = abs(zero.on_voltages).sum(axis=1)
    zero = zero.mixed(sp.diags_array(1 / size, format="csr")).both_parts(np.flatnonzero(doubt == 0))
    parts = [zero, _references(variables)]
    if len(readings.by_element):
        parts.append(_element_currents(variables, readings))
    return PhasorRows.stack(parts)


def source_voltages(variables: Variables, sequence: int) -> tuple[PhasorRows, Array]:
    """One sequence of the voltage behind each source's impedance, and the doubt about it.

    A source also feeds the elements on its own bus. They are taken to draw what the net says, and
    each phase of an asymmetric one may be off by its whole rating.
    """
    grid = as_phase_grid(variables.grid)
    pick, legs = grid.sequence_at(grid.source_nodes, sequence), grid.legs
    drop = scale_rows(pick, grid.source_impedance[sequence])
    is_taken = legs.table.isin(["load", "sgen", *ASYMMETRIC]).to_numpy()
    here = np.flatnonzero(is_taken & np.isin(legs.node % (grid.n_nodes // 3), grid.source_nodes))
    legs, across = legs.iloc[here], grid.across(here)
    rated = np.nan_to_num(legs.p_mw.to_numpy(float) + 1j * legs.q_mvar.to_numpy(float))
    rated, scaling = rated / grid.base_mva, legs.scaling.to_numpy(float)
    rows = PhasorRows(
        on_voltages=sp.csr_array(pick - drop @ grid.admittance[: grid.n_nodes]),
        value=np.zeros(pick.shape[0]),
        on_currents=sp.csr_array(drop @ across.T),
        across=across,
        fixed=rated * scaling,
        varying=sp.csr_array((len(here), len(variables))),
    )
    off_by = np.abs(rated) * np.maximum(scaling, 1) * legs.table.isin(ASYMMETRIC).to_numpy()
    off_by /= np.sqrt(np.where(legs.is_delta, 3, 1))
    doubt = np.sqrt(abs(rows.on_currents).power(2) @ off_by**2)
    # A delta element has no zero sequence but rounding, which must not become a deviation.
    return rows, np.where(doubt > assumptions.HELD_UNBALANCE, doubt, 0.0)


def _references(variables: Variables) -> PhasorRows:
    """Each island's positive sequence has the set angle and, if no voltage is read, the set size.

    A part of the grid with no path to earth is taken to have no zero sequence.
    """
    grid = as_phase_grid(variables.grid)
    references, count = grid.references, len(grid.references.angle) // 3
    turn = np.exp(-1j * references.angle[:count])
    positive = scale_rows(grid.sequence_at(references.angle_node[:count], 1), turn)
    unread = np.isin(grid.n_nodes + references.magnitude_node, variables.anchors)
    levels = positive[np.flatnonzero(unread.reshape(3, -1).all(axis=0))]
    floating = grid.sequence_at(grid.unearthed, 0)
    rows = sp.vstack([floating, 1j * floating, 1j * positive, levels], "csr")
    angle, magnitude = np.split(variables.flat, 2)
    value = (levels @ (magnitude * np.exp(1j * angle))).real
    value = np.pad(value, (rows.shape[0] - len(value), 0))
    return PhasorRows.of_voltages(rows, value, len(variables))


def _element_currents(variables: Variables, readings: Readings) -> PhasorRows:
    """Where the elements' powers are variables of their own, their currents add up to the node's.

    A delta element needs this, because a current that circulates in it does not show in the state.
    """
    grid = as_phase_grid(variables.grid)
    offset, first = np.unique(readings.offset[readings.by_element], return_index=True)
    quantities = readings.by_element[first]
    leg = readings.meters.injector[readings.rows(quantities)]
    across, per_phase = grid.across(leg), grid.n_nodes // 3
    nodes = np.unique(readings.terminal[quantities] % per_phase)
    nodes = np.add.outer(per_phase * np.arange(3), nodes).ravel()
    drawn = grid.admittance[nodes]
    unit = np.where(readings.kind[quantities] == Kind.Q, 1j, 1)
    rows = PhasorRows(
        on_voltages=drawn,
        value=np.zeros(len(nodes)),
        on_currents=sp.csr_array(-across[:, nodes].T),
        across=across,
        fixed=np.zeros(len(leg)),
        varying=scale_rows(selection(variables.blocks["offsets"][offset], len(variables)), unit),
    )
    return rows.mixed(sp.diags_array(1 / abs(drawn).sum(axis=1), format="csr")).both_parts()
