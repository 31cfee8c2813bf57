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


def estimate(grid: Grid, result: Estimate, ranges: pd.DataFrame | None = None) -> Figure:
    if result.model == "3ph":
        figure, axes = _stacked([5.5, 4.5])
        used = result.measurements[result.measurements.used]
        plot.network(grid, _for_the_map(grid, result), meters=used, ax=axes[0])
        plot.feeder_profile(result, ax=axes[1])
        return figure
    is_ac = result.model == "ac"
    figure, axes = _stacked([5.5, 3, 3, 3] if is_ac else [5.5, 3])
    used = result.measurements[result.measurements.used]
    values = result.bus["vm_pu" if is_ac else "va_degree"]
    loadings = result.line.loading_percent if len(grid.net.line) else None
    plot.network(
        grid, values, lines=loadings, meters=used, observable=result.observable, ax=axes[0]
    )
    for column, ax in zip(["vm_pu"] * is_ac + ["va_degree"], axes[1:], strict=False):
        ends = pd.DataFrame() if ranges is None else ranges.filter(like=column)
        drawn = not ends.empty and ends.set_axis(["low", "high"], axis=1)
        plot.voltage_profile(result, column, ranges=drawn, ax=ax)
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
    figure, axes = _stacked([3.5, 3.5])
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


def _stacked(heights: list[float]) -> tuple[Figure, Any]:
    # Not through pyplot, so that no window system is needed.
    figure = Figure((9, sum(heights)), layout="constrained")
    return figure, figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
