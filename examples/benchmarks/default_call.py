"""What the call that users make costs, as a ratio to a peer that is timed in the same run."""

import copy
import time
import warnings
from typing import Any

import numpy as np
import pandapower.estimation
import pandas as pd
import simbench
from measuring import measure, run_parts, show

import cvxgsp
from cvxgsp import estimate  # now, so that no timed call pays for the import

MV_LV = ("rural", "comm", "semiurb", "urban")
DRAWS = 30


def printed(net: Any, readings: pd.DataFrame | None, options: dict[str, Any]) -> str:
    with warnings.catch_warnings(action="ignore"):
        return str(estimate(net, readings, **options))


def pandapowers(net: Any) -> bool:
    return pandapower.estimation.estimate(net, init="flat", tolerance=1e-6)["success"]


def beside_pandapower() -> None:
    rows = []
    for case in ("case1354pegase", "case2869pegase"):
        net = cvxgsp.load_network(case)
        net.measurement = cvxgsp.simulate(net)
        peer = measure(pandapowers, net, repeats=3).seconds
        calls = {"default": {}, "direct": {"solver": "direct"}}
        calls["direct, mu=0"] = {"solver": "direct", "mu": 0}
        for name, options in calls.items():
            own = measure(printed, net, None, options).seconds
            rows.append({"case": case, "call": name, "s": own, "pandapower s": peer})
            rows[-1]["ratio"] = own / peer
    show("str(estimate(net)) over pandapower's estimator: AC, fully metered", rows)


def solvers() -> None:
    grid = cvxgsp.Grid(cvxgsp.load_network("case9241pegase"))
    readings = cvxgsp.simulate(grid, round(0.4 * len(grid.buses)))
    energy = cvxgsp.smoothness(grid)
    calls = {
        "nothing": {},
        "the forecast": {"prior": cvxgsp.LoadForecast(grid)},
        "epsilon 0.5": {"epsilon": 0.5 * energy},
        "epsilon 1.5, auto": {"epsilon": 1.5 * energy, "mu": "auto"},
        "epsilon 1.5": {"epsilon": 1.5 * energy},
    }
    rows = []
    for name, options in calls.items():
        default, direct = (
            measure(printed, grid, readings, options | {"solver": solver}, repeats=3).seconds
            for solver in (None, "direct")
        )
        rows.append({"given": name, "default s": default, "direct s": direct})
        rows[-1]["ratio"] = default / direct
    alone, auto = rows[-1], rows[-2]
    rows.append({name: alone[name] / auto[name] for name in ("default s", "direct s")})
    rows[-1]["given"] = "a slack epsilon alone, over auto"
    show("The default solver over the direct one: case9241pegase, 40% of buses metered", rows)


def limits() -> None:
    rows = []
    for kind in MV_LV:
        net = simbench.get_simbench_net(f"1-MVLV-{kind}-all-0-sw")
        net.measurement = net.measurement.iloc[:0]
        del net["profiles"]
        rows.append({"grid": kind, "buses": len(net.bus)} | _draws_within_ratings(net))
    show("within_ratings over the direct estimate without limits: 10% of buses metered", rows)


def _draws_within_ratings(net: Any) -> dict[str, float]:
    grid = cvxgsp.Grid(net)
    actual = copy.deepcopy(net)
    calls = [{"solver": "direct"}, {"constraints": cvxgsp.within_ratings(grid)}]
    rng = np.random.default_rng(0)
    seconds = []
    for _ in range(DRAWS):
        for table in (actual.load, actual.sgen):
            table["scaling"] = rng.uniform(0.2, 0.8) * rng.uniform(0.75, 1.25, len(table))
        readings = cvxgsp.simulate(actual, len(net.bus) // 10, seed=rng)
        seconds.append([_seconds(grid, readings, options) for options in calls])
    direct, limited = np.transpose(seconds)
    return {
        "direct s": np.median(direct),
        "limits s": np.nanmedian(limited),
        "ratio": np.nanmedian(limited / direct),
        "failed": np.isnan(limited).sum(),
    }


def _seconds(grid: cvxgsp.Grid, readings: pd.DataFrame, options: dict[str, Any]) -> float:
    began = time.process_time()
    try:
        printed(grid, readings, options)
    except cvxgsp.SolveError:
        return np.nan
    return time.process_time() - began


if __name__ == "__main__":
    run_parts(__doc__, {"pandapower": beside_pandapower, "solvers": solvers, "limits": limits})
