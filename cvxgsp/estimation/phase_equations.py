"""What is known exactly of a three-phase state: its sources, and the currents of delta elements."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.phasors import PhasorMap, gradient_of, phasors_of
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.grid.wiring import SourceRows
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.readings import Readings
from cvxgsp.solvers.subproblem import Affine


@dataclass(frozen=True)
class PhasorRows:
    """Re(of_voltages(W) + on_currents · I), for the nodes' phasors W.

    I has the currents of some loads, each of which takes the complex power `fixed + varying @ x` at
    the voltage `across(W)`. The variables x begin with the whole state, and may have many columns.
    """

    of_voltages: PhasorMap
    on_currents: Sparse
    across: PhasorMap
    fixed: Array
    varying: Sparse

    @staticmethod
    def without_loads(rows: PhasorMap, width: int) -> PhasorRows:
        on_currents = sp.csr_array((len(rows), 0))
        return PhasorRows(rows, on_currents, rows[:0], np.zeros(0), sp.csr_array((0, width)))

    @staticmethod
    def stack(parts: list[PhasorRows]) -> PhasorRows:
        return PhasorRows(
            PhasorMap.stack([part.of_voltages for part in parts]),
            sp.block_diag([part.on_currents for part in parts], "csr"),
            PhasorMap.stack([part.across for part in parts]),
            np.concatenate([part.fixed for part in parts]),
            sp.vstack([part.varying for part in parts], "csr"),
        )

    def __len__(self) -> int:
        return len(self.of_voltages)

    def mixed(self, mix: Sparse) -> PhasorRows:
        """Sums of these rows. Complex weights apply before the real part is taken."""
        on_currents = sp.csr_array(mix @ self.on_currents)
        return replace(self, of_voltages=self.of_voltages.mixed(mix), on_currents=on_currents)

    def less(self, value: Array) -> PhasorRows:
        rows = self.of_voltages
        return replace(self, of_voltages=PhasorMap(rows.matrix, rows.offset - value))

    def as_voltages(self) -> PhasorRows:
        """Each row scaled so that it reads as a voltage."""
        size = abs(self.of_voltages.matrix).sum(axis=1)
        return self.mixed(sp.diags_array(1 / size, format="csr"))

    def both_parts(self, rows: Array | None = None) -> PhasorRows:
        """The real parts of some rows or of all, and then their imaginary parts."""
        pick = selection(np.arange(len(self)) if rows is None else rows, len(self))
        return self.mixed(sp.vstack([pick, -1j * pick], "csr"))

    def residual(self, x: Array) -> Array:
        state, across, power = self._at(x)
        sums = self.of_voltages(phasors_of(state)) + self.on_currents @ (power / across).conj()
        return sums.real

    def linearise(self, x: Array) -> Affine:
        state, across, power = self._at(x)
        rows = self.of_voltages
        on_conjugates = self.on_currents.conj()
        if len(power):
            rows = rows - self.across.mixed(on_conjugates @ sp.diags_array(power / across**2))
        matrix = sp.csr_array(rows.derivative(state).real)
        matrix.resize((len(self), len(x)))
        if self.varying.nnz:
            matrix += (on_conjugates @ scale_rows(self.varying, 1 / across)).real
        return Affine(matrix, self.residual(x))

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, for each column of both."""
        state, across, power = self._at(x)
        on_power = self.on_currents.conj().T @ cotangent / across
        on_phasors = self.of_voltages.matrix.T @ cotangent
        on_phasors = on_phasors - self.across.matrix.T @ (on_power * power / across)
        gradient = (self.varying.T @ on_power).real
        gradient[: len(state)] += gradient_of(state, on_phasors)
        return gradient

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """The state, and the loads' voltages and powers."""
        state = x[: 2 * self.of_voltages.matrix.shape[1]]
        return state, self.across(phasors_of(state)), ((self.varying @ x).T + self.fixed).T


def phase_equations(variables: Variables, readings: Readings) -> PhasorRows:
    """The equalities of a three-phase problem, each scaled so that it reads as a voltage."""
    grid = as_phase_grid(variables.grid)
    supplies = grid.wiring.supplies
    zero, doubt = source_voltages(variables, supplies.zero)
    floating = grid.wiring.nodes.voltage.mixed(supplies.floating)
    parts = [
        zero.as_voltages().both_parts(np.flatnonzero(doubt == 0)),
        PhasorRows.without_loads(floating, len(variables)).both_parts(),
        *_references(variables),
    ]
    if len(readings.by_element):
        parts.append(_element_currents(variables, readings))
    return PhasorRows.stack(parts)


def source_voltages(variables: Variables, sequence: SourceRows) -> tuple[PhasorRows, Array]:
    """One sequence of the voltage behind each source's impedance, and the doubt about it.

    A source also feeds the elements on its own bus. They are taken to draw what the net says, and
    each phase of an asymmetric one may be off by its whole rating.
    """
    grid = as_phase_grid(variables.grid)
    ports = grid.terminals[grid.port]
    here = grid.legs_at_sources
    legs = grid.legs.iloc[here]
    rated = np.nan_to_num(legs.p_mw.to_numpy(float) + 1j * legs.q_mvar.to_numpy(float))
    rated = rated / grid.base_mva
    scaling = legs.scaling.to_numpy(float)
    rows = PhasorRows(
        of_voltages=ports.voltage.mixed(sequence.pick) - ports.current.mixed(sequence.drop),
        on_currents=sp.csr_array(sequence.drop @ grid.through_ports(here).T),
        across=grid.across(here),
        fixed=rated * scaling,
        varying=sp.csr_array((len(here), len(variables))),
    )
    off_by = np.abs(rated) * np.maximum(scaling, 1) * legs.is_uneven.to_numpy(bool)
    off_by /= np.sqrt(np.where(legs.to_phase.between(0, 2), 3, 1))
    doubt = np.sqrt(abs(rows.on_currents).power(2) @ off_by**2)
    # A delta element has no zero sequence but rounding, which must not become a deviation.
    return rows, np.where(doubt > assumptions.HELD_UNBALANCE, doubt, 0.0)


def _references(variables: Variables) -> list[PhasorRows]:
    """A reference's positive sequence has the set angle, and the set size if no v is read."""
    grid = as_phase_grid(variables.grid)
    references = grid.references
    supplies = grid.wiring.supplies
    positive = source_voltages(variables, supplies.positive)[0]
    level = positive.residual(variables.start) if variables.is_known else supplies.level
    positive = positive.less(level).as_voltages()
    is_read = ~np.isin(grid.n_nodes + references.magnitude_node, variables.anchors)
    unread = np.flatnonzero(abs(supplies.positive.pick) @ is_read[references.island] == 0)
    angles = positive.mixed(1j * sp.eye_array(len(positive), format="csr"))
    return [angles, positive.mixed(selection(unread, len(positive)))]


def _element_currents(variables: Variables, readings: Readings) -> PhasorRows:
    """Where the elements' powers are variables of their own, their currents add up to the ports'.

    A delta element needs this, because a current that circulates in it does not show in the state.
    """
    grid = as_phase_grid(variables.grid)
    offset, first = np.unique(readings.offset[readings.by_element], return_index=True)
    quantities = readings.by_element[first]
    leg = readings.meters.leg[readings.rows(quantities)]
    nodes = np.unique(grid.injectors.node.to_numpy(int))
    nodes = nodes[np.isin(grid.busbar[nodes], grid.busbar[readings.place[quantities]])]
    unit = np.where(readings.kind[quantities] == Kind.Q, 1j, 1)
    rows = PhasorRows(
        of_voltages=grid.terminals.current[grid.port[nodes]],
        on_currents=sp.csr_array(-grid.through_ports(leg)[:, nodes].T),
        across=grid.across(leg),
        fixed=np.zeros(len(leg)),
        varying=scale_rows(selection(variables.blocks["offsets"][offset], len(variables)), unit),
    )
    return rows.as_voltages().both_parts()
