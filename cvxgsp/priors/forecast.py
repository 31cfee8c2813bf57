"""What the user knows of the loads before the readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, listing
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.measurements.models import Model
from cvxgsp.priors.mistakes import check_ratings
from cvxgsp.priors.power_prior import PowerPrior
from cvxgsp.priors.powers import Powers, Spreads

_EQUIVALENTS = ("ward", "xward", "dcline")  # their powers are set points, not ratings


class RatedPowers(PowerPrior):
    """The model of `LoadForecast`. cvxgsp's own checks use it without judging the ratings."""

    def __init__(
        self, grid: Grid, groups: str | None = "type", factors: Any = None, deviation: Any = None
    ) -> None:
        self._grid = grid
        self._built: dict[str, Powers] = {}
        self._options = groups, factors, deviation
        if not len(grouped(grid.net, grid.draws(by_phase=False).members, *self._options)[1]):
            raise InputError("the net has no load or generator with a power; fill in their p_mw")

    def _powers(self, model: Model) -> Powers:
        if model.name not in self._built:
            members = self._grid.draws(model.by_phase).members
            found = grouped(self._grid.net, members, *self._options)
            self._built[model.name] = rated_powers(*found, 1 + model.is_ac)
        return self._built[model.name]


class LoadForecast(RatedPowers):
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
            ratings, and widens with the tuning; give 1 if the powers are a forecast for the hour.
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
        grid = as_grid(net)
        check_ratings(grid)
        super().__init__(grid, groups, factors, deviation)


def grouped(
    net: Any,
    elements: pd.DataFrame,
    column: str | None = "type",
    factors: Any = None,
    deviation: Any = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The arguments of `rated_powers`, from those of `LoadForecast`."""
    rated = elements.p_mw.fillna(0).ne(0) | elements.q_mvar.fillna(0).ne(0)
    group, names = pd.factorize(_group_names(net, elements, column).where(rated), sort=True)
    rows = []
    stated = _by_group("factors", factors, names), _by_group("deviation", deviation, names)
    for name, factor, spread in zip(names, *stated, strict=True):
        in_step = factor is None and _table_of(name) in ("load", "asymmetric_load")
        is_guess = factor is None and _table_of(name) not in _EQUIVALENTS
        if factor is None:
            factor = assumptions.RATED_FACTOR if is_guess else 1.0
        spread = np.nan if spread is None else positive("deviation", spread)
        rows.append((*_factor(factor), spread, in_step, is_guess))
    columns = ["mean", "std", "deviation", "in_step", "is_guess"]
    groups = pd.DataFrame(rows, names.rename("group"), columns)
    is_small = elements.p_mw.between(0, assumptions.HOUSE_RATING).to_numpy()
    is_small = is_small & (net.bus.vn_kv[elements.label].to_numpy() < 1)
    if "phase" in elements:  # on a lateral, a load is one service or a few
        is_small |= elements.is_uneven.to_numpy(bool)
    count, small = (np.bincount(group + 1, w, len(names) + 1)[1:] for w in (None, is_small))
    return elements.assign(group=group), groups.assign(count=count, is_small=2 * small > count)


def rated_powers(
    elements: pd.DataFrame, groups: pd.DataFrame, n_kinds: int, typical: float = 0.0
) -> Powers:
    """The model of `LoadForecast`.

    Args:
        elements: A row per element, with its `group` position, `p_mw` and `q_mvar`.
        groups: A row per group, with the factor's `mean` and `std`, a `deviation` or NaN, its
            `count`, whether it is `in_step` with the other loads, whether the factor
            `is_guess` rather than stated, and whether its usual member `is_small` as a house.
        typical: The MW of a typical element, if these are not all that there are.
    """
    given = elements[["p_mw", "q_mvar"]].to_numpy(float).T[:n_kinds]
    rated, in_group = np.nan_to_num(given), selection(elements.group.to_numpy(), len(groups))
    size = np.abs(rated).max(axis=0)
    # A rating of zero, as for reactive power at unity power factor, is not quite certain.
    scale = np.maximum(np.abs(rated), 0.02 * size)

    tables = pd.Index(map(_table_of, groups.index), dtype=object)
    houses = (tables == "asymmetric_load") & groups.is_guess.to_numpy(bool) & ("phase" in elements)
    # A small load may be a house, or a model's even share of many, so few readings can tell.
    may_be_houses = (groups.in_step & groups.is_small).to_numpy(bool) & ~houses
    scatter = np.where(
        houses | may_be_houses,
        assumptions.HOUSE_SCATTER,
        assumptions.SGEN_SCATTER * tables.isin(["sgen", "asymmetric_sgen"]),
    )
    if "phase" in elements:  # independent equal shares are to stray as far as the whole does
        scale *= np.where(elements.is_uneven, 1.0, elements.share.to_numpy(float) ** -0.5)

    def by_group(by_kind: Array) -> Sparse:
        return sp.block_diag([scale_rows(in_group, values) for values in by_kind], format="csr")

    deviation = np.tile(groups.deviation.to_numpy(float), n_kinds)
    dispatched = np.tile(tables == "gen", n_kinds)
    # The finer the loads are grouped, the less is left for an element to differ by.
    fineness = np.clip(np.sum(tables == "load"), 1, 10)
    usual = np.where(
        dispatched,
        assumptions.DISPATCHED_DEVIATION,
        assumptions.USUAL_DEVIATION / np.sqrt(fineness),
    )
    alignment = rated[0] * rated[-1] / np.maximum(scale[0] * scale[-1], 1e-300)
    tuned = np.isnan(deviation)
    weight = np.where(may_be_houses, assumptions.HOUSE_WEIGHT, assumptions.USUAL_WEIGHT)
    spreads = Spreads(
        np.where(tuned, usual, deviation),
        tuned,
        against_narrower=np.tile(weight, n_kinds),
        is_unsure=np.tile(houses, n_kinds),
        of_houses=np.tile(houses | may_be_houses, n_kinds),
    )
    # If the factors that the meters see are far from the guess, so may be those that they do not.
    is_guess = np.pad(groups.is_guess.to_numpy(bool), (0, len(deviation) - len(groups)))
    of_guesses = Spreads(np.ones(1), np.array([spreads.tuned.any()]), 1.0, against_narrower=1e9)
    return Powers(
        members=elements,
        mean=0 * given,
        loadings=by_group(rated),
        factor_mean=np.tile(groups["mean"].to_numpy(float), n_kinds),
        factor_rows=_factor_rows(groups, n_kinds),
        factor_spread=np.where(is_guess, len(deviation), -1),
        squares=sp.hstack([by_group(scale**2), sp.csr_array((scale.size, 1))], "csr"),
        floor=np.tile((size == 0) * (0.01 * (typical or size.mean())) ** 2, (n_kinds, 1)),
        correlation=assumptions.POWER_FACTOR_CORRELATION * alignment,
        spreads=spreads + of_guesses,
        groups=groups.index,
        size=float(size.sum()),
        scatter=scatter,
    )


def _factor_rows(groups: pd.DataFrame, n_kinds: int) -> Sparse:
    """Whitens the active factors, and ties each reactive one to its active one."""
    std, in_step = groups["std"].to_numpy(float), groups.in_step.to_numpy(bool)
    # Each follows one common level, which a lone load hardly does. This whitens that correlation.
    follows = (
        in_step * np.sqrt(assumptions.LOAD_CORRELATION) * (1 - 1 / groups["count"].to_numpy(float))
    )
    own = np.sqrt(1 - follows**2)
    common = sp.csr_array((follows / own)[None, :])
    length = max(common.power(2).sum(), 1e-300)
    shared = common.T @ common * (((1 + length) ** -0.5 - 1) / length)
    rows = (sp.eye_array(len(std)) + shared) @ sp.diags_array(1 / (own * std))
    if n_kinds == 2:
        tie = sp.diags_array(1 / np.minimum(std, assumptions.REACTIVE_FACTOR_STD))
        rows = sp.block_array([[rows, None], [-tie, tie]])
    return sp.csr_array(rows)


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
        mean, std = given if np.ndim(given) else (given, assumptions.STATED_FACTOR_STD)
        mean = float(mean)
    except (TypeError, ValueError):
        mean = np.nan
    if not np.isfinite(mean):
        raise InputError(f"factors: {given!r} is neither a number nor a pair (mean, deviation)")
    return mean, positive("the deviation in factors", std)
