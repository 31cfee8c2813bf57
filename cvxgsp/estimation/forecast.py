"""Load forecasts as terms of the convex problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection, take
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, listing
from cvxgsp.estimation.problem import Prior, Problem
from cvxgsp.estimation.subproblem import Affine
from cvxgsp.grid.elements import injectors, voltage_sources
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.measurements.table import Kind

_RATED_FACTOR = (0.4, 0.3)  # mean and deviation of the share of its rating that a group draws
_STATED_FACTOR_STD = 0.05
_EQUIVALENTS = ("ward", "xward", "dcline")  # their powers are set points, not ratings
_REACTIVE_FACTOR_STD = 0.15  # how far a group's reactive factor may stray from its active one
_USUAL_DEVIATION = 0.1
_USUAL_WEIGHT = 1.0  # how many readings' worth of evidence the usual deviation counts for
_SET_POINT_STD = 0.02  # p.u.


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
            deviation), or a dict of those by group or table. The default, (0.4, 0.3), suits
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
        names = _group_names(net, elements, groups).where(rated)
        elements["group"], self._groups = pd.factorize(names, sort=True)
        self._elements = elements

        defaults = [
            (1.0, _STATED_FACTOR_STD) if name.partition(":")[0] in _EQUIVALENTS else _RATED_FACTOR
            for name in self._groups
        ]
        stated = zip(self._by_group("factors", factors), defaults, strict=True)
        self._factor_mean, self._factor_std = np.array(
            [default if given is None else _factor(given) for given, default in stated]
        ).T
        self._deviation = np.array(
            [
                np.nan if given is None else positive("deviation", given)
                for given in self._by_group("deviation", deviation)
            ]
        )

    def _by_group(self, name: str, given: Any) -> list[Any]:
        if not isinstance(given, Mapping):
            return [given] * len(self._groups)
        tables = [group.partition(":")[0] for group in self._groups]
        if unknown := [key for key in given if key not in self._groups and key not in tables]:
            raise InputError(
                f"{name}: unknown group {listing(unknown)}; the groups are {listing(self._groups)}"
            )
        pairs = zip(self._groups, tables, strict=True)
        return [given.get(group, given.get(table)) for group, table in pairs]

    def _nodes(self, grid: Grid) -> Array:
        return take(grid.circuit.node_of_bus, grid.positions("prior", self._elements.label), -1)

    def _unknowns(self, model: str) -> Array:
        return np.tile(self._factor_mean, 2 if model == "ac" else 1)

    def _empty_nodes(self, grid: Grid) -> Array:
        taken = np.append(self._nodes(grid), grid.references.angle_node)
        return np.setdiff1d(np.arange(grid.n_nodes), taken)

    def _bind(self, problem: Problem) -> _ForecastTerm:
        return _ForecastTerm(self, problem)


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


class _ForecastTerm:
    """Rows: each node's power against its forecast, generator voltages, and then the factors."""

    def __init__(self, forecast: LoadForecast, problem: Problem) -> None:
        grid, self._problem, self._groups = problem.grid, problem, forecast._groups
        kinds = [Kind.P, Kind.Q] if problem.is_ac else [Kind.P]
        nodes = np.setdiff1d(np.arange(grid.n_nodes), problem.balance_terminal)
        elements = forecast._elements
        at_node = selection(forecast._nodes(grid), grid.n_nodes).T.tocsr()[nodes]
        in_group = selection(elements.group.to_numpy(), len(self._groups))
        powers = elements[["p_mw", "q_mvar"]].to_numpy(float).T[: len(kinds)] / grid.base_mva
        size = np.nan_to_num(np.abs(powers)).max(axis=0)

        held, set_points = _generator_voltages(problem)
        rated = [at_node @ scale_rows(in_group, np.nan_to_num(power)) for power in powers]
        # A rating of zero, as for reactive power at unity power factor, is not quite certain.
        spread = [np.maximum(np.nan_to_num(np.abs(power)), 0.02 * size) for power in powers]
        squares = [at_node @ scale_rows(in_group, part**2) for part in spread]
        no_factors = sp.csr_array((len(held), len(kinds) * len(self._groups)))
        self._rated = sp.vstack([sp.block_diag(rated), no_factors], format="csr")
        self._squares = sp.vstack([sp.block_diag(squares), no_factors], format="csr")

        # What a slack supplies is all but unknown, and so is an element without any rating.
        unrated = at_node @ (size == 0).astype(float) * (0.01 * np.median(size[size > 0])) ** 2
        vague = [(at_node @ np.isnan(power) > 0) | (at_node.sum(axis=1) == 0) for power in powers]
        self._fixed_variance = np.concatenate(
            [
                *(unrated + rows * size.sum() ** 2 for rows in vague),
                np.full(len(held), _SET_POINT_STD**2),
            ]
        )
        self._target = np.append(np.zeros(len(kinds) * len(nodes)), set_points)
        self._function = problem.function_of(
            np.append(np.repeat(kinds, len(nodes)), np.full(len(held), Kind.V)),
            np.append(np.tile(nodes, len(kinds)), held),
        )

        self._factor_rows = self._factor_prior(forecast)
        given = np.tile(forecast._deviation, len(kinds))
        self._is_tuned = np.isnan(given)
        self._variance = np.where(self._is_tuned, _USUAL_DEVIATION, given) ** 2
        self.tunable = bool(self._is_tuned.any())

    def _factor_prior(self, forecast: LoadForecast) -> Affine:
        precision = sp.diags_array(1 / forecast._factor_std)
        rows, offset = precision, -forecast._factor_mean / forecast._factor_std
        if self._problem.is_ac:
            tie = sp.diags_array(1 / np.minimum(forecast._factor_std, _REACTIVE_FACTOR_STD))
            rows = sp.block_array([[precision, None], [-tie, tie]])
            offset = np.append(offset, np.zeros(len(offset)))
        on_state = sp.csr_array((len(offset), len(self._problem.free)))
        return Affine(sp.hstack([on_state, rows], format="csr"), offset)

    def _weight(self) -> Array:
        return (self._squares @ self._variance + self._fixed_variance) ** -0.5

    def _forecast(self, x: Array) -> Array:
        return self._target + self._rated @ x[len(self._problem.free) :]

    def residual(self, x: Array) -> Array:
        errors = self._function.errors(self._problem.state(x), self._forecast(x))
        return np.append(errors * self._weight(), self._factor_rows(x))

    def linearise(self, x: Array) -> Affine:
        weight = self._weight()
        jacobian, errors = self._function.linearise(
            self._problem.state(x), self._forecast(x), weight
        )
        rows = sp.hstack([jacobian, scale_rows(self._rated, -weight)], format="csr")
        factor_rows = Affine(self._factor_rows.matrix, self._factor_rows(x))
        return Affine.stack([Affine(rows, errors), factor_rows], len(x))

    def retune(self, residual: Array, redundancy: Array) -> float:
        """A step of variance component estimation, shrunk towards the usual deviation.

        The evidence is stationary where each group's share of the squared residuals equals its
        share of their expectation, the redundancy.
        """
        count = len(self._target)
        share = scale_rows(self._squares, self._weight() ** 2).T
        seen = self._variance**2 * (share @ residual[:count] ** 2)
        expected = self._variance * (share @ np.maximum(redundancy[:count], 0.0))
        proposed = (seen + _USUAL_WEIGHT * _USUAL_DEVIATION**2) / (expected + _USUAL_WEIGHT)
        proposed = np.where(self._is_tuned, proposed, self._variance)
        change = np.abs(np.log(proposed / self._variance)).max() / 2
        self._variance = proposed
        return float(change)

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame:
        positions = np.arange(len(self._problem.free), len(x))
        values = (x[positions], variances(selection(positions, len(x))) ** 0.5, self._variance**0.5)
        columns = {}
        for k, prefix in enumerate(("", "reactive_")[: 1 + self._problem.is_ac]):
            for name, value in zip(("factor", "factor_std", "deviation"), values, strict=True):
                columns[prefix + name] = value.reshape(-1, len(self._groups))[k]
        return pd.DataFrame(columns, index=self._groups.rename("group"))


def _generator_voltages(problem: Problem) -> tuple[Array, Array]:
    """The nodes that a generator regulates, and its set points."""
    grid, sources = problem.grid, voltage_sources(problem.grid.net)
    node = take(grid.circuit.node_of_bus, grid.buses.get_indexer(sources["bus"]), -1)
    regulating = (node >= 0) & ~sources["slack"] & problem.is_ac
    return node[regulating], sources["vm"][regulating]
