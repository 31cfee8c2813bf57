"""The result columns that a plan can aim at."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, selection
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.grid.loadings import LOADED_SIDES, percent_per_mva
from cvxgsp.grid.model import Grid
from cvxgsp.placement.linearised import Linearised

Column = tuple[str, str]
# Alone, a column's name means the first element that has it.
UNITS = {
    ("bus", "va_degree"): "degrees",
    ("bus", "vm_pu"): "p.u.",
    ("line", "p_from_mw"): "MW",
    ("line", "q_from_mvar"): "Mvar",
    ("line", "loading_percent"): "%",
    ("trafo", "p_hv_mw"): "MW",
    ("trafo", "loading_percent"): "%",
}
ANGLES = ("bus", "va_degree")


def column_named(argument: str, given: Any, is_ac: bool) -> Column:
    found = next((key for key in UNITS if given in (key, key[1], ".".join(key))), None)
    if found is None:
        names = listing([".".join(key) if key[0] == "trafo" else key[1] for key in UNITS])
        raise InputError(f"{argument}: {given!r} is not one of {names}")
    if not is_ac and found[1] in ("vm_pu", "q_from_mvar"):
        raise InputError(f"{argument}: the DC model has no {found[1]}; use model='ac' (--model ac)")
    return found


def criterion_unit(column: Column) -> str:
    return "rad" if column == ANGLES else UNITS[column]


def criterion_rows(space: Linearised, column: Column) -> Any:
    """W, for tr(W C Wᵀ), or None for the identity. Angles are in radians, once for each node."""
    grid = space.grid
    if column == ANGLES:
        if space.variable_nodes is not None:
            return None
        return selection(np.flatnonzero(grid.bus_count), len(space.state)) @ space.basis
    return stacked(aimed_rows("target", space, column))


def aimed_rows(argument: str, space: Linearised, key: Column) -> list[Any]:
    """The derivatives of a column that a plan is to make accurate. Some element must have it."""
    blocks, missing = space.derivatives(*key), lacks(space.grid, key)
    unrated = labels(space.grid, key)[missing].unique() if key[0] != "bus" else []
    rating = "max_i_ka" if key[0] == "line" else "sn_mva"
    if not abs(stacked(blocks)).sum():
        remedy = f"give them a rating in {rating}, or " if len(unrated) else ""
        raise InputError(
            f"{argument}: the net has no {key[0]} with a {key[1]}; {remedy}choose another column"
        )
    if len(unrated):
        warn(
            f"{argument}: {key[0]} {listing(unrated)} has no rating in {rating} and so no loading. "
            "The plan says nothing of it"
        )
    return blocks


def labels(grid: Grid, key: Column) -> pd.Index:
    """The element behind each row of a column's derivative. Three phases come one after another."""
    index = grid.net[key[0]].index
    return index.append([index] * (grid.phases - 1))


def lacks(grid: Grid, key: Column) -> Array:
    """Which elements have no such value: dead buses, and the loadings of unrated branches."""
    if key[0] == "bus":
        return grid.circuit.node_of_bus < 0
    side = LOADED_SIDES[key[0]][0]
    terminal = grid.circuit.ends[key[0], side].terminal
    is_unrated = (terminal >= 0) & (percent_per_mva(grid.net, grid.circuit, key[0], side) == 0)
    return is_unrated & (key[1] == "loading_percent")


def stacked(blocks: list[Any]) -> Any:
    return sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.vstack(blocks)
