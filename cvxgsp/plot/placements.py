"""Figures that compare placements."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.placement.planner import Placement
from cvxgsp.plot import style

_LOOKS = {
    "relaxed": (style.BLUE, "o"),
    "greedy": (style.RED, "x"),
    "e-design": (style.GREEN, "^"),
    "random": (style.PURPLE, "s"),
}
_MEASURES = {
    "a_optimal": "expected squared error tr(C) (rad²)",
    "crb": "variance tr(CFC) (rad²)",
    "mse": "simulated squared error (rad²)",
}


def weights(relaxed: Placement, greedy: Placement | None = None, *, ax: Axes | None = None) -> Axes:
    """The relaxation's weights, with the buses they were rounded to and greedy's picks above."""
    if relaxed.weights is None:
        raise InputError("relaxed has no weights; pass a placement made with method='relaxed'")
    ax, fractions = style.axes(ax, (8, 3.4)), relaxed.weights
    ax.bar(np.arange(len(fractions)), fractions, color=style.GREY, label="relaxed weight")
    for height, placement in ((1.07, relaxed), (1.14, greedy)):
        if placement is not None:
            colour, marker = _LOOKS[placement.method]
            at = np.flatnonzero(fractions.index.isin(placement.buses))
            tops = np.full(len(at), height * fractions.max())
            ax.plot(at, tops, marker, color=colour, ms=5, label=f"{placement.method}'s buses")
    ax.set_ylabel("weight (fraction of a meter)")
    style.label_buses(ax, fractions.index)
    style.legend_above(ax)
    return ax


def error_against_budget(
    table: pd.DataFrame, column: str = "a_optimal", *, ax: Axes | None = None
) -> Axes:
    """A line per method from `compare_placements`: solid when polished, and dotted before.

    Args:
        column: "a_optimal", which is drawn with its lower bound, "crb" or "mse".
    """
    one_of("column", column, _MEASURES)
    unpolished = f"{column}_unpolished"
    style.require_columns(table, ["budget", "method", column, unpolished], "compare_placements")
    ax, table = style.axes(ax, (7, 4.4)), table.sort_values("budget", kind="stable")
    for method, rows in table.groupby("method", sort=False):
        colour, marker = _LOOKS[method]
        ax.semilogy(rows.budget, rows[column], color=colour, marker=marker, label=method)
        ax.semilogy(
            rows.budget, rows[unpolished], ":", color=colour, marker=marker, ms=3, alpha=0.7
        )
    ax.plot([], [], ":", color="0.3", label="before polishing")
    if column == "a_optimal":
        bound = table.groupby("budget").lower_bound.min()
        ax.semilogy(bound.index, bound, "_--", color="black", lw=1, label="lower bound")
    ax.set(xlabel="budget (meters, or money)", ylabel=_MEASURES[column])
    style.legend_above(ax, columns=3)
    return ax
