"""How often ranges hold the truth, how wide they are, and how long they take."""

import copy
import time
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from hours import balanced, load, other_hour
from measuring import in_parallel, run_parts, show
from modelling import quietly

import cvxgsp

GRIDS = ["case33bw", "CIGRE MV", "CIGRE LV", "mv_oberrhein", "1-MV-comm--0-sw", "1-LV-rural2--0-sw"]
COLUMNS = {
    "voltages": ("bus", "vm_pu"),
    "flows": ("line", "p_from_mw"),
    "loadings": ("line", "loading_percent"),
}
SHARES = (0.1, 0.4)


def all_ranges(result: cvxgsp.Estimate, **options: Any) -> dict[str, pd.DataFrame]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {
            label: result.range_of(*key, progress=False, **options)
            for label, key in COLUMNS.items()
        }


def true_values(actual: Any, label: str) -> pd.Series:
    element, column = COLUMNS[label]
    return actual[f"res_{element}"][column]


def n_missed(actual: Any, found: dict[str, pd.DataFrame]) -> int:
    truths = [(true_values(actual, label), ends) for label, ends in found.items()]
    return sum(((truth < ends.low) | (truth > ends.high)).sum() for truth, ends in truths)


def widths_on(name: str) -> list[dict[str, Any]]:
    net = balanced(load(name))
    grid = cvxgsp.Grid(net)
    rng = np.random.default_rng(4)
    rows = []
    for share in np.repeat(SHARES, 3):
        actual = other_hour(net, rng, within_ratings=True)
        readings = cvxgsp.simulate(actual, max(round(share * len(net.bus)), 2), seed=rng)
        began = time.process_time()
        result = quietly(grid, readings, constraints=cvxgsp.within_ratings(grid))
        estimated = time.process_time()
        found = all_ranges(result)
        row = {"share": share, "time": (time.process_time() - estimated) / (estimated - began)}
        row["proved"] = found["flows"].attrs["proved"]
        row["missed"] = n_missed(actual, found)
        for label, ends in found.items():
            interval = 2 * 1.96 * result.std_of(*COLUMNS[label])
            row[label] = ((ends.high - ends.low) / interval).median()
        rows.append(row)
    means = pd.DataFrame(rows).groupby("share").mean().reset_index()
    return means.assign(grid=name).to_dict("records")


def widths() -> None:
    rows = [row for rows in in_parallel(widths_on, GRIDS) for row in rows]
    show("Ranges over 95% intervals, and their time over that of the estimate", rows)


def corners_on(name: str) -> dict[str, Any]:
    """Every load is at none or all of its rating, and so is every generator."""
    net = balanced(load(name))
    grid = cvxgsp.Grid(net)
    limits = cvxgsp.within_ratings(grid)
    rng = np.random.default_rng(5)
    missed = []
    gaps = []
    for loads, generators in [(1, 0), (0, 1), (1, 1), (0.9, 0.1), (0.5, 0.5), (0.1, 0.9)]:
        actual = copy.deepcopy(net)
        actual.load["scaling"] = 1.0 * (rng.random(len(net.load)) < loads)
        actual.sgen["scaling"] = 1.0 * (rng.random(len(net.sgen)) < generators)
        pp.runpp(actual, numba=False, calculate_voltage_angles=True)
        result = quietly(grid, cvxgsp.simulate(actual, 2, seed=rng), solver="direct")
        found = all_ranges(result, constraints=limits)
        if not found["flows"].attrs["proved"]:
            continue
        missed.append(n_missed(actual, found))
        ends = found["flows"]
        truth = true_values(actual, "flows")
        gaps.append(np.minimum(truth - ends.low, ends.high - truth) / (ends.high - ends.low))
    nearest = pd.DataFrame(gaps).min()
    return {"grid": name, "proved": len(missed), "missed": sum(missed), "gap": nearest.median()}


def corners() -> None:
    title = "Six corners of the limits: a flow's least gap to an end, over the range's width"
    show(title, in_parallel(corners_on, GRIDS))


def together() -> None:
    net = load("case33bw")
    rng = np.random.default_rng(6)
    actual = other_hour(net, rng, within_ratings=True)
    grid = cvxgsp.Grid(net)
    limits = cvxgsp.within_ratings(grid)
    rows = []
    for count in (2, 13):
        meters = cvxgsp.simulate(actual, count, noise=False, seed=rng)
        failed = []
        for noise in rng.normal(size=(300, len(meters))):
            readings = meters.assign(value=meters.value + noise * meters.std_dev)
            result = quietly(grid, readings, solver="direct")
            try:
                failed.append(n_missed(actual, all_ranges(result, constraints=limits)) > 0)
            except cvxgsp.SolveError:
                failed.append(True)
        rows.append({"metered buses": count, "draws": len(failed), "any missed": sum(failed)})
    show("Draws of noise in which any range of case33bw misses, or no state fits", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"widths": widths, "corners": corners, "together": together})
