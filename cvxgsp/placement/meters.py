"""What a meter of each kind reads: as terminals, and as rows of a measurement table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, take
from cvxgsp._checks import one_of, positive
from cvxgsp.errors import InputError
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import KIND_NAMES, Kind
from cvxgsp.measurements.simulation import meter_deviation
from cvxgsp.measurements.table import BRANCH_SIDES, COLUMNS

# What each reads at its bus, and at its end of each branch. A PMU's currents amount to P and Q.
_READS = {
    "all": ((Kind.P, Kind.Q, Kind.V), (Kind.P, Kind.Q)),
    "injection": ((Kind.P, Kind.Q, Kind.V), ()),
    "voltage": ((Kind.V,), ()),
    "current": ((), (Kind.I,)),
    "pmu": ((Kind.V, Kind.VA), (Kind.P, Kind.Q)),
}


class Channels(NamedTuple):
    """Readings without values. `std` is per unit, and `owner` numbers the meters."""

    kind: Array
    terminal: Array
    std: Array
    owner: Array

    @staticmethod
    def joined(parts: list[Channels]) -> Channels:
        return Channels(*map(np.concatenate, zip(*parts, strict=True)))


def prices_of(meters: Any) -> dict[str, float]:
    """By the kinds' names. One kind that is only named has no price of its own."""
    if not isinstance(meters, Mapping):
        one_of("meters", meters, _READS)
        return {meters: 0.0}
    if not meters:
        raise InputError("meters must name a kind, or price some, as in {'voltage': 1, 'all': 4}")
    return {name: positive(f"the price of {name!r} in meters", meters[name]) for name in meters}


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
        if self.name in ("voltage", "current") and not self.is_ac:
            raise InputError(f"meters={self.name!r} tells the DC model nothing; use model='ac'")

    def deviation(self, kind: Kind) -> float:
        """In the table's unit."""
        return float(meter_deviation(self.grid, self.std_dev, KIND_NAMES[kind], np.ones(1)))

    def channels(self, nodes: Array) -> Channels:
        """Of a meter at the busbar of each of these nodes."""
        grid = self.grid
        owner = np.full(grid.busbar.max() + 1, -1)
        owner[grid.busbar[nodes]] = np.arange(len(nodes))
        owner = owner[grid.busbar[grid.terminal_node]]
        is_read = np.zeros((len(owner), len(Kind)), bool)
        for kind in _READS[self.name][0]:
            is_read[np.flatnonzero(grid.bus_count), kind] = True
        for kind in _READS[self.name][1]:
            is_read[list(self._branch_ends), kind] = True
        is_read[self.empty, : Kind.Q + 1] = False
        if grid.phases > 1 and not _READS[self.name][1]:
            is_read[self._unconnected] = False
        is_read[:, [Kind.Q, Kind.V]] &= self.is_ac
        terminal, kinds = np.nonzero(is_read & (owner >= 0)[:, None])
        order = np.argsort(owner[terminal], kind="stable")
        std = np.array([self.deviation(k) for k in Kind if k != Kind.I]) * self._scales
        std = np.insert(std, Kind.I, np.nan)[kinds]
        at = terminal[kinds == Kind.I]
        std[kinds == Kind.I] = self._ammeter_ka(at) * np.sqrt(3) * self._kv(at) / grid.base_mva
        return Channels(kinds[order], terminal[order], std[order], owner[terminal[order]])

    def table(self, buses: Array) -> pd.DataFrame:
        """The rows for meters at these positions of net.bus, with no values yet."""
        grid = self.grid
        node_of_bus = grid.circuit.node_of_bus
        held, first = np.unique(node_of_bus, return_index=True)
        phase_of = dict(zip(held, first // len(grid.net.bus), strict=True))
        drawing = grid.injectors[grid.injectors.bus < len(grid.buses)]
        active = drawing.groupby("node").bus.unique()
        std_dev = {kind: self.deviation(kind) for kind in Kind if kind != Kind.I}
        rows = []
        for kind, terminal, _, owner in zip(*self.channels(grid.first_node[buses]), strict=True):
            if terminal >= grid.n_nodes:
                places = [self._branch_ends[terminal]]
            else:
                # A busbar's power is the sum over its buses, which together have one deviation.
                own = active.get(terminal, [buses[owner]]) if kind <= Kind.Q else [buses[owner]]
                places = [("bus", grid.buses[bus], None, PHASES[phase_of[terminal]]) for bus in own]
            whole = self._ammeter_ka(terminal) if kind == Kind.I else std_dev[kind]
            std = float(whole) / np.sqrt(len(places))
            rows += [(None, KIND_NAMES[kind], *at[:2], np.nan, std, *at[2:]) for at in places]
        found = pd.DataFrame(rows, columns=[*COLUMNS, "phase"])
        return found if grid.phases > 1 else found.drop(columns="phase")

    def _ammeter_ka(self, terminal: Array) -> Array | float:
        return meter_deviation(self.grid, self.std_dev, "i", self._kv(terminal))

    def _kv(self, terminal: Array) -> Array:
        return self.grid.circuit.base_kv[self.grid.terminal_node[terminal]]

    @cached_property
    def _branch_ends(self) -> dict[int, tuple[str, Any, Any, str]]:
        """For each terminal that a meter can read: its table, element, side and phase."""
        grid = self.grid
        ends = {}
        for table, sides in BRANCH_SIDES.items():
            for side in sides:
                terminals = grid.circuit.ends[table, side].terminal
                for entry in np.flatnonzero(take(grid.terminal_place, terminals, -1) >= 0):
                    phase, position = divmod(entry, len(grid.net[table]))
                    label = grid.net[table].index[position]
                    ends[int(terminals[entry])] = table, label, side, PHASES[phase]
        return ends

    @property
    def _unconnected(self) -> Array:
        """The nodes of the phases that a customer lacks, and that its own meter cannot read."""
        grid = self.grid
        powered = grid.injectors[(grid.injectors[["p_mw", "q_mvar"]] != 0).any(axis=1)]
        is_used = np.isin(np.arange(grid.n_nodes), powered.node)
        # The other end of a leg is used too.
        is_used |= (grid.port >= grid.n_nodes) & grid.is_plain[: grid.n_nodes]
        return np.flatnonzero(~is_used & np.isin(grid.busbar, grid.busbar[is_used]))

    @property
    def _scales(self) -> Array:
        return np.array([1 / self.grid.base_mva] * 2 + [np.radians(1), 1.0, np.radians(1)])
