"""The elements that a target or an accuracy is limited to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.labels import positions_in
from cvxgsp.grid.model import Grid


def chosen_elements(grid: Grid, elements: Any, tables: Iterable[str]) -> dict[str, Array]:
    """For each of these tables that `elements` limits, a flag for each element in each phase."""
    tables = list(dict.fromkeys(tables))
    if elements is None:
        return {}
    if not isinstance(elements, Mapping):
        if len(tables) != 1:
            raise InputError(
                "elements must say which table each label is of, as in {'bus': [3], 'line': [7]}"
            )
        elements = {tables[0]: elements}
    for table in elements:
        one_of("a key of elements", table, ("bus", "line", "trafo", "trafo3w"))
    flags = {table: _flags(grid, table, elements[table]) for table in tables if table in elements}
    if not flags or (len(flags) == len(tables) and not any(map(np.any, flags.values()))):
        raise InputError(
            f"elements names no {' or '.join(tables)}; name one, or aim at another column"
        )
    return flags


def _flags(grid: Grid, table: str, labels: Any) -> Array:
    """A label may also be a name that only one element has."""
    rows = grid.net[table]
    labels = [labels] if np.isscalar(labels) else list(labels)
    by_name = {name: k for k, name in enumerate(rows.name.mask(rows.name.duplicated(keep=False)))}
    direct = positions_in(rows.index, labels)
    found = [by_name.get(label, k) if k < 0 else k for label, k in zip(labels, direct, strict=True)]
    if unknown := [label for label, k in zip(labels, found, strict=True) if k < 0]:
        raise InputError(
            f"elements: net.{table} has no {listing(unknown)}; give indices, or names that only "
            f"one {table} has"
        )
    return np.tile(np.isin(np.arange(len(rows)), found), grid.phases)
