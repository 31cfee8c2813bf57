"""A verdict on each bus, line and transformer, from its values, error bars and proved ranges."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.diagnostics.violations import Limit, Lookup, chance_beyond
from cvxgsp.errors import warn

VERDICTS = BEYOND, AT_RISK, LIKELY_SAFE, SAFE, UNKNOWN = (
    "beyond",
    "at risk",
    "likely safe",
    "safe",
    "unknown",
)
_COLUMNS = ["element_type", "element", "name", "column"]
_COLUMNS += ["worst", "std", "limit", "guaranteed", "verdict"]

ProvedRanges = Mapping[tuple[str, str], pd.DataFrame]  # by column, with "low" and "high"


def limited_columns(limits: list[Limit]) -> list[tuple[str, str]]:
    return list(dict.fromkeys((limit.element, limit.column) for limit in limits))


def assets(
    net: Any,
    limits: list[Limit],
    value_of: Lookup,
    std_of: Lookup,
    ranges: ProvedRanges,
    hours: Array | None = None,
    rival_of: Lookup | None = None,
) -> pd.DataFrame:
    """A row for each element, worst first. `ranges` is empty if they are not proved.

    With the `hours` of each snapshot, it also has `hours_beyond`, and the worst `snapshot`.
    `rival_of` gives other values that may be the true ones, and that can put an asset at risk.
    """
    parts = [
        _of_table(net[element], list(own), value_of, std_of, ranges, hours, rival_of)
        for element, own in groupby(limits, attrgetter("element"))
    ]
    columns = _COLUMNS + ["snapshot", "hours_beyond"] * (hours is not None)
    if not parts:
        return pd.DataFrame(columns=columns)
    table = pd.concat(parts)
    if (table.verdict == SAFE).any() and all(limit.element != "bus" for limit in limits):
        warn(
            "the DC model knows no reactive power or voltage drop, so an asset that it calls safe "
            "may be overloaded; use model='ac' (--model ac)"
        )
    order = np.lexsort([-table.share_beyond, table.verdict.map(VERDICTS.index)])
    return table.iloc[order][columns].reset_index(drop=True)


def _of_table(
    elements: pd.DataFrame,
    limits: list[Limit],
    value_of: Lookup,
    std_of: Lookup,
    ranges: ProvedRanges,
    hours: Array | None,
    rival_of: Lookup | None,
) -> pd.DataFrame:
    """Arrays run over the limits, then the snapshots, and then the elements."""
    value = np.array([np.atleast_2d(value_of(one.element, one.column)) for one in limits], float)
    std = np.array([np.atleast_2d(std_of(one.element, one.column)) for one in limits], float)
    bound = np.array([one.value for one in limits])[:, None]
    way = np.array([one.way for one in limits])[:, None, None]
    is_judged = np.isfinite(value + bound)
    excess = np.where(is_judged, way * (value - bound), -np.inf)
    chance = np.array([chance_beyond(*each) for each in zip(limits, value, std, strict=True)])
    if rival_of is not None:
        rivals = (np.asarray(rival_of(one.element, one.column)) for one in limits)
        theirs = [chance_beyond(*each) for each in zip(limits, rivals, std, strict=True)]
        chance = np.maximum(chance, theirs)
    # A value without an error bar rules nothing out.
    chance = np.where(is_judged, np.nan_to_num(chance, nan=0.5), 0.0)
    end = np.array([_outer_end(one, ranges, value.shape[1:]) for one in limits])
    end_excess = np.where(is_judged, way * (end - bound), -np.inf)

    verdict = np.select(
        [
            ~is_judged.any(axis=(0, 1)),
            (end_excess <= 0).all(axis=(0, 1)),
            ((excess > 0) & (chance >= assumptions.SURE_CHANCE)).any(axis=(0, 1)),
            (chance >= assumptions.NEGLIGIBLE_CHANCE).any(axis=(0, 1)),
        ],
        [UNKNOWN, SAFE, BEYOND, AT_RISK],
        LIKELY_SAFE,
    )
    each = np.arange(len(elements))
    which, snapshot = np.divmod(excess.reshape(-1, len(each)).argmax(axis=0), value.shape[1])
    worst = which, snapshot, each
    limit = bound[which, 0, each]
    # A bus's limit applies to all its phases, so the guarantee is that of the worst of them.
    on_that_side = np.where(way == way[which, 0, 0], end_excess, -np.inf).max(axis=(0, 1))
    guaranteed = limit + way[which, 0, 0] * on_that_side
    table = pd.DataFrame(
        {
            "element_type": limits[0].element,
            "element": elements.index,
            "name": elements.name.to_numpy(),
            "column": [limits[k].column for k in which],
            "worst": value[worst],
            "std": std[worst],
            "limit": limit,
            "guaranteed": np.where(verdict == UNKNOWN, np.nan, guaranteed),
            "verdict": verdict.astype(object),
            "share_beyond": excess[worst] / np.where(limit > 0, limit, 1.0),
            "snapshot": snapshot,
        }
    )
    if hours is not None:
        table["hours_beyond"] = hours @ (excess > 0).any(axis=0)
    return table


def _outer_end(limit: Limit, ranges: ProvedRanges, shape: tuple[int, ...]) -> Array:
    if not ranges:
        return np.full(shape, np.nan)
    ends = ranges[limit.element, limit.column]["high" if limit.way > 0 else "low"]
    return ends.to_numpy(float).reshape(shape)


def warn_of_none_safe(why: str) -> None:
    warn(f"no asset is called safe, because {why}")


def tally(table: pd.DataFrame) -> str:
    """For a summary, such as "2 beyond, 30 likely safe"."""
    counts = table.verdict.value_counts()
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if verdict in counts)
