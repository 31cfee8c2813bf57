"""Where meters may go, and at what cost."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.model import Grid


def find_sites(grid: Grid, candidates: Any, costs: Any, taken: Array) -> pd.DataFrame:
    """The cheapest candidate bus of each node that has no meter yet."""
    if candidates is None:
        positions = np.flatnonzero(grid.circuit.node_of_bus >= 0)
    else:
        positions = np.unique(grid.positions("candidates", candidates))
    sites = pd.DataFrame(
        {"label": grid.buses[positions], "node": grid.live_nodes("candidates", positions)}
    )
    sites = sites[~sites.node.isin(taken)]
    if sites.empty:
        raise InputError("no candidate bus is left without a meter; widen candidates")
    sites = sites.assign(cost=1.0 if costs is None else _costs(grid, costs, sites.label))
    return sites.sort_values("cost", kind="stable").drop_duplicates("node").sort_index()


def _costs(grid: Grid, costs: Any, labels: pd.Series) -> Array:
    if isinstance(costs, Mapping | pd.Series):
        costs = pd.Series(costs)
        costs = costs.set_axis(grid.buses[grid.positions("costs", costs.index)])
    elif isinstance(costs, Real) or np.shape(costs) == (len(grid.buses),):
        costs = pd.Series(costs, grid.buses)
    else:
        raise InputError("costs must be a dict or Series by bus, or have one number for each bus")
    if not costs.index.is_unique:
        raise InputError(f"costs names bus {listing(costs.index[costs.index.duplicated()])} twice")
    values = pd.to_numeric(costs, errors="coerce").reindex(labels).to_numpy(float)
    if (unpriced := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"costs has no positive cost for bus {listing(labels[unpriced])}; give one, leave the "
            "bus out of candidates, or list it under existing if it is free"
        )
    return values
