"""What operators change in a running grid: taps, switches, shunt steps, and what is in service."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxgsp.grid.model import Grid

FLAGS = ("closed", "in_service")
# For each table, the columns that are settings. The first is the usual one.
SETTINGS = {
    "trafo": ("tap_pos", "tap2_pos", "in_service"),
    "trafo3w": ("tap_pos", "in_service"),
    "switch": ("closed",),
    "line": ("in_service",),
    "impedance": ("in_service",),
    "shunt": ("step", "in_service"),
}


class Setting(NamedTuple):
    element_type: str
    element: int
    column: str
    value: Any


def with_settings(grid: Grid, settings: Iterable[Setting]) -> Grid:
    """The grid compiled again with these cells of its net changed."""
    net, copied = copy.copy(grid.net), set[str]()
    for table, element, column, value in settings:
        if table not in copied:
            net[table] = net[table].copy()
            copied.add(table)
        cells = net[table][column].astype(object)  # integers or an empty column may not take it
        cells.loc[element] = value
        net[table][column] = cells.infer_objects()
    return grid.rebuilt(net) if copied else grid


def positions_allowed(net: Any, table: str, column: str) -> pd.DataFrame:
    """The `low` and `high` of each element's tap or step. They are infinite where none is given."""
    prefix = column.removesuffix("pos")
    names = [None, "max_step"] if column == "step" else [f"{prefix}min", f"{prefix}max"]
    ends = net[table].reindex(columns=names).astype(float).set_axis(["low", "high"], axis=1)
    return ends.fillna({"low": 0 if column == "step" else -np.inf, "high": np.inf})
