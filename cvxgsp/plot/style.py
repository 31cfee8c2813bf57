"""What the figures share. The curves have Okabe and Ito's colours, for colour-blind readers."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cvxgsp.errors import InputError, listing
from cvxgsp.grid.tables import COLUMN

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#999999",
)
ALARM = "#D7001E"  # only for limits and what breaks them
Z_95 = 1.96
UNITS = {
    "vm_pu": "voltage magnitude (p.u.)",
    "va_degree": "voltage angle (degrees)",
    "unbalance_percent": "voltage unbalance (%)",
    "loading_percent": "loading (%)",
    "p_mw": "active power (MW)",
    "q_mvar": "reactive power (Mvar)",
}


def axes(ax: Axes | None, size: tuple[float, float] = (7, 4)) -> Axes:
    ax = ax or plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def caption(values: pd.Series) -> str:
    name = values.attrs.get(COLUMN, values.name)
    return UNITS.get(name, str(name or "value"))


def legend_above(ax: Axes, columns: int = 4) -> None:
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )


def label_buses(ax: Axes, buses: pd.Index) -> None:
    """Buses stand at 0, 1, ..., since their labels may have wide gaps."""
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: str(buses[int(at)]) if 0 <= at < len(buses) else "")
    )
    ax.set_xlabel("bus")


def require_columns(table: Any, columns: list[str], source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not {*columns} <= {*table.columns}:
        raise InputError(f"table needs the columns {listing(columns)}; pass what {source} returns")
