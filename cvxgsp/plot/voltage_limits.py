"""The voltage limits on a profile."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cvxgsp._arrays import Array
from cvxgsp.plot import style

_REACH = 0.6  # how far the axis grows to take in a limit, in heights of what it shows already


def draw_limits(ax: Axes, spans: list[tuple[int, float, float, float]]) -> None:
    """Draw the limits last. One that would squash the curves is only named in the legend.

    Args:
        spans: For each stretch of a limit: its `way`, its value, and its left and right ends.
    """
    if not spans:
        return
    way, value, left, right = np.array(spans).T
    bottom, top = ax.get_ylim()
    room = np.where(way > 0, value - top, bottom - value)  # negative for a limit that is broken
    near = value[room <= _REACH * (top - bottom)]
    if len(near):
        margin = 0.05 * np.ptp([bottom, top, *near])
        bottom = min(bottom, near.min() - margin)
        top = max(top, near.max() + margin)
        ax.update_datalim(np.column_stack([near, near]), updatex=False)
        ax.set_ylim(bottom, top, auto=None)
    label = _label(value[value < bottom], value[value > top], is_any_shown=len(near) > 0)
    if label in ax.get_legend_handles_labels()[1]:  # from an earlier profile on these axes
        label = ""
    segments = np.stack([np.column_stack([left, value]), np.column_stack([right, value])], axis=1)
    lines = LineCollection(list(segments), color=style.ALARM, lw=1, ls="--", label=label, zorder=1)
    ax.add_collection(lines, autolim=False)


def _label(below: Array, above: Array, is_any_shown: bool) -> str:
    hidden = [*np.sort(below)[-1:], *np.sort(above)[:1]]
    if not hidden:
        return "limit"
    values = " and ".join(f"{value:.4g}" for value in hidden)
    if is_any_shown:
        return f"limit ({values} off the scale)"
    return f"limit{'s' * (len(hidden) > 1)} {values} (off the scale)"
