"""Figures that compare placements."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.placement.design import Design
from cvxgsp.placement.result import Placement, predicted_std, rms, worst_phase
from cvxgsp.placement.targets import UNITS, column_named
from cvxgsp.plot import style
from cvxgsp.plot.networks import colour_branches, meter_map

# Open markers of different sizes, and dashes with gaps, leave methods that tie all in view.
_LOOKS: dict[str, dict[str, Any]] = {
    "relaxed": {"color": style.BLUE, "marker": "o", "ms": 12, "ls": "-"},
    "greedy": {"color": style.RED, "marker": "x", "ms": 7, "ls": (0, (5, 3))},
    "e-design": {"color": style.GREEN, "marker": "^", "ms": 8, "ls": (0, (3, 5))},
    "random": {"color": style.PURPLE, "marker": "s", "ms": 15, "ls": (0, (2, 9))},
    "exact": {"color": style.ORANGE, "marker": "D", "ms": 16, "ls": (0, (8, 12))},
}
_MEASURES = {
    "a_optimal": "expected squared error",
    "crb": "variance from noise",
    "mse": "simulated squared error",
    "rms": "RMS deviation",
    "worst": "worst deviation",
}


def weights(relaxed: Placement, greedy: Placement | None = None, *, ax: Axes | None = None) -> Axes:
    """The relaxation's weights, with the buses they were rounded to and greedy's picks above."""
    if relaxed.weights is None:
        raise InputError("relaxed has no weights; pass a placement made with method='relaxed'")
    ax, fractions = style.axes(ax, (8, 3.4)), relaxed.weights.groupby(level=0, sort=False).sum()
    ax.bar(np.arange(len(fractions)), fractions, color=style.GREY, label="relaxed weight")
    for height, placement in ((1.07, relaxed), (1.14, greedy)):
        if placement is not None:
            colour, marker = (_LOOKS[placement.method][key] for key in ("color", "marker"))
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
        column: "a_optimal" or "rms", which are drawn with their lower bound, or "worst", "crb" or
            "mse". "rms" and "worst" are in the target's own unit, and are only drawn polished.
    """
    one_of("column", column, _MEASURES)
    style.require_columns(table, ["budget", "method", column], "compare_placements")
    ax, table = style.axes(ax, (7, 4.4)), table.sort_values("budget", kind="stable")
    unpolished, own = f"{column}_unpolished", cycle("*PXv")
    for method, rows in table.groupby("method", sort=False):
        look = _LOOKS.get(method) or {"color": "black", "marker": next(own), "ms": 10, "ls": ""}
        label = str(method).replace("$", r"\$")
        ax.semilogy(rows.budget, rows[column], mfc="none", mew=1.3, label=label, **look)
        if unpolished in table:
            ax.semilogy(rows.budget, rows[unpolished], ".:", color=look["color"], ms=4, lw=1)
    unit = table.attrs.get("deviation_unit", "the target's unit")
    if unpolished in table:
        unit = f"{table.attrs.get('unit', 'rad')}²"
        ax.plot([], [], ".:", color="0.3", label="before polishing")
    if column in ("a_optimal", "rms"):
        bounds = table.lower_bound if column == "a_optimal" else table.rms * np.sqrt(1 - table.gap)
        bound = bounds.groupby(table.budget).min()
        ax.semilogy(bound.index, bound, "_--", color="black", lw=1, label="lower bound")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="budget (meters, or money)", ylabel=f"{_MEASURES[column]} ({unit})")
    ax.margins(0.06, 0.08)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, labelspacing=1.2)
    return ax


def plan(
    placement: Placement, column: Any = None, *, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """The predicted deviations on the map, before and after a plan. `ax` is a pair.

    Args:
        column: As the `target` of `place`; by default the plan's own, or its accuracy's last.
    """
    stages = [(placement, [], "before"), (placement, placement._sites, "after")]
    return _maps(stages, column, ax)


def side_by_side(
    plans: Sequence[Placement], column: Any = None, *, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Each plan on a map of its own, with the predicted deviations on one scale.

    Args:
        column: As in `plan`; by default that of the first plan.
        ax: An axes for each plan.
    """
    if not isinstance(plans, Sequence) or {type(each) for each in plans} != {Placement}:
        raise InputError("plans must be a list of what place returns")
    stages = [(each, each._sites, each.method if each.buses else "existing") for each in plans]
    return _maps(stages, column, ax)


def _maps(
    stages: list[tuple[Placement, Any, str]], column: Any, ax: Sequence[Axes] | None
) -> Sequence[Axes]:
    """A map for each placement, with some of its sites and a title."""
    first, count = stages[0][0], len(stages)
    own = [first._design.column, *(first._limits or ())][-1]
    key = column_named(
        "column", column or own, all(each._design.meters.is_ac for each, *_ in stages)
    )
    if ax is None:
        figure = plt.figure(figsize=(6 * count, 5), layout="constrained")
        ax = figure.subplots(1, count, squeeze=False)[0]
    if len(ax) != count:
        raise InputError(f"ax must have {count} axes, one for each map")
    stds = [predicted_std(each._design, sites, key) for each, sites, _ in stages]
    top = max(1e-12, *(std.max() for std in stds))
    # Open lines are known almost exactly, and would squeeze all the others into one colour.
    low = np.nanmin([top / 2, *(std[std > top / 1e3].quantile(0.1) for std in stds)])
    norm = LogNorm(low, top, clip=True)
    for each, std, (placement, sites, title) in zip(ax, stds, stages, strict=True):
        design = placement._design
        grid = getattr(design.grid, "balanced", design.grid)
        meter_map(grid, _metered_buses(design), grid.positions("buses", design.labels[sites]), each)
        drawn = colour_branches(grid, key[0], worst_phase(std), norm, each)
        each.set_title(f"{title}: RMS {rms(std):.3g}, at worst {std.max():.3g} {UNITS[key]}")
    label = f"standard deviation of {key[1]} ({UNITS[key]})"
    ax[0].figure.colorbar(drawn, ax=list(ax), label=label, shrink=0.8)
    return ax


def _metered_buses(design: Design) -> Array:
    """The position in net.bus of one bus at each node that has a meter already."""
    grid = design.grid
    held, first = np.unique(grid.circuit.node_of_bus, return_index=True)
    nodes = grid.terminal_node[design.existing_channels.terminal]
    return np.unique(first[np.isin(held, nodes)] % len(grid.net.bus))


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
