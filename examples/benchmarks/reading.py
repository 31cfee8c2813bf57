"""How the time to read a file grows with its rows."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from measuring import measure, run_parts, show

import cvxgsp

FEEDER = Path(__file__).parent.parent / "data/feeder_readings.csv"


def read(layout: str, path: Path) -> None:
    if layout == "measurements":
        cvxgsp.read_measurements(path)
    elif layout == "long":
        cvxgsp.read_series(path, interval="15min")
    else:
        cvxgsp.read_series(path, FEEDER, interval="15min")


def table(layout: str, rows: int) -> pd.DataFrame:
    meters, rng = pd.read_csv(FEEDER), np.random.default_rng(0)
    times = pd.date_range("2026-01-01", periods=rows, freq="15min", tz="Europe/Berlin")
    if layout == "wide":
        values = rng.normal(meters.value, meters.std_dev, (rows, len(meters))).round(4)
        return pd.DataFrame(values, times.rename("time"), meters.name).reset_index()
    snapshot, meter = np.divmod(np.arange(rows), len(meters))
    return meters.iloc[meter].assign(time=times[snapshot], value=rng.normal(size=rows).round(4))


def growth() -> None:
    rows = []
    with TemporaryDirectory() as folder:
        for layout, size in {"measurements": 50_000, "long": 50_000, "wide": 20_000}.items():
            seconds = []
            for count in (size, 10 * size):
                table(layout, count).to_csv(path := Path(folder, "rows.csv"), index=False)
                seconds.append(measure(read, layout, path, repeats=3).seconds)
            row = {"layout": layout, "rows": size, "s": seconds[0], "s for ten times": seconds[1]}
            rows.append(row | {"ratio": seconds[1] / seconds[0]})
    show("Reading ten times the rows", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"growth": growth})
