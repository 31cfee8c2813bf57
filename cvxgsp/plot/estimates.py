"""Figures of an estimate, of its iterations, and of the trade-off behind it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.diagnostics.violations import Limit, limits_of
from cvxgsp.plot import style
from cvxgsp.plot.voltage_limits import draw_limits
from cvxgsp.ranges.asking import PROVED
from cvxgsp.snapshot.result import Estimate


def voltage_profile(
    result: Estimate,
    column: str | None = None,
    *,
    truth: pd.DataFrame | None = None,
    band: bool = True,
    ranges: bool | pd.DataFrame = False,
    ax: Axes | None = None,
    vm_pu: Any = None,
) -> Axes:
    """The estimate at each bus, with its 95% band and, for magnitudes, their limits.

    Args:
        column: "vm_pu" or "va_degree". By default magnitudes for AC and angles for DC. A
            three-phase estimate has "vm_a_pu" and so on; see also `feeder_profile`.
        truth: A table like `net.res_bus`, to draw beside it.
        ranges: Draw the ranges too: True to compute them, or the table that
            `result.range_of("bus", column)` gave. An infinite side runs off the axes.
        vm_pu: The lowest and the highest voltage allowed, as in `Estimate.violations`. A limit
            that is far from the voltages is only named in the legend.
    """
    columns = ["va_degree"] if result.model == "dc" else list(result.bus.filter(regex="^v[ma]_"))
    column = column or columns[0]
    one_of("column", column, columns)
    limits = limits_of(result._grid, result.model != "dc", vm_pu, None)
    limits = [limit for limit in limits if limit.column == column]
    ax, values = style.axes(ax, (8, 3.6)), result.bus[column].to_numpy()
    at, seen = np.arange(len(values)), result.observable.to_numpy()
    if band:
        reach = style.Z_95 * result.std[column].to_numpy()
        ax.fill_between(
            np.add.outer(at, [-0.5, 0.5]).ravel(),
            np.repeat(values - reach, 2),
            np.repeat(values + reach, 2),
            color=style.BLUE,
            alpha=0.2,
            lw=0,
            label="95% band",
        )
    size = 4 if len(values) < 300 else 1.5
    for rows, label, fill in ((seen, "observable", style.BLUE), (~seen, "not observable", "white")):
        if np.isfinite(values[rows]).any():
            ax.plot(at[rows], values[rows], "o", color=style.BLUE, mfc=fill, ms=size, label=label)
    if truth is not None:
        ax.plot(
            at, truth[column].reindex(result.bus.index), "x", color=style.RED, ms=size, label="true"
        )
    if ranges is not False and ranges is not None:
        _draw_ranges(ax, result, result.range_of("bus", column) if ranges is True else ranges)
    _ring_beyond(ax, values, limits, size)
    draw_limits(ax, [span for limit in limits for span in _spans(limit)])
    ax.set_ylabel(style.UNITS.get(column, column))
    style.label_buses(ax, result.bus.index)
    style.legend_above(ax, columns=5)
    return ax


def _ring_beyond(ax: Axes, values: Array, limits: list[Limit], size: float) -> None:
    is_beyond = np.zeros(len(values), bool)
    for limit in limits:
        is_beyond |= limit.way * (values - limit.value) > 0
    if is_beyond.any():
        look: dict[str, Any] = {"color": style.ALARM, "mfc": "none", "ms": 2.2 * size}
        ax.plot(np.flatnonzero(is_beyond), values[is_beyond], "o", label="beyond a limit", **look)


def _spans(limit: Limit) -> list[tuple[int, float, float, float]]:
    """One for each run of buses that have the same limit."""
    starts = np.flatnonzero(np.diff(limit.value, prepend=np.nan) != 0)
    ends = np.append(starts[1:], len(limit.value))
    return [
        (limit.way, limit.value[start], start - 0.5, end - 0.5)
        for start, end in zip(starts, ends, strict=True)
        if np.isfinite(limit.value[start])
    ]


def _draw_ranges(ax: Axes, result: Estimate, ranges: pd.DataFrame) -> None:
    style.require_columns(ranges, ["low", "high"], "range_of")
    ends = ranges[["low", "high"]].reindex(result.bus.index).to_numpy(float)
    shown = np.append(ends[np.isfinite(ends)], ax.get_ylim())
    margin = 0.05 * np.ptp(shown)
    limits = shown.min() - margin, shown.max() + margin
    label = "guaranteed range" if ranges.attrs.get(PROVED) else "range, not proved"
    look = {"color": "0.45", "lw": 0.8, "zorder": 0.5, "label": label}
    ax.vlines(np.arange(len(ends)), *np.clip(ends, *limits).T, **look)  # type: ignore[arg-type]
    ax.set_ylim(limits)


def convergence(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The length of each step of the AC loop, with the fit written beside it."""
    ax, history = style.axes(ax), result.history
    steps = np.maximum(history.step, 1e-16)
    ax.semilogy(history.index, steps, "o-", color=style.BLUE)
    every = len(history) // 8 + 1
    for iteration in history.index[::every]:
        where, text = (iteration, steps[iteration]), f"fit {history.fit[iteration]:.5g}"
        ax.annotate(text, where, xytext=(5, 5), textcoords="offset points", fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(0.12)
    ax.set(xlabel="iteration", ylabel="largest change (rad or p.u.)")
    return ax


def tradeoff(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Fit against energy from `cvxgsp.tradeoff`, with tangents whose slope is −mu."""
    style.require_columns(table, ["energy", "fit", "mu"], "cvxgsp.tradeoff")
    ax, table = style.axes(ax), table.sort_values("energy")
    ax.plot(
        table.energy, table.fit, "o-", color=style.BLUE, ms=4, label="best fit within each bound"
    )
    reach = 0.1 * np.ptp(table.energy) * np.array([-1, 1])
    binding = table[table.mu > 0]
    for count, row in enumerate(binding.iloc[1 :: len(binding) // 4 + 1].itertuples()):
        label = None if count else "tangent, of slope −μ"
        ax.plot(row.energy + reach, row.fit - row.mu * reach, "--", color=style.RED, label=label)
        text = f"μ = {float(f'{row.mu:.3g}'):g}"  # 16000 rather than 1.6e+04
        ax.annotate(text, (row.energy, row.fit), xytext=(6, 6), textcoords="offset points")
    ax.set(xlabel="energy θᵀLθ (p.u. · rad²)", ylabel="fit (squared standard deviations)")
    ax.legend(frameon=False)
    return ax
