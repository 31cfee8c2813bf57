"""A SimBench grid through its year: true states, the readings of its own meters, and af-wls."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandas as pd
from hours import load, profiles

import cvxgsp

MV_GRIDS = [
    f"1-MV-{kind}--{k}-sw" for k in range(3) for kind in ("rural", "semiurb", "urban", "comm")
]
DAY = 96
RELATIVE_ERROR, SMALLEST_ERROR_MW, VOLTAGE_ERROR_PU = 0.01, 0.002, 0.002


class Year:
    """With `noise`, each load strays from its profile on its own, afresh every quarter-hour."""

    def __init__(self, code: str, noise: float = 0.0, seed: int = 0) -> None:
        self.net, self.profiles, self.rng = load(code), profiles(code), np.random.default_rng(seed)
        # af-wls needs a type. cvxgsp takes loads without one as a single group too.
        self.net.load["type"] = "load"
        self.net.storage["type"] = self.net.storage.type.fillna("storage")
        self.length = len(self.profiles["load", "p_mw"])
        if noise:
            own = self.rng.normal(1, noise, self.profiles["load", "p_mw"].shape)
            for column in ("p_mw", "q_mvar"):
                self.profiles["load", column] = self.profiles["load", column] * own
        self.grid, self._actual = cvxgsp.Grid(self.net), copy.deepcopy(self.net)
        self.meters = self.net.measurement.assign(value=1.0, std_dev=1.0)

    def times(self, count: int) -> np.ndarray:
        return self.rng.integers(30 * DAY, self.length - 7 * DAY, count)

    def stamp(self, time: Any) -> Any:
        return pd.Timestamp("2016-01-01") + pd.to_timedelta(15 * time, "min")

    def history(self, time: int, days_ago: int = 1) -> cvxgsp.LoadHistory:
        """Four weeks that end that long before the time. The year wraps round."""
        times = time - days_ago * DAY - np.arange(28 * DAY)[::-1]
        past = {
            key: frame.iloc[times % self.length].set_axis(self.stamp(times))
            for key, frame in self.profiles.items()
        }
        return cvxgsp.LoadHistory(self.grid, past)

    def solved(self, time: int) -> Any:
        """The same net each time, so copy what you keep."""
        for (element, column), powers in self.profiles.items():
            self._actual[element][column] = powers.iloc[time]
        pp.runpp(self._actual, calculate_voltage_angles=True)
        return self._actual

    def readings(self, solved: Any, meters: pd.DataFrame, noise: bool = True) -> pd.DataFrame:
        values, std_dev = [], []
        for row in meters.itertuples():
            kind, side = row.measurement_type, f"_{row.side}" if row.side else ""
            column = {"v": "vm_pu", "p": f"p{side}_mw", "q": f"q{side}_mvar", "i": f"i{side}_ka"}
            values.append(solved[f"res_{row.element_type}"].at[row.element, column[kind]])
            floor = SMALLEST_ERROR_MW
            if kind == "i":
                bus = solved[row.element_type].at[row.element, f"{row.side}_bus"]
                floor /= np.sqrt(3) * solved.bus.vn_kv[bus]
            error = max(RELATIVE_ERROR * abs(values[-1]), floor)
            std_dev.append(VOLTAGE_ERROR_PU if kind == "v" else error)
        return meters.assign(
            value=self.rng.normal(values, std_dev) if noise else values, std_dev=std_dev
        )

    def whole_meters(self) -> pd.DataFrame:
        """Less the power of a bus that is fused with the slack, which af-wls takes for both's."""
        probe = self.meters.assign(std_dev=1e3)
        return self.meters[cvxgsp.estimate(self.grid, probe, solver="direct").measurements.used]


def af_wls(net: Any, readings: pd.DataFrame) -> pd.DataFrame | None:
    """Its line results, or None if it fails."""
    net.measurement = readings.copy()
    try:
        outcome = pandapower.estimation.estimate(net, algorithm="af-wls")
    except (UserWarning, ValueError, np.linalg.LinAlgError):
        return None
    return net.res_line_est.copy() if outcome["success"] else None
