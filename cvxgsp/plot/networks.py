"""The network as a picture."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.text import Annotation

from cvxgsp._arrays import Array, take
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.circuit import SIDES
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.grid.tables import ELEMENT
from cvxgsp.measurements.table import check_table
from cvxgsp.plot import labels, scales, style, violation_marks
from cvxgsp.plot.coordinates import coordinates, end_nodes, open_ends

_OF_BRANCHES = re.compile(
    r"^(loading|i|pl|ql)_\w*(percent|ka|mw|mvar)$|^(p|q|vm|va)_(\w_)?(from|to|hv|lv)_"
)
_NAMED_UP_TO = 45  # buses
_CROWDED = 300  # buses


def network(
    net: Any,
    values: pd.Series | None = None,
    *,
    meters: Iterable[int] | pd.DataFrame | None = None,
    observable: pd.Series | None = None,
    label: str | None = None,
    ax: Axes | None = None,
    lines: pd.Series | None = None,
    trafos: pd.Series | None = None,
    violations: pd.DataFrame | None = None,
) -> Axes:
    """The buses and branches, at the net's coordinates or else in a computed layout.

    Args:
        values: A value per bus to colour by, such as `result.bus.vm_pu`. A result column of the
            lines or transformers, such as `result.line.loading_percent`, colours those instead.
        meters: The metered buses, or a measurement table. They are framed.
        observable: A flag per bus. Observable buses are circles, and the others triangles.
        label: The colour bar's label, with its unit. Result columns have one already.
        lines: A value per line to colour the lines by.
        trafos: The same for the transformers. They share the lines' scale if both are loadings.
        violations: What `violations()` of an estimate or a series gave. Those buses and branches
            are outlined, palely if the violation is only possible, and the worst are named.
    """
    grid = as_grid(net)
    given = {}
    if lines is not None:
        given["line"] = _aligned(grid, "line", lines, "lines")
    if trafos is not None:
        given["trafo"] = _aligned(grid, "trafo", trafos, "trafos")
    if values is not None:
        element = _element_of(grid, values)
        given[element] = _aligned(grid, element, values, "values")
    worst = None if violations is None else violation_marks.worst_per_element(grid, violations)
    ax, values = style.axes(ax, (8, 5.5)), given.pop("bus", None)
    places = _draw_branches(grid, ax)
    shared = _by_quantity(given)
    # A bus's voltage and a line's are on scales of their own, which must not look alike.
    of_buses = [] if values is None else [scales.quantity(values)]
    if of_buses and of_buses[0] in shared:
        of_buses = ["bus"]
    colours = scales.colours([*of_buses, *shared])
    for kind, parts in shared.items():
        norm = scales.extent(kind, parts.values(), to_rating=worst is not None)
        drawn = _colour_together(grid, parts, norm, colours[kind], ax)
        caption = label if values is None and label else scales.branch_caption(parts)
        _colour_bar(drawn, caption, ax)
    x, y = take(places.T, grid.first_node)
    size = _dot_size(grid)

    groups: list[tuple[Array, str, str, str | None]] = [
        (np.ones(len(x), bool), "o", style.BLUE, None)
    ]
    if observable is not None:
        seen = observable.reindex(grid.net.bus.index, fill_value=False).to_numpy(bool)
        groups = [
            (seen, "o", style.BLUE, "observable"),
            (~seen, "^", style.ORANGE, "not observable"),
        ]
    for rows, marker, colour, name in groups:
        paint: dict[str, Any] = {"color": colour}
        if values is not None:
            paint = {
                "c": values[rows],
                "cmap": colours[of_buses[0]],
                "vmin": values.min(),
                "vmax": values.max(),
            }
        dots = ax.scatter(x[rows], y[rows], size, marker=marker, zorder=2, **paint)
        if name and np.isfinite(x[rows]).any():
            ax.scatter(
                [], [], 30, marker=marker, color=colour if values is None else "0.3", label=name
            )
    if values is not None:
        _colour_bar(dots, label or style.caption(values), ax)
    if meters is not None:
        _frame(places[_metered_nodes(grid, meters)], size, "s", "black", "metered", ax)
    names: list[Annotation] = []
    done = np.zeros(0, int)
    if worst is not None:
        violation_marks.mark(grid, worst, places, size, ax)
        ax.margins(0.08)  # room for the names
        chosen = violation_marks.to_name(worst)
        names = violation_marks.name(grid, chosen, places, ax)
        done = chosen.position[chosen.element_type == "bus"].to_numpy(int)
    if ax.get_legend_handles_labels()[1]:
        style.legend_above(ax, columns=5)
    names += _name_buses(grid, places, np.setdiff1d(_buses_to_name(grid, meters), done), ax)
    labels.spread(ax, names, _along_branches(grid, places))
    return ax


def _along_branches(grid: Grid, places: Array) -> Array | None:
    """Points that labels should not hide. A crowded map has no free spots to look for."""
    if grid.busbar.max() > _CROWDED:
        return None
    ends = places[grid.circuit.from_node], places[grid.circuit.to_node]
    return np.linspace(*ends, 30).reshape(-1, 2)


def _by_quantity(given: dict[str, pd.Series]) -> dict[str, dict[str, pd.Series]]:
    """The branch tables that have anything to show, grouped by what they show."""
    shared: dict[str, dict[str, pd.Series]] = {}
    for element, own in given.items():
        if np.isfinite(own).any():
            shared.setdefault(scales.quantity(own), {})[element] = own
    return shared


def _colour_together(
    grid: Grid, parts: dict[str, pd.Series], norm: Normalize, colours: Colormap, ax: Axes
) -> Any:
    for element, own in parts.items():
        drawn = colour_branches(grid, element, own.where(np.isfinite(own)), norm, ax)
        drawn.set(cmap=colours, zorder=1.5, capstyle="round")
    return drawn


def _colour_bar(drawn: Any, caption: str, ax: Axes) -> None:
    ax.figure.colorbar(drawn, ax=ax, label=caption, shrink=0.8, aspect=28, pad=0.02)


def _buses_to_name(grid: Grid, meters: Any) -> Array:
    """Every node on a small map, and on a large one the metered nodes if those are few."""
    named, first = np.unique(take(grid.busbar, grid.first_node, -1), return_index=True)
    first = first[named >= 0]
    if grid.busbar.max() >= _NAMED_UP_TO and meters is not None:
        metered = grid.busbar[_metered_nodes(grid, meters)]
        first = first[np.isin(named[named >= 0], metered)]
    return first if len(first) <= _NAMED_UP_TO else first[:0]


def _element_of(grid: Grid, values: Any) -> str:
    """The table that the values belong to. Its length alone may be that of several."""
    if ELEMENT in getattr(values, "attrs", {}):
        return values.attrs[ELEMENT]
    if not _OF_BRANCHES.search(str(getattr(values, "name", ""))):
        return "bus"
    tables = ("trafo",) if re.search("_[hl]v_", values.name) else ("line", "trafo")
    return next((name for name in tables if values.index.equals(grid.net[name].index)), tables[0])


def _aligned(grid: Grid, element: str, values: Any, name: str) -> pd.Series:
    if element not in ("bus", "line", "trafo"):
        raise InputError(f"{name} belongs to net.{element}; give values of buses, lines or trafos")
    index, attrs = grid.net[element].index, getattr(values, "attrs", {})
    if isinstance(values, pd.Series | dict):
        values = pd.Series(values)
        if len(unknown := values.index.difference(index)):
            raise InputError(
                f"{name} has the label {listing(unknown)}, which net.{element} lacks; pass a value "
                "per bus as values, and a value per line as lines"
            )
    elif np.ndim(values) and np.shape(values) != index.shape:
        raise InputError(f"{name} needs a value for each of the {len(index)} rows of net.{element}")
    aligned = pd.Series(values, index).astype(float)
    aligned.attrs = attrs
    return aligned


def meter_map(grid: Grid, existing: Array, new: Array, ax: Axes) -> None:
    """The network with the old and the new meters, which are at these positions of net.bus."""
    places, size, node = _draw_branches(grid, ax), _dot_size(grid), grid.first_node
    x, y = take(places.T, grid.first_node)
    ax.scatter(x, y, size / 3, color=style.GREY, zorder=2)
    size = max(size, 25)
    if len(existing):
        _frame(places[node[existing]], size, "D", "black", "existing meter", ax)
    if len(new):
        _frame(places[node[new]], size, "s", style.GREEN, "new meter", ax, width=1.8)
    if len(existing) + len(new):
        ax.legend(loc="upper left", bbox_to_anchor=(0, 0), ncols=2, frameon=False, markerscale=0.6)
    named = np.union1d(existing, new)
    labels.spread(ax, _name_buses(grid, places, named if len(named) <= _NAMED_UP_TO else [], ax))


def colour_branches(grid: Grid, element: str, values: pd.Series, norm: Any, ax: Axes) -> Any:
    """Draw a value per bus, line or transformer over a `network`, for a colour bar."""
    places, paint = coordinates(grid), {"cmap": "plasma", "norm": norm}
    values = values.clip(lower=norm.vmin)
    if element == "bus":
        x, y = take(places.T, grid.first_node)
        return ax.scatter(x, y, _dot_size(grid), values, zorder=2.5, **paint)
    ends = np.array([end_nodes(grid, element, side) for side in SIDES[element]]).T
    live = (ends >= 0).all(axis=1) & grid.net[element].in_service.to_numpy(bool)
    lines = LineCollection(list(places[ends[live]]), array=values[live], lw=3, zorder=2.5, **paint)
    return ax.add_collection(lines)


def _dot_size(grid: Grid) -> float:
    return float(np.clip(5000 / len(grid.net.bus), 4, 90))


def _draw_branches(grid: Grid, ax: Axes) -> Array:
    """Returns a point per node."""
    circuit, places = grid.circuit, coordinates(grid)
    ends = np.column_stack([circuit.from_node, circuit.to_node])
    branches = places[ends[np.unique(grid.busbar[ends], axis=0, return_index=True)[1]]]
    gaps = places[open_ends(grid)]
    dashes: Any = ["-"] * len(branches) + [":"] * len(gaps)
    drawn = LineCollection([*branches, *gaps], colors=style.GREY, lw=0.7, ls=dashes, zorder=1)
    ax.add_collection(drawn)
    ax.set_axis_off()
    return places


def _frame(
    points: Array, size: float, marker: str, colour: str, label: str, ax: Axes, width: float = 0.9
) -> None:
    paint: dict[str, Any] = {"fc": "none", "ec": colour, "lw": width}
    x, y = points.T
    ax.scatter(x, y, 2.8 * size, marker=marker, label=label, zorder=3, **paint)


def _name_buses(grid: Grid, places: Array, positions: Any, ax: Axes) -> list[Annotation]:
    found = []
    for position in positions:
        label, name = grid.buses[position], grid.net.bus.name.iloc[position]
        shown = f'"{name}"' if str(name).isdigit() else name  # or it reads as a second index
        text = f"{label}" if pd.isna(name) or str(name) in ("", str(label)) else f"{label}: {shown}"
        found.append(labels.label_at(ax, places[grid.first_node[position]], text))
    return found


def _metered_nodes(grid: Grid, meters: Any) -> Array:
    if not isinstance(meters, pd.DataFrame):
        return grid.live_nodes("meters", grid.positions("meters", meters))
    terminals = check_table(grid, meters, values=False, weighted=False)[0].terminal
    nodes = grid.terminal_node[terminals[terminals >= 0]]
    return nodes[np.unique(grid.busbar[nodes], return_index=True)[1]]
