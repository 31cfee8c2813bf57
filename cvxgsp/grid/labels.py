"""Finding the rows of a table that some labels mean."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array

# The table that holds each class. A series reactor or capacitor is an impedance instead.
OPENDSS_CLASSES = {
    "line": "line",
    "transformer": "trafo",
    "reactor": "shunt",
    "capacitor": "shunt",
    "load": "load",
    "generator": "sgen",
    "pvsystem": "sgen",
    "storage": "storage",
    "vsource": "ext_grid",
}


def is_named(index: pd.Index) -> bool:
    """Whether the labels are names, as OpenDSS's are, and not numbers."""
    return index.dtype == object and index.inferred_type in ("string", "empty")


def positions_in(index: pd.Index, labels: Any) -> Array:
    """−1 for a label that is not there.

    A name may have any letter case, and may begin with its OpenDSS class. A number stands for the
    one name that reads as it, since files and users drop the quotes round a name such as 632.
    """
    if not is_named(index):
        return index.get_indexer(labels)
    by_name = {name: position for position, name in enumerate(index)}
    numbers = pd.Series(
        {by_name[name]: int(name) for name in index if name.isdecimal()}, dtype=object
    )
    numbers = numbers.drop_duplicates(keep=False)
    by_number = dict(zip(numbers, numbers.index, strict=True))

    def position(label: Any) -> int:
        if isinstance(label, Real):
            return by_number.get(label, -1)
        name = str(label).strip().lower()
        kind, _, rest = name.partition(".")
        return by_name.get(name, by_name.get(rest, -1) if kind in OPENDSS_CLASSES else -1)

    return np.array([position(label) for label in labels], int)
