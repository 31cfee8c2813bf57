"""The columns `unit` and `phase` of a table. A row keeps its own unit, in the results too."""

from __future__ import annotations

import re
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError
from cvxgsp.grid.phases import PAIRS

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
POWERS = {p + base: size for p, size in _PREFIXES.items() for base in ("w", "var", "va", "vr")}
_ENERGIES = {
    f"{prefix}{base}h".casefold(): prefix + base
    for prefix in ("", "k", "M", "G")
    for base in ("W", "var")
}
_ANGLES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0}
_ANGLES |= dict.fromkeys(("rad", "radian", "radians"), 180 / np.pi)
_VOLTS = {"v": 1e-3, "kv": 1.0, "vll": 1e-3, "kvll": 1.0}
_KINDS = ("p", "q", "i", "ia", "v", "va")
# For each of those, in MW, kA, kV between lines, and degrees.
_SIZES = [
    *(POWERS, POWERS, {"a": 1e-3, "ka": 1.0}, _ANGLES),
    *(_VOLTS | {"vln": 3**0.5 / 1e3, "kvln": 3**0.5}, _ANGLES),
]
_IS_VOLTAGE, _PER_UNIT = 4, ("pu", "perunit")
_PHASES = dict(zip(("l1", "l2", "l3", "1", "2", "3", "10", "20", "30"), "abc" * 3, strict=True))
_TO_NEUTRAL = dict(zip(("l1n", "l2n", "l3n", "an", "bn", "cn"), "abc" * 2, strict=True))
_TO_EARTH = {name[:-1] + end: phase for name, phase in _TO_NEUTRAL.items() for end in ("e", "g")}
_PHASES |= _TO_NEUTRAL | _TO_EARTH | dict.fromkeys(("4", "40", "neutral"), "n")
_PHASES |= dict.fromkeys(("abc", "l1l2l3", "all", "sum", "total"), "")
_PHASES |= {
    spelling.format(*ends): pair
    for pair, digits in zip(PAIRS, ("12", "23", "31"), strict=True)
    for spelling, both in (
        ("{}{}", pair),
        *((s, digits) for s in ("l{}l{}", "l{}{}", "{}{}", "{}{}0")),
    )
    for ends in (both, both[::-1])
}
ADVICE = (
    "use MW, kW, Mvar, kvar, kA, A, p.u., kV, V, V L-L, V L-N, degree or rad, as suits the "
    "reading and its phase. An energy, such as kWh, needs a series with time stamps"
)


def unit_column(table: Any) -> Any:
    return next((name for name in table if str(name).strip().lower() in ("unit", "units")), None)


def phase_column(table: pd.DataFrame) -> Any:
    """The column `phase`, or failing that `phases`, in any case."""
    named = {str(name).strip().lower(): name for name in reversed(table.columns)}
    return named.get("phase", named.get("phases"))


def column_like_phases(table: pd.DataFrame) -> Any:
    """A column whose heading or whose cells suggest phases, or None."""
    for name, cells in table.items():
        if "phas" in str(name).lower():
            return name
        if cells.dtype.kind == "O" and name not in ("name", "element"):
            words = {_spelt(str(cell)) for cell in cells.dropna().head(100)} - {""}
            if words and all(w in (*"abc", *_PHASES) and not w.isdecimal() for w in words):
                return name
    return None


def names_two_lines(table: pd.DataFrame) -> Array:
    """For each row, whether its unit is volts from line to line in so many words."""
    return _is_among(table, unit_column(table), ("vll", "kvll"))


def names_neutral(table: pd.DataFrame) -> Array:
    """For each row, whether its phase or its unit says that it is read to the neutral."""
    by_unit = _is_among(table, unit_column(table), ("vln", "kvln"))
    return by_unit | _is_among(table, phase_column(table), _TO_NEUTRAL)


def names_earth(table: pd.DataFrame) -> Array:
    """For each row, whether its phase says that it is read to earth."""
    return _is_among(table, phase_column(table), _TO_EARTH)


def _is_among(table: pd.DataFrame, column: Any, words: Container[str]) -> Array:
    if column is None:
        return np.zeros(len(table), bool)
    codes, written = pd.factorize(table[column].fillna("").astype(str))
    return np.array([_spelt(word) in words for word in written])[codes]


def in_units(
    cells: pd.Series, kind: Array, scale: Array, kv: Array, phase: Array, between: Array
) -> Array:
    """`scale`, which is for pandapower's units, for those in the cells. NaN for an unfit one.

    Plain volts are to neutral in a row of one `phase`, unless it is read `between` two.
    """
    phase_wise = (phase >= 0) & ~between
    codes, written = pd.factorize(cells.fillna("").astype(str))
    scaled = np.full(len(kind), np.nan)
    for code, word in enumerate(map(_spelt, written)):
        rows = codes == code
        size = np.array([sizes.get(word, np.nan) for sizes in _SIZES])[kind[rows]]
        to_neutral = np.where(phase_wise[rows] & (word in ("v", "kv")), 3**0.5, 1.0)
        size = np.where(kind[rows] == _IS_VOLTAGE, size * to_neutral / kv[rows], size)
        scaled[rows] = scale[rows] * (size if word else 1.0)
        if word in ("vln", "kvln"):
            scaled[rows & between] = np.nan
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
            f"{source}: {unit!r} is no unit of power or energy; use MW, kW, kvar, kWh or the like"
        )
    return sizes.to_numpy(float)


def is_unit(cell: str) -> bool:
    word = _spelt(cell)
    return any(word in known for known in (*_SIZES, _PER_UNIT, _ENERGIES))


def power_of_energy(cell: Any) -> str | None:
    """ "kW" for "kWh". None for any other kind of unit."""
    return _ENERGIES.get(_spelt(str(cell)))


def kind_of_power(unit: str) -> str:
    """ "p" for W, kWh and the like, "q" for var, kvarh and the like, and "" for any other unit."""
    word = _spelt(power_of_energy(unit) or unit)
    if word not in POWERS or word.endswith("va"):
        return ""
    return "p" if word.endswith("w") else "q"


def ratio(unit: str, other: Any, kind: str) -> float:
    """How many of the `other` make one `unit`, for a reading of this kind. NaN if that is unknown.

    An empty `other` is pandapower's unit.
    """
    if (kind := str(kind).casefold()) not in _KINDS:
        return np.nan
    sizes = _SIZES[_KINDS.index(kind)]
    one, other = _spelt(unit), _spelt(str(other)) or ("pu" if kind == "v" else "")
    if one == other or {one, other} <= {*_PER_UNIT}:
        return 1.0
    if kind == "v" and one.lstrip("k") != other.lstrip("k"):
        return np.nan  # what plain volts mean depends on the phase
    return sizes.get(one, np.nan) / (sizes | {"": 1.0}).get(other, np.nan)


def phase_names(table: pd.DataFrame) -> pd.Series:
    """The column `phase` as a, b, c, ab, bc, ca or "" for none. Anything else stays as it is."""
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
    return any(is_unit(str(cell)) for cell in cells.dropna().unique())


def _spelt(cell: str) -> str:
    word = re.sub(r"[\s.\-–_()\[\]]+", "", cell.casefold())
    return "" if word in ("nan", "none", "n/a") else word
