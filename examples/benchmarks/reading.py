"""How the time to read a file grows with its rows, and how large exports compare with pandas."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import timeit

import numpy as np
import pandas as pd
from measuring import measure, run_parts, show

from cvxgsp import read_measurements, read_series

FEEDER = Path(__file__).parent.parent / "data/feeder_readings.csv"


def read(layout: str, path: Path) -> None:
    if layout == "measurements":
        read_measurements(path)
    elif layout == "long":
        read_series(path, interval="15min")
    else:
        read_series(path, FEEDER, interval="15min")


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


def meter_list(count: int) -> pd.DataFrame:
    names = [f"DE{number:08}" for number in range(count)]
    meters = pd.DataFrame({"name": names, "measurement_type": "p", "element_type": "load"})
    return meters.assign(element=range(count), std_dev=0.01, unit="kWh")


def export(layout: str, meters: int, rows: int) -> pd.DataFrame:
    """A clean export of quarter-hourly energies with about so many readings."""
    times = pd.date_range("2026-01-01", periods=rows // meters, freq="15min")
    names = meter_list(meters).name.to_numpy()
    rng = np.random.default_rng(0)
    energies = rng.gamma(2, 0.1, (meters, len(times)))
    if layout != "all digits":
        energies = energies.round(3)
    if layout == "a column for each meter":
        return pd.DataFrame(energies.T, times.rename("time"), names).reset_index()
    columns = {"time": np.tile(times.astype(str), meters), "meter": names.repeat(len(times))}
    long = pd.DataFrame(columns | {"value": energies.ravel()})
    if layout == "counters":
        return long.assign(value=(5000 + energies.cumsum(axis=1)).round(3).ravel())
    if layout == "import and export":
        return long.assign(export=rng.permutation(long.value)).rename(columns={"value": "import"})
    if layout == "a measurement file":
        return long.rename(columns={"meter": "name"}).merge(meter_list(meters))
    return long


def read_export(path: Path, meters: pd.DataFrame | None) -> None:
    with warnings.catch_warnings(action="ignore"):
        read_series(path, meters, stamps="start")


def best_times(path: Path, meters: pd.DataFrame | None) -> tuple[float, float]:
    """Of cvxgsp and of pandas. They take turns, so that a busy machine slows both alike."""
    ours = []
    theirs = []
    for _ in range(4):
        ours.append(timeit(lambda: read_export(path, meters), "gc.enable()", number=1))
        theirs.append(timeit(lambda: pd.read_csv(path), "gc.enable()", number=1))
    return min(ours), min(theirs)


def large() -> None:
    cases = [
        ("a row for each reading", 200, 2_200_000),
        ("a row for each reading", 20_000, 2_200_000),
        ("a row for each reading", 4, 2_200_000),
        ("all digits", 200, 1_600_000),
        ("import and export", 200, 1_900_000),
        ("counters", 200, 2_000_000),
        ("a measurement file", 200, 1_400_000),
        ("a column for each meter", 200, 13_000_000),
    ]
    rows = []
    with TemporaryDirectory() as folder:
        for layout, count, readings in cases:
            path = Path(folder, "export.csv")
            export(layout, count, readings).to_csv(path, index=False)
            meters = None if layout == "a measurement file" else meter_list(count)
            megabytes = path.stat().st_size / 2**20
            ours, theirs = measure(best_times, path, meters, repeats=1).answer
            added = measure(read_export, path, meters, repeats=1).added_mb
            row = {"layout": layout, "meters": count, "MB": megabytes, "s": ours}
            row["time over read_csv's"] = ours / theirs
            row["added memory over size"] = added / megabytes
            rows.append(row)
    show("Large exports", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"growth": growth, "large": large})
