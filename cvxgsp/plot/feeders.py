"""Voltages along a feeder."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from cvxgsp.diagnostics.violations import Limit, limits_of
from cvxgsp.errors import InputError
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phases import PAIRS, phase_column
from cvxgsp.grid.topology import bus_graph
from cvxgsp.plot import style
from cvxgsp.plot.voltage_limits import draw_limits
from cvxgsp.snapshot.result import Estimate

_PHASE_COLOURS = {"a": style.BLUE, "b": style.RED, "c": style.GREEN}


def feeder_profile(
    result: Estimate,
    *,
    truth: pd.DataFrame | None = None,
    band: bool = True,
    ax: Axes | None = None,
    vm_pu: Any = None,
) -> Axes:
    """The voltage magnitude against the distance from the source, for each phase if it has any.

    On an OpenDSS circuit it is the voltage that limits apply to, which may be to a neutral or
    between two phases.

    Args:
        truth: A table like the estimate's `bus`, to draw beside it.
        band: Draw the 95% interval along each line.
        vm_pu: The lowest and the highest voltage allowed, as in `Estimate.violations`. A limit
            that is far from the voltages is only named in the legend.
    """
    if result.model == "dc":
        raise InputError("a DC estimate has no magnitudes; use voltage_profile")
    limits = limits_of(result._grid, True, vm_pu, None)
    grid, ax = result._grid, style.axes(ax, (8, 4.2))
    km, unit = _distances(grid)
    line = grid.net.line
    opened = grid.net.switch.query("et == 'l' and not closed").element
    ends = line.loc[line.in_service & ~line.index.isin(opened), ["from_bus", "to_bus"]].to_numpy()

    def at_ends(values: pd.Series) -> np.ndarray:
        return values.reindex(ends.ravel()).to_numpy(float).reshape(ends.shape)

    ends = np.take_along_axis(ends, np.argsort(at_ends(km), axis=1), axis=1)
    x = at_ends(km)
    sources = grid.net.ext_grid.bus
    shown = pd.Index(ends.ravel())
    for phase, applies in grid.supply_voltages.items():
        column = phase_column("vm_pu", phase) if phase else "vm_pu"
        label = _label(phase)
        label = "" if label in ax.get_legend_handles_labels()[1] else label
        colour = _PHASE_COLOURS.get(phase[:1], style.BLUE)
        y = at_ends(result.bus[column].where(applies))
        is_drawn = np.isfinite(y).all(axis=1)
        # A bus behind a transformer may have no line, and yet the worst voltage.
        alone = result.bus[column][applies].drop(
            [*ends[is_drawn].ravel(), *sources], errors="ignore"
        )
        alone = alone.dropna()
        if len(alone):
            ax.plot(
                km.reindex(alone.index),
                alone,
                ".",
                color=colour,
                label="" if is_drawn.any() else label,
            )
            shown = shown.union(alone.index)
        if not is_drawn.any():
            continue
        if band:
            reach = style.Z_95 * at_ends(result.std[column])
            corners = np.stack(
                [np.hstack([x, x[:, ::-1]]), np.hstack([y - reach, (y + reach)[:, ::-1]])], 2
            )
            # One path, so that the bands of a phase's branches do not darken each other.
            band_path = Path.make_compound_path_from_polys(
                corners[np.isfinite(corners).all((1, 2))]
            )
            ax.add_patch(PathPatch(band_path, color=colour, alpha=0.18, lw=0))
        ax.add_collection(
            LineCollection(
                list(np.stack([x, y], 2)),
                color=colour,
                lw=1.2,
                label=label,
                ls="--" if phase in PAIRS else "-",
            )
        )
        if truth is not None and column in truth:
            ax.add_collection(
                LineCollection(
                    list(np.stack([x, at_ends(truth[column].where(applies))], 2)),
                    color="black",
                    lw=0.5,
                )
            )
    if band:
        ax.fill_between([], [], color="0.85", label="95% band")
    if truth is not None:
        ax.plot([], [], color="black", lw=0.5, label="true")
    ax.autoscale_view()
    km_shown = km.where(km.index.isin(shown)).reindex(grid.net.bus.index)
    draw_limits(ax, _spans(limits, km_shown))
    ax.set(xlabel=f"distance from the source ({unit})", ylabel=style.UNITS["vm_pu"])
    style.legend_above(ax, columns=5)
    return ax


def _spans(limits: list[Limit], km: pd.Series) -> list[tuple[int, float, float, float]]:
    """Each voltage limit reaches from the nearest to the farthest bus that has it."""
    parts = [
        pd.DataFrame({"way": limit.way, "value": limit.value, "km": km.to_numpy(float)})
        for limit in limits
        if limit.element == "bus"
    ]
    reach = pd.concat(parts).dropna().groupby(["way", "value"]).km.agg(["min", "max"])
    margin = 0.015 * km.max()  # so that the limit of a single bus shows
    return [
        (way, value, near - margin, far + margin) for (way, value), near, far in reach.itertuples()
    ]


def _distances(grid: Grid) -> tuple[pd.Series, str]:
    """Of each bus from the nearest source, and their unit. Lines without a length are counted."""
    graph = bus_graph(grid.net)
    sources = set(grid.buses[np.isin(grid.circuit.node_of_bus, grid.references.angle_node)])
    line = grid.net.line
    if line.length_km[line.in_service].notna().all():
        return pd.Series(nx.multi_source_dijkstra_path_length(graph, sources)), "km"
    counts = nx.multi_source_dijkstra_path_length(graph, sources, weight=lambda *_: 1)
    return pd.Series(counts), "number of branches"


def _label(phase: str) -> str:
    if phase in PAIRS:
        return f"{phase[0]} to {phase[1]}"
    return f"phase {phase[0]}" if phase else "estimate"
