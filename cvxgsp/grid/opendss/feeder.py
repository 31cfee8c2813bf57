"""An OpenDSS circuit as plain data, which no longer needs OpenDSS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array

EARTH = -1
NOWHERE = -2  # a node that only disabled elements name, and that OpenDSS therefore lacks
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")


class Source(NamedTuple):
    """A Vsource: voltages in V behind admittances in S, from each `node` to its `other`."""

    node: Array
    other: Array
    voltage: Array
    admittance: Array


@dataclass(frozen=True)
class Wires:
    """How the elements are connected. A `position` is an element's place in its `table`.

    Attributes:
        nodes: The position of each node's `bus`, and its `number` there.
        pins: A row for each conductor at each terminal of a line, transformer, reactor or
            capacitor: the element, the `side` and the `winding` that the terminal is, the
            `conductor` within it, and its `node` and that node's `number`. For a tapped winding,
            `tap` is the ratio at which the admittances were read, and otherwise NaN.
        entries: The elements' admittances in S, between the pins `row` and `column`. Each counts
            while its element's state lies from `least` to `most`. The state is 0 out of service,
            and otherwise 1, or a capacitor's number of closed steps.
        legs: A row for each leg of a load, generator, storage or source, from a `node` to an
            `other`, with its `share` of the element and its `rated_volts`.
        sources: One for each row of ext_grid.
        solved: The nodes' voltages in V, if OpenDSS has solved this very circuit.
    """

    nodes: pd.DataFrame
    pins: pd.DataFrame
    entries: pd.DataFrame
    legs: pd.DataFrame
    sources: list[Source]
    solved: Array | None


class Feeder(dict[str, Any]):
    """Tables that are named like pandapower's and indexed by OpenDSS's names, and the `wires`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def of_pins(self, column: str, fill: float) -> Array:
        """A column of the elements' tables, for each pin."""
        pins = self.wires.pins
        values = np.full(len(pins), fill, float)
        for table, rows in pins.groupby("table").indices.items():
            if column in self[table]:
                cells = self[table][column].to_numpy(float)
                values[rows] = cells[pins.position.to_numpy()[rows]]
        return values

    def name_of(self, table: str, position: int) -> str:
        """Such as "Load.s1a"."""
        return f"{self[table].kind.iloc[position]}.{self[table].name.iloc[position]}"
