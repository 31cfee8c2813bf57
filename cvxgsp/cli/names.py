"""The names of buses and branches, beside their indices in what the commands write."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cvxgsp.grid.tables import TABLES

_BY_BUS = ("std", "predicted_std", "observable", "weights")


def with_names(net: Any, title: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table that will be written under this title, with a last column of names if it can."""
    if {"element_type", "element"} <= {*table.columns}:
        names = pd.Series(None, range(len(table)), object)
        for kind, rows in table.groupby("element_type").indices.items():
            labels = pd.to_numeric(table.element.iloc[rows], errors="coerce")
            known = net[kind].name.reindex(labels).to_numpy() if kind in net else None
            names.iloc[rows] = table.element.iloc[rows].where(labels.isna(), known).to_numpy()
        return table.assign(element_name=names.to_numpy())
    element = "bus" if title in _BY_BUS else title.removesuffix("_std").removesuffix("_names")
    return table.assign(name=net[element].name) if element in TABLES else table
