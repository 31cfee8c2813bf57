"""A history's series, matched with the elements and phases of one model."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array, scattered, selection
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.draws import POWERS, Draws
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.model import Grid
from cvxgsp.grid.phases import phase_column
from cvxgsp.measurements.models import Model
from cvxgsp.priors.unread_reactive import (
    MAY_HIDE_SUPPLY,
    PARTS,
    Guess,
    at_power_factor,
    behind_meter,
    rated_parts,
)

Key = tuple[str, Any, str]  # a table, an element's index and a column


@dataclass(frozen=True)
class Past:
    """The `members` that have a history, and the `others`. Arrays are for P and then for Q.

    Attributes:
        series: By kind, member and time.
        rating: The net's, or else the history's own peak. `size` is the larger of the two kinds.
        is_free: Where the power flow decides the power, as at a slack.
        reactive_doubt: By member and time, the deviation of a guessed Q where supply hides demand.
    """

    members: pd.DataFrame
    others: pd.DataFrame
    series: Array
    rating: Array
    size: Array
    is_free: Array
    reactive_is_guess: Array
    reactive_doubt: Array

    def by_node(self, grid: Grid, most: int) -> Array:
        """What each node drew in p.u., by kind, node and time. The others are as in the net."""
        count = self.series.shape[-1]
        times = scattered(count, most)
        series = pd.DataFrame(self.series.reshape(-1, count).T).interpolate(limit_direction="both")
        series = series.to_numpy().T.reshape(self.series.shape)[..., times].copy()
        series[self.is_free] = np.nan
        fixed = self.others[["p_mw", "q_mvar"]].mul(self.others.scaling, axis=0).to_numpy(float).T
        at_members, at_others = (
            selection(grid.nodes_of(part), grid.n_nodes).T for part in (self.members, self.others)
        )
        drawn = [at_members @ series[k] + (at_others @ fixed[k])[:, None] for k in (0, 1)]
        return np.array(drawn) / grid.base_mva


def past_of(grid: Grid, given: dict[Key, Array], model: Model) -> Past:
    columns: dict[tuple[str, Any], dict[str, Array]] = defaultdict(dict)
    for (table, element, column), values in given.items():
        columns[table, element][column] = values
    every = _with_whole_buses(grid, grid.draws(model.by_phase), columns)
    keys = zip(every.legs.table, every.legs.element, strict=True)
    has_history = np.array([key in columns for key in keys], bool) & every.legs.p_mw.notna()
    if not has_history.any():
        raise InputError("the history has no load or generator in service; check its tables")
    draws = every.of_legs(has_history.to_numpy())
    series, is_guess, doubt = _of_legs(draws.legs, columns)
    series = draws.on_ports(series)
    is_guess = abs(draws.mix) @ is_guess > 0
    members = draws.members
    rated = members[POWERS].to_numpy(float).T
    peak = np.take_along_axis(series, np.nanargmax(np.abs(series), axis=-1)[..., None], -1)[..., 0]
    rating = np.where(np.abs(rated[0]) > 0, np.nan_to_num(rated), peak)
    size = np.abs(rating).max(axis=0)
    # A bus's demand and supply may cancel in its rating, but each moves on its own.
    size = np.fmax(size, members.reindex(columns=["demand_mw", "supply_mw"]).max(axis=1).to_numpy())
    size = np.where(size > 0, size, 0.1 * size.mean() or 1e-6)
    is_free = np.array([np.zeros(len(members), bool), np.isnan(rated[1]) & is_guess])
    others = every.of_legs(~has_history.to_numpy()).members
    return Past(members, others, series, rating, size, is_free, is_guess, abs(draws.mix) @ doubt)


def _of_legs(legs: pd.DataFrame, columns: Any) -> tuple[Array, Array, Array]:
    """The series by kind, leg and time, which legs' Q is a guess, and the doubt in that guess."""
    rated = legs[POWERS].to_numpy(float).T
    parts = legs.reindex(columns=PARTS).fillna(rated_parts(legs)).to_numpy(float)
    may_hide_supply = legs.table.isin(MAY_HIDE_SUPPLY).to_numpy()

    def guess(row: int, active: Array) -> Guess:
        mixed = behind_meter(active, parts[row]) if may_hide_supply[row] else None
        return mixed or Guess(at_power_factor(active, *rated[:, row]), np.zeros(len(active)))

    phase = legs.phase.to_numpy() if "phase" in legs else np.full(len(legs), -1)
    by_leg: dict[int, Array] = {}
    is_guess = np.zeros(len(legs), bool)
    doubts: dict[int, Array] = {}
    lacking = []
    for key, rows in legs.groupby(["table", "element"], sort=False).indices.items():
        size = np.abs(rated[0, rows]) if rated[0, rows].any() else np.ones(len(rows))
        shares = size / size.sum()
        active = _series(columns[key], "p_mw", phase[rows], shares)
        reactive = _series(columns[key], "q_mvar", phase[rows], shares)
        if active is None:
            lacking.append(f"{key[0]} {key[1]}")
            continue
        is_guess[rows] = reactive is None
        if reactive is None:
            reactive, doubt = np.stack(list(map(guess, rows, active)), axis=1)
            doubts.update(zip(rows, doubt, strict=True))
        by_leg.update(zip(rows, np.stack([active, reactive], axis=1), strict=True))
    if lacking:
        raise InputError(f"the history of {listing(lacking)} has no p_mw; give that too")
    series = np.stack([by_leg[row] for row in range(len(legs))], axis=1)
    doubt = np.zeros(series.shape[1:])
    for row, over_time in doubts.items():
        doubt[row] = over_time
    return series, is_guess, doubt


def _series(columns: dict[str, Array], name: str, phases: Array, shares: Array) -> Array | None:
    """A row for each of one element's legs: its phase's own column, or its share of the total."""
    by_phase = {k: columns.get(phase_column(name, phase)) for k, phase in enumerate(PHASES)}
    given = {k: values for k, values in by_phase.items() if values is not None}
    if not given:
        return np.outer(shares, columns[name]) if name in columns else None
    total = np.sum(list(given.values()), axis=0)
    if not given.keys() <= set(phases):
        return np.outer(shares, total)
    return np.array([given.get(phase, 0 * total) for phase in phases])


def _with_whole_buses(grid: Grid, draws: Draws, columns: Any) -> Draws:
    """A bus that has a history takes the place of its elements, unless a slack is among them."""
    buses = [label for table, label in columns if table == "bus"]
    if not buses:
        return draws
    within = draws.legs.label.isin(buses).to_numpy()
    replaced = draws.of_legs(within).members
    keys = dict.fromkeys(zip(replaced.table, replaced.element, strict=True))
    twice = [f"{table} {label}" for table, label in keys if (table, label) in columns]
    if twice:
        raise InputError(
            f"the history has {listing(twice)} and also its bus, whose power includes it; give "
            "only one of the two"
        )
    empty = pd.DataFrame({"label": [bus for bus in buses if bus not in set(replaced.label)]})
    places = ["label"]
    if "phase" in replaced:
        places.append("phase")
        empty = empty.merge(pd.DataFrame({"phase": range(3)}), how="cross")
        if grid.phases > 1:
            empty = empty[grid.is_wired("bus")[grid.buses_of(empty)]]
    powers = [part for part in (replaced, empty.assign(p_mw=0.0, q_mvar=0.0)) if len(part)]
    elements = pd.concat(powers, ignore_index=True).reindex(columns=[*places, "table", *POWERS])
    by_place = elements.join(rated_parts(elements)).groupby(places)
    whole = by_place[POWERS].agg(lambda part: part.sum(skipna=False)).join(by_place[PARTS].sum())
    whole = whole.reset_index()
    whole = whole.assign(table="bus", element=whole.label, scaling=1.0)
    if "phase" in whole:
        share = 1 / whole.groupby("label").label.transform("size")
        whole = whole.assign(is_link=False, is_uneven=False, share=share)
    return draws.of_legs(~within) + Draws.plain(whole)
