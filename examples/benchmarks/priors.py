"""What the priors cost: on large grids beside smoothness, and over a year beside af-wls."""

import copy
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from hours import load
from measuring import measure, run_parts, show
from simbench_year import DAY, Year, af_wls

import cvxgsp
from cvxgsp import estimate, estimate_series  # now, so that no timed call pays for the import

WEEK = 168  # hours


def timed(grid: cvxgsp.Grid, readings: pd.DataFrame, prior: Any) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    result = estimate(grid, readings, prior=prior, solver="direct")
    middle = time.perf_counter()
    assert result.std.notna().any(axis=None)
    return middle - began, time.perf_counter() - middle


def large() -> None:
    """The truth is the hour after a made-up week, in which each element strays by 3%."""
    rows, rng = [], np.random.default_rng(0)
    for case in ("case2869pegase", "case6470rte", "case9241pegase"):
        net, past = load(case), {}
        actual, level = copy.deepcopy(net), 0.97 + 0.03 * np.cos(np.arange(WEEK + 1) * np.pi / 12)
        for table, columns in {
            "load": ["p_mw", "q_mvar"],
            "sgen": ["p_mw"],
            "gen": ["p_mw"],
        }.items():
            share = level[:, None] * rng.normal(1, 0.03, (WEEK + 1, len(net[table])))
            for column in columns:
                powers = pd.DataFrame(share, columns=net[table].index) * net[table][column]
                past[table, column], actual[table][column] = powers[:-1], powers.iloc[-1]
        readings = cvxgsp.simulate(actual, round(0.4 * len(net.bus)))
        priors = {"smoothness": None, "forecast": cvxgsp.LoadForecast(net)}
        for name, prior in (priors | {"history": cvxgsp.LoadHistory(net, past)}).items():
            run = measure(timed, cvxgsp.Grid(net), readings, prior, repeats=2)
            seconds, for_std = run.answer
            smooth = seconds if prior is None else rows[-1]["s"] / rows[-1]["over smoothness"]
            rows.append(
                {"case": case, "prior": name, "s": seconds, "over smoothness": seconds / smooth}
                | {"std over estimate": for_std / seconds, "peak MB": run.peak_mb}
            )
    show("40% of buses metered", rows)


def a_year(grid: cvxgsp.Grid, meters: Any, values: Any, std_dev: Any, tune: str) -> np.ndarray:
    warnings.simplefilter("ignore")
    options = {"prior": cvxgsp.LoadForecast(grid), "std_dev": std_dev, "progress": False}
    series = estimate_series(grid, meters, values, tune=tune, **options)
    return series.table("line", "p_from_mw").to_numpy()


def their_loop(net: Any, tables: list[pd.DataFrame]) -> None:
    for readings in tables:
        af_wls(net, readings)


def year() -> None:
    """200 true states from all over the year are repeated, with fresh noise, to its length."""
    rows = []
    for code in ("1-MV-rural--0-sw", "1-MV-urban--1-sw"):
        data = Year(code)
        meters, tables, flows = data.whole_meters(), [], []
        for moment in np.sort(data.times(200)):
            tables.append(data.readings(now := data.solved(moment), meters, noise=False))
            flows.append(now.res_line.p_from_mw.to_numpy().copy())
        order = np.arange(365 * DAY) % len(tables)
        exact, std_dev = (
            np.array([t[name] for t in tables])[order] for name in ("value", "std_dev")
        )
        values, first = data.rng.normal(exact, std_dev), slice(len(tables))
        once = measure(a_year, data.grid, meters, values, std_dev, "once", repeats=2)
        each = measure(a_year, data.grid, meters, values[first], std_dev[first], "each", repeats=1)
        peer = measure(their_loop, data.net, tables[::10], repeats=3).seconds / len(tables[::10])
        errors = [np.sqrt(np.mean((run.answer[first] - flows) ** 2)) for run in (once, each)]
        rows.append(
            {"grid": code, "year s": once.seconds, "af-wls/once": peer * len(order) / once.seconds}
            | {
                "af-wls/each": peer * len(tables) / each.seconds,
                "error once/each": errors[0] / errors[1],
            }
        )
    show("35,040 AC snapshots with the forecast; times per snapshot", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"large": large, "year": year})
