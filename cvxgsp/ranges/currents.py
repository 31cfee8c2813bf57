"""The ranges of currents and loadings, and what the linearisation of a branch's loss leaves out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.estimation.quantities import Quantity
from cvxgsp.grid.phasors import phasors_of
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.table import BRANCH_SIDES
from cvxgsp.own.symbols import Symbols
from cvxgsp.own.values import Values
from cvxgsp.ranges.allowed_states import AllowedStates, Work
from cvxgsp.ranges.remainders import through
from cvxgsp.ranges.statements import remainder_of


class Phasors:
    """Where the currents or the powers at some terminals can lie, as P + jQ in p.u.

    Each is within a box, and within a strip across its own direction at the linearisation.
    """

    def __init__(
        self, allowed: AllowedStates, terminal: Array, is_current: bool, work: Work
    ) -> None:
        is_ac = allowed.problem.is_ac
        symbols = Symbols()
        for kind in (Kind.P, Kind.Q)[: 1 + is_ac]:
            symbols.add_quantity(Quantity("", "", kind, terminal, per_voltage=is_current))
        y = Values(symbols, allowed.problem.variables, np.zeros(0, int))
        value = y.values(allowed.x)
        ends = value + allowed.changes(y, sp.eye_array(len(value), format="csr"), work)
        self._box = np.zeros((2, 2, len(terminal)))
        self._box[:, : 1 + is_ac] = ends.reshape(2, 1 + is_ac, -1)
        self._direction = np.ones(len(terminal), complex)
        self._strip = self._box[:, 0]
        if is_ac:
            phasor = value[: len(terminal)] + 1j * value[len(terminal) :]
            self._direction = np.exp(1j * np.angle(phasor))
            parts = [sp.diags_array(self._direction.real), sp.diags_array(self._direction.imag)]
            # The direction depends on the readings, and mixes two fixed rows.
            radius = allowed.noise.fixed(freedom=2)
            along = allowed.changes(y, sp.hstack(parts, "csr"), None, radius=radius)
            self._strip = np.abs(phasor) + along

    def distances(self, point: Array | complex = 0j) -> Array:
        """The least and the greatest distance of each phasor from a point."""
        box = self._box - np.array([np.real(point), np.imag(point)]).reshape(2, -1)
        box = np.clip(box, -1e100, 1e100)
        turned = np.conj(self._direction)
        strip = self._strip - (turned * point).real
        corners = box[:, None, 0] + 1j * box[None, :, 1]
        across = np.abs((turned * corners).imag).max(axis=(0, 1))
        nearest = np.maximum(np.hypot(*np.clip(0, *box)), np.abs(np.clip(0, *strip)))
        along = np.abs(strip).max(axis=0)
        farthest = np.minimum(np.abs(corners).max(axis=(0, 1)), np.hypot(along, across))
        return np.array([nearest, np.where(farthest < 1e50, farthest, np.inf)])


def sizes_at(allowed: AllowedStates, terminal: Array, is_current: bool, work: Work) -> Array:
    """The least and the greatest size of each current or power, in p.u."""
    sizes = Phasors(allowed, terminal, is_current, work).distances()
    return _as_read(allowed, terminal, sizes) if is_current else sizes


def line_currents(allowed: AllowedStates, near: Array, far: Array, work: Work) -> list[Array]:
    """`sizes_at` both ends of lines. The currents there differ only by the lines' charging."""
    phasors = Phasors(allowed, near, True, work)
    if not allowed.problem.is_ac:
        return [phasors.distances()] * 2
    grid = allowed.problem.grid
    voltages = phasors_of(allowed.problem.variables.state(allowed.x))
    adding = selection(near, len(grid.terminals)) + selection(far, len(grid.terminals))
    to_charging = grid.terminals.current.mixed(adding)
    direction = np.angle(voltages)[grid.terminal_node[near]]
    charging = np.conj(to_charging(voltages)) * np.exp(1j * direction)
    doubt = np.zeros(len(near))
    reach = allowed.reach
    if reach is not None:
        doubt = abs(to_charging.matrix) @ reach.size
        doubt += np.abs(charging) * reach.at_terminals.turn[near]
    at_near = _as_read(allowed, near, phasors.distances())
    at_far = _as_read(allowed, far, phasors.distances(charging) + np.outer([-1, 1], doubt))
    apart = np.outer([-1, 1], np.abs(charging) + doubt)
    return [_common(at_near, at_far + apart), _common(at_far, at_near + apart)]


def loss_remainder(allowed: AllowedStates, terminals: list[Array]) -> Array | None:
    """For the sum of the powers into branches at these ends, in p.u.

    The ends' own remainders δV·conj(δI) nearly cancel. With τ the ratio of an end's voltage to the
    first end's, they add up to Σ (δV − τ·δV₀)·conj(δI) + δV₀·conj(Σ conj(τ)·δI), whose brackets are
    small.
    """
    proof = allowed.proof
    if proof is None or proof.reach is None:
        return None
    reach = proof.with_currents_at(np.concatenate(terminals))
    grid = reach.grid
    first = terminals[0]
    swing = reach.at_terminals
    total = np.zeros(len(first))
    adding: Sparse = sp.csr_array((len(first), len(grid.terminals)))
    for terminal in terminals:
        ratio = swing.base[terminal] / swing.base[first]
        pick = selection(terminal, len(grid.terminals))
        adding = adding + scale_rows(pick, np.conj(ratio))
        if terminal is not first:
            drop = pick - scale_rows(selection(first, len(grid.terminals)), ratio)
            total += proof.sizes_of(grid.terminals.voltage.mixed(drop)) * reach.current[terminal]
    total += swing.size[first] * proof.sizes_of(grid.terminals.current.mixed(adding))
    return np.outer([-1, 1], total)


def remainder_with_losses(allowed: AllowedStates, y: Values, rows: Sparse) -> Array | None:
    """That of rows on y, in which the powers at both ends of a branch count as its loss."""
    if allowed.reach is None:
        return None
    quantities = y.quantities
    total = np.zeros((2, rows.shape[0]))
    for near, far in _pairs_of_ends(allowed, y):
        common = rows[:, near]
        common = sp.csr_array(common - common.multiply(common != rows[:, far]))
        used = np.unique(common.indices)
        near, far, common = near[used], far[used], common[:, used]
        if len(used):
            of_loss = loss_remainder(allowed, [quantities.terminal[near], quantities.terminal[far]])
            total += through(common, quantities.scale[near] * of_loss)
            both = selection(near, rows.shape[1]) + selection(far, rows.shape[1])
            rows = sp.csr_array(rows - common @ both)
    reach = allowed.reach_for(y, rows)
    return total + through(rows, remainder_of(quantities, rows.shape[1], reach))


def _pairs_of_ends(allowed: AllowedStates, y: Values) -> Iterator[tuple[Array, Array]]:
    """The entries of y that are the same kind of power, at the two ends of the same branches."""
    quantities = y.quantities
    grid = allowed.problem.grid
    ends = grid.circuit.ends
    for kind in (Kind.P, Kind.Q):
        is_power = (quantities.kind == kind) & ~quantities.per_voltage & (quantities.terminal >= 0)
        # The last place serves a dead end, whose terminal is −1.
        entry = np.full(len(grid.terminal_node) + 1, -1)
        entry[quantities.terminal[is_power]] = np.flatnonzero(is_power)
        for element in ("line", "trafo"):
            near, far = (entry[ends[element, side].terminal] for side in BRANCH_SIDES[element])
            is_pair = (near >= 0) & (far >= 0)
            yield near[is_pair], far[is_pair]


def _as_read(allowed: AllowedStates, terminal: Array, sizes: Array) -> Array:
    return _common(sizes, allowed.known(Kind.I, terminal))


def _common(one: Array, other: Array) -> Array:
    return np.array([np.maximum(np.maximum(one[0], other[0]), 0), np.minimum(one[1], other[1])])
