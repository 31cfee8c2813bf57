"""A history's series, matched with the elements and phases of one model."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, scattered, selection
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.elements import PHASES, as_wye, to_wye
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.priors.forecast import members_of

Key = tuple[str, Any, str]  # a table, an element's index and a column


@dataclass(frozen=True)
class Past:
    """The `members` that have a history, and the `others`. Arrays are for P and then for Q.

    Attributes:
        series: By kind, member and time.
        rating: The net's, or else the history's own peak. `size` is the larger of the two kinds.
        is_free: Where the power flow decides the power, as at a slack.
    """

    members: pd.DataFrame
    others: pd.DataFrame
    series: Array
    rating: Array
    size: Array
    is_free: Array
    reactive_is_guess: Array

    def by_node(self, grid: Grid, most: int) -> Array:
        """What each node drew in p.u., by kind, node and time. The others are as in the net."""
        count = self.series.shape[-1]
        times = scattered(count, most)
        series = pd.DataFrame(self.series.reshape(-1, count).T).interpolate(limit_direction="both")
        series = series.to_numpy().T.reshape(self.series.shape)[..., times].copy()
        series[self.is_free] = np.nan
        fixed = self.others[["p_mw", "q_mvar"]].mul(self.others.scaling, axis=0).to_numpy(float).T
        at_members, at_others = (
            selection(grid.circuit.node_of_bus[grid.buses_of(part)], grid.n_nodes).T
            for part in (self.members, self.others)
        )
        drawn = [at_members @ series[k] + (at_others @ fixed[k])[:, None] for k in (0, 1)]
        return np.array(drawn) / grid.base_mva


def past_of(net: Any, given: dict[Key, Array], model: Model) -> Past:
    columns: dict[tuple[str, Any], dict[str, Array]] = defaultdict(dict)
    for (table, element, column), values in given.items():
        columns[table, element][column] = values
    elements = _with_whole_buses(net, members_of(net, model), columns, model)
    rated = elements[["p_mw", "q_mvar"]].to_numpy(float).T
    keys = list(zip(elements.table, elements.element, strict=True))
    rows = [row for row, key in enumerate(keys) if key in columns and not np.isnan(rated[0, row])]
    if not rows:
        raise InputError("the history has no load or generator in service; check its tables")
    members, rated = elements.iloc[rows].reset_index(drop=True), rated[:, rows]

    shares = _shares(members)
    active, reactive = (
        [
            _series(columns[keys[row]], kind, phase, share)
            for row, phase, share in zip(
                rows, members.get("phase", [None] * len(rows)), shares, strict=True
            )
        ]
        for kind in "pq"
    )
    if lacking := [
        f"{keys[row][0]} {keys[row][1]}" for row, p in zip(rows, active, strict=True) if p is None
    ]:
        raise InputError(
            f"the history of {listing(dict.fromkeys(lacking))} has no p_mw; give that too"
        )
    is_guess = np.array([q is None for q in reactive])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.clip(np.nan_to_num(rated[1] / rated[0], posinf=0, neginf=0), -2, 2)
    reactive = [r * p if q is None else q for r, p, q in zip(ratio, active, reactive, strict=True)]
    series = np.array([active, reactive])
    if model.by_phase:
        series, rated = (to_wye(part, members.is_delta.to_numpy(bool)) for part in (series, rated))
    peak = np.take_along_axis(series, np.nanargmax(np.abs(series), axis=-1)[..., None], -1)[..., 0]
    rating = np.where(np.abs(rated[0]) > 0, np.nan_to_num(rated), peak)
    size = np.abs(rating).max(axis=0)
    size = np.where(size > 0, size, 0.1 * size.mean() or 1e-6)
    is_free = np.array([np.zeros(len(rows), bool), np.isnan(rated[1]) & is_guess])
    others = as_wye(elements.drop(elements.index[rows]).reset_index(drop=True))
    return Past(members, others, series, rating, size, is_free, is_guess)


def _series(columns: dict[str, Array], kind: str, phase: int | None, share: float) -> Any:
    """One phase or all three, from whichever of the two the history has."""
    unit = {"p": "mw", "q": "mvar"}[kind]
    phases = [columns.get(f"{kind}_{name}_{unit}") for name in PHASES]
    if given := [values for values in phases if values is not None]:
        own = np.sum(given, axis=0) if phase is None else phases[phase]
        return 0 * given[0] if own is None else own
    total = columns.get(f"{kind}_{unit}")
    return None if total is None else share * total


def _shares(members: pd.DataFrame) -> Array:
    """Of its element's total, the part that falls on each member."""
    if "phase" not in members:
        return np.ones(len(members))
    rated = np.abs(members.p_mw.to_numpy(float)).reshape(3, -1)
    rated = np.where(rated.any(axis=0), rated, 1.0)
    return (rated / rated.sum(axis=0)).ravel()


def _with_whole_buses(net: Any, elements: pd.DataFrame, columns: Any, model: Model) -> pd.DataFrame:
    """A bus that has a history takes the place of its elements, unless a slack is among them."""
    buses = [label for table, label in columns if table == "bus"]
    within = elements.label.isin(buses)
    twice = [
        key
        for key in zip(elements.table[within], elements.element[within], strict=True)
        if key in columns
    ]
    if twice:
        raise InputError(
            f"the history has {listing([f'{table} {label}' for table, label in twice])} and also "
            "its bus, whose power includes it; give only one of the two"
        )
    if not buses:
        return elements
    parts = []
    for phase in range(3) if model.by_phase else [None]:
        own = elements.phase == phase if model.by_phase else True
        powers = as_wye(elements)[within & own]
        whole = powers.groupby("label")[["p_mw", "q_mvar"]].agg(lambda part: part.sum(skipna=False))
        whole = whole.reindex(buses, fill_value=0.0).rename_axis("label").reset_index()
        whole = whole.assign(table="bus", element=whole.label, scaling=1.0)
        parts += [
            elements[~within & own],
            whole.assign(phase=phase, is_delta=False) if model.by_phase else whole,
        ]
    return pd.concat(parts, ignore_index=True)
