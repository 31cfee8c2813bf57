"""The priors beside pandapower's af-wls and each other, on SimBench's grids.

Every estimator gets the same readings and ratings. A history ends a day before the week that is
estimated. SimBench's profiles are synthetic, and flatter a history.
"""

import copy
import warnings
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measuring import run_parts, show
from simbench_year import DAY, Year, af_wls
from trust import error_bars

import cvxgsp

GRIDS = ["1-MV-rural--1-sw", "1-MV-semiurb--2-sw", "1-MV-urban--0-sw"]
TIMES, SEASONS = 18, 3
HALF_A_YEAR = 182  # days


class Scores:
    """Line-flow errors by estimator. A time at which one of them fails counts for none."""

    def __init__(self) -> None:
        self._squares: list[dict[str, float]] = []
        self._held: dict[str, list[float]] = defaultdict(list)

    def add(self, truth: pd.Series, results: dict[str, Any]) -> None:
        self._squares.append(squares := {})
        for name, result in results.items():
            is_ours = isinstance(result, cvxgsp.Estimate)
            line = result.line if is_ours else result
            error = np.nan if line is None else line.p_from_mw - truth
            squares[name] = np.mean(error**2)
            if is_ours:
                std = result.std_of("line", "p_from_mw")
                self._held[name] += (np.abs(error) <= 1.96 * std)[std > 1e-5 * std.max()].tolist()

    def against(self, peer: str, held: tuple[str, ...] = ()) -> dict[str, float]:
        squares = pd.DataFrame(self._squares).dropna()
        rmse = np.sqrt(squares.mean())
        row = {
            "times": len(squares),
            f"{peer} kW": 1e3 * rmse[peer],
            **(rmse.drop(peer) / rmse[peer]),
        }
        return row | {f"{name} held": np.mean(self._held[name]) for name in held}


def with_history(code: str, times: int = TIMES) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    year, scores = Year(code), Scores()
    meters, forecast = year.whole_meters(), cvxgsp.LoadForecast(year.grid)
    peer = copy.deepcopy(year.net)
    for first in year.times(SEASONS):
        history, stale = year.history(first), year.history(first, HALF_A_YEAR)
        for time in first + year.rng.integers(0, 7 * DAY, times // SEASONS):
            before, now = year.solved(time - 1).res_bus.copy(), year.solved(time)
            readings, timed = year.readings(now, meters), history.at(year.stamp(time))
            estimate = partial(cvxgsp.estimate, year.grid, readings, solver="direct")
            results = {
                "af-wls": af_wls(peer, readings),
                "smoothness": estimate().line,
                "forecast": estimate(prior=forecast),
                "history": estimate(prior=history),
                "at": estimate(prior=timed),
                "last state": estimate(prior=timed, around=before),
                "stale": estimate(prior=stale.at(year.stamp(time))),
            }
            scores.add(now.res_line.p_from_mw, results)
    return {"grid": code} | scores.against("af-wls", tuple(results)[2:])


def history() -> None:
    show("Line-flow RMSE over af-wls's", [with_history(code) for code in GRIDS])


def right_ratings() -> None:
    """The counterpart of `trust.py wrong-forecast`, in which any warning is a false one."""
    names = ("case30", "case39", "case118", "CIGRE MV", "case33bw", "CIGRE LV")
    rows = [error_bars(name, "right", 5, smoothness=False)[0] for name in names]
    show("The forecast with right ratings", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"history": history, "right-ratings": right_ratings})
