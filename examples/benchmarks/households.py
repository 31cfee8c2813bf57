"""The priors beside pandapower's af-wls, on feeders whose loads are measured households.

The CSV file has the time and then a column of kWh per quarter-hour for each household, over seven
weeks. docs/benchmarks-priors.md names their source.
"""

import argparse
import copy
import warnings
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from hours import load
from measuring import quieten, show
from scipy.special import ndtri
from simbench_year import af_wls

import cvxgsp

# The net, how many households stand behind each load, and the interval of their readings.
FEEDERS = {
    "LV rural2": ("1-LV-rural2--0-sw", 1, "15min"),
    "LV semiurb4": ("1-LV-semiurb4--0-sw", 1, "15min"),
    "CIGRE MV": ("CIGRE MV", 13, "15min"),
    "MV comm, hourly": ("1-MV-comm--0-sw", 2, "1h"),
}
DAY, WEEK = pd.Timedelta(days=1), pd.Timedelta(weeks=1)
CHAIN_STARTS = (2.5 * DAY, 5.75 * DAY)  # within each week
NORMAL_QUANTILES = ndtri((np.arange(400) + 0.5) / 400)
COLUMNS = {
    "flows": ("line", "p_from_mw"),
    "loadings": ("line", "loading_percent"),
    "voltages": ("bus", "vm_pu"),
}


def reported_households(path: str) -> pd.DataFrame:
    """The second half of the file's households. The first half served to choose the methods."""
    kwh = pd.read_csv(path, index_col=0, parse_dates=True)
    return kwh.iloc[:, kwh.shape[1] // 2 :]


class Feeder:
    """Each load is a sum of households, scaled so that its first four weeks peak at its rating."""

    def __init__(self, name: str, kwh: pd.DataFrame, share: float = 0.05) -> None:
        code, per_load, interval = FEEDERS[name]
        self.net = net = load(code)
        self.rng, self.step = np.random.default_rng(0), pd.Timedelta(interval)
        net.sgen, net.measurement = net.sgen.iloc[:0], net.measurement.iloc[:0]
        net.load["type"] = "load"
        chosen = self.rng.permutation(kwh.shape[1])[: per_load * len(net.load)]
        sums = kwh.to_numpy()[:, chosen].reshape(len(kwh), len(net.load), per_load).sum(axis=2)
        active = pd.DataFrame(sums, kwh.index, net.load.index)
        # The data have no reactive power, so it follows the rated power factor, to within 20%.
        reactive = active * self.rng.normal(1, 0.2, active.shape)
        active, reactive = (part.resample(interval).mean() for part in (active, reactive))
        self.start = active.index[0]
        peak = active[: self.start + 4 * WEEK].max()
        self.profiles = {
            ("load", "p_mw"): active / peak * net.load.p_mw,
            ("load", "q_mvar"): reactive / peak * net.load.q_mvar,
        }
        total = self.profiles["load", "p_mw"].sum(axis=1)
        self.peak_hour = total.groupby(total.index.hour).mean().idxmax()
        self.grid, self._actual = cvxgsp.Grid(net), copy.deepcopy(net)
        self.source = self._actual.ext_grid
        # The substation and this share of the buses are metered, with their lines.
        count = int(share * len(net.bus))
        buses = [*net.trafo.lv_bus, *self.rng.choice(net.load.bus, count, False)]
        self._meters = cvxgsp.simulate(net, buses, std_dev=0.01 * net.load.p_mw.median())

    def history(self, first_week: int, weeks: int) -> cvxgsp.LoadHistory:
        first = self.start + first_week * WEEK
        rows = slice(first, first + weeks * WEEK - self.step)
        return cvxgsp.LoadHistory(self.grid, {key: f[rows] for key, f in self.profiles.items()})

    def solved(self, time: pd.Timestamp) -> Any:
        """The same net each time, so copy what you keep."""
        for (element, column), powers in self.profiles.items():
            self._actual[element][column] = powers.loc[time]
        pp.runpp(self._actual, numba=False, calculate_voltage_angles=True)
        return self._actual

    def readings(self, solved: Any) -> pd.DataFrame:
        values = []
        for row in self._meters.itertuples():
            side = f"_{row.side}" if isinstance(row.side, str) else ""
            column = {"v": "vm_pu", "p": f"p{side}_mw", "q": f"q{side}_mvar"}[row.measurement_type]
            values.append(solved[f"res_{row.element_type}"].at[row.element, column])
        noise = self.rng.normal(0, self._meters.std_dev)
        return self._meters.assign(value=values + noise, noise=noise)


def other_levels(readings: pd.DataFrame) -> np.ndarray:
    """How far all the voltages would move under other draws of the voltmeters' mean error.

    They all share that error, so a single draw would put all of them inside or all outside.
    """
    voltmeters = readings[readings.measurement_type == "v"]
    std = np.linalg.norm(voltmeters.std_dev) / len(voltmeters)
    return std * NORMAL_QUANTILES - voltmeters.noise.mean()


class Scores:
    def __init__(self) -> None:
        self.squares: dict[str, list[float]] = defaultdict(list)
        self.held: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.warned: dict[str, list[bool]] = defaultdict(list)

    def add(self, name: str, result: cvxgsp.Estimate, truth: Any, readings: pd.DataFrame) -> None:
        self.squares[name].append(np.mean((result.line.p_from_mw - truth.res_line.p_from_mw) ** 2))
        self.warned[name].append("proportional to their ratings" in str(result))
        for label, (table, column) in COLUMNS.items():
            error = (getattr(result, table)[column] - truth[f"res_{table}"][column]).to_numpy()
            std = result.std_of(table, column).to_numpy()
            shifts = other_levels(readings) if label == "voltages" else np.zeros(1)
            held = np.abs(error + shifts[:, None]) <= 1.96 * std
            self.held[name, label] += held.mean(axis=0)[std > 1e-5 * np.nanmax(std)].tolist()

    def rows(self) -> list[dict[str, Any]]:
        """Errors are compared only at the times at which af-wls has an answer."""
        peer, rows = np.array(self.squares["af-wls"]), []
        solved = ~np.isnan(peer)
        for name in dict.fromkeys(name for name, _ in self.held):
            row = {"prior": name} | {key: 100 * np.mean(self.held[name, key]) for key in COLUMNS}
            if name not in ("peak", "chain"):
                own = np.array(self.squares[name])[solved]
                row["over af-wls"] = np.sqrt(own.mean() / peer[solved].mean())
            rows.append(row | {"ratings doubted": sum(self.warned[name])})
        return rows


def compare(name: str, kwh: pd.DataFrame, count: int, share: float) -> None:
    feeder, scores = Feeder(name, kwh, share), Scores()
    grid, step, peer = feeder.grid, feeder.step, copy.deepcopy(feeder.net)
    forecast, stale = cvxgsp.LoadForecast(grid), feeder.history(0, 2)
    estimate = partial(cvxgsp.estimate, grid, solver="direct")
    for week in (5, 6):
        history, first = feeder.history(week - 4, 4), feeder.start + week * WEEK
        for steps in feeder.rng.choice(WEEK // step, count // 2, replace=False):
            time = first + steps * step
            last, yesterday = (feeder.solved(time - age).res_bus.copy() for age in (step, DAY))
            readings = feeder.readings(now := feeder.solved(time))
            theirs = af_wls(peer, readings)
            error = np.nan if theirs is None else theirs.p_from_mw - now.res_line.p_from_mw
            scores.squares["af-wls"].append(np.mean(error**2))
            for label, prior, around in (
                ("forecast", forecast, None),
                ("forecast, last state", forecast, last),
                ("history", history, None),
                ("at", history.at(time), None),
                ("last state", history.at(time), last),
                ("day-old state", history.at(time, time - DAY), yesterday),
                ("stale", stale.at(time), None),
            ):
                scores.add(label, estimate(readings, prior=prior, around=around), now, readings)
        for day in range(7):
            time = first + day * DAY + pd.Timedelta(hours=feeder.peak_hour)
            readings = feeder.readings(now := feeder.solved(time))
            scores.add("peak", estimate(readings, prior=history.at(time)), now, readings)
        for start in CHAIN_STARTS:
            result = None
            for time in pd.date_range(first + start, periods=24, freq=step):
                readings = feeder.readings(now := feeder.solved(time))
                result = estimate(readings, prior=history.at(time), around=result)
                scores.add("chain", result, now, readings)
    failed = int(np.isnan(scores.squares["af-wls"]).sum())
    error = 1e3 * np.sqrt(np.nanmean(scores.squares["af-wls"]))
    show(f"{name}: % held. af-wls errs by {error:.3g} kW, and failed {failed} times", scores.rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("households", help="the CSV file of measured households")
    parser.add_argument("--times", type=int, default=40)
    parser.add_argument("--share", type=float, default=0.05, help="of the buses that are metered")
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=list(FEEDERS))
    args = parser.parse_args()
    quieten()
    warnings.simplefilter("ignore")
    kwh = reported_households(args.households)
    for name in args.feeders:
        compare(name, kwh, args.times, args.share)


if __name__ == "__main__":
    main()
