"""From the rows of a table to the per-unit quantities that an estimate fits."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.model import Grid
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.measurements.busbars import (
    Part,
    adding_matrix,
    partial_sums,
    read_by_element,
    whole_sums,
)
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.table import Meters

MISSING = "the value is missing or its deviation infinite"
NOT_DC = "the DC model uses only p and va"
INCOMPLETE = (
    "another load or generator on the same busbar has no reading of the same phases, so the sum is "
    "unknown"
)
LONE_DELTA = (
    "a delta element's powers count only if p and q are read in every rated phase of every element "
    "on its busbar"
)
NO_CURRENT = "the current read here is too small to have an angle"


class Parts(NamedTuple):
    """What the quantities are sums of, with a row for each part.

    A total is the sum of the conductors' powers, or the mean of the phases' voltages. A quantity
    that is read `by_element` has no part, and any other has one.

    Attributes:
        owner: The quantity that it belongs to.
        adding: From the parts to the quantities.
    """

    owner: Array
    terminal: Array
    adding: Sparse


class Splits(NamedTuple):
    """A row for each partial quantity and each of its nodes.

    The offset there is minus the rest of that node's power, which a prior knows of.
    """

    quantity: Array
    node: Array
    offset: Array


@dataclass(frozen=True)
class Readings:
    """The quantities to fit: one for each usable table row, or for rows that must be added up.

    Attributes:
        place: What stands for each quantity's `terminal` on the graph.
        mix: Takes the table's values to the quantities.
        whitener: For correlated noise, takes errors over `std` to independent ones.
        note: Why each table row is not used, or "" if it is.
        offset: For each quantity, an unknown offset that it includes, or −1 for none.
        offsets: From the offsets to the quantities.
        clock_islands: The island of each of the first offsets, which angles by one clock share.
        partial: The quantities that are only part of some nodes' power.
        totals: The quantities that are of all three phases together.
        by_element: The powers of the elements on a busbar at which a link's element is read. Each
            is an offset alone, which an equality ties to the state.
        no_load: In DC, the no-load value of each angle, near which its reading is taken to lie.
    """

    meters: Meters
    table_value: Array
    table_std: Array
    kind: Array
    terminal: Array
    place: Array
    parts: Parts
    value: Array
    std: Array
    mix: Sparse
    whitener: Sparse | None
    note: Array
    sums: list[list[Part]]
    offset: Array
    offsets: Sparse
    clock_islands: Array
    partial: Array
    splits: Splits
    totals: Array
    by_element: Array
    no_load: Array | None

    def quantities(self, table_value: Array) -> Array:
        """`value` for other values of the table; for a row of them per time, a column per time."""
        return _quantities(self.mix, self.kind, self.no_load, table_value)

    def fitted(self, quantities: Array) -> Array:
        """What each table row would read, given the estimated quantities. NaN if unused."""
        fitted = np.full(len(self.note), np.nan)
        n_single = len(self.kind) - len(self.sums)
        turns = np.where(self.kind == Kind.VA, self.mix @ self.table_value - self.value, 0.0)
        single = (quantities + turns)[:n_single]
        fitted[self.mix.indices[:n_single]] = single / self.mix.data[:n_single]
        for row, parts in enumerate(self.sums, n_single):
            for part in parts:
                scale = self.meters.scale[part]
                precision = (self.table_std[part] * scale) ** -2.0
                mean = np.average(self.table_value[part] * scale, weights=precision)
                share = 1 / (precision.sum() * self.std[row] ** 2)
                fitted[part] = (mean + share * (quantities[row] - self.value[row])) / scale
        return fitted

    def bus_power(self, grid: Grid) -> Array:
        """The MW and the Mvar read at each bus that is part of a sum, and NaN elsewhere.

        Two more rows have the same for the buses that are read `by_element`.
        """
        power = np.full((4, len(grid.buses)), np.nan)
        if len(own := self.by_element):
            bus, offset = self.meters.bus[self.rows(own)], self.offset[own]
            power[
                2:, np.append(bus, bus + np.outer([1, 2], len(grid.net.bus))) % power.shape[1]
            ] = 0
            mean = self.value[own] / np.bincount(offset)[offset]
            np.add.at(power, (2 + self.kind[own], bus), mean * grid.base_mva)
        for row in range(len(self.kind) - len(self.sums), len(self.kind)):
            if row in self.totals:
                continue
            span = slice(*self.mix.indptr[row : row + 2])
            rows = self.mix.indices[span]
            consumed = self.mix.data[span] * self.table_value[rows] * grid.base_mva
            if row in self.partial:
                consumed[self.meters.injector[rows] >= 0] = np.nan
            buses = self.meters.bus[rows]
            power[self.kind[row], buses] = np.bincount(buses, consumed)[buses]
        return power

    def rows(self, quantities: Any) -> list[int]:
        """The positions in the table of the rows behind some quantities, in their order."""
        return self.mix[np.atleast_1d(quantities)].indices.tolist()

    def unused(self) -> dict[str, Array]:
        """For each reason to leave rows out, their positions in the table."""
        rows = np.flatnonzero(self.note != "")
        return {why: rows[self.note[rows] == why] for why in Counter(self.note[rows])}


def bind(
    grid: Grid,
    meters: Meters,
    value: Array,
    std_dev: Array,
    is_ac: bool,
    covariance: Any = None,
    *,
    own_clock: bool = False,
    lumped: Array | None = None,
) -> Readings:
    """Decide which rows count, and convert them.

    Args:
        own_clock: Whether angles have an offset.
        lumped: Unless None, parts of a busbar count too, apart from elements at these buses.
    """
    if covariance is not None:
        covariance = as_covariance(covariance, len(value))
        std_dev = np.sqrt(covariance.diagonal())
    note, usable = meters.note.copy(), meters.terminal >= 0

    def leave_out(rows: Array, why: str) -> None:
        note[rows & usable] = why
        usable[rows] = False

    leave_out(np.isnan(value) | (std_dev > tolerances.VAGUEST_STD), MISSING)
    std_dev = np.clip(std_dev, 1 / tolerances.VAGUEST_STD, tolerances.VAGUEST_STD)
    if not is_ac:
        leave_out((meters.kind != Kind.P) & (meters.kind != Kind.VA), NOT_DC)
    if (is_angle := meters.kind == Kind.IA).any():
        faint = meters.terminal[usable & (meters.kind == Kind.I) & (value < std_dev)]
        leave_out(is_angle & np.isin(meters.terminal, faint), NO_CURRENT)

    on_shared_node = grid.by_bus(grid.bus_count, 0)[meters.bus] > 1
    is_part = (
        (meters.kind <= Kind.Q) & (meters.bus >= 0) & (on_shared_node | (meters.injector >= 0))
    )
    is_own = read_by_element(grid, meters, usable)
    leave_out(is_part & meters.between & ~is_own, LONE_DELTA)
    is_part &= ~is_own
    single = np.flatnonzero(usable & ~is_part)
    sums, left_over = whole_sums(grid, meters, np.flatnonzero(usable & is_part))
    partial = []
    if lumped is not None:
        partial = partial_sums(grid, meters, left_over, {*lumped % len(grid.net.bus)})
    sums += [one.parts for one in partial]
    stranded = is_part.copy()
    stranded[[row for parts in sums for part in parts for row in part]] = False
    leave_out(stranded, INCOMPLETE)

    mix = scale_rows(selection(single, len(value)), meters.scale[single])
    if sums:
        mix = sp.vstack([mix, adding_matrix(sums, meters.scale, std_dev)], format="csr")
    first = np.concatenate([single, [parts[0][0] for parts in sums]]).astype(int)
    if not len(first):
        reasons = listing([f"{why} ({count} rows)" for why, count in Counter(note).items()])
        raise InputError(f"there are no readings that can be used: {reasons}")
    std, whitener = np.sqrt(mix.power(2) @ std_dev**2), None
    if covariance is not None:
        std, whitener = _decorrelate(sp.csr_array(mix @ covariance @ mix.T))
    kind, terminal = meters.kind[first], meters.terminal[first]
    offset, clocked = np.full(len(kind), -1), own_clock & ((kind == Kind.VA) | (kind == Kind.IA))
    islands = grid.references.island[grid.terminal_node[terminal[clocked]]]
    islands = grid.references.leader[islands]
    islands, offset[clocked] = np.unique(islands, return_inverse=True)
    by_element = np.flatnonzero(is_own[first])
    keys = 2 * meters.leg[first[by_element]] + kind[by_element]
    offset[by_element] = len(islands) + np.unique(keys, return_inverse=True)[1]
    last = np.arange(len(kind) - len(partial), len(kind))
    owner = np.repeat(last, [len(one.nodes) for one in partial])
    nodes = np.concatenate([np.zeros(0, int), *(one.nodes for one in partial)])
    splits = Splits(owner, nodes, offset.max() + 1 + np.arange(len(nodes)))
    offsets = sp.hstack([selection(offset, offset.max() + 1), selection(owner, len(kind)).T], "csr")
    offset[owner] = splits.offset
    no_load = None if is_ac else grid.no_load_angle[terminal[kind == Kind.VA]]
    totals = np.flatnonzero((meters.phase[first] < 0) & (grid.phases > 1))
    return Readings(
        meters=meters,
        table_value=value,
        table_std=std_dev,
        kind=kind,
        terminal=terminal,
        place=grid.terminal_place[terminal],
        parts=_parts(grid, kind, terminal, np.setdiff1d(totals, last), by_element, splits),
        value=_quantities(mix, kind, no_load, value),
        std=np.maximum(std, tolerances.FINEST_STD),
        mix=mix,
        whitener=whitener,
        note=note,
        sums=sums,
        offset=offset,
        clock_islands=islands,
        offsets=offsets,
        partial=last,
        splits=splits,
        totals=totals,
        by_element=by_element,
        no_load=no_load,
    )


def _quantities(mix: Sparse, kind: Array, no_load: Array | None, table_value: Array) -> Array:
    quantities = mix @ table_value.T
    if no_load is not None and len(no_load):
        quantities[kind == Kind.VA] = _unwrapped(quantities[kind == Kind.VA].T, no_load).T
    # Noise can take a small current below zero, where |I| − z would have a kink at the best fit.
    quantities[kind == Kind.I] = np.maximum(quantities[kind == Kind.I], 0.0)
    return quantities


def _unwrapped(angles: Array, no_load: Array) -> Array:
    """The angles without the tear of writing them in 0..360° or ±180°. Others have none."""
    low, high = angles.min(axis=-1, keepdims=True), angles.max(axis=-1, keepdims=True)
    within_a_turn = (low >= -np.pi) & (high <= np.where(low >= 0, 2 * np.pi, np.pi))
    with np.errstate(invalid="ignore"):
        middle = no_load + np.angle(np.exp(1j * (angles - no_load)).sum(axis=-1, keepdims=True))
        turns = np.round((angles - middle) / (2 * np.pi))
    return np.where(within_a_turn, angles - 2 * np.pi * turns, angles)


def _parts(
    grid: Grid, kind: Array, terminal: Array, totals: Array, by_element: Array, splits: Splits
) -> Parts:
    """`totals` are those that are not partial."""
    lone = np.delete(np.arange(len(kind)), np.concatenate([totals, by_element, splits.quantity]))
    owner = np.append(lone, splits.quantity)
    at = np.append(terminal[lone], grid.port[splits.node])
    if len(totals):
        grid = as_phase_grid(grid)
        total, conductor = grid.conductors_at(terminal[totals]).nonzero()
        is_voltage = kind[totals[total]] == Kind.V
        node = grid.terminal_node[conductor]
        counts = ~is_voltage | (grid.bus_count[node] > 0)
        owner = np.append(owner, totals[total[counts]])
        at = np.append(at, np.where(is_voltage, grid.layout.to_neutral[node], conductor)[counts])
    share = np.where(kind[owner] == Kind.V, 1 / np.bincount(owner)[owner], 1.0)
    return Parts(owner, at, sp.csr_array(scale_rows(selection(owner, len(kind)), share).T))


def as_covariance(covariance: Any, n_rows: int) -> Sparse:
    try:
        matrix = sp.csr_array(covariance, dtype=float)
    except (TypeError, ValueError):
        raise InputError("covariance must be a matrix of numbers, dense or sparse") from None
    if matrix.shape != (n_rows, n_rows):
        raise InputError(
            f"covariance must be {n_rows} by {n_rows}, with a row for each of the table's; "
            f"got shape {matrix.shape}"
        )
    symmetric = abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max()
    if not symmetric or not (matrix.diagonal() > 0).all():
        raise InputError("covariance must be finite and symmetric, with a positive diagonal")
    return matrix


def _decorrelate(covariance: Sparse) -> tuple[Array, Sparse]:
    """The deviations, and the inverse square root of the correlation, block by block."""
    std = np.sqrt(covariance.diagonal())
    _, block = csgraph.connected_components(covariance, directed=False)
    whitener = sp.eye_array(len(std), format="lil")
    for number in np.flatnonzero(np.bincount(block) > 1):
        rows = np.flatnonzero(block == number)
        correlation = covariance[rows][:, rows].toarray() / np.outer(std[rows], std[rows])
        spread, axes = scipy.linalg.eigh(correlation)
        if spread[0] <= 1e-12:
            raise InputError("covariance is not positive definite; check its correlations")
        whitener[np.ix_(rows, rows)] = (axes / np.sqrt(spread)) @ axes.T
    return std, whitener.tocsr()
