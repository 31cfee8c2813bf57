"""The colour scale of each quantity on a map."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize

from cvxgsp.grid.tables import COLUMN
from cvxgsp.plot import style

LOADING = "loading"
_OWN = {"vm": "viridis", "va": "cividis", "unbalance": "Purples", LOADING: "YlOrBr"}
_SPARE = ("viridis", "RdPu", "Blues", "Greys")
_STARTS_WHITE = ("Purples", "YlOrBr", "RdPu", "Blues", "Greys")


def quantity(values: pd.Series) -> str:
    """Such as "vm" or "loading", whatever the phase. Any other column is its own quantity."""
    column = str(values.attrs.get(COLUMN, values.name))
    first = column.partition("_")[0]
    return first if first in _OWN else column


def colours(quantities: Collection[str]) -> dict[str, Colormap]:
    """A different colour map for each of a map's quantities."""
    taken = {_OWN.get(each) for each in quantities}
    spare = (name for name in _SPARE if name not in taken)
    return {each: _visible(_OWN.get(each) or next(spare)) for each in dict.fromkeys(quantities)}


def _visible(name: str) -> Colormap:
    """Without the palest colours, which would vanish on white paper."""
    if name not in _STARTS_WHITE:
        return colormaps[name]
    return ListedColormap(colormaps[name](np.linspace(0.28, 1, 256)), name)


def extent(kind: str, parts: Collection[pd.Series], to_rating: bool) -> Normalize:
    """One range for all the tables that show this quantity.

    That of a loading starts at zero. With `to_rating` it reaches 100%, so that a lightly loaded
    branch does not look like an overloaded one.
    """
    values = np.concatenate([part.to_numpy() for part in parts])
    values = values[np.isfinite(values)]
    if kind == LOADING:
        values = np.append(values, [0, 100] if to_rating else [0])
    return Normalize(values.min(), values.max())


def branch_caption(parts: dict[str, pd.Series]) -> str:
    """Such as "line and trafo loading (%)"."""
    captions = {style.caption(part) for part in parts.values()}
    caption = captions.pop() if len(captions) == 1 else quantity(next(iter(parts.values())))
    return f"{' and '.join(parts)} {caption}"
