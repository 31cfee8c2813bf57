"""`around`: a state that is known from before, such as the last good one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from cvxgsp._arrays import Array, selection
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import continuous_angles, from_references
from cvxgsp.grid.tables import ResultTables
from cvxgsp.measurements.models import Model

_POWERS = ("p_mw", "q_mvar")


@dataclass(frozen=True)
class Known:
    """The state on a grid's nodes, the MW and Mvar that they draw, and the variances of those."""

    state: Array
    power: Array
    variance: Array


class KnownState:
    """It keeps tables only, so that each estimate does not hold on to all those before it."""

    def __init__(self, given: Any) -> None:
        self._std = None
        if hasattr(given, "std_of") and isinstance(getattr(given, "bus", None), pd.DataFrame):
            powers = given.bus.filter(regex=r"^[pq]_").columns
            self._std = pd.DataFrame({name: given.std_of("bus", name) for name in powers})
            given = given.bus
        if not isinstance(given, pd.DataFrame) or not given.index.is_unique:
            raise InputError(
                "around must be an Estimate, or a table like net.res_bus with a row for each bus"
            )
        self._table = given.apply(pd.to_numeric, errors="coerce")
        self._last: tuple[Grid, str, Known] | None = None

    def on(self, grid: Grid, model: Model) -> Known:
        if self._last is None or self._last[0] is not grid or self._last[1] != model.name:
            self._last = grid, model.name, self._bound(grid, model)
        return self._last[2]

    def _bound(self, grid: Grid, model: Model) -> Known:
        angle = np.radians(self._at_nodes(grid, "va_degree"))
        magnitude = self._at_nodes(grid, "vm_pu") if model.is_ac else None
        if magnitude is None:
            matrix, offset = grid.dc_power
            angle = from_references(grid, _with_inner_nodes(grid, matrix, angle, offset))
        else:
            if not (np.abs(magnitude[grid.bus_count > 0] - 1) < 0.5).all():
                raise InputError(
                    "around: vm_pu must be per unit, near 1; divide by the bus's vn_kv"
                )
            voltage = _with_inner_nodes(grid, grid.admittance, magnitude * np.exp(1j * angle))
            angle, magnitude = continuous_angles(grid, np.angle(voltage)), np.abs(voltage)
            _set_ward_sources(grid, angle, magnitude)
        state = angle if magnitude is None else np.append(angle, magnitude)
        return Known(state, *self._powers(grid, ResultTables(grid, angle, magnitude)))

    def _at_nodes(self, grid: Grid, column: str) -> Array:
        values, node = grid.column_of(self._table, column), grid.circuit.node_of_bus
        if (lacking := (node >= 0) & ~np.isfinite(values)).any():
            raise InputError(
                f"around has no {column} for bus {listing(grid.buses[lacking].unique())}; give a "
                "solved state of this net, like net.res_bus"
            )
        at_nodes = np.zeros(grid.n_nodes)
        at_nodes[node[node >= 0]] = values[node >= 0]
        return at_nodes

    def _powers(self, grid: Grid, tables: ResultTables) -> tuple[Array, Array]:
        """The table's own if it has them, as rounded voltages give wild powers on short lines."""
        node, drawn = grid.circuit.node_of_bus, tables.power[: grid.n_nodes]
        members = selection(node, grid.n_nodes).T
        power, variance = np.array([drawn.real, drawn.imag]), np.zeros((2, grid.n_nodes))
        for k, passive in enumerate((tables.passive_power.real, tables.passive_power.imag)):
            given = members @ (grid.column_of(self._table, _POWERS[k]) - passive)
            if grid.phases > 1:
                given = _on_phases(grid, given, power[k])
            power[k] = np.where(np.isnan(given), power[k], given)
            if self._std is not None:
                std = np.nan_to_num(grid.column_of(self._std, _POWERS[k]))
                np.maximum.at(variance[k], node[node >= 0], std[node >= 0] ** 2)
        return power, variance


def _on_phases(grid: Grid, given: Array, from_voltages: Array) -> Array:
    """A table has a delta element's powers between phases, so only their sum is taken from it."""
    has_delta = np.isin(np.arange(grid.n_nodes), grid.injectors.node[grid.injectors.is_delta])
    missing = np.tile((given - from_voltages).reshape(3, -1).mean(axis=0), 3)
    return np.where(has_delta, from_voltages + missing, given)


def _with_inner_nodes(grid: Grid, matrix: Any, values: Array, offset: Array | None = None) -> Array:
    """Points inside elements draw nothing, which gives their voltages."""
    if len(inner := grid.inner_nodes):
        values[inner] = 0
        pull = matrix[inner] @ values + (0 if offset is None else offset[inner])
        values[inner] = spsolve(sp.csc_array(matrix[inner][:, inner]), -pull)
    return values


def _set_ward_sources(grid: Grid, angle: Array, magnitude: Array) -> None:
    """The source inside an extended ward holds its voltage, and supplies no active power."""
    outer, inner = (grid.circuit.ends["xward", side] for side in ("bus", "internal"))
    if (on := inner.terminal >= 0).any():
        bus, source = outer.node[on], inner.node[on]
        turn = np.angle(grid.circuit.impedance[outer.terminal[on] - grid.n_nodes])
        magnitude[source] = grid.net.xward.vm_pu.to_numpy(float)[on]
        cosine = np.minimum(np.cos(turn) * magnitude[source] / magnitude[bus], 1.0)
        angle[source] = angle[bus] - turn + np.arccos(cosine)
