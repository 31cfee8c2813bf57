"""The names of buses and branches, beside their indices in what the commands write."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp.grid.tables import TABLES

_BY_BUS = ("std", "predicted_std", "observable", "weights")


def with_names(net: Any, title: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table that will be written under this title, with a last column of names if it can."""
    if {"element_type", "element"} <= {*table.columns} and "element_name" not in table:
        names = np.full(len(table), None, object)
        for kind, rows in table.groupby("element_type").indices.items():
            cells = table.element.iloc[rows]
            labels = pd.to_numeric(cells, errors="coerce")
            known = net[kind].name.reindex(labels).to_numpy(object) if kind in net else None
            names[rows] = np.where(labels.isna(), cells.to_numpy(object), known)
        return table.assign(element_name=names)
    element = "bus" if title in _BY_BUS else title.removesuffix("_std").removesuffix("_names")
    return table.assign(name=net[element].name) if element in TABLES else table
