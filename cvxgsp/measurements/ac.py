"""The AC measurement function and its derivatives.

The state is all node angles, then all magnitudes. A reading is the power, the current or the
voltage of a terminal. A voltage to earth is an entry of the state itself, and needs no arithmetic.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows, selection, spans, wrap
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phasors import gradient_of, phasors_of
from cvxgsp.measurements.kinds import Kind


class _Point(NamedTuple):
    """A state, the nodes' phasors, and the terminals' voltages and currents."""

    state: Array
    phasors: Array
    voltage: Array
    current: Array


class AcFunction:
    """h(θ, v) for any kinds of reading at the given terminals.

    The Jacobian has the same sparsity pattern at every state.

    Args:
        free: The entries of the state that vary, and so the columns of the Jacobian.
    """

    def __init__(self, grid: Grid, kind: Array, terminal: Array, free: Array) -> None:
        self._grid = grid
        self._kind = kind
        self._terminal = terminal
        self._free = free
        self._is_entry = (kind == Kind.VA) | ((kind == Kind.V) & grid.is_plain[terminal])
        self._is_angle = np.flatnonzero((kind == Kind.IA) | (kind == Kind.VA))
        self.currents = np.flatnonzero((kind == Kind.I) | (kind == Kind.IA))

        # Readings that share a terminal share its arithmetic.
        needed = np.zeros(len(grid.terminal_node), bool)
        needed[terminal[~self._is_entry]] = True
        self._slot = (np.cumsum(needed) - 1)[terminal]
        self._terminals = grid.terminals[np.flatnonzero(needed)]
        self._has_sizes = bool((kind[~self._is_entry] > Kind.Q).any())
        self._n_kinds = Kind.V + 1 if self._has_sizes else Kind.Q + 1
        self._node = grid.terminal_node[terminal]
        self._scale = np.where(self._is_entry & (kind == Kind.V), grid.level[self._node], 1.0)
        entry = self._node + grid.n_nodes * (kind == Kind.V)
        self._pick = np.where(
            self._is_entry,
            self._n_kinds * len(self._terminals) + entry,
            kind * len(self._terminals) + self._slot,
        )

    def values(self, state: Array) -> Array:
        """h at a state, or at each column of a matrix of states."""
        return self._values(self._at(state))

    def errors(self, state: Array, readings: Array) -> Array:
        """h − readings, with angles taken the short way round."""
        return self._wrapped(self.values(state) - readings)

    def linearise(self, state: Array, readings: Array, weight: Array) -> tuple[Sparse, Array]:
        """The Jacobian and h − readings, each row multiplied by its weight."""
        point = self._at(state)
        errors = self._wrapped(self._values(point) - readings)
        return self._jacobian(point, point.current, weight), weight * errors

    def linearise_at_no_load(
        self, state: Array, readings: Array, weight: Array
    ) -> tuple[Sparse, Array]:
        """`linearise` for a start at which currents are zero, and have no derivative.

        Where both magnitude and angle are read, the phasor that was read gives the direction.
        Other current readings get no weight.
        """
        point = self._at(state)
        current = point.current
        errors = self._wrapped(self._values(point) - readings)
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
        return self._jacobian(point, phasor, weight), weight * errors

    def current_curvature(self, state: Array, readings: Array, weight: Array) -> Sparse:
        """Rows whose squares are the convex second-order terms of the current magnitudes.

        |I| bends sharply near zero. Where a reading lies below it, steps that ignore the bend
        overshoot from side to side.
        """
        rows = self._kind == Kind.I
        point = self._turning._at(state)
        size = np.abs(point.current)[self._turning._slot]
        bend = np.sqrt(size * np.maximum(size - readings[rows], 0.0)) * weight[rows]
        return self._turning._jacobian(point, point.current, bend)

    def pull_back(self, state: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent for each column of a matrix of states, without forming any Jacobian."""
        _, _, voltage, current = self._at(state)
        pooled = self._unpick @ cotangent
        on_terminals, on_entries = np.split(pooled, [self._n_kinds * len(current)])
        by_kind = on_terminals.reshape(self._n_kinds, *current.shape)
        on_power = by_kind[Kind.P] + 1j * by_kind[Kind.Q]
        on_current = on_power * voltage.conj()
        on_voltage = (on_power * current).conj()
        if self._has_sizes:
            inverse = _inverse_size(current)
            on_size = by_kind[Kind.I] - 1j * by_kind[Kind.IA] * inverse
            on_current += on_size * current.conj() * inverse
            on_voltage += by_kind[Kind.V] * voltage.conj() * _inverse_size(voltage)
        on_phasors = self._terminals.current.matrix.T @ on_current
        on_phasors += self._terminals.voltage.matrix.T @ on_voltage
        return (gradient_of(state, on_phasors) + on_entries)[self._free]

    def _at(self, state: Array) -> _Point:
        phasors = phasors_of(state)
        terminals = self._terminals
        return _Point(state, phasors, terminals.voltage(phasors), terminals.current(phasors))

    def _values(self, point: _Point) -> Array:
        power = point.voltage * point.current.conj()
        pool = [power.real, power.imag]
        if self._has_sizes:
            pool += [np.abs(point.current), np.angle(point.current), np.abs(point.voltage)]
        return (np.concatenate([*pool, point.state])[self._pick].T * self._scale).T

    def _wrapped(self, errors: Array) -> Array:
        errors[self._is_angle] = wrap(errors[self._is_angle])
        return errors

    def _jacobian(self, point: _Point, direction: Array, weight: Array) -> Sparse:
        """`direction` is the phasor about which current readings are linearised."""
        state, phasors, voltage, current = point
        terminals = self._terminals
        source, columns, starts = self._pattern
        per_magnitude = (1 / state[len(phasors) :])[terminals.current.matrix.indices]
        by_angle, by_magnitude = terminals.power_slopes(phasors, voltage, current)
        by_magnitude *= per_magnitude
        pool = [by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag]
        if self._has_sizes:
            inverse = _inverse_size(direction)[terminals.row]
            turned = terminals.current_terms(phasors) * direction.conj()[terminals.row] * inverse
            pool += [-turned.imag, turned.real * per_magnitude]
            pool += [turned.real * inverse, turned.imag * per_magnitude * inverse]
            along = (voltage.conj() * _inverse_size(voltage))[terminals.row]
            turned = terminals.voltage_terms(phasors) * along
            pool += [-turned.imag, turned.real * per_magnitude]
        data = np.concatenate([*pool, [1.0]]).take(source)
        data *= np.repeat(weight * self._scale, np.diff(starts))
        return sp.csr_array((data, columns.copy(), starts), shape=(len(weight), len(self._free)))

    @cached_property
    def _pattern(self) -> tuple[Array, ...]:
        """Which derivative, in the pool that `_jacobian` computes, each entry of J is."""
        stored = self._terminals.current.matrix
        is_entry = self._is_entry

        # A row has a pair of entries (angle, magnitude) for each node that it involves.
        # An entry of the state has one pair too, of which only the quantity read is kept.
        pairs = np.where(is_entry, 1, np.append(np.diff(stored.indptr), 0)[self._slot])
        entry = spans(np.where(is_entry, stored.nnz, stored.indptr[self._slot]), pairs)
        first = np.cumsum(pairs) - pairs
        node = np.append(stored.indices, 0)[entry]
        node[first[is_entry]] = self._node[is_entry]
        variable = np.full((2, self._grid.n_nodes), -1, np.int32)
        variable.ravel()[self._free] = np.arange(len(self._free))
        columns = variable.T.take(node, axis=0)
        columns[first[is_entry], (self._kind[is_entry] == Kind.VA).astype(int)] = -1
        source = np.repeat(2 * self._kind * stored.nnz, pairs) + entry
        source = np.column_stack([source, source + stored.nnz])
        source[first[is_entry]] = -1

        kept = columns.ravel() >= 0
        starts = np.concatenate([[0], np.cumsum(kept)])[2 * np.append(first, len(entry))]
        return source.ravel()[kept], columns.ravel()[kept], starts.astype(np.int32)

    @cached_property
    def _turning(self) -> AcFunction:
        """The angle of each current whose magnitude is read."""
        terminal = self._terminal[self._kind == Kind.I]
        return AcFunction(self._grid, np.full(len(terminal), Kind.IA), terminal, self._free)

    @cached_property
    def _unpick(self) -> Sparse:
        width = self._n_kinds * len(self._terminals) + 2 * self._grid.n_nodes
        return scale_rows(selection(self._pick, width), self._scale).T.tocsr()


def _inverse_size(phasor: Array) -> Array:
    """It is 0 where the phasor is too small to have a direction."""
    size = np.abs(phasor)
    return (size > tolerances.NO_CURRENT) / np.maximum(size, tolerances.NO_CURRENT)
