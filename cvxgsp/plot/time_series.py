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
from cvxgsp.diagnostics.violations import Limit, limits_of
from cvxgsp.errors import InputError
from cvxgsp.files.clock import times_of
from cvxgsp.plot import style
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
    loading_percent: float | None = None,
    *,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """The voltages above, and the loadings below, that come nearest to their limits at each time.

    Each curve has its 95% band, and a dot where it is beyond its limit. The limits are those of
    `violations`. A DC series has no voltages, and shows its angles instead. `ax` is a pair.
    """
    if not isinstance(result, EstimateSeries):
        raise InputError("result must be what estimate_series returns")
    limits = limits_of(result._grid, result.model != "dc", vm_pu, loading_percent)
    if ax is None:
        ax = list(plt.subplots(2, figsize=(9, 7), layout="constrained")[1])
    upper, lower = map(style.axes, ax)
    at, order, label = _time_axis(result.status.index)
    for key, (name, colour) in _CURVES.items():
        if own := [limit for limit in limits if (limit.element, limit.way) == key]:
            curves = _nearest_to_limit(result, own)[:, order]
            _draw(at, curves, key[1], name, colour, upper if key[0] == "bus" else lower)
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
        one.plot([], [], "--", color=style.RED, lw=1, label="limit")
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


def _nearest_to_limit(result: EstimateSeries, limits: list[Limit]) -> Array:
    """For each snapshot: the value, deviation and limit of the element with the least room."""
    value, std = (
        np.hstack([lookup(limit.element, limit.column) for limit in limits])
        for lookup in (result.table, result.std_of)
    )
    bound = np.concatenate([limit.value for limit in limits])
    beyond = np.where(np.isfinite(value + bound), limits[0].way * (value / bound - 1), -np.inf)
    worst, rows = beyond.argmax(axis=1), np.arange(len(value))
    is_known = np.isfinite(beyond[rows, worst])
    return np.array(
        [value[rows, worst], std[rows, worst], take(bound, np.where(is_known, worst, -1))]
    )


def _draw(at: Array, curves: Array, way: int, name: str, colour: str, ax: Axes) -> None:
    value, std, limit = curves
    reach, is_beyond = style.Z_95 * std, way * (value - limit) > 0
    ax.fill_between(at, value - reach, value + reach, color=colour, alpha=0.25, lw=0)
    ax.plot(at, value, color=colour, label=name, marker="o" if len(at) == 1 else "")
    ax.plot(
        at, limit, "--", color=style.RED, lw=1, ds="steps-mid", marker="_" if len(at) == 1 else ""
    )
    ax.plot(at[is_beyond], value[is_beyond], ".", color=style.RED, ms=4)
