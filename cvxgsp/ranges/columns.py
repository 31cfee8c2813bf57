"""From a result column or an expression to the changes that it needs, and back to its ends."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.estimation.quantities import Quantity
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phase_tables import result_tables
from cvxgsp.grid.phases import PhaseGrid, phase_in, without_phase
from cvxgsp.grid.tables import table_with
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.table import BRANCH_SIDES
from cvxgsp.own.state import State
from cvxgsp.own.symbols import Symbols
from cvxgsp.own.values import Values
from cvxgsp.ranges.allowed_states import AllowedStates, Work
from cvxgsp.ranges.currents import line_currents, loss_remainder, sizes_at

_BUS_COLUMNS = ("vm_pu", "va_degree", "p_mw", "q_mvar")


def wanted_positions(grid: Grid, is_ac: bool, element: str, column: str, elements: Any) -> Array:
    """Check the arguments of `range_of`, and find the elements in their table."""
    one_of("element", element, [name for name in grid.tables if name in ("bus", *BRANCH_SIDES)])
    flat = result_tables(grid, grid.no_load_angle, np.ones(grid.n_nodes) if is_ac else None)
    one_of("column", column, flat.columns(element))
    state = Symbols().state(grid, is_ac)
    owner = state if element == "bus" else getattr(state, element)
    is_known = column in dir(owner)
    if element == "bus":
        is_known = without_phase(column)[0] in _BUS_COLUMNS or len(phase_in(column)) == 2
    if not is_known:
        raise InputError(
            f"{column} has no range; ask for a voltage, a flow, a loss, a loading or a phase's "
            "current"
        )
    getattr(owner, column)  # which refuses a column that the DC model lacks
    if elements is None:
        return np.arange(len(grid.net[element]))
    if element == "bus":
        return grid.positions("elements", elements)
    return np.atleast_1d(owner.at(elements)).astype(int)


def column_ends(
    allowed: AllowedStates, element: str, column: str, wanted: Array, work: Work
) -> Array:
    """The low and the high ends, as two rows. They are NaN where the column is."""
    if not len(wanted):
        return np.zeros((2, 0))
    problem = allowed.problem
    grid = problem.grid
    tables = result_tables(grid, *problem.variables.split(problem.variables.state(allowed.x)))
    value = tables.columns(table_with(grid, element, column))[column][wanted]
    name, phase = without_phase(column)
    if element == "bus":
        ends = value + _bus_changes(allowed, name, wanted + len(grid.net.bus) * (phase or 0), work)
    elif name.startswith(("i_", "loading_")):
        ends = _sizes(allowed, element, name, phase, wanted, work)
    else:
        ends = value + _branch_changes(allowed, element, column, wanted, work)
    if element == "line" and column == "pl_mw" and (grid.circuit.impedance.real >= 0).all():
        ends[0] = np.maximum(ends[0], np.minimum(value, 0.0))  # a line cannot supply active power
    return np.where(np.isfinite(value), ends, np.nan)


def _bus_changes(allowed: AllowedStates, name: str, buses: Array, work: Work) -> Array:
    grid = allowed.problem.grid
    symbols = Symbols()
    state = symbols.state(grid, allowed.problem.is_ac)
    written = getattr(state, name)
    if name not in ("p_mw", "q_mvar"):
        return allowed.changes(*_rows_of(allowed, symbols, written, buses), work)
    # A busbar's power belongs to its buses with elements, but nothing says how it divides.
    node = grid.circuit.node_of_bus
    has_elements = np.isin(np.arange(len(node)), grid.injectors.bus)
    sharing = grid.by_bus(np.bincount(node[has_elements], minlength=grid.n_nodes), 0)
    is_shared = grid.by_bus(grid.bus_count, 0) > 1
    is_open = np.where(sharing > 0, has_elements & (sharing > 1), is_shared)
    if isinstance(grid, PhaseGrid) and grid.lists_legs:  # a delta's power is no bus's own
        is_open |= np.isin(node, grid.legs.node[grid.legs.is_link])
    written = cp.multiply(has_elements | (sharing == 0), written)
    passive, bend = _passive(allowed, state, name)
    changes = allowed.changes(*_rows_of(allowed, symbols, written + passive, buses), work)
    changes += np.array([np.minimum(bend, 0), np.maximum(bend, 0)])[:, buses]
    return np.where(is_open[buses], [[-np.inf], [np.inf]], changes)


def _passive(allowed: AllowedStates, state: State, name: str) -> tuple[Any, Array]:
    """How the power of shunts and extended wards changes, which res_bus includes.

    Also the most that a shunt's curvature adds to that.
    """
    grid = allowed.problem.grid
    total = 0.0
    bend = np.zeros(len(grid.buses))
    if allowed.problem.is_ac and grid.shunt_power.any():
        shunt = grid.shunt_power.real if name == "p_mw" else grid.shunt_power.imag
        vm = grid.by_bus(allowed.problem.variables.state(allowed.x)[grid.n_nodes :], 0.0)
        total += cp.multiply(2 * shunt * vm, state.vm_pu)
        reach = allowed.reach
        bend = bend if reach is None else shunt * grid.by_bus(reach.size, 0.0) ** 2
    xward = grid.net.xward
    if len(xward) and grid.phases == 1:
        terminal = grid.circuit.ends["xward", "bus"].terminal
        kind = Kind[name[0].upper()]
        power = state._expression(Quantity("xward", name, kind, terminal, grid.base_mva))
        at_bus = selection(grid.buses.get_indexer(xward.bus), len(grid.buses))
        total += sp.csr_array(at_bus.T) @ power
    return total, bend


def _branch_changes(
    allowed: AllowedStates, element: str, column: str, wanted: Array, work: Work
) -> Array:
    grid = allowed.problem.grid
    symbols = Symbols()
    written = getattr(getattr(symbols.state(grid, allowed.problem.is_ac), element), column)
    y, rows = _rows_of(allowed, symbols, written, wanted)
    name, phase = without_phase(column)
    if name not in ("pl_mw", "ql_mvar"):
        return allowed.changes(y, rows, work)
    at = wanted + len(grid.net[element]) * (phase or 0)
    terminals = [grid.circuit.ends[element, side].terminal[at] for side in BRANCH_SIDES[element]]
    is_whole = np.all([terminal >= 0 for terminal in terminals], axis=0)
    changes = np.zeros((2, len(wanted)))
    changes[:, ~is_whole] = allowed.changes(y, rows[np.flatnonzero(~is_whole)], work)
    remainder = loss_remainder(allowed, [terminal[is_whole] for terminal in terminals])
    remainder = None if remainder is None else grid.base_mva * remainder
    whole = rows[np.flatnonzero(is_whole)]
    changes[:, is_whole] = allowed.changes(y, whole, work, remainder=remainder)
    return changes


def _sizes(
    allowed: AllowedStates, element: str, name: str, phase: int | None, wanted: Array, work: Work
) -> Array:
    """A current or a loading is the largest of some sizes, each times a scale."""
    grid = allowed.problem.grid
    phases = range(grid.phases) if phase is None else [phase]
    at = np.concatenate([wanted + len(grid.net[element]) * k for k in phases])
    terminals = {
        side: grid.circuit.ends[element, side].terminal[at] for side in BRANCH_SIDES[element]
    }
    parts = getattr(Symbols().state(grid, allowed.problem.is_ac), element)._size_parts(name)
    by_side = {side: np.zeros((2, len(at))) for side in terminals}
    if element == "line":
        live = (terminals["from"] >= 0) & (terminals["to"] >= 0)
        both = line_currents(allowed, terminals["from"][live], terminals["to"][live], work)
        by_side["from"][:, live], by_side["to"][:, live] = both
        # A conductor that is open at one end still carries its charging current at the other.
        terminals = {side: np.where(live, -1, terminal) for side, terminal in terminals.items()}
    for side, _, is_current in parts:
        live = terminals[side] >= 0
        if live.any():
            by_side[side][:, live] = sizes_at(allowed, terminals[side][live], is_current, work)
    scaled = [
        np.where(scale[at] > 0, by_side[side], 0.0) * scale[at] * grid.base_mva
        for side, scale, _ in parts
    ]
    return np.max(scaled, axis=0).reshape(2, -1, len(wanted)).max(axis=1)


def _rows_of(
    allowed: AllowedStates, symbols: Symbols, written: cp.Expression, wanted: Array
) -> tuple[Values, Sparse]:
    rows = symbols.tangent(written, np.zeros(symbols.size))
    assert rows is not None
    return Values(symbols, allowed.problem.variables, np.zeros(0, int)), rows.matrix[wanted]
