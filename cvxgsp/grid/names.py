"""How messages and figures call a meter, a bus or a branch: by its label, and then its name."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from cvxgsp.errors import listing


def named(table: pd.DataFrame, position: int, kind: str) -> str:
    """Such as "3 (Mill Lane)", or "3" if the row has no name that says more than "bus 3" does.

    It takes a position, because the labels of a measurement table may repeat.
    """
    label = str(table.index[position])
    names = table.get("name")
    if not isinstance(names, pd.Series):
        return label
    cell = names.iloc[position]
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return label
    if isinstance(cell, float) and cell.is_integer():  # a column of numbers that has a gap
        cell = int(cell)
    name = " ".join(str(cell).split())
    if name.casefold() in ("", label.casefold(), f"{kind} {label}".casefold()):
        return label
    # A bare number would read as a second label.
    return f'{label} (named "{name}")' if name.isdigit() else f"{label} ({name})"


def named_rows(table: pd.DataFrame, positions: Collection[int], most: int = 10) -> str:
    """The `listing` of some rows of a measurement table."""
    return _named_listing(table, list(positions), "row", most)


def named_buses(bus: pd.DataFrame, labels: Collection[object], most: int = 10) -> str:
    """The `listing` of some labels of net.bus."""
    return _named_listing(bus, bus.index.get_indexer(list(labels)).tolist(), "bus", most)


def _named_listing(table: pd.DataFrame, positions: list[int], kind: str, most: int) -> str:
    shown = [named(table, position, kind) for position in positions[:most]]
    return listing([*shown, *positions[most:]], most)  # the rest are only counted
