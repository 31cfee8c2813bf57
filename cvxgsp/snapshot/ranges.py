"""`range_of`: from a result column to the extremes that it needs, and back to a table."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from joblib import delayed

from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp._checks import one_of, workers
from cvxgsp._progress import in_parallel, progress_bar
from cvxgsp.errors import InputError, warn
from cvxgsp.estimation.quantities import Quantity
from cvxgsp.grid.phases import PhaseGrid, without_phase
from cvxgsp.grid.tables import table_with
from cvxgsp.measurements.table import BRANCH_SIDES, Kind
from cvxgsp.own.question import Question
from cvxgsp.own.state import State
from cvxgsp.own.symbols import Symbols
from cvxgsp.own.values import Values
from cvxgsp.snapshot.allowed_states import AllowedStates

_BLOCK = 24  # quantities that share a compilation. It does not depend on n_jobs, nor do the results
_HUGE = 1e100  # stands for infinity inside a norm


def ranges(
    allowed: AllowedStates, element: str, column: str, elements: Any, n_jobs: Any, progress: bool
) -> pd.DataFrame:
    workers(n_jobs)
    grid, symbols = allowed.problem.grid, Symbols()
    one_of("element", element, [name for name in grid.tables if name in ("bus", *BRANCH_SIDES)])
    columns = allowed.tables.columns(table_with(grid, element, column))
    one_of("column", column, allowed.tables.columns(element) if column not in columns else columns)
    state = symbols.state(grid, allowed.problem.is_ac)
    if element == "bus":
        written, is_open = _of_buses(allowed, state, column)
    else:
        written = _of_branches(getattr(state, element), column)
        is_open = np.zeros(written.size, bool)
    wanted = _positions(state, element, elements)
    value, y = columns[column][wanted], Values(symbols, allowed.problem.variables, np.zeros(0, int))

    def extremes(rows: Sparse) -> Array:
        return _in_blocks(allowed, y, rows, n_jobs, progress)

    if not len(wanted):
        ends = np.zeros((0, 2))
    elif written.is_affine():
        rows = symbols.tangent(written, np.zeros(symbols.size))
        assert rows is not None
        ends = value[:, None] + extremes(rows.matrix[wanted])
    else:
        # A current grows with the size of each of its parts, so a box around them bounds it.
        entries = _entries_of(symbols, len(columns[column]), wanted, column)
        box = np.zeros((symbols.size, 2))
        box[entries] = y.values(allowed.x)[entries, None] + extremes(selection(entries, len(box)))
        corners = np.clip(0, *box.T), np.minimum(np.abs(box).max(axis=1), _HUGE)
        ends = np.transpose([symbols.at([written], at)[0].value[wanted] for at in corners])
        ends[ends > np.sqrt(_HUGE)] = np.inf
    ends[is_open[wanted]], ends[~np.isfinite(value)] = [-np.inf, np.inf], np.nan
    return pd.DataFrame(ends, grid.net[element].index[wanted], ["low", "high"])


def ranges_of_expression(
    allowed: AllowedStates, question: Question, elements: Any, n_jobs: Any, progress: bool
) -> pd.DataFrame:
    symbols = question.symbols
    y = question.y(allowed.problem.variables)
    rows = symbols.tangent(question.expression, np.zeros(symbols.size))
    assert rows is not None
    ends = rows(y.values(allowed.x))[:, None] + _in_blocks(
        allowed, y, rows.matrix, n_jobs, progress
    )
    return pd.DataFrame(ends, columns=["low", "high"])


def _in_blocks(
    allowed: AllowedStates, y: Values, rows: Sparse, n_jobs: Any, progress: bool
) -> Array:
    blocks = [rows[first : first + _BLOCK] for first in range(0, rows.shape[0], _BLOCK)]
    tasks, parts = (delayed(allowed.extremes)(y, block) for block in blocks), []
    with progress_bar("ranges", progress, total=rows.shape[0]) as bar:
        for part in in_parallel(tasks, n_jobs):
            parts.append(part)
            bar.update(len(part))
    found = np.concatenate(parts)
    if failed := int(np.isnan(found).sum()):
        warn(
            f"the solver could not prove {failed} of {found.size} extremes, so those are given as "
            "infinite; tighter limits or more meters make the problems easier"
        )
    return np.where(np.isnan(found), [-np.inf, np.inf], found)


def _positions(state: State, element: str, elements: Any) -> Array:
    grid = state._grid
    if elements is None:
        return np.arange(len(grid.net[element]))
    if element == "bus":
        return grid.positions("elements", elements)
    return np.atleast_1d(getattr(state, element).at(elements)).astype(int)


def _of_branches(branches: Any, column: str) -> cp.Expression:
    # A loss is all curvature, so a linearisation says nothing of its range.
    if column not in dir(branches) or column.startswith(("pl_", "ql_")):
        raise _no_range(column)
    return getattr(branches, column)


def _of_buses(allowed: AllowedStates, state: State, column: str) -> tuple[cp.Expression, Array]:
    """A column of res_bus but for a constant, and the buses at which nothing decides it."""
    grid, (name, phase) = allowed.problem.grid, without_phase(column)
    if name not in ("vm_pu", "va_degree", "p_mw", "q_mvar"):
        raise _no_range(column)
    written, node = getattr(state, name), grid.circuit.node_of_bus
    is_open = np.zeros(len(node), bool)
    if name in ("p_mw", "q_mvar"):
        # A busbar's power belongs to its buses with elements, but nothing says how it divides.
        has_elements = np.isin(np.arange(len(node)), grid.injectors.bus)
        sharing = grid.by_bus(np.bincount(node[has_elements], minlength=grid.n_nodes), 0)
        is_open = np.where(
            sharing > 0, has_elements & (sharing > 1), grid.by_bus(grid.bus_count, 0) > 1
        )
        if isinstance(grid, PhaseGrid):  # a delta's power is between phases, and no bus's own
            is_open |= np.isin(node, grid.legs.node[grid.legs.is_delta])
        written = cp.multiply(has_elements | (sharing == 0), written) + _passive(
            allowed, state, name
        )
    part = np.split(np.arange(len(node)), grid.phases)[phase or 0]
    return written[part], is_open[part]


def _no_range(column: str) -> InputError:
    return InputError(
        f"{column} has no range; ask for a voltage, a flow, a loading or a phase's current"
    )


def _passive(allowed: AllowedStates, state: State, name: str) -> Any:
    """How the power of shunts and extended wards changes, which res_bus includes."""
    grid, total = allowed.problem.grid, 0.0
    if state._is_ac and grid.shunt_power.any():
        shunt = grid.shunt_power.real if name == "p_mw" else grid.shunt_power.imag
        vm = grid.by_bus(allowed.problem.variables.state(allowed.x)[grid.n_nodes :], 0.0)
        total += cp.multiply(2 * shunt * vm, state.vm_pu)
    if len(xward := grid.net.xward) and grid.phases == 1:
        kind, terminal = Kind[name[0].upper()], grid.circuit.ends["xward", "bus"].terminal
        power = state._expression(Quantity("xward", name, kind, terminal, grid.base_mva))
        total += (
            sp.csr_array(selection(grid.buses.get_indexer(xward.bus), len(grid.buses)).T) @ power
        )
    return total


def _entries_of(symbols: Symbols, count: int, wanted: Array, column: str) -> Array:
    """The entries of y that belong to these elements, and to the column's phase if it has one."""
    phase, found = without_phase(column)[1], []
    for span in symbols.spans:
        of_phase, of_element = np.divmod(np.arange(span.stop - span.start), count)
        is_needed = np.isin(of_element, wanted) & (phase is None or of_phase == phase)
        found.append(span.start + np.flatnonzero(is_needed))
    return np.concatenate(found)
