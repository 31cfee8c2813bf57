"""The result columns that a plan can aim at."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, selection
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.grid.deviations import share_across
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


def criterion_rows(space: Linearised, column: Column, chosen: dict[str, Array]) -> Any:
    """W, for tr(W C Wᵀ), or None for the identity. Angles are in radians, once for each node."""
    grid = space.grid
    if column != ANGLES:
        rows = stacked(aimed_rows("target", space, column, chosen))
    elif space.variable_nodes is not None and not chosen:
        return None
    else:
        nodes = np.unique(grid.circuit.node_of_bus[covered(grid, column, chosen)])
        rows = space.of_results(selection(nodes[nodes >= 0], len(space.state)))
    if space.visible is not None and rows.shape[0] > rows.shape[1]:
        # The criterion needs only WᵀW, which a few rows give as well as thousands.
        strength, axes = np.linalg.eigh(rows.T @ rows)
        return np.sqrt(strength.clip(0))[:, None] * axes.T
    return rows


def covered(grid: Grid, key: Column, chosen: dict[str, Array]) -> Array:
    """The positions among `labels` that a plan is to make accurate."""
    return np.flatnonzero(chosen.get(key[0], np.ones(len(labels(grid, key)), bool)))


def aimed_rows(
    argument: str, space: Linearised, key: Column, chosen: dict[str, Array]
) -> list[Any]:
    """Blocks of a row for each covered element, whose variances add up to at least the column's.

    Some element must have that column.
    """
    wanted = covered(space.grid, key, chosen)
    blocks = space.derivatives(*key)
    if len(blocks) > 1:
        # New meters can only lower this share, so the rows hold for every plan.
        share = share_across(space.loadings(key[0]), _before_a_plan(space, blocks[1]))
        blocks[1] *= np.sqrt(share)[:, None]
    blocks = [block[wanted] for block in blocks]
    missing = wanted[lacks(space.grid, key)[wanted]]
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


def _before_a_plan(space: Linearised, rows: Array) -> Array:
    """The variances of rows on a white y, with only the existing meters."""
    _, strength, axes = np.linalg.svd(space.existing, full_matrices=False)
    removed = (rows @ axes.T) ** 2 @ (strength**2 / (1 + strength**2))
    return np.maximum(np.sum(rows**2, axis=1) - removed, 0.0)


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
