"""The figure that `--plot` draws for each command."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cvxgsp import plot
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phases import phase_column
from cvxgsp.placement.result import Placement
from cvxgsp.series.result import EstimateSeries
from cvxgsp.snapshot.result import Estimate


def estimate(
    grid: Grid,
    result: Estimate,
    violations: pd.DataFrame,
    vm_pu: Any,
    ranges: pd.DataFrame | None = None,
) -> Figure:
    on_the_map: dict[str, Any] = {
        "meters": result.measurements[result.measurements.used],
        "lines": result.line.loading_percent if len(grid.net.line) else None,
        "trafos": result.trafo.loading_percent if len(grid.net.trafo) else None,
        "violations": violations,
    }
    if result.model == "3ph":
        figure, axes = _apart(5.5, [4.5])
        plot.network(grid, _for_the_map(grid, result), ax=axes[0], **on_the_map)
        plot.feeder_profile(result, ax=axes[1], vm_pu=vm_pu)
        return figure
    is_ac = result.model == "ac"
    figure, axes = _apart(5.5, [3, 3, 3] if is_ac else [3])
    values = result.bus["vm_pu" if is_ac else "va_degree"]
    plot.network(grid, values, observable=result.observable, ax=axes[0], **on_the_map)
    for column, ax in zip(["vm_pu"] * is_ac + ["va_degree"], axes[1:], strict=False):
        ends = pd.DataFrame() if ranges is None else ranges.filter(like=column)
        drawn = not ends.empty and ends.set_axis(["low", "high"], axis=1)
        plot.voltage_profile(result, column, ranges=drawn, ax=ax, vm_pu=vm_pu)
    if is_ac:
        plot.convergence(result, ax=axes[3])
    return figure


def _for_the_map(grid: Grid, result: Estimate) -> pd.Series:
    """The unbalance, but not on an OpenDSS circuit, whose laterals have none."""
    if grid.phases == 1:
        return result.bus.unbalance_percent
    voltages = [
        result.bus[phase_column("vm_pu", phase)].where(applies)
        for phase, applies in grid.supply_voltages.items()
    ]
    return pd.concat(voltages, axis=1).min(axis=1).rename("lowest voltage of any phase (p.u.)")


def series(result: EstimateSeries, limits: dict[str, Any]) -> Figure:
    figure, axes = _stacked([3.5, 3.5], width=10.5)
    plot.series(result, **limits, ax=list(axes))
    return figure


def placement(chosen: Placement) -> Figure:
    figure = Figure((12, 5 if chosen.weights is None else 8), layout="constrained")
    layout = "ab" if chosen.weights is None else "ab;ab;cc"
    axes = figure.subplot_mosaic(layout)
    plot.plan(chosen, ax=[axes["a"], axes["b"]])
    if chosen.weights is not None:
        plot.weights(chosen, ax=axes["c"])
    return figure


def accuracies(plans: list[Placement]) -> Figure:
    figure, (ax,) = _stacked([5])
    plot.cost_against_accuracy(plans, ax=ax)
    return figure


def comparison(table: pd.DataFrame, plans: list[Placement]) -> Figure:
    figure = Figure((12, 9), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[5, 4], squeeze=False)[:, 0]
    plot.side_by_side(plans, ax=list(above.subplots(1, len(plans), squeeze=False)[0]))
    plot.error_against_budget(table, "rms", ax=below.subplots())
    return figure


def meters(grid: Grid, table: pd.DataFrame) -> Figure:
    figure, (ax,) = _stacked([6])
    plot.network(grid, meters=table, ax=ax)
    return figure


def spectra(grid: Grid) -> Figure:
    figure = Figure((9, 6), layout="constrained")
    for column, pair in zip(("va_degree", "vm_pu"), figure.subplots(2, 2), strict=True):
        plot.spectrum(grid, grid.ac_power_flow.res_bus[column], ax=pair)
    return figure


def _apart(map_height: float, heights: list[float]) -> tuple[Figure, list[Any]]:
    """Axes for a map and for charts below it, which its colour bars do not narrow."""
    figure = Figure((9, map_height + sum(heights)), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[map_height, sum(heights)], squeeze=False)[
        :, 0
    ]
    charts = below.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    return figure, [above.subplots(), *charts]


def _stacked(heights: list[float], width: float = 9) -> tuple[Figure, Any]:
    # Not through pyplot, so that no window system is needed.
    figure = Figure((width, sum(heights)), layout="constrained")
    return figure, figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
