"""The reactive power of a meter that read only the active power.

It follows the rated power factor. But a meter with generation behind it reads only the difference
of a demand and a supply, which each have a power factor of their own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array

PARTS = ["demand_mw", "demand_mvar", "supply_mw", "supply_mvar", "storage_mw"]
MAY_HIDE_SUPPLY = ("bus", "load", "asymmetric_load")


class Guess(NamedTuple):
    """A reactive power at each time, and its deviation for want of knowing the demand."""

    reactive: Array
    doubt: Array


def rated_parts(elements: pd.DataFrame) -> pd.DataFrame:
    """The `PARTS` of each element's rating. They add up over the elements behind one meter."""
    active = elements.p_mw.fillna(0).to_numpy(float)
    reactive = elements.q_mvar.fillna(0).to_numpy(float)
    stores = (elements.table == "storage").to_numpy()
    draws = (active >= 0) & ~stores
    supplies = (active < 0) & ~stores
    parts = [active * draws, reactive * draws, -active * supplies, -reactive * supplies]
    return pd.DataFrame(np.transpose([*parts, np.abs(active) * stores]), elements.index, PARTS)


def at_power_factor(active: Array, rated_mw: float, rated_mvar: float) -> Array:
    """No reactive power if the rating gives no power factor."""
    return _ratio(rated_mw, rated_mvar) * active


def behind_meter(active: Array, parts: Array) -> Guess | None:
    """From one meter's net consumption and its rated `PARTS`. None if it reads no mixture."""
    demand_mw, demand_mvar, supply_mw, supply_mvar, storage_mw = parts
    if demand_mw <= 0 or np.isnan(active).all():
        return None
    most_demand = max(demand_mw, np.nanmax(active) - storage_mw)
    usual = max(np.nanquantile(active, assumptions.UNMASKED_DEMAND), 0.0)
    most_supply = supply_mw + storage_mw
    export = -np.nanmin(active)
    if export > most_supply + assumptions.LEAST_EXPORT * most_demand:  # the net lacks a generator
        most_supply = export + (usual or most_demand)
    if most_supply == 0:
        return None
    low = np.maximum(active - storage_mw, 0.0)
    high = np.clip(active + most_supply, low, most_demand)
    demand = np.clip(usual, low, high)
    # The RMS error of that demand, if the true one may lie anywhere between its bounds.
    error = np.hypot((high - low) / np.sqrt(12), (high + low) / 2 - demand)
    of_demand = _ratio(demand_mw, demand_mvar)
    of_supply = _ratio(supply_mw, supply_mvar)
    reactive = of_demand * demand + of_supply * (active - demand)
    return Guess(reactive, abs(of_demand - of_supply) * error)


def _ratio(rated_mw: float, rated_mvar: float) -> float:
    ratio = rated_mvar / rated_mw if rated_mw else 0.0
    return float(np.clip(np.nan_to_num(ratio), -2, 2))
