"""The priors beside pandapower's af-wls and each other, on SimBench's grids.

Every estimator gets the same readings and ratings. A history ends a day before the estimate.
"""

import copy
import warnings
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measuring import in_parallel, run_parts, show
from simbench_year import MV_GRIDS, Year, af_wls

import cvxgsp

TIMES = 40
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


def with_history(code: str, noise: float, times: int = TIMES) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    year, scores = Year(code, noise), Scores()
    meters, forecast, peer = (
        year.whole_meters(),
        cvxgsp.LoadForecast(year.grid),
        copy.deepcopy(year.net),
    )
    for time in year.times(times):
        before, now = year.solved(time - 1).res_bus.copy(), year.solved(time)
        readings, history = year.readings(now, meters), year.history(time)
        estimate = partial(cvxgsp.estimate, year.grid, readings, solver="direct")
        results = {
            "af-wls": af_wls(peer, readings),
            "forecast": estimate(prior=forecast),
            "history": estimate(prior=history),
            "around": estimate(prior=history, around=before),
        }
        if not noise:
            results["stale"] = estimate(prior=year.history(time, HALF_A_YEAR))
        scores.add(now.res_line.p_from_mw, results)
    row = scores.against("af-wls", tuple(results)[1:])
    return (
        {"grid": code} | row | ({} if noise else {"stale/forecast": row["stale"] / row["forecast"]})
    )


def forecast_alone(code: str, times: int = 100) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    year, row = Year(code), {"grid": code}
    meters, nets = (
        year.whole_meters(),
        {name: copy.deepcopy(year.net) for name in ("one", "profile")},
    )
    nets["profile"].load["type"] = year.net.load.profile
    priors, scores = (
        {name: cvxgsp.LoadForecast(net) for name, net in nets.items()},
        defaultdict(Scores),
    )
    for time in year.times(times):
        readings = year.readings(now := year.solved(time), meters)
        for currents, used in {
            "": readings,
            ", no i": readings.query("measurement_type != 'i'"),
        }.items():
            for name, net in nets.items():
                ours = cvxgsp.estimate(year.grid, used, prior=priors[name], solver="direct").line
                scores[name + currents].add(
                    now.res_line.p_from_mw, {"af-wls": af_wls(net, used), "ours": ours}
                )
    return row | {name: score.against("af-wls")["ours"] for name, score in scores.items()}


def every_prior(code: str, times: int = 20) -> dict[str, Any]:
    """HV loses half of its meters, MV has its own, and LV reads the substation and 5% of buses."""
    warnings.simplefilter("ignore")
    year, scores = Year(code), Scores()
    net, forecast = year.net, cvxgsp.LoadForecast(year.grid)
    for time in year.times(times):
        before, now = year.solved(time - 1).res_bus.copy(), year.solved(time)
        if "LV" in code:
            buses = [*net.trafo.lv_bus, *year.rng.choice(net.bus.index, len(net.bus) // 20)]
            readings = cvxgsp.simulate(now, buses, seed=year.rng)
        else:
            places = year.meters.groupby(["element_type", "element"]).ngroup()
            kept = year.rng.random(places.max() + 1) < (0.5 if "HV" in code else 1)
            readings = year.readings(now, year.meters[kept[places]])
        history = year.history(time)
        options = {
            "smoothness": {},
            "epsilon": {"epsilon": history.epsilon()},
            "epsilon around": {"epsilon": history.epsilon(around=before), "around": before},
            "forecast": {"prior": forecast},
            "forecast around": {"prior": forecast, "around": before},
            "history": {"prior": history},
            "history around": {"prior": history, "around": before},
        }
        results = {name: _attempt(year.grid, readings, chosen) for name, chosen in options.items()}
        scores.add(now.res_line.p_from_mw, results)
    return {"grid": code} | scores.against("smoothness")


def _attempt(grid: cvxgsp.Grid, readings: pd.DataFrame, options: dict[str, Any]) -> Any:
    try:
        return cvxgsp.estimate(grid, readings, solver="direct", **options).line
    except cvxgsp.SolveError as error:
        print(f"{list(options)}: {error}")
        return None


def table(title: str, function: Any, codes: list[str]) -> None:
    rows = in_parallel(function, codes)
    show(
        f"Line-flow RMSE {title}",
        [*rows, {"grid": "mean", **pd.DataFrame(rows).mean(numeric_only=True)}],
    )


LEVELS = ["1-HV-mixed--0-sw", "1-HV-urban--0-sw", "1-MV-rural--1-sw", "1-MV-urban--2-sw"]
LEVELS += ["1-LV-rural2--0-sw", "1-LV-semiurb4--0-sw"]
PARTS = {
    "history": partial(table, "over af-wls's", partial(with_history, noise=0.0), MV_GRIDS),
    "noisy": partial(
        table, "over af-wls's, with noisy loads", partial(with_history, noise=0.15), MV_GRIDS
    ),
    "forecast": partial(
        table, "of the forecast over af-wls's, by grouping", forecast_alone, MV_GRIDS
    ),
    "priors": partial(table, "over that of smoothness", every_prior, LEVELS),
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
