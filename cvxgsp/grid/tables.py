"""A state written out as the columns of pandapower's res_* tables."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, selection, take, wrap
from cvxgsp._checks import one_of
from cvxgsp.grid.elements import shunt_powers
from cvxgsp.grid.loadings import LOADED_SIDES, rating_of
from cvxgsp.grid.model import Grid

TABLES = Grid.tables
VOLTAGES = "voltages"  # the part of the bus table that is quick to work out
ELEMENT, COLUMN = "element", "column"  # keys of a result's attrs, which say what it holds
ESTIMATED = "estimated"  # a further key: the powers have errors, of a size not stated
Columns = dict[str, Array]


class ResultTables:
    """The results for node angles and magnitudes; no magnitudes means the DC model.

    The states may be stacked along leading axes, which every column then has too.

    Args:
        metered: The MW and the Mvar read at each bus, NaN where there is no reading. It only
            decides how buses that share a node divide the node's power. See `Readings.bus_power`.
    """

    def __init__(
        self, grid: Grid, angle: Array, magnitude: Array | None, metered: Array | None = None
    ) -> None:
        self._grid, self._net = grid, grid.net
        self._is_ac = magnitude is not None
        self._angle = angle
        self._magnitude = np.ones_like(angle) if magnitude is None else magnitude
        self._vm = self._magnitude * grid.level
        self._va_degree = np.degrees(wrap(angle) if self._is_ac else angle)
        self._metered = metered

    def frame(self, table: str) -> pd.DataFrame:
        return pd.DataFrame(self.columns(table), index=self._net[table].index.copy())

    def columns(self, table: str) -> Columns:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.bus_voltages() if table == VOLTAGES else getattr(self, f"_{table}")()

    @cached_property
    def power(self) -> Array:
        """Complex power at each terminal, in MVA."""
        grid = self._grid
        if not self._is_ac:
            matrix, offset = grid.dc_power
            return ((matrix @ self._angle.T).T + offset) * complex(grid.base_mva)
        return grid.terminals.power(self._phasors.T).T * grid.base_mva

    @cached_property
    def port_power(self) -> Array:
        """What the loads and generators draw at each node."""
        return self.power[..., self._grid.port]

    @property
    def _phasors(self) -> Array:
        return self._magnitude * np.exp(1j * self._angle)

    @cached_property
    def passive_power(self) -> Array:
        """res_bus less a reading: it has shunts and ward impedances, and lacks DC lines' MW."""
        grid = self._grid
        power = grid.shunt_power * grid.by_bus(self._vm) ** 2 - grid.link_power
        if len(self._net.xward):
            at_bus = selection(grid.buses.get_indexer(self._net.xward.bus), len(grid.buses))
            power = power + self._side_power("xward", "bus") @ at_bus
        return power

    def bus_power(self, metered: Array | None) -> Array:
        """The complex power that a meter at each bus would read."""
        grid, by_node = self._grid, self.power[..., : self._grid.n_nodes]
        if metered is None:
            metered = np.full((2, len(grid.buses)), np.nan)
        active = _divide_among_buses(grid, by_node.real, metered[0])
        return active + 1j * _divide_among_buses(grid, by_node.imag, metered[1])

    def bus_voltages(self) -> Columns:
        by_bus = self._grid.by_bus
        return {"vm_pu": by_bus(self._vm), "va_degree": by_bus(self._va_degree)}

    def _bus(self) -> Columns:
        power = self.bus_power(self._metered) + self.passive_power
        reactive = power.imag if self._is_ac else np.full(power.shape, np.nan)
        return self.bus_voltages() | {"p_mw": power.real, "q_mvar": reactive}

    def _line(self) -> Columns:
        columns = self._flows("line", ("from", "to"))
        columns["i_ka"] = np.maximum(columns["i_from_ka"], columns["i_to_ka"])
        columns |= self._voltages("line", ("from", "to"))
        return columns | {"loading_percent": self._loading("line", columns)}

    def _trafo(self) -> Columns:
        columns = self._flows("trafo", ("hv", "lv")) | self._voltages("trafo", ("hv", "lv"))
        return columns | {"loading_percent": self._loading("trafo", columns)}

    def _trafo3w(self) -> Columns:
        sides = LOADED_SIDES["trafo3w"]
        columns = self._flows("trafo3w", sides) | self._voltages("trafo3w", sides)
        star = dict(reversed(self._voltages("trafo3w", ("internal",)).items()))
        return columns | star | {"loading_percent": self._loading("trafo3w", columns)}

    def _impedance(self) -> Columns:
        return self._flows("impedance", ("from", "to"))

    def _switch(self) -> Columns:
        switch = self._net.switch
        flows = self._flows("switch", ("from", "to"))
        is_branch = self._grid.circuit.ends["switch", "from"].terminal >= 0
        current = np.maximum(flows["i_from_ka"], flows["i_to_ka"])
        for kind, table, side in (("l", "line", ""), ("t", "trafo", "hv"), ("t", "trafo", "lv")):
            if (rows := switch.et.to_numpy() == kind).any():
                element = self._net[table].index.get_indexer(switch.element)
                if side:
                    at_side = take(self._net.trafo[f"{side}_bus"].to_numpy(), element)
                    rows &= at_side == switch.bus.to_numpy()
                carried = self.columns(table)[f"i_{side}_ka" if side else "i_ka"]
                current = np.where(rows, take(carried, element), current)
        current = np.where(switch.closed.to_numpy(bool), current, 0.0)
        rating = np.asarray(switch.get("in_ka", np.nan), float)
        powers = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
        return {"i_ka": current, "loading_percent": 100 * current / rating} | {
            name: np.where(is_branch, flows[name], np.nan) for name in powers
        }

    def _shunt(self) -> Columns:
        grid = self._grid
        vm = np.nan_to_num(grid.by_bus(self._vm)[..., grid.buses.get_indexer(self._net.shunt.bus)])
        power = shunt_powers(self._net) * vm**2
        return {"p_mw": power.real, "q_mvar": power.imag * self._is_ac, "vm_pu": vm}

    def _side_power(self, table: str, side: str) -> Array:
        return take(self.power, self._grid.circuit.ends[table, side].terminal, 0.0)

    def _flows(self, table: str, sides: tuple[str, ...]) -> Columns:
        powers = {side: self._side_power(table, side) for side in sides}
        columns: Columns = {}
        for side, power in powers.items():
            columns |= {f"p_{side}_mw": power.real, f"q_{side}_mvar": power.imag}
        loss = np.sum(list(powers.values()), axis=0)
        columns |= {"pl_mw": loss.real, "ql_mvar": loss.imag}
        kv = self._vm * self._grid.circuit.base_kv
        for side, power in powers.items():
            side_kv = take(kv, self._grid.circuit.ends[table, side].node)
            columns[f"i_{side}_ka"] = np.abs(power) / (np.sqrt(3) * side_kv)
        return columns

    def _voltages(self, table: str, sides: tuple[str, ...]) -> Columns:
        columns = {}
        for side in sides:
            node = self._grid.circuit.ends[table, side].node
            columns[f"vm_{side}_pu"] = take(self._vm, node)
            columns[f"va_{side}_degree"] = take(self._va_degree, node)
        return columns

    def _loading(self, table: str, flows: Columns) -> Array:
        """In percent. A side that lacks a phase has no say in it."""
        shares = []
        for side in LOADED_SIDES[table]:
            rating = rating_of(self._net, table, side, self._grid.phases)
            size = flows[f"i_{side}_ka"]
            if not rating.is_current:
                size = np.hypot(flows[f"p_{side}_mw"], flows[f"q_{side}_mvar"])
            shares.append(np.where(self._grid.is_wired(table, side), size / rating.limit, 0.0))
        return 100 * np.max(shares, axis=0)


def table_with(grid: Grid, element: str, column: str) -> str:
    """The smallest table that has this column of an element's results."""
    one_of("element", element, grid.tables)
    return VOLTAGES if element == "bus" and str(column).startswith(("vm_", "va_")) else element


def _divide_among_buses(grid: Grid, by_node: Array, metered: Array) -> Array:
    """Each bus's part of its node's power.

    A metered bus keeps its reading. The rest goes to the unmetered buses by their rated power,
    and to a slack before any other.
    """
    if grid.bus_count.max() == 1:
        return grid.by_bus(by_node)
    is_metered = np.isfinite(metered)
    rated = np.nan_to_num(np.abs(grid.injectors.p_mw.to_numpy()), nan=1e12)
    claim: Array = np.bincount(grid.injectors.bus, rated + 1e-9, len(grid.buses))
    claim = np.where(is_metered, 1e-18 * (claim > 0), claim) + 1e-27
    members = selection(grid.circuit.node_of_bus, grid.n_nodes)
    own = np.where(is_metered, metered, 0.0)
    return own + grid.by_bus(by_node - own @ members) * claim / grid.by_bus(claim @ members)
