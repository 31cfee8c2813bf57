"""Plans for the forecast's estimate: are they proved good, and do they deliver?"""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from hours import load, other_hour
from measuring import in_parallel, measure, run_parts, show
from simbench_year import MV_GRIDS, Year

import cvxgsp

HOURS = 20
_MEDIUM = [
    {"vm_pu": v, "loading_percent": share} for v, share in ((0.003, 5), (0.002, 3), (0.001, 2))
]
ACCURACIES = dict.fromkeys([*MV_GRIDS[:4], "mv_oberrhein"], _MEDIUM) | {
    "CIGRE LV": [
        {"vm_pu": v, "p_from_mw": p} for v, p in ((0.005, 0.004), (0.003, 0.002), (0.002, 0.001))
    ],
    "case118": [{"vm_pu": 0.02, "p_from_mw": p} for p in (40, 20, 10)],
}
_LOW = ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")
PROOF_SECONDS = dict.fromkeys([*MV_GRIDS[:4], *(f"1-LV-{kind}--0-sw" for kind in _LOW)], 20)
PROOF_SECONDS |= {"1-LV-rural2--0-sw": 60, "mv_oberrhein": 60, "case118": 60}
_PLACE = ["measurement_type", "element_type", "element", "side"]


def hours(name: str) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Solved hours that the forecast has not seen, each with an exact reading of everything."""
    year, net, rng = (
        Year(name) if name.startswith("1-") else None,
        load(name),
        np.random.default_rng(3),
    )
    for _ in range(HOURS):
        actual = year.solved(year.times(1)[0]) if year else other_hour(net, rng)
        yield actual, cvxgsp.simulate(actual, noise=False)[[*_PLACE, "value"]]


def errors(name: str, tables: list[pd.DataFrame], columns: list[str]) -> list[dict[str, pd.Series]]:
    """For each table of meters, the RMS error of each element's columns in the AC estimate."""
    grid, rng = cvxgsp.Grid(load(name)), np.random.default_rng(4)
    prior, squares = cvxgsp.LoadForecast(grid), [dict.fromkeys(columns, 0.0) for _ in tables]
    for actual, exact in hours(name):
        for meters, own in zip(tables, squares, strict=True):
            readings = meters.drop(columns="value").merge(exact, on=_PLACE)
            readings["value"] = rng.normal(readings.value, readings.std_dev)
            result = cvxgsp.estimate(grid, readings, prior=prior, solver="direct")
            for column in columns:
                table = _table(column)
                own[column] += (
                    getattr(result, table)[column] - actual[f"res_{table}"][column]
                ) ** 2
    return [{column: np.sqrt(total / HOURS) for column, total in own.items()} for own in squares]


def _table(column: str) -> str:
    return "bus" if column == "vm_pu" else "line"


def _rms(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(values**2)))


def for_accuracies(name: str) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    grid, plans, rows = cvxgsp.Grid(load(name)), [], []
    options = {"model": "ac", "prior": cvxgsp.LoadForecast(grid), "progress": False}
    for accuracy in ACCURACIES[name]:
        began = time.perf_counter()
        plans.append(plan := cvxgsp.place(grid, accuracy=accuracy, **options))
        row = {"grid": name, "limits": " ".join(map(str, accuracy.values())), "meters": plan.cost}
        rows.append(
            row
            | {
                "bound": plan.lower_bound,
                "greedy": plan.greedy.cost,
                "s": time.perf_counter() - began,
            }
        )
    found = errors(name, [plan.measurements for plan in plans], list(accuracy))
    for row, plan, own in zip(rows, plans, found, strict=True):
        for label, (column, error) in zip(("voltage", "line"), own.items(), strict=True):
            row[f"{label} error/predicted"] = _rms(error) / _rms(
                plan.std_of(_table(column), column)
            )
    return rows


def for_budgets(name: str) -> list[dict[str, Any]]:
    """The default plan is for DC angles under smoothness. Its buses get the same AC meters."""
    warnings.simplefilter("ignore")
    grid, tables, rows = cvxgsp.Grid(load(name)), [], []
    options = {
        "model": "ac",
        "prior": cvxgsp.LoadForecast(grid),
        "target": "p_from_mw",
        "progress": False,
    }
    for budget in (5, 10):
        buses = cvxgsp.place(grid, budget, progress=False).buses
        plans = [cvxgsp.place(grid, budget, method="greedy", candidates=buses, **options)]
        plans += [cvxgsp.place(grid, budget, method=m, **options) for m in ("relaxed", "greedy")]
        tables += [plan.measurements for plan in plans]
        rows.append({"grid": name, "meters": budget})
    found = np.reshape(
        [_rms(own["p_from_mw"]) for own in errors(name, tables, ["p_from_mw"])], (2, 3)
    )
    return [
        row
        | {"default kW": 1e3 * default, "relaxed": relaxed / default, "greedy": greedy / default}
        for row, (default, relaxed, greedy) in zip(rows, found, strict=True)
    ]


def bounds() -> None:
    rows = []
    for name, seconds in PROOF_SECONDS.items():
        grid = cvxgsp.Grid(load(name))
        options = {"model": "ac", "prior": cvxgsp.LoadForecast(grid), "target": "p_from_mw"}
        options |= {"time_limit": seconds, "progress": False}
        cvxgsp.place(grid, 0, **options)  # so that no timed call pays for the first use
        for budget in (5, 10):
            row, plans = {"grid": name, "meters": budget}, {}
            for method in ("greedy", "relaxed"):
                began = time.process_time()
                plans[method] = cvxgsp.place(grid, budget, method=method, **options)
                row[f"{method} s"] = time.process_time() - began
            relaxed = plans["relaxed"]
            row["greedy/relaxed"] = plans["greedy"].objective / relaxed.objective
            row["relaxed/plain bound"] = relaxed.objective / relaxed.relaxation_bound
            rows.append(row | {"relaxed/bound": relaxed.objective / relaxed.lower_bound})
    show("Plans for line flows, over their bounds", rows)


def accuracy() -> None:
    show("The cheapest plans", [row for name in ACCURACIES for row in for_accuracies(name)])


def budget() -> None:
    rows = [row for pair in in_parallel(for_budgets, ACCURACIES) for row in pair]
    show(
        "Line-flow RMSE over the default plan's",
        [*rows, {"grid": "mean", **pd.DataFrame(rows)[["relaxed", "greedy"]].mean()}],
    )


def agreement() -> None:
    """The prior is stated, so the estimate does not tune it, and the loads stray as it says."""
    warnings.simplefilter("ignore")
    rows = []
    for name in ("CIGRE MV", "CIGRE LV", "mv_oberrhein", MV_GRIDS[0]):
        net = load(name)
        prior = cvxgsp.LoadForecast(net, factors=0.7, deviation=0.1)
        actual, rng = load(name), np.random.default_rng(0)
        for table in ("load", "sgen"):
            actual[table]["scaling"] = rng.normal(0.7, 0.1, len(net[table]))
        exact = cvxgsp.simulate(actual, kinds=["p", "q", "v", "i"], noise=False)
        for meters in ("all", "current"):
            options = {"model": "ac", "prior": prior, "meters": meters, "progress": False}
            plan = cvxgsp.place(net, 4, target="loading_percent", method="greedy", **options)
            readings = plan.measurements.drop(columns="value").merge(exact[[*_PLACE, "value"]])
            achieved = cvxgsp.estimate(net, readings, prior=prior).std_of("line", "loading_percent")
            ratio = (plan.std_of("line", "loading_percent") / achieved)[achieved > 0.01]
            within = 100 * np.mean(abs(ratio - 1) < 0.1)
            rows.append(
                {"grid": name, "meters": meters, "within 10%": within, "worst": ratio.min()}
            )
    show("Predicted deviations of the loadings, over the estimate's", rows)


def whole_grid() -> None:
    """15 meters among the medium-voltage buses of a grid that has its low voltage too."""
    net = load("1-MVLV-urban-all-0-sw")
    grid = cvxgsp.Grid(net)
    candidates = net.trafo.hv_bus[net.trafo.vn_lv_kv < 1].unique()
    readings = cvxgsp.simulate(grid, list(candidates[:15]))
    peer = measure(_estimate, grid, readings, repeats=2).seconds
    rows = []
    for method in ("greedy", "relaxed"):
        run = measure(_plan, grid, candidates, method, repeats=1)
        plan = run.answer
        row = {"method": method, "ratio": run.seconds / peer, "MB": run.peak_mb}
        rows.append(
            row | {"objective": plan.objective, "gap": 1 - plan.lower_bound / plan.objective}
        )
    show("Over one direct estimate", rows)


def _estimate(grid: cvxgsp.Grid, readings: pd.DataFrame) -> None:
    cvxgsp.estimate(grid, readings, prior=cvxgsp.LoadForecast(grid), solver="direct")


def _plan(grid: cvxgsp.Grid, candidates: Any, method: str) -> cvxgsp.Placement:
    options = {"model": "ac", "prior": cvxgsp.LoadForecast(grid), "target": "loading_percent"}
    options["time_limit"] = 10
    plan = cvxgsp.place(grid, 15, method=method, candidates=candidates, progress=False, **options)
    str(plan)
    return plan


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "bounds": bounds,
            "accuracy": accuracy,
            "budget": budget,
            "agreement": agreement,
            "whole-grid": whole_grid,
        },
    )
