"""LoadForecast beside pandapower's af-wls and smoothness alone, on SimBench's MV grids.

Every estimator gets the grid's own meter positions, the same readings, rated powers and groups.
None sees the true loads.
"""

import argparse
import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandas as pd
import simbench
from measuring import quieten, show

import cvxgsp

GRIDS = [f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm")]
RELATIVE_ERROR, SMALLEST_ERROR_MW, VOLTAGE_ERROR_PU = 0.01, 0.002, 0.002


def meters_of(net: Any) -> pd.DataFrame:
    """The net's own meters, less those that cvxgsp leaves out.

    One grid reads the power of a bus that is fused with the slack. pandapower would take that for
    the power of both, and be far off.
    """
    meters = net.measurement.assign(value=0.0, std_dev=1.0)
    with warnings.catch_warnings(action="ignore"):
        return meters[cvxgsp.estimate(net, meters.assign(value=1.0, std_dev=1e3)).measurements.used]


def readings_of(solved: Any, meters: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    values, std_dev = [], []
    for row in meters.itertuples():
        kind, side = row.measurement_type, f"_{row.side}" if row.side else ""
        column = {"v": "vm_pu", "p": f"p{side}_mw", "q": f"q{side}_mvar", "i": f"i{side}_ka"}[kind]
        values.append(solved[f"res_{row.element_type}"].at[row.element, column])
        floor = SMALLEST_ERROR_MW
        if kind == "i":
            bus = solved[row.element_type].at[row.element, f"{row.side}_bus"]
            floor /= np.sqrt(3) * solved.bus.vn_kv[bus]
        error = max(RELATIVE_ERROR * abs(values[-1]), floor)
        std_dev.append(VOLTAGE_ERROR_PU if kind == "v" else error)
    return meters.assign(value=rng.normal(values, std_dev), std_dev=std_dev)


def af_wls(rated: Any, readings: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    net = copy.deepcopy(rated)
    net.measurement = readings.copy()
    outcome = pandapower.estimation.estimate(net, algorithm="af-wls")
    return (net.res_bus_est, net.res_line_est) if outcome["success"] else None


def compare(code: str, by_profile: bool, times: int, rng: np.random.Generator) -> dict[str, Any]:
    rated = simbench.get_simbench_net(code)
    profiles = simbench.get_absolute_values(rated, profiles_instead_of_study_cases=True)
    rated.pop("profiles")
    # af-wls needs a type. cvxgsp takes loads without one as a single group too.
    rated.load["type"] = rated.load.profile if by_profile else "load"
    grid, forecast, actual = cvxgsp.Grid(rated), cvxgsp.LoadForecast(rated), copy.deepcopy(rated)
    meters, rows, covered = meters_of(rated), [], []
    for time in rng.choice(len(profiles["load", "p_mw"]), times, replace=False):
        for (element, column), powers in profiles.items():
            if len(actual[element]):
                actual[element][column] = powers.iloc[time]
        pp.runpp(actual)
        readings = readings_of(actual, meters, rng)
        ours, smooth = (cvxgsp.estimate(grid, readings, prior=p) for p in (forecast, None))
        found = {"forecast": (ours.bus, ours.line), "smoothness": (smooth.bus, smooth.line)}
        if peer := af_wls(rated, readings):
            found["af-wls"] = peer
        row = {}
        for name, (bus, line) in found.items():
            row[name, "kW"] = np.mean((1e3 * (line.p_from_mw - actual.res_line.p_from_mw)) ** 2)
            row[name, "p.u."] = np.mean((bus.vm_pu - actual.res_bus.vm_pu) ** 2)
        rows.append(row)
        covered.append(
            np.mean((ours.bus.vm_pu - actual.res_bus.vm_pu).abs() <= 1.96 * ours.std.vm_pu)
        )

    # A time at which af-wls fails counts for nobody.
    squares = pd.DataFrame(rows).dropna()
    rmse = {
        " ".join(key): np.sqrt(squares[key].mean()) for key in sorted(squares, key=lambda k: k[1])
    }
    return {"grid": code, "times": len(squares), **rmse} | {
        "ratio": rmse["forecast kW"] / rmse["af-wls kW"],
        "coverage": np.mean(covered),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--by-profile", action="store_true", help="group loads by their profile")
    args = parser.parse_args()
    quieten()
    table = [
        compare(code, args.by_profile, args.times, np.random.default_rng(args.seed))
        for code in GRIDS
    ]
    show("RMSE of line flows and voltage magnitudes, and coverage of the 95% intervals", table)
    print(f"mean ratio to af-wls: {np.mean([row['ratio'] for row in table]):.3f}")
