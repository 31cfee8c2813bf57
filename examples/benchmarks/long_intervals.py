"""Households' hourly or daily energies beside a substation's quarter-hourly readings.

The CSV file is that of households.py.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from households import DAY, FEEDERS, WEEK, Feeder, reported_households
from measuring import quieten, show

import cvxgsp

QUARTER_HOURLY = [name for name, (*_, interval) in FEEDERS.items() if interval == "15min"]
ENERGY_ERROR = 0.01  # of a meter's mean energy


def with_energies(
    feeder: Feeder, meters: pd.DataFrame, values: pd.DataFrame, interval: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The meters and their values, with every load's energy under the start of each interval."""
    powers = feeder.profiles["load", "p_mw"].loc[values.index]
    energies = powers.resample(interval).sum() / 4
    std_dev = ENERGY_ERROR * np.maximum(energies.mean(), energies.mean().median())
    energies += feeder.rng.normal(0, std_dev, energies.shape)
    smart = pd.DataFrame({"element": powers.columns, "std_dev": std_dev.to_numpy()})
    smart = smart.assign(measurement_type="p", element_type="load", unit="MWh")
    both = pd.concat([values, energies], axis=1, ignore_index=True)
    return pd.concat([meters, smart], ignore_index=True), both


def compare(name: str, kwh: pd.DataFrame, days: int) -> None:
    feeder = Feeder(name, kwh, share=0.0)
    first = feeder.start + 5 * WEEK
    times = pd.date_range(first, first + days * DAY, freq=feeder.step, inclusive="left")
    flows, rows = [], []
    for time in times:
        meters = feeder.readings(now := feeder.solved(time))
        flows.append(now.res_line.p_from_mw.to_numpy().copy())
        rows.append(meters.value.to_numpy())
    values = pd.DataFrame(rows, times)
    cases = {"none": (meters, values)}
    cases |= {key: with_energies(feeder, meters, values, key) for key in ("1h", "1D")}
    past = slice(first - 4 * WEEK, first - feeder.step)
    hourly = {key: frame[past].resample("1h").mean() for key, frame in feeder.profiles.items()}
    priors = {
        "history": feeder.history(1, 4),
        "hourly history": cvxgsp.LoadHistory(feeder.grid, hourly),
        "forecast": cvxgsp.LoadForecast(feeder.grid),
    }
    table: list[dict[str, Any]] = []
    for label, prior in priors.items():
        errors = {}
        for energies, case in cases.items():
            result = cvxgsp.estimate_series(
                feeder.grid, *case, prior=prior, tune="once", progress=False
            )
            error = result.table("line", "p_from_mw").to_numpy() - flows
            std = result.std_of("line", "p_from_mw").to_numpy()
            errors[energies] = np.sqrt(np.mean(error**2))
            held = (np.abs(error) <= 1.96 * std)[std > 1e-5 * np.nanmax(std)]
            row = {"prior": label, "energies": energies}
            row["error over none"] = errors[energies] / errors["none"]
            row["% held"] = 100 * held.mean()
            table.append(row | {"implausible": int(np.sum(~result.status.plausible))})
    show(f"{name}: {len(times)} snapshots", table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("households", help="the CSV file of measured households")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--feeders", nargs="+", choices=QUARTER_HOURLY, default=QUARTER_HOURLY[1:])
    args = parser.parse_args()
    quieten()
    warnings.simplefilter("ignore")
    kwh = reported_households(args.households)
    for name in args.feeders:
        compare(name, kwh, args.days)


if __name__ == "__main__":
    main()
