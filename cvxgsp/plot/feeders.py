"""Voltages along a feeder."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from pandapower.topology import calc_distance_to_bus

from cvxgsp.errors import InputError
from cvxgsp.plot import style
from cvxgsp.snapshot.result import Estimate

_PHASE_COLOURS = {"a": style.BLUE, "b": style.RED, "c": style.GREEN}


def feeder_profile(
    result: Estimate,
    *,
    truth: pd.DataFrame | None = None,
    band: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The voltage magnitude against the distance from the source, for each phase if it has three.

    Args:
        truth: A table like the estimate's `bus`, to draw beside it.
        band: Draw the 95% interval along each line.
    """
    if result.model == "dc":
        raise InputError("a DC estimate has no magnitudes; use voltage_profile")
    grid, ax = result._grid, style.axes(ax, (8, 4.2))
    sources = grid.buses[np.isin(grid.circuit.node_of_bus, grid.references.angle_node)].unique()
    km = pd.concat([calc_distance_to_bus(grid.net, bus) for bus in sources], axis=1).min(axis=1)
    line = grid.net.line
    opened = grid.net.switch.query("et == 'l' and not closed").element
    ends = line.loc[line.in_service & ~line.index.isin(opened), ["from_bus", "to_bus"]].to_numpy()

    def at_ends(values: pd.Series) -> np.ndarray:
        return values.reindex(ends.ravel()).to_numpy(float).reshape(ends.shape)

    looks = {"vm_pu": ("estimate", style.BLUE)}
    if result.model == "3ph":
        looks = {f"vm_{p}_pu": (f"phase {p}", colour) for p, colour in _PHASE_COLOURS.items()}
    ends = np.take_along_axis(ends, np.argsort(at_ends(km), axis=1), axis=1)
    x = at_ends(km)
    for column, (label, colour) in looks.items():
        y = at_ends(result.bus[column])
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
            LineCollection(list(np.stack([x, y], 2)), color=colour, lw=1.2, label=label)
        )
        if truth is not None:
            ax.add_collection(
                LineCollection(
                    list(np.stack([x, at_ends(truth[column])], 2)), color="black", lw=0.5
                )
            )
    if band:
        ax.fill_between([], [], color="0.85", label="95% band")
    if truth is not None:
        ax.plot([], [], color="black", lw=0.5, label="true")
    ax.autoscale_view()
    ax.set(xlabel="distance from the source (km)", ylabel=style.UNITS["vm_pu"])
    style.legend_above(ax, columns=5)
    return ax
