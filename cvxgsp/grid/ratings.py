"""What the net's own ratings lead one to expect, worked out without a power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, scale_rows, selection, take
from cvxgsp.graph.operators import incidence
from cvxgsp.grid.adapter import Circuit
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


def limits(net: Any, circuit: Circuit) -> Array:
    line, trafo, n_nodes = net.line, net.trafo, len(circuit.base_kv)
    line_kv = take(circuit.base_kv, circuit.ends["line", "from"].node)
    mva = {
        ("line", "from"): np.sqrt(3) * line_kv * line.max_i_ka * line.df * line.parallel,
        ("trafo", "hv"): trafo.sn_mva * trafo.df * trafo.parallel,
    }
    limit = np.full(len(circuit.from_node), np.inf)
    for end, rating in mva.items():
        terminal, rating = circuit.ends[end].terminal, rating.to_numpy(float)
        known = (terminal >= 0) & (rating > 0)
        limit[terminal[known] - n_nodes] = rating[known] / net.sn_mva
    return limit
