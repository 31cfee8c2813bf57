"""Gathering what is read of each element into a `Feeder`."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, spans
from cvxgsp.grid.elements import PHASES, POWER_SIGN
from cvxgsp.grid.opendss.feeder import EARTH, NOWHERE, Feeder, Source, Wires

_OF_TAPS = ["tap_pos", "tap_min", "tap_max", "tap_middle", "tap_step"]
_OF_POWERS = ["bus", "p_mw", "q_mvar", "scaling", "type"]
# Every table that the package reads, with the columns that it has even when it is empty.
_COLUMNS = {
    **dict.fromkeys(POWER_SIGN, (*_OF_POWERS, "vm_pu", *(f"p_{phase}_mw" for phase in PHASES))),
    "line": ("from_bus", "to_bus", "length_km", "normal_from_ka", "normal_to_ka"),
    "trafo": ("hv_bus", "lv_bus", "normal_hv_ka", "normal_lv_ka", *_OF_TAPS),
    "trafo3w": (
        *("hv_bus", "mv_bus", "lv_bus", "normal_hv_ka", "normal_mv_ka", "normal_lv_ka"),
        *_OF_TAPS,
    ),
    "impedance": ("from_bus", "to_bus"),
    "shunt": ("bus", "step", "max_step"),
    "switch": ("bus", "element", "et", "closed"),
    "measurement": (),
}
_PIN_COLUMNS = ["table", "position", "side", "winding", "conductor", "node", "number", "tap"]


def as_complex(values: Any) -> Array:
    """OpenDSS gives pairs of real numbers, unless the user has turned on its advanced types."""
    values = np.ravel(values, order="F")
    return values if np.iscomplexobj(values) else values.view(complex)


class Collector:
    """Its methods take what they are not given from the circuit's active element."""

    def __init__(self, circuit: Any, buses: pd.DataFrame, is_solved: bool) -> None:
        self.circuit = circuit
        self.element = circuit.ActiveCktElement
        self.is_solved = is_solved
        self.faults: list[str] = []
        self.sources: list[Source] = []
        self._buses = buses
        self._names = [name.lower() for name in circuit.YNodeOrder]
        self._node_of = {name: node for node, name in enumerate(self._names)}
        self._numbers = [int(name.rpartition(".")[2]) for name in self._names]
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._pins: list[tuple[Any, ...]] = []
        self._blocks: list[Array] = []
        self._block_facts: list[tuple[int, int, float, float]] = []
        self._legs: list[tuple[Any, ...]] = []

    def refuse(self, problem: str) -> None:
        self.faults.append(f"{self.element.Name} {problem}")

    def property(self, name: str) -> str:
        return self.element.Properties(name).Val

    def buses(self) -> list[str]:
        """One for each terminal."""
        return [name.partition(".")[0].lower() for name in self.element.BusNames]

    def terminals(self) -> list[list[tuple[int, int]]]:
        """For each terminal and conductor, the node and its number."""
        element = self.element
        count = element.NumConductors
        if not element.Enabled:
            return [self._as_written(name, count) for name in element.BusNames]
        nodes = (np.ravel(element.NodeRef) - 1).tolist()
        pairs = [(node, 0 if node == EARTH else self._numbers[node]) for node in nodes]
        return [pairs[first : first + count] for first in range(0, len(pairs), count)]

    def _as_written(self, text: str, count: int) -> list[tuple[int, int]]:
        bus, *given = text.lower().split(".")
        usual = [k + 1 if k < self.element.NumPhases else 0 for k in range(count)]
        numbers = [*map(int, filter(None, given)), *usual[len(given) :]][:count]
        nodes = [self._node_of.get(f"{bus}.{k}", NOWHERE) if k else EARTH for k in numbers]
        return list(zip(nodes, numbers, strict=True))

    def admittance(self) -> Array:
        values = as_complex(self.element.Yprim)
        return values.reshape(2 * [round(len(values) ** 0.5)], order="F")

    def add_row(self, table: str, kind: str, name: str, **cells: Any) -> int:
        """The element's position in its table."""
        self._rows[table].append({"name": name, "kind": kind} | cells)
        return len(self._rows[table]) - 1

    def add_pins(
        self,
        table: str,
        position: int,
        terminals: list[list[tuple[int, int]]],
        sides: list[str],
        taps: list[float] | None = None,
    ) -> None:
        self._first_pin = len(self._pins)
        for winding, (terminal, side) in enumerate(zip(terminals, sides, strict=True)):
            tap = np.nan if taps is None else taps[winding]
            for conductor, (node, number) in enumerate(terminal):
                self._pins.append((table, position, side, winding, conductor, node, number, tap))

    def add_block(self, admittance: Array, least: float = 1, most: float = np.inf) -> None:
        """Between the pins that were added last."""
        self._blocks.append(admittance.ravel())
        self._block_facts.append((self._first_pin, len(admittance), least, most))

    def add_legs(
        self, table: str, position: int, legs: list[tuple[int, int]], volts: float
    ) -> None:
        self._legs += [(table, position, *leg, 1 / len(legs), volts) for leg in legs]

    def feeder(self, solved: Array | None) -> Feeder:
        tables = {table: self._table(table) for table in _COLUMNS}
        bus = self._buses.index.get_indexer([name.rpartition(".")[0] for name in self._names])
        wires = Wires(
            nodes=pd.DataFrame({"bus": bus, "number": self._numbers}),
            pins=_frame(self._pins, _PIN_COLUMNS),
            entries=self._entries(),
            legs=_frame(self._legs, ["table", "position", "node", "other", "share", "rated_volts"]),
            sources=self.sources,
            solved=solved,
        )
        return Feeder(tables, bus=self._buses, wires=wires, sn_mva=1.0, user_pf_options={})

    def _table(self, table: str) -> pd.DataFrame:
        """Where two classes share a name, both labels begin with the class."""
        rows = pd.DataFrame(self._rows[table])
        needed = pd.Index(["name", "kind", "in_service", *_COLUMNS[table]])
        rows = rows.reindex(columns=needed.union(rows.columns, sort=False))
        rows = rows.astype({"name": object, "kind": object, "in_service": bool})
        labels = rows.name.to_numpy().copy()
        for row in np.flatnonzero(rows.name.duplicated(keep=False)):
            labels[row] = f"{rows.kind[row].lower()}.{labels[row]}"
        return rows.set_axis(pd.Index(labels, dtype=object))

    def _entries(self) -> pd.DataFrame:
        first, size, least, most = np.reshape(self._block_facts, (-1, 4)).T
        size = size.astype(int)
        block = np.repeat(np.arange(len(size)), size**2)
        row, column = np.divmod(spans(0 * size, size**2), size[block])
        entries = pd.DataFrame(
            {
                "row": first[block].astype(int) + row,
                "column": first[block].astype(int) + column,
                "value": np.concatenate([np.zeros(0, complex), *self._blocks]),
                "least": least[block],
                "most": most[block],
            }
        )
        return entries[entries.value != 0]


def _frame(rows: list[Any], columns: list[str]) -> pd.DataFrame:
    """With columns of whole numbers even if it is empty."""
    frame = pd.DataFrame(rows, columns=columns)
    return frame if rows else frame.astype(int)
