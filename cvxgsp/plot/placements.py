"""Figures that compare placements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.placement.result import Placement, predicted_std
from cvxgsp.placement.targets import UNITS, column_named
from cvxgsp.plot import style
from cvxgsp.plot.networks import colour_branches, network

_LOOKS = {
    "relaxed": (style.BLUE, "o"),
    "exact": (style.BLUE, "o"),
    "greedy": (style.RED, "x"),
    "e-design": (style.GREEN, "^"),
    "random": (style.PURPLE, "s"),
}
_MEASURES = {
    "a_optimal": "expected squared error",
    "crb": "variance from noise",
    "mse": "simulated squared error",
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
    ax.set(
        xlabel="budget (meters, or money)",
        ylabel=f"{_MEASURES[column]} ({table.attrs.get('unit', 'rad')}²)",
    )
    style.legend_above(ax, columns=3)
    return ax


def plan(
    placement: Placement, column: Any = None, *, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """The predicted deviations on the map, before and after a plan. `ax` is a pair.

    Args:
        column: As the `target` of `place`; by default the plan's own, or its accuracy's last.
    """
    design = placement._design
    own = [design.column, *(placement._limits or ())][-1]
    key = column_named("column", column or own, design.meters.is_ac)
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")[1]
    stds = [predicted_std(design, sites, key) for sites in ([], placement._sites)]
    top = max(stds[0].max(), 1e-12)
    norm = LogNorm(np.clip(stds[1].quantile(0.1), top / 1e3, top / 2), top, clip=True)
    existing = design.existing_table if len(design.existing_table) else None
    tables = (existing, placement.measurements if placement.buses else existing)
    for each, std, meters, title in zip(ax, stds, tables, ("before", "after"), strict=True):
        network(design.grid, meters=meters, ax=each)
        drawn = colour_branches(design.grid, key[0], std, norm, each)
        each.set_title(f"{title}: at worst {std.max():.3g} {UNITS[key]}", loc="right")
    label = f"standard deviation of {key[1]} ({UNITS[key]})"
    ax[0].figure.colorbar(drawn, ax=list(ax), label=label, shrink=0.8)
    return ax


def cost_against_accuracy(
    plans: Sequence[Placement], column: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The cost of plans for several accuracies, with greedy's and the lower bound.

    Args:
        column: The limit to draw along; by default the first that differs between the plans.
    """
    limits = pd.DataFrame([list((each._limits or {}).values()) for each in plans])
    keys = list(plans[0]._limits or ()) if len(plans) else []
    if not keys or any(list(each._limits or ()) != keys for each in plans):
        raise InputError("plans must be placements for accuracies that limit the same columns")
    key = column_named("column", column or keys[int(np.argmax(limits.nunique() > 1))], True)
    one_of("column", ".".join(key), [".".join(each) for each in keys])
    at = limits[keys.index(key)].sort_values()
    ax, plans = style.axes(ax), [plans[k] for k in at.index]
    ax.plot(at, [each.cost for each in plans], "o-", color=style.BLUE, label="cheapest found")
    ax.plot(
        at, [(each.greedy or each).cost for each in plans], "x:", color=style.RED, label="greedy"
    )
    ax.plot(
        at, [each.lower_bound for each in plans], "_--", color="black", lw=1, label="lower bound"
    )
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"largest standard deviation of {key[1]} ({UNITS[key]})", ylabel="cost")
    ax.set_ylim(bottom=0)
    style.legend_above(ax)
    return ax
