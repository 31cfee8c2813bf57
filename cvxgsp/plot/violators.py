"""The names of the assets that break a limit in a series."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from cvxgsp._arrays import Array
from cvxgsp.diagnostics.violations import Limit
from cvxgsp.plot import labels

_ON_A_CURVE = 3  # names
_ROW_HEIGHT = 14  # points, with some room to spare for the title


class Violator(NamedTuple):
    """An asset at its worst. Its `rank` is among the assets of its curve, with 0 the worst."""

    name: str
    amount: str
    snapshots: int
    rank: int
    colour: str
    peak: tuple[int, float] | None  # the snapshot and the value, if the curve shows that moment


def violators(
    net: Any, limits: list[Limit], value: Array, excess: Array, colour: str
) -> list[Violator]:
    """Those of one curve, the worst first.

    Args:
        limits: One for each phase.
        value: A row for each snapshot, and the columns of one limit after another.
        excess: How far each value is beyond its limit, as a share of that.
    """
    element, count = limits[0].element, len(limits[0].value)
    of_asset = excess.reshape(len(excess), len(limits), count).max(axis=1)
    worst = of_asset.max(axis=0)
    found = []
    for rank, position in enumerate(np.argsort(-worst, kind="stable")[: np.sum(worst > 0)]):
        snapshot = int(of_asset[:, position].argmax())
        phase = excess[snapshot, position::count].argmax()
        reached = value[snapshot, phase * count + position]
        is_on_curve = of_asset[snapshot].argmax() == position
        violator = Violator(
            name=labels.asset(net, element, position),
            amount=labels.amount(element, limits[phase].column, reached),
            snapshots=int(np.sum(of_asset[:, position] > 0)),
            rank=rank,
            colour=colour,
            peak=(snapshot, reached) if is_on_curve else None,
        )
        found.append(violator)
    return found


def name_peaks(ax: Axes, at: Array, curves: list[list[Violator]]) -> None:
    """Say whose the highest peaks of each curve are."""
    x = np.asarray(ax.convert_xunits(at), float)
    drawn = []
    for curve in curves:
        peaks = [(each.name, *each.peak) for each in curve if each.peak is not None]
        for name, snapshot, value in peaks[:_ON_A_CURVE]:
            drawn.append(labels.label_at(ax, (x[snapshot], value), name))
    if drawn:
        ax.margins(y=0.12)
        labels.spread(ax, drawn, np.vstack([_along(line) for line in ax.lines]))


def _along(line: Line2D) -> Array:
    """Points on a line, close enough together that no label fits between them."""
    x, y = np.asarray(line.get_xydata()).T
    if len(x) < 2:
        return np.column_stack([x, y])
    dense = np.linspace(x[0], x[-1], 600)
    return np.column_stack([dense, np.interp(dense, x, y)])


def list_beside(ax: Axes, curves: list[list[Violator]]) -> None:
    """List as many as fit beside the axes, and count the rest. Each curve gets its share."""
    everyone = [each for curve in curves for each in curve]
    if not everyone:
        return
    height = ax.bbox.height * 72 / ax.figure.dpi
    room = max(int(height / _ROW_HEIGHT), len(curves))
    chosen = set(sorted(everyone, key=lambda each: each.rank)[:room])
    listed = [each for each in everyone if each in chosen]
    handles = [Line2D([], [], color=each.colour, lw=3) for each in listed]
    texts = [
        f"{each.name}: {each.amount}, {each.snapshots}\N{MULTIPLICATION SIGN}" for each in listed
    ]
    # A bus may be too high at one time and too low at another, and still counts once.
    rest = {each.name for each in everyone} - {each.name for each in listed}
    if rest:
        handles.append(Line2D([], [], ls=""))
        texts.append(f"and {len(rest)} more")
    key = Legend(
        ax,
        handles,
        texts,
        title="beyond a limit: worst value, snapshots",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        alignment="left",
        frameon=False,
        fontsize=7.5,
        title_fontsize=7.5,
        handlelength=0.8,
        labelspacing=0.4,
        borderaxespad=0,
    )
    for text in key.get_texts():
        text.set_parse_math(False)
    ax.add_artist(key)
    key.set_clip_on(False)  # or the layout leaves it no room
