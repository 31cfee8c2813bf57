"""What limits, guaranteed ranges and a stated ε give, at hours that the estimator has not seen."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from hours import balanced, load, other_hour
from measuring import in_parallel, run_parts, show
from trust import GRIDS, SHARES

import cvxgsp

RANGE_GRIDS = ["case39", "case118", "CIGRE MV", "case33bw", "mv_oberrhein", "CIGRE LV"]
RANGE_COLUMNS = {
    "voltages": ("bus", "vm_pu"),
    "flows": ("line", "p_from_mw"),
    "loadings": ("line", "loading_percent"),
}
MULTIPLES = (1, 1.5, 3, 10)


def snapshots(net: Any, draws: int, within_ratings: bool) -> Iterator[tuple[Any, pd.DataFrame]]:
    rng = np.random.default_rng(3)
    for share in np.repeat(SHARES, draws):
        actual = other_hour(net, rng, within_ratings=within_ratings)
        yield actual, cvxgsp.simulate(actual, max(round(share * len(net.bus)), 2), seed=rng)


def quietly(*arguments: Any, **options: Any) -> cvxgsp.Estimate:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return cvxgsp.estimate(*arguments, **options)


def flow_errors(result: cvxgsp.Estimate, actual: Any) -> pd.Series:
    return result.line.p_from_mw - actual.res_line.p_from_mw


def limits_on(name: str) -> dict[str, Any]:
    net = balanced(load(name))
    grid, squares, held, widths, flagged = cvxgsp.Grid(net), [], [], [], 0
    limits, forecast = cvxgsp.within_ratings(grid), cvxgsp.LoadForecast(grid)
    for actual, readings in snapshots(net, 4, within_ratings=True):
        result = quietly(grid, readings, constraints=limits)
        others = [quietly(grid, readings, prior=p, solver="direct") for p in (None, forecast)]
        squares.append([np.mean(flow_errors(r, actual) ** 2) for r in (result, *others)])
        std = result.std_of("line", "p_from_mw")
        uncertain = std > 1e-7 * std.max()
        held += list((flow_errors(result, actual).abs() <= 1.96 * std)[uncertain])
        widths.append(np.mean(std**2))
        flagged += not result.plausible
    ours, default, rated = np.sqrt(np.mean(squares, axis=0))
    return {
        "grid": name,
        "limits / default": ours / default,
        "forecast / default": rated / default,
        "flows held": np.mean(held),
        "width": np.sqrt(np.mean(widths)) / ours,
        "flagged": flagged,
        "of": len(squares),
    }


def limits() -> None:
    rows = in_parallel(limits_on, GRIDS)
    mean = pd.DataFrame(rows).iloc[:, 1:5].mean().to_dict()
    show("within_ratings: the flows' error, and its error bars", [*rows, {"grid": "mean", **mean}])


def ranges_on(name: str) -> dict[str, Any]:
    net, rng = balanced(load(name)), np.random.default_rng(4)
    grid, found = cvxgsp.Grid(net), {label: [] for label in RANGE_COLUMNS}
    for actual, readings in snapshots(net, 3, within_ratings=True):
        result = quietly(grid, readings, constraints=cvxgsp.within_ratings(grid))
        for label, (table, column) in RANGE_COLUMNS.items():
            some = rng.choice(net[table].index, 4 if label == "loadings" else 12, replace=False)
            low, high = result.range_of(table, column, elements=some, progress=False).to_numpy().T
            truth = actual[f"res_{table}"][column][some].to_numpy()
            interval = 2 * 1.96 * result.std_of(table, column)[some].to_numpy()
            with np.errstate(divide="ignore", invalid="ignore"):
                found[label] += zip(
                    (low <= truth) & (truth <= high), (high - low) / (interval + 1e-12), strict=True
                )
    row: dict[str, Any] = {"grid": name}
    for label, pairs in found.items():
        held, width = np.transpose(pairs)
        row |= {f"{label} held": held.mean(), f"{label} width": np.nanmedian(width)}
        row[f"{label} infinite"] = np.mean(np.isinf(width))
    return row


def ranges() -> None:
    title = "Ranges under within_ratings: the share held, and the width over a 95% interval's"
    show(title, in_parallel(ranges_on, RANGE_GRIDS))


def range_times() -> None:
    net, rows = load("case118"), []
    for model in ("dc", "ac"):
        readings = cvxgsp.simulate(net, 48, model=model)
        began = time.perf_counter()
        result = quietly(net, readings, model=model, constraints=cvxgsp.within_ratings(net))
        estimate = time.perf_counter() - began
        for column in ("p_from_mw", "loading_percent"):
            row = {"model": model, "column": column, "estimate": estimate}
            for n_jobs in (1, 2):
                began = time.perf_counter()
                ends = result.range_of("line", column, n_jobs=n_jobs, progress=False)
                row[f"n_jobs={n_jobs}"] = time.perf_counter() - began
            rows.append(row | {"infinite": np.isinf(ends).any(axis=1).mean()})
    show("Seconds for the ranges of all 173 lines of case118", rows)


def epsilon_on(name: str) -> dict[str, Any]:
    net = balanced(load(name))
    grid, rows = cvxgsp.Grid(net), []
    for actual, readings in snapshots(net, 3, within_ratings=False):
        default = np.linalg.norm(flow_errors(quietly(grid, readings, solver="direct"), actual))
        energy = cvxgsp.smoothness(actual)
        for multiple in MULTIPLES:
            options = {"epsilon": multiple * energy, "solver": "direct"}
            exact, capped = (quietly(grid, readings, mu=mu, **options) for mu in (0, "auto"))
            errors = [np.linalg.norm(flow_errors(r, actual)) / default for r in (exact, capped)]
            rows.append((*errors, not exact.plausible))
    exact, capped, flagged = np.transpose(rows)
    return {
        "grid": name,
        "median error": np.median(exact),
        "over 1.5": np.sum(exact >= 1.5),
        "of them flagged": int(flagged[exact >= 1.5].sum()),
        "within 1.1": np.sum(exact <= 1.1),
        "of those flagged": int(flagged[exact <= 1.1].sum()),
        "worst with auto": capped.max(),
    }


def epsilon() -> None:
    title = "A true ε of 1 to 10 times the energy: the flows' error over the default's"
    show(title, in_parallel(epsilon_on, GRIDS))


if __name__ == "__main__":
    parts = {"limits": limits, "ranges": ranges, "range-times": range_times, "epsilon": epsilon}
    run_parts(__doc__, parts)
