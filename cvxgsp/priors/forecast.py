"""What the user knows of the loads before the readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, listing
from cvxgsp.estimation.balances import Balances
from cvxgsp.estimation.prior import Prior
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.elements import injectors
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.measurements.models import Model
from cvxgsp.measurements.readings import Readings
from cvxgsp.priors.forecast_term import ForecastTerm

_RATED_FACTOR = (0.3, 0.3)  # mean and deviation of the share of its rating that a group draws
_STATED_FACTOR_STD = 0.05
_EQUIVALENTS = ("ward", "xward", "dcline")  # their powers are set points, not ratings


class LoadForecast(Prior):
    """Says that each bus draws its elements' rated powers, times one unknown factor per group.

        P_bus = Σ_elements factor[group] · p_mw + deviation,   and likewise Q in the AC model

    The factors are further variables of the convex problem, and `Estimate.factors` reports them.
    They take the place of pandapower's `scaling`, which is ignored. Buses with no element draw
    nothing, and generators hold their voltage set points to within 0.02 p.u.

    Args:
        net: The net whose `p_mw` and `q_mvar` hold the ratings, or a forecast.
        groups: The column that groups the elements of each table. A group is named
            "table:value", or just "table" where the cell is empty. None groups by table.
        factors: What is known of the factors beforehand: a number (to within 0.05), a pair (mean,
            deviation), or a dict of those by group or table. The default, (0.3, 0.3), suits
            ratings; give 1 if the powers are a forecast for the hour.
        deviation: How far an element strays from its group, as a fraction of its rating: a
            number, or a dict by group or table. Where not given, it is tuned from the readings.

    >>> import cvxgsp, pandapower.networks as pn
    >>> rated, actual = pn.case33bw(), pn.case33bw()
    >>> actual.load["scaling"] = 0.7
    >>> meters = cvxgsp.simulate(actual, [0, 5, 12])
    >>> result = cvxgsp.estimate(rated, meters, prior=LoadForecast(rated))
    >>> result.factors.factor.round(1).to_dict()
    {'load': 0.7}
    """

    def __init__(
        self, net: Any, *, groups: str | None = "type", factors: Any = None, deviation: Any = None
    ) -> None:
        net = as_grid(net).net
        elements = injectors(net)
        elements["label"] = net.bus.index[elements.bus]
        rated = elements.p_mw.fillna(0).ne(0) | elements.q_mvar.fillna(0).ne(0)
        if not rated.any():
            raise InputError("the net has no load or generator with a power; fill in their p_mw")
        member_of = _group_names(net, elements, groups).where(rated)
        elements["group"], names = pd.factorize(member_of, sort=True)
        self._elements = elements

        rows = []
        stated = _by_group("factors", factors, names), _by_group("deviation", deviation, names)
        for name, factor, spread in zip(names, *stated, strict=True):
            in_step = factor is None and _table_of(name) == "load"
            if factor is None:
                factor = 1.0 if _table_of(name) in _EQUIVALENTS else _RATED_FACTOR
            spread = np.nan if spread is None else positive("deviation", spread)
            rows.append((*_factor(factor), spread, in_step))
        columns = ["mean", "std", "deviation", "in_step"]
        self._groups = pd.DataFrame(rows, names.rename("group"), columns)

    def _nodes(self, grid: Grid) -> Array:
        return grid.circuit.node_of_bus[grid.positions("prior", self._elements.label)]

    def _unknowns(self, model: Model) -> Array:
        return np.tile(self._groups["mean"], 1 + model.is_ac)

    def _empty_nodes(self, grid: Grid) -> Array:
        taken = np.append(self._nodes(grid), grid.references.angle_node)
        return np.setdiff1d(np.arange(grid.n_nodes), taken)

    def _bind(self, variables: Variables, readings: Readings, balances: Balances) -> ForecastTerm:
        return ForecastTerm(
            variables,
            balances,
            self._elements.assign(node=self._nodes(variables.grid)),
            self._groups,
        )


def _table_of(group: str) -> str:
    return group.partition(":")[0]


def _by_group(name: str, given: Any, groups: pd.Index) -> list[Any]:
    if not isinstance(given, Mapping):
        return [given] * len(groups)
    known = {*groups, *map(_table_of, groups)}
    if unknown := [key for key in given if key not in known]:
        raise InputError(
            f"{name}: unknown group {listing(unknown)}; the groups are {listing(groups)}"
        )
    return [given.get(group, given.get(_table_of(group))) for group in groups]


def _group_names(net: Any, elements: pd.DataFrame, column: str | None) -> pd.Series:
    names = elements.table.copy()
    tables = [table for table in names.unique() if column in net[table]]
    if not tables and column not in (None, "type"):
        raise InputError(f"groups: no load or generator table has a column {column!r}")
    for table in tables:
        own = elements.table == table
        cells = net[table][column].reindex(elements.element[own])
        names[own] = [table if pd.isna(cell) or cell == "" else f"{table}:{cell}" for cell in cells]
    return names


def _factor(given: Any) -> tuple[float, float]:
    try:
        mean, std = given if np.ndim(given) else (given, _STATED_FACTOR_STD)
        mean = float(mean)
    except (TypeError, ValueError):
        mean = np.nan
    if not np.isfinite(mean):
        raise InputError(f"factors: {given!r} is neither a number nor a pair (mean, deviation)")
    return mean, positive("the deviation in factors", std)
