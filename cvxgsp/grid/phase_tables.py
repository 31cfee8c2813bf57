"""Three-phase states and their deviations, as the columns of pandapower's res_*_3ph tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, selection
from cvxgsp._checks import one_of
from cvxgsp.grid.deltas import DeltaBuses, delta_buses
from cvxgsp.grid.deviations import DeviationTables
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.loadings import LOADED_SIDES, ka_per_mva
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phases import PhaseGrid, phase_column
from cvxgsp.grid.phasors import PhasorMap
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
            return _by_phase(self.bus_voltages(), ["vm_pu", "va_degree"]) | self._further_voltages()
        one_of("a three-phase estimate's table", table, self._grid.tables)
        if table != "bus":
            return super().columns(table)
        grid = self._grid
        whole = super().columns(table)
        if grid.lists_legs and grid.legs.is_link.any():
            with np.errstate(invalid="ignore"):
                self._between_phases(whole, delta_buses(grid, self._phasors))
            if self._is_read.any():
                self._as_read(whole)
        for name in ("p_mw", "q_mvar"):
            whole[name] = np.where(grid.is_wired("bus"), whole[name], np.nan)
        columns = _by_phase(whole, ["vm_pu", "va_degree"]) | _by_phase(whole, ["p_mw", "q_mvar"])
        positive = np.abs(grid.sequence_at(1)(self._phasors.T).T)
        with np.errstate(invalid="ignore"):
            columns["unbalance_percent"] = 100 * self._size_of(grid.sequence_at(2)) / positive
        if grid.has_neutrals:
            columns |= self._of_neutrals("p_n_mw", "q_n_mvar", grid.neutral_terminals("bus"))
        return columns | self._further_voltages()

    def _further_voltages(self) -> Columns:
        grid = self._grid
        terminals = {"n": grid.neutral_terminals("bus")} if grid.has_neutrals else {}
        terminals |= {pair: grid.voltage_terminals(pair) for pair in grid.further_voltages}
        return {
            f"vm_{name}_pu": np.where(
                terminal < 0, np.nan, self._size_of(grid.terminals.voltage.picked(terminal))
            )
            for name, terminal in terminals.items()
        }

    def _of_neutrals(self, active: str, reactive: str, *terminals: Array) -> Columns:
        """Two columns for the sum of the powers at these terminals. NaN where there are none."""
        adding = sum(selection(terminal, len(self._grid.terminals)) for terminal in terminals)
        p_mw, q_mvar = np.where(np.max(terminals, axis=0) < 0, np.nan, self._power_of(adding))
        return {active: p_mw, reactive: q_mvar}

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
        busbar = grid.busbar[grid.circuit.node_of_bus[buses]]
        at_busbars = selection(grid.busbar, grid.busbar.max() + 1)
        supplied = (self.power[: grid.n_nodes] @ at_busbars)[busbar]
        for name, whole, read in zip(
            ("p_mw", "q_mvar"),
            (supplied.real, supplied.imag),
            self._metered[2:, buses],
            strict=True,
        ):
            rest = whole - np.bincount(busbar, read)[busbar]
            columns[name][buses] = read + rest / np.bincount(busbar)[busbar]

    def _line(self) -> Columns:
        sides = ("from", "to")
        flows, columns = self._branch("line", sides)
        larger = {"i_ka": np.maximum(flows["i_from_ka"], flows["i_to_ka"])}
        columns |= _by_phase(larger, ["i_ka"])
        columns |= {f"i_n_{side}_ka": self._return_current(side) for side in sides}
        columns["i_n_ka"] = np.maximum(columns["i_n_from_ka"], columns["i_n_to_ka"])
        return columns | self._loadings("line", flows)

    def _trafo(self) -> Columns:
        flows, columns = self._branch("trafo", LOADED_SIDES["trafo"])
        return columns | self._loadings("trafo", flows)

    def _trafo3w(self) -> Columns:
        flows, columns = self._branch("trafo3w", LOADED_SIDES["trafo3w"])
        return columns | self._loadings("trafo3w", flows)

    def _impedance(self) -> Columns:
        return self._branch("impedance", ("from", "to"))[1]

    def _branch(self, table: str, sides: tuple[str, ...]) -> tuple[Columns, Columns]:
        """The powers and currents of all three phases, and the same cut up."""
        grid = self._grid
        flows = self._flows(table, sides)
        columns = Columns()
        for side in (*sides, None):
            names = [f"p_{side}_mw", f"q_{side}_mvar"] if side else ["pl_mw", "ql_mvar"]
            for name in (*names, f"i_{side}_ka") if side else names:
                flows[name] = np.where(grid.is_wired(table, side), flows[name], np.nan)
            columns |= _by_phase(flows, names)
            if grid.has_neutrals:
                neutrals = [grid.neutral_terminals(table, at) for at in sides if side in (at, None)]
                active, reactive = (phase_column(name, "n") for name in names)
                columns |= self._of_neutrals(active, reactive, *neutrals)
        return flows, columns | _by_phase(flows, [f"i_{side}_ka" for side in sides])

    def _loadings(self, table: str, flows: Columns) -> Columns:
        is_wired = self._grid.is_wired(table)
        loading = self._loading(table, flows)
        shown = {"loading_percent": np.where(is_wired, loading, np.nan)}
        highest = np.fmax.reduce(np.split(shown["loading_percent"], 3, axis=-1))
        return _by_phase(shown, ["loading_percent"]) | {"loading_percent": highest}

    def _return_current(self, side: str) -> Array:
        """In a line's neutral if that is a conductor of its own, or else the sum of its phases."""
        grid = self._grid
        neutral = grid.neutral_terminals("line", side)
        phases = np.split(grid.circuit.ends["line", side].terminal, 3)
        terminals = [neutral, *(np.where(neutral < 0, terminal, -1) for terminal in phases)]
        adding = sum(selection(terminal, len(grid.terminals)) for terminal in terminals)
        per_unit = self._size_of(grid.terminals.current.mixed(adding))
        scale = np.fmax.reduce(np.split(ka_per_mva(grid.circuit, "line", side), 3))
        return per_unit * grid.base_mva * scale

    def _size_of(self, phasor: PhasorMap) -> Array:
        return np.abs(phasor(self._phasors.T).T)

    def _power_of(self, adding: Sparse) -> Array:
        """P and Q for sums of the terminals' powers."""
        power = self.power @ adding.T
        return np.array([power.real, power.imag])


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

    def _size_of(self, phasor: PhasorMap) -> Array:
        return self._size_std(phasor(self._phasors), phasor.derivative(self._state))

    def _power_of(self, adding: Sparse) -> Array:
        rows = sp.csr_array(adding @ self._by_power)
        return np.array(self._std([rows.real, rows.imag]))


def _by_phase(whole: Columns, names: list[str]) -> Columns:
    parts = {name: np.split(whole[name], 3, axis=-1) for name in names}
    return {
        phase_column(name, phase): parts[name][k]
        for k, phase in enumerate(PHASES)
        for name in names
    }
