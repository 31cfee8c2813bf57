"""What a meter of each kind reads: as terminals, and as rows of a measurement table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.simulation import meter_deviation
from cvxgsp.measurements.table import BRANCH_SIDES, COLUMNS, KIND_NAMES, Kind

# What each reads at its bus, and at its end of each branch. A PMU's currents amount to P and Q.
_READS = {
    "all": ((Kind.P, Kind.Q, Kind.V), (Kind.P, Kind.Q)),
    "injection": ((Kind.P, Kind.Q, Kind.V), ()),
    "voltage": ((Kind.V,), ()),
    "pmu": ((Kind.V, Kind.VA), (Kind.P, Kind.Q)),
}


class Channels(NamedTuple):
    """Readings without values. `std` is per unit, and `owner` numbers the meters."""

    kind: Array
    terminal: Array
    std: Array
    owner: Array


@dataclass(frozen=True)
class MeterKind:
    """`empty` are the nodes whose power is known to be zero, and so is not read."""

    grid: Grid
    name: str
    is_ac: bool
    std_dev: Any
    empty: Array

    def __post_init__(self) -> None:
        one_of("meters", self.name, _READS)
        if self.name == "voltage" and not self.is_ac:
            raise InputError("meters='voltage' tells the DC model nothing; use model='ac'")

    def deviation(self, kind: Kind) -> float:
        """In the table's unit."""
        return float(meter_deviation(self.grid, self.std_dev, KIND_NAMES[kind], np.ones(1)))

    def channels(self, nodes: Array) -> Channels:
        """Of a meter at each of these nodes. In three phases, give those of phase a."""
        grid = self.grid
        owner = np.full(grid.n_nodes // grid.phases, -1)
        owner[nodes] = np.arange(len(nodes))
        owner = np.tile(owner, grid.phases)[grid.terminal_node]
        for table, side in (("xward", "bus"), ("switch", "from"), ("switch", "to")):
            unreadable = grid.circuit.ends[table, side].terminal
            owner[unreadable[unreadable >= 0]] = -1
        is_read = np.zeros((len(owner), len(Kind)), bool)
        is_read[: grid.n_nodes, _READS[self.name][0]] = True
        is_read[grid.n_nodes :, _READS[self.name][1]] = True
        is_read[self.empty, : Kind.Q + 1] = False
        if grid.phases > 1 and not _READS[self.name][1]:
            is_read[self._unconnected] = False
        is_read[:, [Kind.Q, Kind.V]] &= self.is_ac
        terminal, kind = np.nonzero(is_read & (owner >= 0)[:, None])
        order = np.argsort(owner[terminal], kind="stable")
        std = np.array([self.deviation(k) for k in Kind if k != Kind.I]) * self._scales
        std = np.insert(std, Kind.I, np.nan)[kind]
        return Channels(kind[order], terminal[order], std[order], owner[terminal[order]])

    def table(self, buses: Array) -> pd.DataFrame:
        """The rows for meters at these positions of net.bus, with no values yet."""
        grid, node_of_bus = self.grid, self.grid.circuit.node_of_bus
        ends = {
            terminal: (table, element, side)
            for table, sides in BRANCH_SIDES.items()
            for side in sides
            for element, terminal in zip(
                np.tile(grid.net[table].index, grid.phases),
                grid.circuit.ends[table, side].terminal,
                strict=True,
            )
        }
        active, rows = grid.injectors.groupby("node").bus.unique(), []
        std_dev = {kind: self.deviation(kind) for kind in Kind if kind != Kind.I}
        for kind, terminal, _, owner in zip(*self.channels(node_of_bus[buses]), strict=True):
            places: list[Any] = [ends[terminal]] if terminal >= grid.n_nodes else []
            if not places:
                # A busbar's power is the sum over its buses, which together have one deviation.
                own = active.get(terminal, [buses[owner]]) if kind <= Kind.Q else [buses[owner]]
                places = [("bus", grid.buses[bus], None) for bus in own]
            std = std_dev[kind] / np.sqrt(len(places))
            phase = PHASES[grid.terminal_node[terminal] * grid.phases // grid.n_nodes]
            rows += [(None, KIND_NAMES[kind], *at[:2], np.nan, std, at[2], phase) for at in places]
        found = pd.DataFrame(rows, columns=[*COLUMNS, "phase"])
        return found if grid.phases > 1 else found.drop(columns="phase")

    @property
    def _unconnected(self) -> Array:
        """The nodes of the phases that a customer lacks, and that its own meter cannot read."""
        grid, found = self.grid, self.grid.injectors
        has_power = (found[["p_mw", "q_mvar"]] != 0).any(axis=1)
        is_used = np.isin(np.arange(grid.n_nodes), found.node[has_power]).reshape(grid.phases, -1)
        return np.flatnonzero(~is_used & is_used.any(axis=0))

    @property
    def _scales(self) -> Array:
        return np.array([1 / self.grid.base_mva] * 2 + [np.radians(1), 1.0, np.radians(1)])
