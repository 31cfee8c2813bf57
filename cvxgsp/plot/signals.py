"""A graph signal beside its spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cvxgsp.graph import gft
from cvxgsp.grid.model import as_grid
from cvxgsp.plot import style


def spectrum(
    net: Any, values: pd.Series, *, label: str | None = None, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """A value per bus, and its graph Fourier transform. `ax` is a pair, and so is the result.

    Args:
        label: What the values are, with their unit. Result columns have one already.
    """
    grid = as_grid(net)
    if ax is None:
        ax = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")[1]
    left, right = (style.axes(each) for each in ax)
    coefficients = gft(grid, grid.signal(values))
    values = pd.Series(values, grid.buses)
    left.vlines(np.arange(len(values)), 0, values, color=style.BLUE)
    left.set_ylabel(label or style.caption(values))
    style.label_buses(left, grid.buses)
    right.vlines(np.arange(1, len(coefficients) + 1), 0, coefficients, color=style.RED)
    right.set(xlabel="graph frequency, by rank from the lowest", ylabel="coefficient (same unit)")
    for each in (left, right):
        each.axhline(0, color="0.3", lw=0.5)
    return ax
