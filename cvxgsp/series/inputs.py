"""A user's tables over time, checked and with their columns in the meters' order."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing

_ROWS_AT_ONCE = 1000


def over_time(name: str, given: Any, meters: pd.DataFrame) -> tuple[pd.Index, Array]:
    """The times, and a copy of the numbers."""
    if not isinstance(given, pd.DataFrame) and np.ndim(given) != 2:
        raise InputError(f"{name} must have a row per time and a column per measurement")
    frame = pd.DataFrame(given, copy=False)
    if frame.empty or frame.shape[1] != len(meters):
        raise InputError(
            f"{name} has shape {frame.shape}; it needs at least one row, and a column for "
            f"each of the {len(meters)} measurements"
        )
    for position in np.flatnonzero(frame.dtypes.map(lambda dtype: dtype.kind not in "fiu")):
        try:
            frame.iloc[:, position].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            column = frame.columns[position]
            raise InputError(f"{name}, column {column}: {error}; give numbers or NaN") from None
    order = (
        _column_order(name, frame.columns, meters)
        if isinstance(given, pd.DataFrame)
        else slice(None)
    )
    numbers = np.empty(frame.shape)
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        numbers[rows] = frame.iloc[rows].to_numpy(float, na_value=np.nan)[:, order]
    return frame.index, numbers


def _column_order(name: str, columns: pd.Index, meters: pd.DataFrame) -> Array | slice:
    for labels in (meters.index, pd.Index(meters.get("name", []))):
        if columns.equals(labels):
            return slice(None)
        if columns.is_unique and labels.is_unique and set(columns) == set(labels):
            return columns.get_indexer(labels)
    if isinstance(columns, pd.RangeIndex):
        return slice(None)
    raise InputError(
        f"the columns of {name} must be the measurements' index labels, or their names, once "
        f"each; got {listing(columns)}"
    )
