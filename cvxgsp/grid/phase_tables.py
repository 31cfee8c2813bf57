"""Three-phase states and their deviations, as the columns of pandapower's res_*_3ph tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection, take
from cvxgsp._checks import one_of
from cvxgsp.grid.deltas import DeltaBuses, delta_buses
from cvxgsp.grid.deviations import DeviationTables
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phases import PhaseGrid, phase_column
from cvxgsp.grid.tables import VOLTAGES, Columns, ResultTables


def result_tables(grid: Grid, *state: Any) -> ResultTables:
    """The arguments are those of `ResultTables`."""
    return (PhaseTables if grid.phases > 1 else ResultTables)(grid, *state)


def deviation_tables(
    results: ResultTables, variances: Callable[[Sparse], Array]
) -> DeviationTables:
    kind = PhaseDeviations if isinstance(results, PhaseTables) else DeviationTables
    return kind(results, variances)


class PhaseTables(ResultTables):
    """The balanced rules give a column for all three phases, which is then cut up."""

    _grid: PhaseGrid

    def columns(self, table: str) -> Columns:
        if table == VOLTAGES:
            return _by_phase(self.bus_voltages(), ["vm_pu", "va_degree"])
        one_of("a three-phase estimate's table", table, self._grid.tables)
        if table != "bus":
            return super().columns(table)
        whole = super().columns(table)
        if self._grid.legs.is_delta.any():
            with np.errstate(invalid="ignore"):
                self._between_phases(whole, delta_buses(self._grid, self._phasors))
            if self._is_read.any():
                self._as_read(whole)
        columns = _by_phase(whole, ["vm_pu", "va_degree"]) | _by_phase(whole, ["p_mw", "q_mvar"])
        node = self._grid.circuit.node_of_bus[: len(self._net.bus)]
        positive, negative = (self._grid.sequence_at(node, sequence) for sequence in (1, 2))
        with np.errstate(invalid="ignore"):
            unbalance = self._size_of(negative) / np.abs(self._phasors @ positive.T)
        return columns | {"unbalance_percent": 100 * unbalance}

    def _between_phases(self, columns: Columns, deltas: DeltaBuses) -> None:
        """Rewrite the powers of the buses with a delta element."""
        supplied = (columns["p_mw"] + 1j * columns["q_mvar"])[..., deltas.buses, None]
        power = (deltas.matrix @ supplied)[..., 0] + deltas.offset
        columns["p_mw"][..., deltas.buses] = power.real
        columns["q_mvar"][..., deltas.buses] = power.imag

    @property
    def _is_read(self) -> Array:
        """For each bus, whether its elements are read one by one."""
        if self._metered is None or len(self._metered) < 4:
            return np.zeros(len(self._grid.buses), bool)
        return ~np.isnan(self._metered[2])

    def _as_read(self, columns: Columns) -> None:
        """Readings tell the split that the state cannot. They share what it adds to their sum."""
        assert self._metered is not None
        grid, buses = self._grid, np.flatnonzero(self._is_read)
        busbar = grid.circuit.node_of_bus[buses] % (grid.n_nodes // 3)
        supplied = self.power[: grid.n_nodes].reshape(3, -1).sum(axis=0)[busbar]
        for name, whole, read in zip(
            ("p_mw", "q_mvar"),
            (supplied.real, supplied.imag),
            self._metered[2:, buses],
            strict=True,
        ):
            rest = whole - np.bincount(busbar, read)[busbar]
            columns[name][buses] = read + rest / np.bincount(busbar)[busbar]

    def _line(self) -> Columns:
        line, sides = self._net.line, ("from", "to")
        flows, columns = self._branch("line", sides)
        current = np.maximum(flows["i_from_ka"], flows["i_to_ka"])
        columns |= _by_phase(flows, ["i_from_ka", "i_to_ka"]) | _by_phase(
            {"i_ka": current}, ["i_ka"]
        )
        columns |= {f"i_n_{side}_ka": self._neutral(side) for side in sides}
        columns["i_n_ka"] = np.maximum(columns["i_n_from_ka"], columns["i_n_to_ka"])
        return columns | _loadings(
            current / np.tile((line.max_i_ka * line.df * line.parallel).to_numpy(float), 3)
        )

    def _trafo(self) -> Columns:
        trafo, sides = self._net.trafo, ("hv", "lv")
        flows, columns = self._branch("trafo", sides)
        rating = (trafo.sn_mva * trafo.parallel * trafo.df).to_numpy(float)
        burden = np.maximum(*(self._burden("trafo", side, flows) for side in sides))
        loadings = _loadings(burden / np.tile(rating / 3, 3))
        return columns | _by_phase(flows, ["i_hv_ka", "i_lv_ka"]) | loadings

    def _branch(self, table: str, sides: tuple[str, ...]) -> tuple[Columns, Columns]:
        flows, columns = self._flows(table, sides), Columns()
        for names in (
            *([f"p_{side}_mw", f"q_{side}_mvar"] for side in sides),
            ["pl_mw", "ql_mvar"],
        ):
            columns |= _by_phase(flows, names)
        return flows, columns

    def _neutral(self, side: str) -> Array:
        grid, count = self._grid, len(self._net.line)
        ends = grid.circuit.ends["line", side]
        adding = sp.hstack([sp.eye_array(count)] * 3) @ selection(
            ends.terminal, len(grid.terminal_node)
        )
        per_unit = self._size_of(sp.csr_array(adding @ grid.admittance))
        return (
            per_unit * grid.base_mva / (np.sqrt(3) * take(grid.circuit.base_kv, ends.node[:count]))
        )

    @property
    def _phasors(self) -> Array:
        return self._vm * np.exp(1j * self._angle)

    def _size_of(self, rows: Sparse) -> Array:
        """|rows · V|."""
        return np.abs(self._phasors @ rows.T)


class PhaseDeviations(PhaseTables, DeviationTables):
    def _between_phases(self, columns: Columns, deltas: DeltaBuses) -> None:
        buses = deltas.buses.ravel()
        supplied = self._pick(self._by_power, self._grid.circuit.node_of_bus[buses])
        rows = sp.csr_array(sp.block_diag(list(deltas.matrix)) @ supplied)
        for name, std in zip(("p_mw", "q_mvar"), self._std([rows.real, rows.imag]), strict=True):
            split = deltas.variance.ravel() * ~self._is_read[buses]
            columns[name][..., buses] = np.sqrt(std**2 + split)

    def _as_read(self, columns: Columns) -> None:
        pass

    def _size_of(self, rows: Sparse) -> Array:
        return self._size_std(rows @ self._phasors, sp.csr_array(rows @ self._by_voltage))


def _by_phase(whole: Columns, names: list[str]) -> Columns:
    parts = {name: np.split(whole[name], 3, axis=-1) for name in names}
    return {
        phase_column(name, phase): parts[name][k]
        for k, phase in enumerate(PHASES)
        for name in names
    }


def _loadings(shares: Array) -> Columns:
    columns = _by_phase({"loading_percent": 100 * shares}, ["loading_percent"])
    return columns | {"loading_percent": np.max(list(columns.values()), axis=0)}
