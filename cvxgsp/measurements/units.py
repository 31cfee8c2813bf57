"""The columns `unit` and `phase` of a table. A row keeps its own unit, in the results too."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
POWERS = {p + base: size for p, size in _PREFIXES.items() for base in ("w", "var", "va", "vr")}
_ANGLES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0}
_ANGLES |= dict.fromkeys(("rad", "radian", "radians"), 180 / np.pi)
_VOLTS = {"v": 1e-3, "kv": 1.0, "vll": 1e-3, "kvll": 1.0}
# In MW, kA, kV between lines, and degrees; for p, q, i, ia, v and va.
_SIZES = [
    *(POWERS, POWERS, {"a": 1e-3, "ka": 1.0}, _ANGLES),
    *(_VOLTS | {"vln": 3**0.5 / 1e3, "kvln": 3**0.5}, _ANGLES),
]
_IS_VOLTAGE, _PER_UNIT = 4, ("pu", "perunit")
_PHASES = dict(zip(("l1", "l2", "l3", "1", "2", "3", "10", "20", "30"), "abc" * 3, strict=True))
_PHASES |= dict.fromkeys(("abc", "all", "sum", "total"), "")
ADVICE = "use MW, kW, Mvar, kvar, kA, A, p.u., kV, V, V L-N, degree or rad, as suits the reading"


def unit_column(table: pd.DataFrame) -> Any:
    return next((name for name in table if str(name).strip().lower() in ("unit", "units")), None)


def phase_column(table: pd.DataFrame) -> Any:
    return next((name for name in table if str(name).strip().lower() == "phase"), None)


def in_units(cells: pd.Series, kind: Array, scale: Array, kv: Array, phase_wise: Array) -> Array:
    """`scale`, which is for pandapower's units, for those in the cells. NaN for an unfit one.

    Args:
        phase_wise: The rows of one phase, whose plain volts are to neutral.
    """
    codes, written = pd.factorize(cells.fillna("").astype(str))
    scaled = np.full(len(kind), np.nan)
    for code, word in enumerate(map(_spelt, written)):
        rows = codes == code
        size = np.array([sizes.get(word, np.nan) for sizes in _SIZES])[kind[rows]]
        to_neutral = np.where(phase_wise[rows] & (word in ("v", "kv")), 3**0.5, 1.0)
        size = np.where(kind[rows] == _IS_VOLTAGE, size * to_neutral / kv[rows], size)
        scaled[rows] = scale[rows] * (size if word else 1.0)
        if word in _PER_UNIT:
            scaled[rows] = np.where(np.isin(kind[rows], (3, 5)), np.nan, np.sign(scale[rows]))
    return scaled


def in_megawatts(table: pd.DataFrame, source: Any) -> Array:
    """For a table of powers alone: the MW or Mvar in one of each row's unit."""
    if (column := unit_column(table)) is None:
        return np.ones(len(table))
    sizes = table[column].map(lambda cell: (POWERS | {"": 1.0}).get(_spelt(str(cell)), np.nan))
    if sizes.isna().any():
        unit = table[column][sizes.isna()].iloc[0]
        raise InputError(
            f"{source}: {unit!r} is no unit of power; use MW, kW, W, Mvar, kvar or var"
        )
    return sizes.to_numpy(float)


def phase_names(table: pd.DataFrame) -> pd.Series:
    """The column `phase` as a, b, c or "" for none. Anything else stays as it is."""
    if (column := phase_column(table)) is None:
        return pd.Series("", table.index)
    spelt = {cell: _spelt(str(cell)) for cell in table[column].unique()}
    return (
        table[column]
        .map({cell: _PHASES.get(word, word) for cell, word in spelt.items()})
        .fillna("")
    )


def names_any(cells: pd.Series) -> bool:
    """Whether the column holds units at all, and not, say, the names of generating units."""
    words = {_spelt(str(cell)) for cell in cells.dropna().unique()}
    return any(words.intersection(known) for known in (*_SIZES, _PER_UNIT))


def _spelt(cell: str) -> str:
    word = re.sub(r"[\s.\-–_()\[\]]+", "", cell.casefold())
    return "" if word in ("nan", "none", "n/a") else word
