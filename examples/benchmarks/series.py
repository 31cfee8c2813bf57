"""A series beside single estimates, its error bars beside theirs, and its violations.

The last two parts need the CSV file of households that households.py takes, in the environment
variable HOUSEHOLDS.
"""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from hours import load
from households import FEEDERS, WEEK, Feeder, reported_households
from measuring import in_parallel, run_parts, show

import cvxgsp
from cvxgsp import estimate, estimate_series  # now, so that no timed call pays for the import

GRIDS = {"CIGRE MV": 4, "case33bw": 8, "case118": 48, "mv_oberrhein": 30}  # and the metered buses
COLUMNS = [("bus", "vm_pu"), ("line", "p_from_mw"), ("line", "loading_percent")]
ONCE: dict[str, Any] = {"tune": "once", "progress": False}
COMPARED = 6  # snapshots, with single estimates
NOISE_DRAWS = 20  # all of a snapshot's voltages err together, so one draw gives too few trials


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return call(), time.process_time() - began


def priors(grid: cvxgsp.Grid) -> Iterator[tuple[str, dict[str, Any]]]:
    yield "forecast", {"prior": cvxgsp.LoadForecast(grid)}
    yield "smoothness", {}


def cliff() -> None:
    """No power flow gives these readings: the powers move by 30%, and the voltages stay put."""
    warnings.simplefilter("ignore")
    rows, rng = [], np.random.default_rng(0)
    for name, buses in GRIDS.items():
        grid = cvxgsp.Grid(load(name))
        meters = cvxgsp.simulate(grid, buses, noise=False)
        level = np.where(meters.measurement_type == "v", 1, rng.uniform(0.7, 1.3, (96, 1)))
        values = rng.normal(level * meters.value.to_numpy(), meters.std_dev)
        for prior, options in priors(grid):
            single = partial(estimate, grid, solver="direct", **options)
            alone = [timed(partial(single, meters.assign(value=v)))[1] for v in values[:COMPARED]]
            run = partial(estimate_series, grid, meters, values, **ONCE)
            seconds = timed(partial(run, **options))[1]
            speed_up = np.mean(alone) * len(values) / seconds
            rows.append({"grid": name, "prior": prior, "s": seconds, "speed-up": speed_up})
    show('96 snapshots with tune="once", beside single estimates', rows)


def ammeters() -> None:
    """The branches at the substations read their currents, or else their powers."""
    warnings.simplefilter("ignore")
    rows = []
    for name in ("CIGRE MV", "case33bw", "mv_oberrhein"):
        net = load(name)
        grid = cvxgsp.Grid(net)
        heads = net.trafo.lv_bus if len(net.trafo) else net.ext_grid.bus
        rng = np.random.default_rng(0)
        seconds = {}
        for label, kinds in {"powers": ["v", "p", "q"], "currents": ["v", "i"]}.items():
            meters = cvxgsp.simulate(grid, list(heads), kinds=kinds, noise=False)
            meters = meters[(meters.element_type == "line") | (meters.measurement_type == "v")]
            level = np.where(meters.measurement_type == "v", 1, rng.uniform(0.5, 1.1, (672, 1)))
            values = np.abs(rng.normal(level * meters.value.to_numpy(), meters.std_dev))
            values *= np.sign(meters.value.to_numpy())
            prior = cvxgsp.LoadForecast(grid)
            run = partial(estimate_series, grid, meters, values, prior=prior, **ONCE)
            seconds[label] = min(timed(run)[1] for _ in range(2))
        rows.append({"grid": name, **seconds, "ratio": seconds["currents"] / seconds["powers"]})
    show("A week of quarter-hours, in seconds", rows)


def a_day(name: str, rng: np.random.Generator) -> tuple[cvxgsp.Grid, pd.DataFrame, Any]:
    """24 power flows from 0.4 to 1 of the net's powers, each read 4 times. 2% of readings lack."""
    net = load(name)
    grid, tables = cvxgsp.Grid(net), []
    scaling = {table: net[table].scaling.copy() for table in ("load", "sgen", "gen")}
    buses = rng.choice(net.bus.index, GRIDS[name], replace=False)
    noise = cvxgsp.simulate(grid, buses).std_dev
    for level in np.linspace(0.4, 1, 24):
        for table, own in scaling.items():
            net[table]["scaling"] = own * level * rng.normal(1, 0.1, len(own))
        tables.append(cvxgsp.simulate(net, buses, noise=False))
    exact = np.repeat([table.value for table in tables], 4, axis=0)
    is_lost = (rng.random(exact.shape) < 0.02) & (np.ptp(exact, axis=0) > 1e-6)
    values = np.where(is_lost, np.nan, rng.normal(exact, noise))
    return grid, tables[0].assign(std_dev=noise), values


def bars_beside_singles(
    run: Callable[[], Any], single: Callable[[int], Any], rng: np.random.Generator
) -> dict[str, float]:
    series, seconds = timed(run)
    stds, for_bars = timed(lambda: [series.std_of(*key) for key in COLUMNS])
    misses = []
    for row in rng.choice(len(series.status), COMPARED, replace=False):
        own = single(row)
        for key, std in zip(COLUMNS, stds, strict=True):
            exact = own.std_of(*key)
            misses += (std.iloc[row] / exact - 1).abs()[exact > 1e-3 * exact.max()].tolist()
    return {
        "s": seconds,
        "bars over series": for_bars / seconds,
        "median miss": np.median(misses),
        "largest": np.max(misses),
        "within 10%": np.mean(np.less(misses, 0.1)),
    }


def error_bars() -> None:
    def compare(name: str) -> Iterator[dict[str, Any]]:
        grid, meters, values = a_day(name, rng)

        def under(**options: Any) -> dict[str, float]:
            return bars_beside_singles(
                partial(estimate_series, grid, meters, values, **ONCE, **options),
                lambda k: estimate(
                    grid, meters.assign(value=values[k]), solver="direct", **options
                ),
                rng,
            )

        for prior, options in (
            ("stated deviation", {"prior": cvxgsp.LoadForecast(grid, deviation=0.1)}),
            ("forecast, tuned once", {"prior": cvxgsp.LoadForecast(grid)}),
            ("stated mu", {"mu": estimate(grid, meters, solver="direct").mu}),
            ("smoothness, tuned once", {}),
        ):
            yield {"grid": name, "prior": prior} | under(**options)

    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    rows = [row for name in GRIDS for row in compare(name)]
    show("Three columns of error bars for 96 snapshots, beside those of single estimates", rows)


def history_error_bars() -> None:
    def compare(feeder: Feeder) -> dict[str, float]:
        times = pd.date_range(feeder.start + 5 * WEEK, periods=96, freq=feeder.step)
        tables, history = [feeder.readings(feeder.solved(t)) for t in times], feeder.history(1, 4)
        values = pd.DataFrame([table.value for table in tables], times)
        return bars_beside_singles(
            partial(estimate_series, feeder.grid, tables[0], values, prior=history, **ONCE),
            lambda k: estimate(feeder.grid, tables[k], prior=history.at(times[k]), solver="direct"),
            feeder.rng,
        )

    warnings.simplefilter("ignore")
    kwh = reported_households(os.environ["HOUSEHOLDS"])
    rows = [{"feeder": name} | compare(Feeder(name, kwh)) for name in FEEDERS]
    show("The same with measured households and their history, tuned once", rows)


def stated_and_real(name: str, kwh: pd.DataFrame, swing: float) -> pd.DataFrame:
    """Every hour of two weeks, each week under the history of the four before it.

    The source's voltage varies from hour to hour, with `swing` as its standard deviation.
    """
    warnings.simplefilter("ignore")
    feeder, found = Feeder(name, kwh), []
    level = feeder.source.vm_pu.copy()
    for week in (5, 6):
        times = pd.date_range(feeder.start + week * WEEK, periods=168, freq="h")
        exact, voltages, loadings = [], [], []
        for moment in times:
            feeder.source.vm_pu = level * feeder.rng.normal(1, swing)
            meters = feeder.readings(now := feeder.solved(moment))
            exact.append(meters.value - meters.noise)
            voltages.append(now.res_bus.vm_pu.copy())
            loadings.append(now.res_line.loading_percent.copy())
        # These feeders are never overloaded, so the limits are those that 5% of the truths pass.
        low, high = np.nanquantile(voltages, 0.05), np.nanquantile(loadings, 0.95)
        is_real = {
            "vm_pu": (pd.DataFrame(voltages, times) < low).stack(),
            "loading_percent": (pd.DataFrame(loadings, times) > high).stack(),
        }
        options = {"prior": feeder.history(week - 4, 4)} | ONCE
        for _ in range(NOISE_DRAWS):
            values = pd.DataFrame(feeder.rng.normal(exact, meters.std_dev), times)
            series = estimate_series(feeder.grid, meters, values, **options)
            listed = series.violations((low, 2), high).query("element_type != 'trafo'")
            for column, real in is_real.items():
                stated = listed[listed.column == column].set_index(["time", "element"]).probability
                stated = stated.reindex(real.index, fill_value=0.0)
                found.append(pd.DataFrame({"column": column, "stated": stated, "real": real}))
    return pd.concat(found, ignore_index=True)


def probabilities() -> None:
    kwh = reported_households(os.environ["HOUSEHOLDS"])
    bands = [-1, 0.009, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1]
    for swing in (0.005, 0.02):
        table = pd.concat(in_parallel(partial(stated_and_real, kwh=kwh, swing=swing), FEEDERS))
        table["band"] = pd.cut(table.stated, bands).array
        summary = table.groupby(["column", "band"], observed=True).agg(
            cases=("real", "size"), stated=("stated", "mean"), real=("real", "mean")
        )
        title = f"How often a violation is real, if the source's voltage varies by {swing:.1%}"
        show(title, summary.reset_index().to_dict("records"))


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "cliff": cliff,
            "ammeters": ammeters,
            "error-bars": error_bars,
            "history": history_error_bars,
            "probabilities": probabilities,
        },
    )
