"""A series' voltages and loadings against their limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from cvxgsp._arrays import Array, take
from cvxgsp.diagnostics.violations import limits_of
from cvxgsp.errors import InputError
from cvxgsp.files.clock import times_of
from cvxgsp.plot import style
from cvxgsp.plot.violators import Violator, list_beside, name_peaks, violators
from cvxgsp.series.result import EstimateSeries

_CURVES = {
    ("bus", 1): ("highest voltage", style.ORANGE),
    ("bus", -1): ("lowest voltage", style.BLUE),
    ("line", 1): ("most loaded line", style.GREEN),
    ("trafo", 1): ("most loaded transformer", style.PURPLE),
    ("trafo3w", 1): ("most loaded three-winding transformer", style.GREY),
}


def series(
    result: EstimateSeries,
    vm_pu: Any = None,
    loading_percent: Any = None,
    *,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """The voltages above, and the loadings below, that come nearest to their limits at each time.

    Each curve has its 95% band, and a dot where it is beyond its limit. The limits are those of
    `violations`. A DC series has no voltages, and shows its angles instead. `ax` is a pair.

    The assets that break a limit are listed beside the axes, each with its worst value and the
    number of snapshots in which it is beyond the limit. The highest peaks carry their names too.
    """
    if not isinstance(result, EstimateSeries):
        raise InputError("result must be what estimate_series returns")
    limits = limits_of(result._grid, result.model != "dc", vm_pu, loading_percent)
    if ax is None:
        ax = list(plt.subplots(2, figsize=(10.5, 7), layout="constrained")[1])
    upper, lower = map(style.axes, ax)
    at, order, label = _time_axis(result.status.index)
    broken: dict[Axes, list[list[Violator]]] = {upper: [], lower: []}
    for (element, way), (name, colour) in _CURVES.items():
        own = [limit for limit in limits if (limit.element, limit.way) == (element, way)]
        if not own:
            continue
        panel = upper if element == "bus" else lower
        value = np.hstack([result.table(element, limit.column) for limit in own])[order]
        std = np.hstack([result.std_of(element, limit.column) for limit in own])[order]
        bound = np.concatenate([limit.value for limit in own])
        excess = _excess(value, bound, way)
        _draw(at, _nearest_to_limit(value, std, bound, excess), way, name, colour, panel)
        broken[panel].append(violators(result._grid.net, own, value, excess, colour))
    upper.set_ylabel(style.UNITS["va_degree" if result.model == "dc" else "vm_pu"])
    if result.model == "dc":
        ends = result.va_degree.iloc[order].agg(["min", "max"], axis=1).to_numpy().T
        upper.fill_between(at, *ends, color=style.BLUE, alpha=0.3, label="lowest to highest angle")
    lower.set(ylabel=style.UNITS["loading_percent"], xlabel=label)
    lower.sharex(upper)
    for one in (upper, lower):
        if at.dtype.kind == "M":
            locator = AutoDateLocator()
            one.xaxis.set(
                major_locator=locator,
                major_formatter=ConciseDateFormatter(locator, show_offset=False),
            )
        name_peaks(one, at, broken[one])
        list_beside(one, broken[one])
        one.plot([], [], "--", color=style.ALARM, lw=1, label="limit")
        style.legend_above(one)
    return ax


def _time_axis(labels: pd.Index) -> tuple[Array, Array, str]:
    """The points in order, the snapshot at each, and what they are."""
    if (times := times_of(labels)) is None:
        return np.arange(len(labels)), np.arange(len(labels)), "snapshot"
    order = np.argsort(times.instants, kind="stable")
    is_one_clock = (times.local - times.instants).nunique() == 1
    shown = times.local if is_one_clock else times.instants
    since = f", from {shown.min():%Y-%m-%d}" * times.is_dated
    return shown.to_numpy()[order], order, ("time" if is_one_clock else "time in UTC") + since


def _excess(value: Array, bound: Array, way: int) -> Array:
    """How far each value is beyond its limit, as a share of that, or −∞ if either is unknown."""
    with np.errstate(divide="ignore", invalid="ignore"):  # the lowest voltage allowed may be zero
        share = way * (value / bound - 1)
    return np.where(np.isfinite(value + bound), share, -np.inf)


def _nearest_to_limit(value: Array, std: Array, bound: Array, excess: Array) -> Array:
    """For each snapshot: the value, deviation and limit of the element with the least room."""
    worst, rows = excess.argmax(axis=1), np.arange(len(value))
    is_known = np.isfinite(excess[rows, worst])
    return np.array(
        [value[rows, worst], std[rows, worst], take(bound, np.where(is_known, worst, -1))]
    )


def _draw(at: Array, curves: Array, way: int, name: str, colour: str, ax: Axes) -> None:
    value, std, limit = curves
    reach, is_beyond = style.Z_95 * std, way * (value - limit) > 0
    ax.fill_between(at, value - reach, value + reach, color=colour, alpha=0.25, lw=0)
    ax.plot(at, value, color=colour, label=name, marker="o" if len(at) == 1 else "")
    ax.plot(
        at, limit, "--", color=style.ALARM, lw=1, ds="steps-mid", marker="_" if len(at) == 1 else ""
    )
    ax.plot(at[is_beyond], value[is_beyond], ".", color=style.ALARM, ms=4)
