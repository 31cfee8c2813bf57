"""What limits and a stated ε give, at hours that the estimator has not seen."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from hours import balanced, load, other_hour
from measuring import in_parallel, run_parts, show
from trust import GRIDS, SHARES

import cvxgsp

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
    parts = {"limits": limits, "epsilon": epsilon}
    run_parts(__doc__, parts)
