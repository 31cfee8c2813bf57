"""Taps that pandapower ignores, because the type of their changer is not given."""

from __future__ import annotations

from typing import Any

import pandas as pd

TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))


def untyped_taps(net: Any, table: str, tap: str) -> pd.Index:
    """The transformers in service whose tap has a position and a step, but no type."""
    if f"{tap}_changer_type" not in net[table]:
        return net[table].index[:0]
    names = ("changer_type", "pos", "step_percent", "step_degree", "dependency_table")
    rows = net[table].reindex(columns=[f"{tap}_{name}" for name in names]).set_axis(names, axis=1)
    has_step = rows[["step_percent", "step_degree"]].astype(float).abs().sum(axis=1) > 0
    is_typed = rows.changer_type.isin(["Ratio", "Symmetrical", "Ideal"])
    is_typed |= rows.dependency_table.eq(True).fillna(False)
    return rows.index[has_step & rows.pos.notna() & ~is_typed & net[table].in_service]


def ignored_taps(net: Any) -> list[str]:
    """Those of the `untyped_taps` that are off neutral, each as "trafo 3"."""
    found = []
    for table, tap in TAPS:
        if len(net[table]) and len(untyped := untyped_taps(net, table, tap)):
            rows = net[table].loc[untyped]
            is_off = (rows[f"{tap}_pos"] - rows[f"{tap}_neutral"]).abs() > 0
            found += [f"{table} {label}" for label in rows.index[is_off]]
    return found
