"""Voltages and loadings beyond their limits, each with the probability that it really is."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, positive
from cvxgsp.errors import InputError
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.grid.names import named
from cvxgsp.grid.phases import phase_column, phase_in

_COLUMNS = ["element_type", "element", "column", "value", "std", "limit", "probability"]
_NO_LIMIT = {"min_vm_pu": 0.0, "max_vm_pu": 2.0, "max_loading_percent": 0.0}  # pandapower's fillers

Lookup = Callable[[str, str], Any]  # a result column, with a row per snapshot if there are several


@dataclass(frozen=True)
class Limit:
    """For each element, what a result column must stay below (`way` 1) or above (`way` −1).

    It is NaN for an element that is judged by another column.
    """

    element: str
    column: str
    way: int
    value: Array


def limits_of(grid: Grid, is_ac: bool, vm_pu: Any, loading_percent: Any) -> list[Limit]:
    """Those that are given, or else the net's own, or else the usual ones."""
    net, (low, high) = grid.net, _voltage_band(vm_pu)
    wanted = [
        ("bus", "vm_pu", -1, low, "min_vm_pu", assumptions.LOWEST_LEVEL),
        ("bus", "vm_pu", 1, high, "max_vm_pu", assumptions.HIGHEST_LEVEL),
    ] * is_ac
    wanted += [
        (element, "loading_percent", 1, given, "max_loading_percent", 100.0)
        for element, given in _loadings_by_table(loading_percent).items()
        if element in grid.tables and len(net[element])
    ]
    limits = []
    for element, column, way, given, own_column, usual in wanted:
        own = np.full(len(net[element]), np.nan)
        if own_column in net[element]:
            own = pd.to_numeric(net[element][own_column], "coerce").to_numpy(float, na_value=np.nan)
        own = np.where(np.isnan(own) | (own == _NO_LIMIT[own_column]), usual, own)
        value = own if given is None else np.full(len(own), float(given))
        if element == "bus":
            value = value * grid.nominal_supply
        phases = dict.fromkeys(PHASES if grid.phases > 1 else [""], np.True_)
        for phase, applies in (grid.supply_voltages if element == "bus" else phases).items():
            name = phase_column(column, phase) if phase else column
            limits.append(Limit(element, name, way, np.where(applies, value, np.nan)))
    return limits


def _loadings_by_table(given: Any) -> dict[str, float | None]:
    """The limit of "trafo" serves "trafo3w" too, unless that has its own."""
    tables = ("line", "trafo", "trafo3w")
    by_table = dict(given) if isinstance(given, Mapping) else dict.fromkeys(tables, given)
    for table, limit in by_table.items():
        one_of("a key of loading_percent", table, tables)
        if limit is not None:
            positive("loading_percent", limit)
    by_table.setdefault("trafo3w", by_table.get("trafo"))
    return {table: by_table.get(table) for table in tables}


def _voltage_band(vm_pu: Any) -> tuple[float | None, float | None]:
    if vm_pu is None:
        return None, None
    if np.shape(vm_pu) != (2,):
        raise InputError(f"vm_pu must be a pair (lowest, highest), as in (0.95, 1.05); got {vm_pu}")
    low, high = (None if v is None else positive("vm_pu", v, or_zero=True) for v in vm_pu)
    if (low or 0) >= (2 if high is None else min(high, 2)):
        raise InputError(f"vm_pu is per unit, the lowest first, as in (0.95, 1.05); got {vm_pu}")
    return low, high


def chance_beyond(limit: Limit, value: Array, std: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = ndtr(limit.way * (value - limit.value) / std)
        if limit.element != "bus":  # a vague flow may overload a branch in the other direction
            chance += ndtr(-(value + limit.value) / std)
    return chance


def violations(
    net: Any, limits: list[Limit], value_of: Lookup, std_of: Lookup, times: pd.Index | None = None
) -> pd.DataFrame:
    """A row for each violation that is not negligible, the surest and then the largest first.

    Where `std_of` gives None, a value is taken at its word, and its `std` is NaN.
    """
    parts: list[pd.DataFrame] = []
    for limit in limits:
        key = limit.element, limit.column
        value = np.atleast_2d(value_of(*key))
        known = std_of(*key)
        std = np.full(value.shape, np.nan) if known is None else np.atleast_2d(known)
        chance = chance_beyond(limit, value, std)
        if known is None:
            chance = 1.0 * (limit.way * (value - limit.value) > 0)
        snapshot, at = np.nonzero((chance >= assumptions.NEGLIGIBLE_CHANCE) & np.isfinite(value))
        if parts and not len(at):
            continue
        cells = (value[snapshot, at], std[snapshot, at], limit.value[at], chance[snapshot, at])
        names = limit.element, net[limit.element].index[at], limit.column
        part = pd.DataFrame(dict(zip(_COLUMNS, (*names, *cells), strict=True)))
        parts.append(part.assign(way=limit.way, snapshot=snapshot))
    table = pd.concat(parts) if parts else pd.DataFrame(columns=[*_COLUMNS, "way", "snapshot"])
    excess = (table.way * (table.value - table.limit) / table.limit).to_numpy(float)
    table = table.iloc[np.lexsort([-excess, -table.probability.to_numpy(float).round(3)])]
    if times is not None:
        table = table.assign(time=times[table.snapshot.to_numpy(int)])
    return table.drop(columns=["way", "snapshot"]).reset_index(drop=True)


def is_estimated_beyond(table: pd.DataFrame) -> pd.Series:
    """For each violation, whether its estimate is beyond the limit, and not only its error bar."""
    # A very vague loading is probably too high whatever its estimate, which would be no news.
    return (table.probability > 0.5) & ((table.element_type == "bus") | (table.value > table.limit))


def worst_of(net: Any, table: pd.DataFrame) -> list[str]:
    """For a summary: the worst estimated violation of each kind, and a word on the possible."""
    is_estimated = is_estimated_beyond(table)
    found = list(_worst_of_each_kind(net, table[is_estimated]))
    if len(possible := table[~is_estimated]):
        count = f"{len(possible)} {'more ' * bool(found)}{'is' if len(possible) == 1 else 'are'}"
        likeliest = "" if found else f"; above all, {_in_words(net, possible.iloc[0], True)}"
        found.append(f"{count} possible within the error bars{likeliest}")
    return found or ["none estimated"]


def _worst_of_each_kind(net: Any, table: pd.DataFrame) -> Iterator[str]:
    kinds = [table.element_type, table.value > table.limit]
    for _, rows in table.groupby(kinds, sort=False):
        text = _in_words(net, rows.iloc[np.argmax(np.abs(rows.value - rows.limit))])
        if len(rows) > 1:
            text += f"; this is the worst of {len(rows)}"
            count = rows.time.nunique() if "time" in rows else 0
            text += f", in {count} snapshot{'s' * (count > 1)}" * bool(count)
        yield text


def _in_words(net: Any, row: pd.Series, with_std: bool = False) -> str:
    table = net[row.element_type]
    who = f"{row.element_type} {named(table, table.index.get_loc(row.element), row.element_type)}"
    phase = phase_in(row.column)
    if phase:
        who += f" in phase {phase}" if len(phase) == 1 else f" from {phase[0]} to {phase[1]}"
    digits = 3 if row.element_type == "bus" else 0
    value = f"{row.value:.{digits}f}" + f" +/- {row['std']:.{digits}f}" * with_std
    size, limit = f"is loaded to {value}%", f"{row.limit:.4g}%"
    if row.element_type == "bus":
        size, limit = f"is at {value} p.u.", f"{row.limit:.4g}"
    when = f" at {row.time}" if "time" in row else ""
    chance = "" if np.isnan(row["std"]) else f", probability {row.probability:.2f}"
    return f"{who} {size}{when} (limit {limit}{chance})"
