"""Common mistakes in a table of past powers. Each column is judged against its own element."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.grid.model import Grid

# What exports write for a missing value, as it stands in MW if the export was in MW, kW or W.
_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 0.1, 0.01)]
_MARKS = np.outer([1, *_NINES, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31], [1, 1e-3, 1e-6])


def check_columns(grid: Grid, table: str, column: str, frame: pd.DataFrame, source: str) -> None:
    """Refuse what cannot be a power of these elements, and warn of what hardly can."""
    rated, direction = _ratings(grid, table, frame.columns)
    peak, is_reversed = np.zeros(len(rated)), np.zeros(len(rated), bool)
    for k, values in enumerate(frame.to_numpy().T):
        if len(values := values[~np.isnan(values)]):
            name, is_active = f"{table} {frame.columns[k]}", column[0] == "p"
            if (
                mark := _mark(values, rated[k] or rated.max(), direction[k] * is_active)
            ) is not None:
                raise InputError(
                    f"{source} has {mark:g} for {name}, far from its other values; leave such a "
                    "mark of a missing value empty"
                )
            if _is_counter(values, rated[k]):
                raise InputError(
                    f"{source} only ever rises for {name}, as an energy counter does; give the "
                    "rise in each interval, divided by its length in hours"
                )
            peak[k] = np.quantile(np.abs(values), 0.99)
            along = is_active * direction[k] * values
            against = -along.min()
            is_reversed[k] = against > assumptions.IDLE_SHARE * rated[k] and (
                along.max() < assumptions.IDLE_SHARE**2 * against
            )
    _check_units(grid, table, column, pd.Series(peak, frame.columns), rated, source)
    is_zero = (frame.abs().max() == 0).to_numpy() & (rated > 0)
    if table in ("load", "bus") and column == "p_mw" and is_zero.any():
        warnings.warn(
            f"{source} is always zero for {table} {listing(frame.columns[is_zero])}, which is then "
            "taken to stay idle; if its meter was dead, leave the column out",
            stacklevel=4,
        )
    if is_reversed.any():
        message = (
            f"{source} has the opposite sign to the rating of {table} "
            f"{listing(frame.columns[is_reversed])} at all times; as in pandapower, the power is "
            "positive where a load or a bus consumes, and where a generator produces"
        )
        if is_reversed.sum() > np.count_nonzero(direction * peak) / 2:
            raise InputError(message)
        warnings.warn(message, stacklevel=4)


def _ratings(grid: Grid, table: str, labels: pd.Index) -> tuple[Array, Array]:
    """Each element's MVA, and the sign of its active power. Both are 0 where they are not known."""
    known = grid.injectors
    known = known if table == "bus" else known[known.table == table]
    owner = grid.buses[known.bus] if table == "bus" else known.element.to_numpy()
    size = np.hypot(known.p_mw, known.q_mvar.fillna(0)).fillna(-np.inf).groupby(owner).sum().clip(0)
    is_one_way = known.table.isin(["load", "sgen", "gen", "asymmetric_load", "asymmetric_sgen"])
    sign = (np.sign(known.p_mw) * is_one_way).groupby(owner).mean() * POWER_SIGN.get(table, 1)
    size, sign = (part.reindex(labels).fillna(0).to_numpy(float) for part in (size, sign))
    size = size * (table != "storage")  # whose p_mw is a set point, and no rating
    return size, np.trunc(sign) * (size > 0)


def _mark(values: Array, rated: float, direction: float) -> float | None:
    """The column's least or greatest value, if that stands for a missing one."""
    for value in (values.min(), values.max()):
        others = values[values != value]
        if not np.isfinite(value):
            return float(value)
        largest = max(rated, np.abs(others).max(initial=0))
        if len(others) and abs(value) > assumptions.WILD_VALUE * largest > 0:
            return float(value)
        if largest and np.isclose(abs(value), _MARKS, rtol=1e-7, atol=0).any():
            is_lone = value * direction < 0 and (others * direction >= 0).all() and others.any()
            if (
                abs(value)
                > (assumptions.IDLE_SHARE if is_lone else assumptions.MARK_SIZE) * largest
            ):
                return float(value)
    return None


def _is_counter(values: Array, rated: float) -> bool:
    """It rises at many steps and next to never falls, and it ends beyond any power's reach."""
    steps = np.diff(np.abs(values))
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    is_rising = rises >= assumptions.FEWEST_TIMES - 1 and falls <= 0.02 * rises
    return bool(is_rising and np.abs(values).max() > assumptions.MARK_SIZE * rated)


def _check_units(
    grid: Grid, table: str, column: str, peak: pd.Series, rated: Array, source: str
) -> None:
    least, most = assumptions.HISTORY_SIZES
    ratios = (peak / np.where(rated > 0, rated, np.nan))[peak > 0].dropna()
    # Without ratings, the lines and transformers together set a ceiling.
    limits = grid.ratings.limit[np.isfinite(grid.ratings.limit)]
    ceiling = limits.sum() * grid.base_mva or np.inf
    usual = ratios.median() if len(ratios) else most * peak.sum() / ceiling
    if usual > most:
        raise InputError(
            f"{source} is far beyond the net's ratings; if it is in kW or W, convert it to MW"
        )
    if len(large := ratios[ratios > most * max(usual, 1)]):
        raise InputError(
            f"{source} is {large.iloc[0]:.0f} times the rating of {table} {listing(large.index)}; "
            "if that column is in kW or W, convert it to MW, or else correct the rating"
        )
    if len(ratios) and table in ("load", "bus") and column[0] == "p":
        if usual < least:
            raise InputError(f"{source} is {usual:.1g} of the net's ratings at most; give it in MW")
        if len(small := ratios[ratios < least * min(usual, 1)]):
            warnings.warn(
                f"{source} is at most {small.max():.1g} of the rating of {table} "
                f"{listing(small.index)}; check that this column is in the unit of the others",
                stacklevel=5,
            )
