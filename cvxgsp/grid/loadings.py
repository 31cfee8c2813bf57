"""What loads a line or a transformer to 100%. Every loading, in any model, comes from here."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cvxgsp._arrays import Array, take
from cvxgsp.grid.circuit import Circuit

LOADED_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


class Rating(NamedTuple):
    """For one side of each element, in each phase: a current in kA, or else a power in MVA.

    An element's loading is the largest share of its rating that any side carries.
    """

    limit: Array
    is_current: bool


def rating_of(net: Any, table: str, side: str, phases: int) -> Rating:
    """A column such as `normal_hv_ka` states it outright. Otherwise pandapower's rules apply."""
    rows = net[table]
    if f"normal_{side}_ka" in rows:
        return Rating(np.tile(rows[f"normal_{side}_ka"].to_numpy(float), phases), True)
    if table == "line":
        rated_ka = rows.max_i_ka * rows.df * rows.parallel
        return Rating(np.tile(rated_ka.to_numpy(float), phases), True)
    mva = rows.sn_mva * rows.df * rows.parallel if table == "trafo" else rows[f"sn_{side}_mva"]
    if net.user_pf_options.get("trafo_loading") == "power":
        return Rating(np.tile(mva.to_numpy(float) / phases, phases), False)
    rated_ka = mva / (np.sqrt(3) * rows[f"vn_{side}_kv"])
    return Rating(np.tile(rated_ka.to_numpy(float), phases), True)


def ka_per_mva(circuit: Circuit, table: str, side: str) -> Array:
    """At 1 p.u."""
    return 1 / (np.sqrt(3) * take(circuit.base_kv, circuit.ends[table, side].node))


def percent_per_mva(net: Any, circuit: Circuit, table: str, side: str) -> Array:
    """The loading that one MVA gives at 1 p.u. It is 0 where the rating gives no number."""
    rating = rating_of(net, table, side, len(circuit.node_of_bus) // len(net.bus))
    per_mva = ka_per_mva(circuit, table, side) if rating.is_current else 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = 100 * per_mva / rating.limit
    return np.where(np.isfinite(percent), np.abs(percent), 0.0)
