"""The user's tables of past powers, put on the same times and in the same convention."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.clock import Times, times_of
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import MODELS
from cvxgsp.measurements.power_flows import power_flows
from cvxgsp.measurements.table import element_labels
from cvxgsp.priors.mistakes import check_columns, dead_meters
from cvxgsp.priors.past import Key, past_of
from cvxgsp.priors.unread_reactive import behind_meter, rated_parts

_TABLES = ("bus", *(table for table in POWER_SIGN if table != "dcline"))
_COLUMN = re.compile(r"p_([abc]_)?mw|q_([abc]_)?mvar")


def side_by_side(grid: Grid, profiles: Any) -> tuple[dict[Key, Array], Times | None]:
    """Each series as consumption, with NaN for a gap, and their times if they have stamps."""
    if not isinstance(profiles, Mapping):
        raise InputError(
            'profiles must be a dict of tables, as in {("load", "p_mw"): table}, each with a row '
            "per time and a column per element"
        )
    frames = {key: _checked(grid, key, frame) for key, frame in profiles.items() if np.size(frame)}
    if not frames:
        raise InputError("the history is empty; give a table for at least one kind of element")
    aligned, times = _aligned(list(frames.values()))
    series: dict[Key, Array] = {}
    dead: set[Key] = set()
    for (table, column), frame in zip(frames, aligned, strict=True):
        source = _source((table, column), profiles[table, column])
        check_columns(grid, table, column, frame, source)
        dead |= {
            (table, label, column) for label in dead_meters(grid, table, column, frame, source)
        }
        values = frame.to_numpy(float).T * POWER_SIGN.get(table, 1)
        series |= {(table, label, column): row for label, row in zip(frame, values, strict=True)}
    series = {key: row for key, row in series.items() if dead.isdisjoint([key, _active(key)])}
    counts = {key: np.count_nonzero(~np.isnan(row)) for key, row in series.items()}
    # A reactive power is of no use without its active one.
    counts = {key: min(count, counts.get(_active(key), count)) for key, count in counts.items()}
    fewest = assumptions.FEWEST_TIMES
    if (most := max(counts.values(), default=0)) < fewest:
        raise InputError(
            f"the history has only {most} times; it needs at least {fewest}, "
            "and a few weeks are best. Without one, use LoadForecast (--forecast)"
        )
    if short := [f"{key[0]} {key[1]}" for key, count in counts.items() if count < fewest]:
        warn(
            f"the history of {listing(dict.fromkeys(short))} has under {fewest} values, so "
            "the ratings stand in"
        )
    series = {key: row for key, row in series.items() if counts[key] >= fewest}
    return _without_shunts(grid, series), times


def _active(key: Key) -> Key:
    return key[0], key[1], key[2].replace("q_", "p_").replace("mvar", "mw")


def _source(key: tuple[str, str], frame: Any) -> str:
    return getattr(frame, "attrs", {}).get("source", f"the history of {key[0]} {key[1]}")


def _checked(grid: Grid, key: Any, frame: Any) -> pd.DataFrame:
    is_pair = isinstance(key, tuple) and len(key) == 2
    if not is_pair or key[0] not in _TABLES or not _COLUMN.fullmatch(str(key[1])):
        raise InputError(
            f"profiles: {key!r} is not a pair like ('load', 'p_mw'). The tables are bus, load, "
            "sgen, gen, storage and the like, and the columns p_mw and q_mvar, or p_a_mw and so on"
        )
    source = _source(key, frame)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source} must be a DataFrame of times by elements")
    try:
        numbers = frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source} must hold numbers, with the times as its index ({error})"
        ) from None
    labels = element_labels(grid.net[key[0]], key[0], frame.columns.tolist(), source)
    if not labels.is_unique:
        raise InputError(
            f"{source} has {key[0]} {labels[labels.duplicated()][0]} twice; remove one"
        )
    return pd.DataFrame(numbers, frame.index, labels)


def _aligned(frames: list[pd.DataFrame]) -> tuple[list[pd.DataFrame], Times | None]:
    """On all the times that any has. A stamp that repeats, as when clocks go back, counts twice."""
    clocks = [times for frame in frames if (times := times_of(frame.index)) is not None]
    is_stamped = len(clocks) == len(frames) and len({times.zoned for times in clocks}) == 1
    if is_stamped:
        frames = [f.set_axis(times.instants) for f, times in zip(frames, clocks, strict=True)]
    if not all(frame.index.equals(frames[0].index) for frame in frames):
        frames = [f.set_index(f.groupby(level=0).cumcount(), append=True) for f in frames]
        try:
            times = pd.concat([frame[[]] for frame in frames], axis=1).index
        except TypeError:
            times = None
        if times is None or len(times) == sum(map(len, frames)):
            raise InputError(
                "the history's tables share no time; give them the same kind of stamps"
            )
        frames = [frame.reindex(times) for frame in frames]
    if frames[0].index.get_level_values(0).dtype.kind in "Miuf":
        frames = [frame.sort_index(kind="stable") for frame in frames]
    if not is_stamped:
        return frames, None
    instants = pd.DatetimeIndex(frames[0].index.get_level_values(0))
    # Of tables in several zones, one that is not in UTC shows the clock that the loads follow.
    local = min(clocks, key=lambda times: (times.is_utc, times.zone is None))
    return frames, Times(instants, instants, local.zoned).on_clock_of(local)


def _without_shunts(grid: Grid, series: dict[Key, Array]) -> dict[Key, Array]:
    """`res_bus` includes a bus's shunts, and a meter's reading does not. The Mvar tell which it is.

    The net accounts for its shunts itself, so they must not count a second time.
    """
    shunt = pd.Series(grid.shunt_power, grid.buses)
    rated = grid.injectors.groupby(grid.buses[grid.injectors.bus])[["p_mw", "q_mvar"]].sum()
    ratio = (rated.q_mvar / rated.p_mw.where(rated.p_mw != 0)).fillna(0)
    mixtures = rated_parts(grid.injectors).groupby(grid.buses[grid.injectors.bus]).sum()
    mixtures = mixtures.reindex(grid.buses, fill_value=0.0)
    parts: dict[Key, float] = {}
    for (table, bus, column), reactive in series.items():
        active = _active((table, bus, column))
        if table == "bus" and column[0] == "q" and shunt[bus].imag and active in series:
            phases = 1 if column == "q_mvar" else 3
            own = shunt[bus] / phases
            mixed = behind_meter(series[active], mixtures.loc[bus].to_numpy() / phases)
            expected = mixed.reactive if mixed else ratio.get(bus, 0) * series[active]
            excess = np.nanmean(reactive) - np.nanmean(expected)
            if abs(excess - own.imag) < abs(excess):
                parts |= {active: own.real, (table, bus, column): own.imag}
    if not parts:
        return series
    warn(
        f"the history of bus {listing(dict.fromkeys(key[1] for key in parts))} seems to include "
        "its shunts, as net.res_bus does, so their power at the net's present step is taken out"
    )
    # A shunt's power goes with the square of the voltage, which the history's power flows give.
    at_rated = series | {key: series[key] - part for key, part in parts.items()}
    drawn = past_of(grid, at_rated, MODELS["ac"]).by_node(grid, assumptions.FEWEST_TIMES)
    magnitude = np.hstack([*power_flows(grid, MODELS["ac"], drawn)])[grid.n_nodes :]
    square = pd.DataFrame(grid.by_bus(magnitude.T) ** 2, columns=grid.buses).mean().fillna(1.0)
    return series | {key: series[key] - part * square[key[1]] for key, part in parts.items()}
