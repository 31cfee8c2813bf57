"""What the net's own ratings lead one to expect, worked out without a power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, scale_rows, selection, take
from cvxgsp.graph.operators import incidence
from cvxgsp.grid.circuit import Circuit
from cvxgsp.grid.loadings import LOADED_SIDES, percent_per_mva
from cvxgsp.solvers.laplacian import solve_grounded


@dataclass(frozen=True)
class Ratings:
    """All per unit.

    Attributes:
        load: The active power that each node draws in the net.
        flow: The apparent power that each branch carries there, roughly.
        limit: The current that loads each branch to 100%, or infinity.
    """

    load: Array
    flow: Array
    limit: Array


def find_ratings(
    net: Any, circuit: Circuit, injectors: pd.DataFrame, ground: Array, limit: Array
) -> Ratings:
    n_nodes = len(circuit.base_kv)
    rated = np.nan_to_num(injectors[["p_mw", "q_mvar"]].to_numpy(float)) / net.sn_mva
    scaled = rated * np.nan_to_num(injectors.scaling.to_numpy(float))[:, None]
    drawn = selection(injectors.node.to_numpy(), n_nodes).T @ np.hstack([scaled, rated])
    drop = incidence(circuit.from_node, circuit.to_node, n_nodes)
    carry = scale_rows(drop, 1 / np.abs(circuit.impedance))
    flow = carry @ solve_grounded(drop.T @ carry, ground, drawn)
    largest = np.maximum(np.hypot(*flow.T[:2]), np.hypot(*flow.T[2:]))
    return Ratings(drawn[:, 0], largest, limit)


def limits(net: Any, circuit: Circuit, place: Array) -> Array:
    """`Ratings.limit`, from each element's first side. `place` is `Grid.terminal_place`."""
    limit = np.full(len(circuit.from_node), np.inf)
    for table in ("line", "trafo"):
        side = LOADED_SIDES[table][0]
        terminal = circuit.ends[table, side].terminal
        percent = percent_per_mva(net, circuit, table, side)
        known = (terminal >= 0) & (take(place, terminal, -1) == terminal) & (percent > 0)
        branch = (terminal[known] - len(circuit.base_kv)) % max(len(limit), 1)
        limit[branch] = 100 / (percent[known] * net.sn_mva)
    return limit
