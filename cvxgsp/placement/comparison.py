"""The placement methods side by side."""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, random_generator, whole
from cvxgsp._progress import progress_bar
from cvxgsp.errors import InputError, SolveError
from cvxgsp.grid.model import as_grid
from cvxgsp.grid.operating_point import ac_state
from cvxgsp.placement.covariance import Covariance, covariance
from cvxgsp.placement.design import Design, build_design, dense
from cvxgsp.placement.result import checked_bound
from cvxgsp.placement.searches.budget import METHODS, BudgetSearch, check_criterion
from cvxgsp.placement.targets import criterion_unit


def compare_placements(
    net: Any,
    budget: float | Iterable[float],
    *,
    methods: Iterable[str] = METHODS,
    model: str = "dc",
    prior: Any = None,
    target: Any = "va_degree",
    criterion: str = "a-optimal",
    meters: str = "all",
    mu: Any = None,
    std_dev: float | None = None,
    existing: Iterable[int] | pd.DataFrame = (),
    candidates: Iterable[int] | None = None,
    costs: Any = None,
    trials: int = 200,
    seed: int | None = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """A row for each budget and method. The arguments not listed here are those of `place`.

    Args:
        budget: One budget, or several.
        trials: The noise draws behind the simulated error.

    Returns:
        The columns `budget`, `method`, `lower_bound` (on `a_optimal`), and then for the polished
        placement `a_optimal`, `crb`, `mse`, `observable`, `seconds` and `buses`. Each of those
        has a twin ending in `_unpolished`. `mse` is the simulated squared error of the target,
        for the DC estimate under smoothness at the net's power flow; NaN for other estimates.

    >>> import pandapower.networks as pn
    >>> compare_placements(pn.case14(), 4).method.tolist()
    ['relaxed', 'greedy', 'e-design', 'random']
    """
    methods = [methods] if isinstance(methods, str) else list(methods)
    budgets = list(budget) if isinstance(budget, Iterable) else [budget]
    if not methods or not budgets:
        raise InputError("give at least one budget and one method")
    for method in methods:
        one_of("methods", method, METHODS)
    check_criterion(criterion, meters)
    whole("trials", trials)
    options = (model, prior, target, meters, mu, std_dev, existing, candidates, costs)
    design = build_design(as_grid(net), *options)
    searches = [BudgetSearch(design, amount, criterion, progress=False) for amount in budgets]
    truth, rows = _true_angles(design), []

    runs = [(*pair, method) for pair in zip(budgets, searches, strict=True) for method in methods]
    for amount, search, method in progress_bar("placements", progress, runs):
        began = time.perf_counter()
        starts = search.starts(method, random_generator(seed))
        searched = time.perf_counter() - began
        row: dict[str, Any] = {"budget": amount, "method": method}
        for suffix, polish in (("_unpolished", False), ("", True)):
            began = time.perf_counter()
            placement = search.finish(method, starts, polish)
            seconds = searched + time.perf_counter() - began
            chosen = covariance(design, placement._sites)
            row |= {
                f"a_optimal{suffix}": chosen.value,
                f"crb{suffix}": chosen.noise,
                f"mse{suffix}": _simulated_error(chosen, truth, trials, seed),
                f"observable{suffix}": int(placement.observable.sum()),
                f"seconds{suffix}": seconds,
                f"buses{suffix}": placement.buses,
            }
        rows.append(row)

    # Last, so that the relaxed method's time includes its relaxation wherever it comes.
    table = pd.DataFrame(rows)
    best = table[["a_optimal", "a_optimal_unpolished"]].min(axis=1)
    table["lower_bound"] = [*map(checked_bound, (run[1].lower_bound() for run in runs), best)]
    measures = ["a_optimal", "crb", "mse", "observable", "seconds", "buses"]
    twins = [f"{measure}_unpolished" for measure in measures]
    table.attrs["unit"] = criterion_unit(design.column)
    return table[["budget", "method", "lower_bound", *measures, *twins]]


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
