"""Labels that name things on a figure, and keep out of each other's way."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text

from cvxgsp._arrays import Array
from cvxgsp.grid.names import named
from cvxgsp.grid.phases import phase_in

_LONGEST_NAME = 34  # characters
_RINGS = 16


def asset(net: Any, element: str, position: int) -> str:
    """Such as "line 1 (Mill Lane)". A long name keeps its ends, where names differ."""
    text = named(net[element], position, element)
    if len(text) > _LONGEST_NAME:
        half = _LONGEST_NAME // 2
        text = f"{text[:half]}…{text[-half:]}"
    return f"{element} {text}"


def amount(element: str, column: str, value: float) -> str:
    """A voltage or a loading, with its phase if it has one."""
    text = f"{value:.3f} p.u." if element == "bus" else f"{value:.0f}%"
    phase = phase_in(column)
    if len(phase) == 2:
        return f"{text} ({phase[0]} to {phase[1]})"
    return f"{text} (phase {phase})" if phase else text


def label_at(ax: Axes, point: Any, text: str, colour: str = "black") -> Annotation:
    """A label with a leader to its point. `spread` finds its place."""
    look: dict[str, Any] = {"size": 7, "ha": "center", "va": "center", "parse_math": False}
    look["bbox"] = {"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.5}
    look["arrowprops"] = {"arrowstyle": "-", "lw": 0.4, "color": "0.3", "shrinkA": 0}
    label = ax.annotate(text, point, (0, 0), textcoords="offset pixels", color=colour, **look)
    label.set(in_layout=False, zorder=4)
    return label


def spread(ax: Axes, labels: list[Annotation], avoid: Array | None = None) -> None:
    """Keep the labels apart, and off the points to `avoid` where there is room."""
    ax.add_artist(_Spreader(labels, np.empty((0, 2)) if avoid is None else avoid))


class _Spreader(Artist):
    """Moves each label to the nearest free spot. It waits for the drawing, when sizes are known."""

    def __init__(self, labels: list[Annotation], avoid: Array) -> None:
        super().__init__()
        self._labels = labels
        self._avoid = avoid[np.isfinite(avoid).all(axis=1)]
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        if not self._labels:
            return
        step, turns = renderer.points_to_pixels(9), np.arange(1, 17) * np.pi / 8
        ways = np.column_stack([np.cos(turns), np.sin(turns)])
        # A box is its centre and its half sizes. The named points are in the way from the start.
        centres = ax.transData.transform([label.xy for label in self._labels])
        halves = np.full(centres.shape, 0.8 * step)
        # Rounded, so that a long series leaves few points.
        avoid = np.unique((ax.transData.transform(self._avoid) / 4).round() * 4, axis=0)
        for label, point in zip(self._labels, centres.copy(), strict=True):
            half = np.array(Text.get_window_extent(label, renderer).size) / 2 + 1
            outwards = ways / np.abs(ways).max(axis=1, keepdims=True) * half
            rings = [outwards + ring * step * ways for ring in range(1, _RINGS + 1)]
            spots = point + np.vstack(rings)
            shared = (half + halves - np.abs(spots[:, None] - centres)).clip(0).prod(axis=2)
            beyond = np.maximum(ax.bbox.min - spots + half, spots + half - ax.bbox.max).clip(0)
            clash = shared.sum(axis=1) + beyond.sum(axis=1)
            hidden = (np.abs(spots[:, None] - avoid) < half + 2).all(axis=2).sum(axis=1)
            # Hiding a few points is better than a long leader.
            nuisance = hidden + np.arange(len(spots)) // len(ways)
            spot = spots[np.lexsort([nuisance, clash])[0]]
            label.xyann = tuple(spot - point)
            centres, halves = np.vstack([centres, spot]), np.vstack([halves, half])
