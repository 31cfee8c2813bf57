"""How often `unexplained` names the feeder that hides a power, among measured households."""

import argparse
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from measuring import show

import cvxgsp

HIDDEN_SHARE = 0.3  # of the feeder's peak in that week
LOADS_PER_FEEDER = 4
WEEK = 7 * 24
# The feeders, and the households behind each load.
GRIDS = {"6 feeders of 40": (6, 10), "4 feeders of 20": (4, 5), "10 feeders of 12": (10, 3)}


def star(n_feeders: int) -> pp.pandapowerNet:
    net = pp.create_empty_network()
    source = pp.create_bus(net, 10.0)
    pp.create_ext_grid(net, source)
    for _ in range(n_feeders):
        buses = pp.create_buses(net, LOADS_PER_FEEDER, 10.0)
        pp.create_lines_from_parameters(net, [source, *buses[:-1]], buses, 1, 0.3, 0.3, 0, 0.1)
        pp.create_loads(net, buses, 0.05)
    return net


def trial(kwh: pd.DataFrame, n_feeders: int, per_load: int, seed: int) -> dict[str, bool]:
    """Four weeks of history, and then one of the next three, on a DC model."""
    rng = np.random.default_rng(seed)
    net = star(n_feeders)
    chosen = rng.permutation(kwh.shape[1])[: per_load * len(net.load)]
    summed = kwh.to_numpy()[:, chosen].reshape(len(kwh), -1, per_load).sum(axis=2)
    mw = pd.DataFrame(summed / 1000, kwh.index, net.load.index)
    net.load["p_mw"] = mw[: 4 * WEEK].max()
    history = cvxgsp.LoadHistory(net, {("load", "p_mw"): mw[: 4 * WEEK]})
    week = mw[(4 + seed % 3) * WEEK :][:WEEK]
    flows = week.to_numpy().reshape(len(week), n_feeders, -1).sum(axis=2)
    heads = net.line.index[::LOADS_PER_FEEDER]
    place = {"measurement_type": "p", "element_type": "line", "element": heads, "side": "from"}
    meters = pd.DataFrame(place).assign(std_dev=0.01 * flows.max(axis=0))
    sun = np.sin((week.index.hour.to_numpy() - 6) / 12 * np.pi).clip(0)
    sun *= rng.uniform(0.3, 1, 7).repeat(24)[: len(sun)]
    feeder = rng.integers(n_feeders)

    def named(shape: np.ndarray) -> pd.Series:
        values = rng.normal(flows, meters.std_dev)
        values[:, feeder] += HIDDEN_SHARE * flows[:, feeder].max() * shape
        result = cvxgsp.estimate_series(
            net, meters, pd.DataFrame(values, week.index), model="dc", prior=history, tune="once"
        )
        return result.unexplained().buses

    def is_first(parts: pd.Series) -> bool:
        return len(parts) > 0 and net.line.to_bus[heads[feeder]] in parts[0]

    return {
        "steady load named, %": is_first(named(1 + 0 * sun)),
        "solar plant named, %": is_first(named(-sun / sun.max())),
        "false alarms, %": len(named(0 * sun)) > 0,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("households", help="the file that streets.py takes")
    parser.add_argument("--draws", type=int, default=30)
    parser.add_argument("--tuning", action="store_true", help="use the first half of the file")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    kwh = pd.read_csv(given.households, index_col=0, parse_dates=True).resample("1h").sum()
    middle = kwh.shape[1] // 2
    kwh = kwh.iloc[:, :middle] if given.tuning else kwh.iloc[:, middle:]
    rows = []
    for name, sizes in GRIDS.items():
        trials = pd.DataFrame([trial(kwh, *sizes, seed) for seed in range(given.draws)])
        rows.append({"grid": name, **100 * trials.mean()})
    show(f"A hidden power of {HIDDEN_SHARE:.0%} of a feeder's peak", rows)


if __name__ == "__main__":
    main()
