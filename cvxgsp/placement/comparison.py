"""The placement methods side by side."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import positive, random_generator, whole
from cvxgsp._progress import progress_bar
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, SolveError, listing
from cvxgsp.grid.model import as_grid
from cvxgsp.grid.operating_point import ac_state
from cvxgsp.measurements.models import DC_IF_IT_CAN, model_for
from cvxgsp.placement.covariance import Covariance, covariance
from cvxgsp.placement.design import MOST_NODES, Design, build_design, dense
from cvxgsp.placement.result import Placement, checked_bound, predicted_std, rms
from cvxgsp.placement.rules import Rules
from cvxgsp.placement.searches.budget import (
    METHODS,
    BudgetSearch,
    check_methods,
    most_nodes,
)
from cvxgsp.placement.targets import UNITS, covered, criterion_unit


@keeps_warning_filters
def compare_placements(
    net: Any,
    budget: float | Iterable[float],
    *,
    methods: Iterable[str] = METHODS[:4],
    plans: Mapping[str, Iterable[Any]] | None = None,
    model: str = DC_IF_IT_CAN,
    prior: Any = None,
    target: Any = "va_degree",
    criterion: str = "a-optimal",
    meters: str | Mapping[str, float] = "all",
    mu: Any = None,
    std_dev: float | None = None,
    existing: Iterable[int] | pd.DataFrame = (),
    candidates: Iterable[int] | None = None,
    costs: Any = None,
    constraints: Any = None,
    time_limit: float = 10,
    trials: int = 200,
    seed: int | None = 0,
    progress: bool = True,
    elements: Any = None,
) -> pd.DataFrame:
    """A row for each budget and method. The arguments not listed here are those of `place`.

    Args:
        budget: One budget, or several.
        plans: Plans of your own, as the buses of their new meters by name. Each gets a last row,
            whose budget is its cost. It is not polished. With several kinds of meter, a plan is a
            dict from bus to kind.
        time_limit: The seconds to spend on each budget's lower bound, or on the exact method.
        trials: The noise draws behind the simulated error.

    Returns:
        The columns `budget`, `method`, `lower_bound` (on `a_optimal`), and then for the polished
        placement `a_optimal`, `crb`, `mse`, `observable`, `seconds` and `buses`. Each of those
        has a twin ending in `_unpolished`. `mse` is the simulated squared error of the target,
        for the DC estimate under smoothness at the net's power flow; NaN for other estimates.
        Last come `rms` and `worst`, the target's predicted deviations over its elements in its own
        unit, then `gap`, which is 1 − `lower_bound` / `a_optimal`, and `cost`. With several kinds
        of meter, `kinds` lists that of each of `buses`.

    >>> import pandapower.networks as pn
    >>> compare_placements(pn.case14(), 4).method.tolist()
    ['relaxed', 'greedy', 'e-design', 'random']
    """
    model = model_for(net, model)
    methods = [methods] if isinstance(methods, str) else list(methods)
    budgets = list(budget) if isinstance(budget, Iterable) else [budget]
    if not methods or not budgets:
        raise InputError("give at least one budget and one method")
    check_methods("methods", methods, criterion, meters)
    positive("time_limit", time_limit)
    whole("trials", trials)
    options = (model, prior, target, meters, mu, std_dev, existing, candidates, costs)
    most = min(most_nodes(methods, criterion), MOST_NODES)
    design = build_design(as_grid(net), *options, most, elements)
    own = _own_plans(Rules(design, None, constraints), plans)
    runs = [(amount, method) for amount in budgets for method in methods]
    runs += [(_cost(design, sites), name) for name, sites in own.items()]
    searches = {
        amount: BudgetSearch(Rules(design, amount, constraints), criterion, time_limit, progress)
        for amount in dict(runs)
    }
    truth, rows, scored = _true_angles(design), [], []
    for amount, method in progress_bar("placements", progress, runs):
        search, began = searches[amount], time.perf_counter()
        starts = [own[method]] if method in own else search.starts(method, random_generator(seed))
        searched = time.perf_counter() - began
        polished = starts[0] if method in own else search.polished(starts)
        stages = {"_unpolished": (starts[0], searched), "": (polished, time.perf_counter() - began)}
        row: dict[str, Any] = {"budget": amount, "method": method}
        for suffix, (sites, seconds) in stages.items():
            placement, chosen = Placement(design, sites, method, 0.0), covariance(design, sites)
            scored.append((chosen.value, sites, amount))
            row |= {
                f"a_optimal{suffix}": chosen.value,
                f"crb{suffix}": chosen.noise,
                f"mse{suffix}": _simulated_error(chosen, truth, trials, seed),
                f"observable{suffix}": int(placement.observable.sum()),
                f"seconds{suffix}": seconds,
                f"buses{suffix}": placement.buses,
            }
        std = predicted_std(design, sites, design.column)
        std = std.iloc[covered(design.grid, design.column, design.chosen)]
        row["kinds"] = placement.kinds.tolist()
        rows.append(row | {"rms": rms(std), "worst": std.max(), "cost": placement.cost})

    # Last, so that the relaxed method's time includes its relaxation wherever it comes.
    table, bounds = pd.DataFrame(rows), {}
    for value, sites, amount in sorted(scored):
        if amount not in bounds:
            bounds[amount] = checked_bound(searches[amount].prove(sites)[1], value)
    table["lower_bound"] = table.budget.map(bounds)
    table["gap"] = 1 - table.lower_bound / table.a_optimal
    table.attrs |= {"unit": criterion_unit(design.column), "deviation_unit": UNITS[design.column]}
    measures = ["a_optimal", "crb", "mse", "observable", "seconds", "buses"]
    twins = [f"{measure}_unpolished" for measure in measures]
    last = ["rms", "worst", "gap", "cost", *["kinds"] * design.has_kinds]
    return table[["budget", "method", "lower_bound", *measures, *twins, *last]]


def _own_plans(rules: Rules, plans: Any) -> dict[str, list[int]]:
    """Their sites. Each must be a plan that the methods could choose, or no bound would hold."""
    if plans is not None and not isinstance(plans, Mapping):
        raise InputError("plans must give buses by a name, as in {'ours': [3, 8]}")
    found = {}
    for name, buses in (plans or {}).items():
        if name in METHODS:
            raise InputError(f"plans: {name!r} is the name of a method; choose another")
        if not (rules.design.has_kinds and isinstance(buses, Mapping | pd.Series)):
            buses = list(buses)
        sites = rules.design.sites_of("plans", buses)
        buses = list(buses.keys()) if hasattr(buses, "keys") else buses
        if others := [bus for bus, site in zip(buses, sites, strict=True) if site < 0]:
            raise InputError(
                f"plans: in {name!r}, bus {listing(others)} has a meter already or is no "
                "candidate; list only new meters, or widen candidates"
            )
        found[name] = np.unique(sites).tolist()
        if not rules.allow(found[name]):
            raise InputError(
                f"plans: {name!r} breaks the constraints; compare without them, or score it alone "
                "as the existing meters with a budget of 0"
            )
    return found


def _cost(design: Design, sites: list[int]) -> float:
    return float(design.costs[sites].sum()) if design.has_costs else len(sites)


def _true_angles(design: Design) -> Array:
    """A prior holds the net's own loads, so its error at those would flatter it."""
    if design.is_sparse:
        with suppress(SolveError):
            angle = ac_state(design.grid)[0] - design.grid.no_load_angle
            return angle[design.space.variable_nodes]
    return np.full(design.width, np.nan)


def _simulated_error(plan: Covariance, truth: Array, trials: int, seed: int | None) -> float:
    rows = dense(plan.design.metered_rows(plan.sites))
    noise = random_generator(seed).standard_normal((len(rows), trials))
    estimates = (rows @ truth + noise.T) @ plan.times(rows)
    return float(np.sum(plan.design.on_target(estimates - truth) ** 2) / trials)
