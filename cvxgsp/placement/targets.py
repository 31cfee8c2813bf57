"""The result columns that a plan can aim at."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import selection
from cvxgsp.errors import InputError, listing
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
    rows = stacked(space.derivatives(*column))
    if not abs(rows).sum():
        raise InputError(f"target: the net has no {column[0]} with a {column[1]}; choose another")
    return rows


def stacked(blocks: list[Any]) -> Any:
    return sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.vstack(blocks)
