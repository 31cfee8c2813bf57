"""A user's tables of past powers, checked and laid side by side."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.elements import POWER_SIGN
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.table import element_labels

FEWEST_TIMES = 24
_TABLES = ("bus", *(table for table in POWER_SIGN if table != "dcline"))
_COLUMN = re.compile(r"p_([abc]_)?mw|q_([abc]_)?mvar")
_TOO_LARGE, _TOO_SMALL = 30.0, 0.003  # times the ratings

Key = tuple[str, Any, str]  # a table, an element's index and a column


def side_by_side(grid: Grid, profiles: Any) -> dict[Key, Array]:
    """Each series on the same times, as consumption. NaN is a gap."""
    if not isinstance(profiles, Mapping):
        raise InputError(
            'profiles must be a dict of tables, as in {("load", "p_mw"): table}, each with a row '
            "per time and a column per element"
        )
    frames = {key: _checked(grid, key, frame) for key, frame in profiles.items() if np.size(frame)}
    if not frames:
        raise InputError("the history is empty; give a table for at least one kind of element")
    series: dict[Key, Array] = {}
    for (table, column), frame in zip(frames, _aligned(list(frames.values())), strict=True):
        values = frame.to_numpy(float).T * POWER_SIGN.get(table, 1)
        series |= {(table, label, column): row for label, row in zip(frame, values, strict=True)}
    counts = {key: np.count_nonzero(~np.isnan(row)) for key, row in series.items()}
    if max(counts.values()) < FEWEST_TIMES:
        raise InputError(
            f"the history has only {max(counts.values())} times; it needs at least {FEWEST_TIMES}, "
            "and a few weeks are best. Without one, use LoadForecast (--forecast)"
        )
    if short := [f"{key[0]} {key[1]}" for key, count in counts.items() if count < FEWEST_TIMES]:
        warnings.warn(
            f"the history of {listing(dict.fromkeys(short))} has under {FEWEST_TIMES} values, so "
            "the ratings stand in",
            stacklevel=3,
        )
    return {key: row for key, row in series.items() if counts[key] >= FEWEST_TIMES}


def _checked(grid: Grid, key: Any, frame: Any) -> pd.DataFrame:
    is_pair = isinstance(key, tuple) and len(key) == 2
    if not is_pair or key[0] not in _TABLES or not _COLUMN.fullmatch(str(key[1])):
        raise InputError(
            f"profiles: {key!r} is not a pair like ('load', 'p_mw'). The tables are bus, load, "
            "sgen, gen, storage and the like, and the columns p_mw and q_mvar, or p_a_mw and so on"
        )
    source = getattr(frame, "attrs", {}).get("source", f"the history of {key[0]} {key[1]}")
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
    _check_size(grid, key, labels, numbers, source)
    return pd.DataFrame(numbers, frame.index, labels)


def _check_size(
    grid: Grid, key: tuple[str, str], labels: pd.Index, numbers: Array, source: str
) -> None:
    known = grid.injectors.assign(
        size=np.hypot(grid.injectors.p_mw, grid.injectors.q_mvar.fillna(0))
    )
    if key[0] == "bus":
        rated = known["size"].groupby(grid.buses[known.bus]).sum()
    else:
        rated = known[known.table == key[0]].groupby("element")["size"].sum()
    rated, sizes = (
        rated.reindex(labels).to_numpy(float),
        np.nan_to_num(np.abs(numbers), posinf=np.inf),
    )
    peak = np.quantile(np.minimum(sizes, 1e300), 0.99, axis=0)
    ratios = peak[(rated > 0) & (peak > 0)] / rated[(rated > 0) & (peak > 0)]
    # Without ratings, the lines and transformers together set a ceiling.
    limits = grid.ratings.limit[np.isfinite(grid.ratings.limit)]
    ratio = (
        np.median(ratios)
        if len(ratios)
        else _TOO_LARGE * peak.sum() / (limits.sum() * grid.base_mva or np.inf)
    )
    if ratio > _TOO_LARGE:
        raise InputError(
            f"{source} is far beyond the net's ratings; if it is in kW or W, convert it to MW"
        )
    if len(ratios) and ratio < _TOO_SMALL and key[0] in ("load", "bus") and key[1][0] == "p":
        raise InputError(f"{source} is {ratio:.1g} of the net's ratings at most; give it in MW")
    if (wild := sizes > 1e3 * max(np.fmax(rated, peak).max(), 1e-9)).any():
        raise InputError(
            f"{source} has {numbers[wild][0]:g} for {key[0]} {labels[wild.nonzero()[1][0]]}; leave "
            "such a mark of a missing value empty"
        )


def _aligned(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """On all the times that any has. A stamp that repeats, as when clocks go back, counts twice."""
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
    is_timed = frames[0].index.get_level_values(0).dtype.kind in "Miuf"
    return [frame.sort_index(kind="stable") for frame in frames] if is_timed else frames
