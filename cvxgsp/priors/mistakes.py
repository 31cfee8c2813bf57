"""Common mistakes in ratings and past powers. Each column is judged against its own element."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.magnitudes import mark_in_megawatts, unit_advice, unit_factor


def check_columns(grid: Grid, table: str, column: str, frame: pd.DataFrame, source: str) -> None:
    """Refuse what cannot be a power of these elements, and warn of what hardly can."""
    rated, direction = _ratings(grid, table, column, frame.columns)
    peak = np.zeros(len(rated))
    is_against, is_reversed, is_counter = np.zeros((3, len(rated)), bool)
    for k, values in enumerate(frame.to_numpy().T):
        if not len(values := values[~np.isnan(values)]):
            continue
        size, is_active = rated[k] or rated.max(), column[0] == "p"
        mark = mark_in_megawatts(values, size, direction[k] * is_active)
        if mark is not None:
            _object(
                f"{source} has {mark:g} for {table} {frame.columns[k]}, far from its other values; "
                "leave such a mark of a missing value empty",
                is_sure=abs(mark) > size,  # a house may really export 1 kW
            )
        is_counter[k] = _is_counter(np.abs(values), rated[k])
        peak[k] = np.quantile(np.abs(values), 0.99)
        along = direction[k] * values
        is_against[k], most = along.mean() < 0, -along.min()
        is_reversed[k] = is_active and most > assumptions.IDLE_SHARE * rated[k]
        is_reversed[k] &= along.max() < assumptions.IDLE_SHARE**2 * most
    if is_counter.any():
        _object(
            f"{source} only rises for {table} {listing(frame.columns[is_counter])}, apart from any "
            "resets, as an energy counter does; give the rise in each interval, divided by its "
            "length in hours",
            is_sure=(peak > rated)[is_counter].any(),
        )
    _check_units(grid, table, column, pd.Series(peak, frame.columns), rated, source)
    half = np.count_nonzero(direction * peak) / 2
    convention = (
        "as in pandapower, the power is positive where a load or a bus consumes, and where a "
        "generator produces"
    )
    if is_reversed.any():
        _object(
            f"{source} has the opposite sign to the rating of {table} "
            f"{listing(frame.columns[is_reversed])} at all times; {convention}",
            is_sure=is_reversed.sum() > half,
        )
    elif is_against.sum() > half:  # real loads can export or be capacitive, so this is no proof
        warn(
            f"{source} has on average the opposite sign to the rated {column} of {table} "
            f"{listing(frame.columns[is_against])}; check that, {convention}"
        )


def check_ratings(grid: Grid) -> None:
    """Warn if most loads have a rating that no reading will bear out."""
    loads = grid.injectors.query("table == 'load' and p_mw != 0")
    circuit, limit = grid.circuit, np.tile(grid.ratings.limit, 2) * grid.base_mva
    reach = np.bincount(np.append(circuit.from_node, circuit.to_node), limit, grid.n_nodes)
    if 2 * np.sum(loads.p_mw < 0) > len(loads):
        warn(
            "most loads have a negative p_mw; check that consumption is positive, as in pandapower"
        )
    elif 2 * np.sum(loads.p_mw > assumptions.WILD_VALUE * reach[loads.node]) > len(loads):
        warn(
            f"most loads are rated far beyond what their lines can carry; their {unit_advice(1e3)}"
        )


def dead_meters(grid: Grid, table: str, column: str, frame: pd.DataFrame, source: str) -> pd.Index:
    """The columns that are always zero, although the element is rated for that kind of power."""
    if table not in ("load", "bus", "sgen") or column not in ("p_mw", "q_mvar"):
        return frame.columns[:0]
    known, owner = _owned(grid, table)
    rated = known[column].abs().groupby(owner).sum().reindex(frame.columns)
    if len(dead := frame.columns[(frame.abs().max() == 0) & (rated > 0)]):
        _object(
            f"{source} is always zero for {table} {listing(dead)}, as from a dead meter, so the "
            f"ratings stand in; if the power really is zero, set its {column} in the net to 0",
            is_sure=False,
        )
    return dead


def _object(message: str, *, is_sure: Any) -> None:
    if is_sure:
        raise InputError(message)
    warn(message)


def _owned(grid: Grid, table: str) -> tuple[pd.DataFrame, Any]:
    """The injectors that a table's columns can stand for, and the label of each one's column."""
    known = grid.injectors
    known = known if table == "bus" else known[known.table == table]
    return known, grid.buses[known.bus] if table == "bus" else known.element.to_numpy()


def _ratings(grid: Grid, table: str, column: str, labels: pd.Index) -> tuple[Array, Array]:
    """Each element's MVA, and the sign of this kind of power. They are 0 where not known."""
    known, owner = _owned(grid, table)
    size = np.hypot(known.p_mw, known.q_mvar.fillna(0)).fillna(-np.inf).groupby(owner).sum().clip(0)
    is_one_way = known.table.isin(["load", "sgen", "gen", "asymmetric_load", "asymmetric_sgen"])
    sign = np.sign(known.p_mw if column[0] == "p" else known.q_mvar.fillna(0)) * is_one_way
    sign = sign.groupby(owner).mean() * POWER_SIGN.get(table, 1)
    size, sign = (part.reindex(labels).fillna(0).to_numpy(float) for part in (size, sign))
    size = size * (table != "storage")  # whose p_mw is a set point, and no rating
    return size, np.trunc(sign) * (size > 0)


def _is_counter(sizes: Array, rated: float) -> bool:
    """It seldom falls, and either starts afresh when it does or ends beyond any power's reach."""
    steps = np.diff(sizes)
    rises, falls = np.sum(steps > 0), np.flatnonzero(steps < 0)
    if rises < assumptions.FEWEST_TIMES - 1 or len(falls) > assumptions.COUNTER_RESET * rises:
        return False
    if len(falls) and np.median(sizes[falls + 1] / sizes[falls]) < assumptions.COUNTER_RESET:
        return True
    return bool(len(falls) <= 0.02 * rises and sizes.max() > assumptions.MARK_SIZE * rated)


def _check_units(
    grid: Grid, table: str, column: str, peak: pd.Series, rated: Array, source: str
) -> None:
    least, most = assumptions.HISTORY_SIZES
    ratios = (peak / np.where(rated > 0, rated, np.nan))[peak > 0].dropna()
    # Without ratings, the lines and transformers together set a ceiling.
    limits = grid.ratings.limit[np.isfinite(grid.ratings.limit)]
    ceiling = limits.sum() * grid.base_mva or np.inf
    usual = ratios.median() if len(ratios) else most * peak.sum() / ceiling
    factor = unit_factor(usual)
    if factor > 1:
        raise InputError(
            f"{source} is far beyond the net's ratings, as if it were in kW or W; its "
            f"{unit_advice(factor)}"
        )
    if len(large := ratios[ratios > most * max(usual, 1)]):
        raise InputError(
            f"{source} is {large.iloc[0]:.0f} times the rating of {table} {listing(large.index)}; "
            "if that column is in kW or W, convert it to MW, or else correct the rating"
        )
    if len(ratios) and table in ("load", "bus") and column[0] == "p":
        if factor < 1:
            raise InputError(f"{source} is {usual:.1g} of the net's ratings at most; give it in MW")
        if len(small := ratios[ratios < least * min(usual, 1)]):
            warn(
                f"{source} is nearly always under {small.max():.1g} of the rating of {table} "
                f"{listing(small.index)}; check that this column is in the unit of the others"
            )
