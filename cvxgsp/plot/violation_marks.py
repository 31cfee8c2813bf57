"""The marks of violations on a map."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.text import Annotation

from cvxgsp._arrays import Array, take
from cvxgsp._checks import one_of
from cvxgsp.diagnostics.violations import is_estimated_beyond
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.model import Grid
from cvxgsp.plot import labels, style
from cvxgsp.plot.coordinates import end_nodes

_COLUMNS = ["element_type", "element", "column", "value", "limit", "probability"]
_STROKES = {
    "line": [("from", "to")],
    "trafo": [("hv", "lv")],
    "trafo3w": [("hv", "internal"), ("mv", "internal"), ("lv", "internal")],
}
_LOOKS = {False: ("possibly beyond", "#F7B1B1"), True: ("beyond a limit", style.ALARM)}
_NAMED = 8


def worst_per_element(grid: Grid, table: Any) -> pd.DataFrame:
    """A row for each element of a table of violations, with its `position` and `is_beyond`.

    The kinds take turns, each with its worst first, so that many buses do not crowd out one line.
    """
    style.require_columns(table, _COLUMNS, "result.violations()")
    table = table[_COLUMNS].reset_index(drop=True)
    position = np.zeros(len(table), int)
    for element, rows in table.groupby("element_type").indices.items():
        one_of("element_type", element, ["bus", *_STROKES])
        given = table.element.iloc[rows]
        position[rows] = grid.net[element].index.get_indexer(given)
        unknown = given[position[rows] < 0].unique()
        if len(unknown):
            raise InputError(
                f"violations has {element} {listing(unknown)}, which the net lacks; pass the net "
                "that was estimated"
            )
    is_beyond = is_estimated_beyond(table)
    excess = (table.value / table.limit - 1).abs()
    table = table.assign(position=position, is_beyond=is_beyond, excess=excess)
    table = table.sort_values(["is_beyond", "excess"], ascending=False)
    table = table.drop_duplicates(["element_type", "position"])
    turn = table.groupby([table.element_type, table.value > table.limit]).cumcount()
    return table.iloc[np.argsort(turn.to_numpy(), kind="stable")]


def mark(grid: Grid, worst: pd.DataFrame, places: Array, size: float, ax: Axes) -> None:
    """Ring the buses and outline the branches, which leaves their own colours in view."""
    for is_beyond, (name, colour) in _LOOKS.items():
        rows = worst[worst.is_beyond == is_beyond]
        if rows.empty:
            continue
        at_buses = rows.position[rows.element_type == "bus"].to_numpy(int)
        x, y = take(places.T, grid.first_node[at_buses])
        paint: dict[str, Any] = {"fc": "none", "ec": colour, "lw": 1.6 if size > 20 else 0.9}
        ax.scatter(x, y, 2.2 * size + 12, zorder=3.1, gid=name, **paint)
        ax.scatter([], [], 70, label=name, **paint)
        branches = rows[rows.element_type != "bus"]
        strokes = [
            stroke
            for element, own in branches.groupby("element_type")
            for stroke in _strokes(grid, places, element, own.position.to_numpy(int))
        ]
        # Round ends keep a transformer in view where both its buses are at one point.
        look: dict[str, Any] = {"capstyle": "round", "zorder": 0.8 + 0.1 * is_beyond}
        ax.add_collection(LineCollection(strokes, color=colour, lw=9, gid=name, **look))
        ax.add_collection(LineCollection(strokes, color="white", lw=5.5, **look))


def to_name(worst: pd.DataFrame) -> pd.DataFrame:
    return worst[worst.is_beyond.astype(bool)].head(_NAMED)


def name(grid: Grid, rows: pd.DataFrame, places: Array, ax: Axes) -> list[Annotation]:
    found = []
    for row in rows.itertuples():
        if row.element_type == "bus":
            point = take(places.T, grid.first_node[[row.position]])[:, 0]
        else:
            strokes = _strokes(grid, places, row.element_type, np.array([row.position]))
            point = strokes[0].mean(axis=0) if len(strokes) else np.full(2, np.nan)
        if np.isfinite(point).all():
            who = labels.asset(grid.net, row.element_type, row.position)
            text = f"{who}: {labels.amount(row.element_type, row.column, row.value)}"
            found.append(labels.label_at(ax, point, text, style.ALARM))
    return found


def _strokes(grid: Grid, places: Array, element: str, positions: Array) -> Array:
    """The two ends of each line to draw.

    A branch that the net has out of service, and a series switched in, runs between its buses.
    """
    table = grid.net[element]

    def nodes(side: str) -> Array:
        own = end_nodes(grid, element, side)[positions]
        column = "hv_bus" if side == "internal" else f"{side}_bus"
        buses = grid.net.bus.index.get_indexer(table[column].iloc[positions])
        return np.where(own >= 0, own, take(grid.first_node, buses, -1))

    strokes = _STROKES[element]
    if (element, "internal") not in grid.circuit.ends and element == "trafo3w":
        strokes = [("hv", "mv"), ("hv", "lv")]
    ends = np.vstack([np.column_stack([nodes(one), nodes(other)]) for one, other in strokes])
    return places[ends[(ends >= 0).all(axis=1)]]
