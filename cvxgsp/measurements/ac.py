"""The AC measurement function and its derivatives.

The state is all node angles, then all magnitudes. At a terminal of node k, the current is
I = Σ_j y_j V_j and the power is S = V_k · conj(I).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, selection, spans, wrap
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.table import Kind


class AcFunction:
    """h(θ, v) for any kinds of reading at the given terminals.

    The Jacobian has the same sparsity pattern at every state.

    Args:
        free: The entries of the state that vary, and so the columns of the Jacobian.
    """

    def __init__(self, grid: Grid, kind: Array, terminal: Array, free: Array) -> None:
        self._n, self._kind, self._terminal, self._free = grid.n_nodes, kind, terminal, free
        self._grid, self._is_flow = grid, kind < Kind.V
        self._is_angle = np.flatnonzero((kind == Kind.IA) | (kind == Kind.VA))
        self.currents = np.flatnonzero((kind == Kind.I) | (kind == Kind.IA))

        # Readings that share a terminal share its arithmetic.
        needed = np.zeros(len(grid.terminal_node), bool)
        needed[terminal[self._is_flow]] = True
        self._slot = (np.cumsum(needed) - 1)[terminal]
        self._admittance = grid.admittance[np.flatnonzero(needed)]
        self._node = grid.terminal_node[needed]
        self._n_flow_kinds = 4 if len(self.currents) else 2
        in_state = terminal + self._n * (kind == Kind.V)
        self._pick = np.where(
            self._is_flow,
            kind * len(self._node) + self._slot,
            self._n_flow_kinds * len(self._node) + in_state,
        )

    def values(self, state: Array) -> Array:
        """h at a state, or at each column of a matrix of states."""
        return self._values(state, *self._phasors(state))

    def errors(self, state: Array, readings: Array) -> Array:
        """h − readings, with angles taken the short way round."""
        return self._wrapped(self.values(state) - readings)

    def linearise(self, state: Array, readings: Array, weight: Array) -> tuple[Sparse, Array]:
        """The Jacobian and h − readings, each row multiplied by its weight."""
        voltage, current = self._phasors(state)
        errors = self._wrapped(self._values(state, voltage, current) - readings)
        return self._jacobian(state, voltage, current, current, weight), weight * errors

    def linearise_at_no_load(
        self, state: Array, readings: Array, weight: Array
    ) -> tuple[Sparse, Array]:
        """`linearise` for a start at which currents are zero, and have no derivative.

        Where both magnitude and angle are read, the phasor that was read gives the direction.
        Other current readings get no weight.
        """
        voltage, current = self._phasors(state)
        errors = self._wrapped(self._values(state, voltage, current) - readings)
        read = np.full((2, len(current)), np.nan)
        rows, slots = self.currents, self._slot[self.currents]
        read[self._kind[rows] - Kind.I, slots] = readings[rows]
        paired = np.isfinite(read).all(axis=0) & (read[0] > 0)
        phasor = np.where(paired, read[0] * np.exp(1j * read[1]), 1.0)
        relative = (current / phasor)[slots]
        along = relative.real * np.abs(phasor[slots]) - readings[rows]
        errors[rows] = np.where(self._kind[rows] == Kind.I, along, relative.imag)
        weight = weight.copy()
        weight[rows] *= paired[slots]
        return self._jacobian(state, voltage, current, phasor, weight), weight * errors

    def current_curvature(self, state: Array, readings: Array, weight: Array) -> Sparse:
        """Rows whose squares are the convex second-order terms of the current magnitudes.

        |I| bends sharply near zero. Where a reading lies below it, steps that ignore the bend
        overshoot from side to side.
        """
        rows = self._kind == Kind.I
        voltage, current = self._turning._phasors(state)
        size = np.abs(current)[self._turning._slot]
        bend = np.sqrt(size * np.maximum(size - readings[rows], 0.0)) * weight[rows]
        return self._turning._jacobian(state, voltage, current, current, bend)

    def pull_back(self, state: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent for each column of a matrix of states, without forming any Jacobian."""
        voltage, current = self._phasors(state)
        pooled = self._unpick @ cotangent
        n_flows = self._n_flow_kinds * len(self._node)
        by_kind = pooled[:n_flows].reshape(self._n_flow_kinds, *current.shape)
        on_power = by_kind[Kind.P] + 1j * by_kind[Kind.Q]
        on_current = on_power * voltage.conj()[self._node]
        if len(self.currents):
            size = np.maximum(np.abs(current), tolerances.NO_CURRENT)
            on_current += (by_kind[Kind.I] - 1j * by_kind[Kind.IA] / size) * current.conj() / size
        on_voltage = self._admittance.T @ on_current + (self._at_node @ (on_power * current)).conj()
        on_voltage *= voltage
        gradient = np.concatenate([-on_voltage.imag, on_voltage.real / state[self._n :]])
        return (gradient + pooled[n_flows:])[self._free]

    def _phasors(self, state: Array) -> tuple[Array, Array]:
        voltage = state[self._n :] * np.exp(1j * state[: self._n])
        return voltage, self._admittance @ voltage

    def _values(self, state: Array, voltage: Array, current: Array) -> Array:
        power = voltage[self._node] * current.conj()
        pool = [power.real, power.imag]
        if len(self.currents):
            pool += [np.abs(current), np.angle(current)]
        return np.concatenate([*pool, state])[self._pick]

    def _wrapped(self, errors: Array) -> Array:
        errors[self._is_angle] = wrap(errors[self._is_angle])
        return errors

    def _jacobian(
        self, state: Array, voltage: Array, current: Array, direction: Array, weight: Array
    ) -> Sparse:
        """`direction` is the phasor about which current readings are linearised."""
        slot, own_entry, source, columns, starts = self._pattern
        column = self._admittance.indices
        per_magnitude = (1 / state[self._n :])[column]
        term = self._admittance.data * voltage[column]
        at_terminal = voltage[self._node]
        through = at_terminal[slot] * term.conj()
        by_angle, by_magnitude = through.copy(), through
        power = at_terminal * current.conj()
        by_angle[own_entry] -= power
        by_magnitude[own_entry] += power
        by_magnitude *= per_magnitude
        pool = [by_angle.imag, by_magnitude.real, -by_angle.real, by_magnitude.imag]
        if len(self.currents):
            size = np.abs(direction)
            inverse = np.where(
                size > tolerances.NO_CURRENT, 1 / np.maximum(size, tolerances.NO_CURRENT), 0.0
            )
            turned = term * (direction.conj() * inverse)[slot]
            pool += [-turned.imag, turned.real * per_magnitude]
            pool += [turned.real * inverse[slot], turned.imag * per_magnitude * inverse[slot]]
        data = np.concatenate([*pool, [1.0]]).take(source)
        data *= np.repeat(weight, np.diff(starts))
        return sp.csr_array((data, columns.copy(), starts), shape=(len(weight), len(self._free)))

    @cached_property
    def _pattern(self) -> tuple[Array, ...]:
        """Which derivative, in the pool that `_jacobian` computes, each entry of J is."""
        admittance, is_flow = self._admittance, self._is_flow
        slot = np.repeat(np.arange(len(self._node)), np.diff(admittance.indptr))
        own_entry = np.flatnonzero(admittance.indices == self._node[slot])

        # Each flow row has a pair of entries (angle, magnitude) for each node that it involves.
        # A voltage row has one pair too, of which only the quantity read is kept.
        pairs = np.where(is_flow, np.append(np.diff(admittance.indptr), 0)[self._slot], 1)
        entry = spans(np.where(is_flow, admittance.indptr[self._slot], admittance.nnz), pairs)
        first = np.cumsum(pairs) - pairs
        node = np.append(admittance.indices, 0)[entry]
        node[first[~is_flow]] = self._terminal[~is_flow]
        variable = np.full((2, self._n), -1, np.int32)
        variable.ravel()[self._free] = np.arange(len(self._free))
        columns = variable.T.take(node, axis=0)
        columns[first[~is_flow], (self._kind[~is_flow] == Kind.VA).astype(int)] = -1
        source = np.repeat(2 * self._kind * admittance.nnz, pairs) + entry
        source = np.column_stack([source, source + admittance.nnz])
        source[first[~is_flow]] = -1

        kept = columns.ravel() >= 0
        starts = np.concatenate([[0], np.cumsum(kept)])[2 * np.append(first, len(entry))]
        return slot, own_entry, source.ravel()[kept], columns.ravel()[kept], starts.astype(np.int32)

    @cached_property
    def _turning(self) -> AcFunction:
        """The angle of each current whose magnitude is read."""
        terminal = self._terminal[self._kind == Kind.I]
        return AcFunction(self._grid, np.full(len(terminal), Kind.IA), terminal, self._free)

    @cached_property
    def _unpick(self) -> Sparse:
        width = self._n_flow_kinds * len(self._node) + 2 * self._n
        return selection(self._pick, width).T.tocsr()

    @cached_property
    def _at_node(self) -> Sparse:
        return selection(self._node, self._n).T.tocsr()
