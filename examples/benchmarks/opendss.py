"""The IEEE feeders in OpenDSS's own scripts, with OpenDSS as the truth.

FOLDER is `IEEETestCases` of OpenDSS's distribution. HOUSEHOLDS is the file that `streets.py` takes.
Without it, the loads are drawn at random.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dss import dss
from households import reported_households
from measuring import measure, show

import cvxgsp

SCRIPTS = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 34": "34Bus/ieee34Mod1.dss",
    "IEEE 37": "37Bus/ieee37.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "IEEE 8500": "8500-Node/Master-unbal.dss",
}
PHASES = {1: "a", 2: "b", 3: "c"}
KW_PER_HOUSEHOLD = 5
MOST_HOUSEHOLDS = 100
WATT = 1e-6


def compiled(script: Path) -> Any:
    """Solved at OpenDSS's usual tolerance, with its controls at work."""
    engine = dss.NewContext()
    engine.AllowChangeDir = engine.AllowEditor = False
    engine.Text.Commands([f'compile "{script}"', "set maxiterations=200 maxcontroliter=200"])
    engine.ActiveCircuit.Solution.Solve()
    return engine


def refine(engine: Any) -> None:
    engine.Text.Command = "set tolerance=1e-9"
    engine.ActiveCircuit.Solution.SolveNoControl()


def voltages(engine: Any) -> pd.Series:
    """By bus and by the column of an estimate."""
    circuit = engine.ActiveCircuit
    nodes = [name.split(".") for name in circuit.AllNodeNames]
    sizes = {
        (bus, f"vm_{PHASES[int(node)]}_pu"): size
        for (bus, node), size in zip(nodes, circuit.AllBusVmagPu, strict=True)
        if int(node) in PHASES and size > 0.3
    }
    return pd.Series(sizes)


def flows(engine: Any) -> pd.Series:
    """The MW that enter each line in each phase."""
    circuit = engine.ActiveCircuit
    element = circuit.ActiveCktElement
    powers = {}
    for line in circuit.Lines:
        entering = element.Powers[::2][: element.NumConductors] / 1000
        for node, power in zip(element.NodeOrder, entering, strict=False):
            powers[line.Name, f"p_{PHASES[node]}_from_mw"] = power
    return pd.Series(powers)


def at(table: pd.DataFrame, truth: pd.Series) -> pd.Series:
    return table.stack().reindex(truth.index)


def exact(script: Path) -> dict[str, float]:
    """Every bus is read without noise."""
    engine = compiled(script)
    refine(engine)
    grid = cvxgsp.Grid(engine)
    result = cvxgsp.estimate(grid, cvxgsp.simulate(grid, noise=False), mu=0)
    voltage, flow = voltages(engine), flows(engine)
    return {
        "nodes": len(voltage),
        "largest voltage error, p.u.": (at(result.bus, voltage) - voltage).abs().max(),
        "largest flow error, W": (at(result.line, flow) - flow).abs().max() / WATT,
    }


def few_buses(grid: cvxgsp.Grid, rng: np.random.Generator) -> list[str]:
    """The source's bus, and 5% of those with a load, but from 2 to 20."""
    loaded = grid.net.load.bus.unique()
    count = np.clip(len(loaded) // 20, 2, 20)
    return [*grid.net.ext_grid.bus, *rng.choice(loaded, count, replace=False)]


def random_shares(kw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(0.4, 1.0) * rng.uniform(0.5, 1.5, len(kw))


def household_shares(kwh: np.ndarray, kw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each load is a sum of households at one time, over that sum's peak in the first half."""
    half = len(kwh) // 2
    time = rng.integers(half, len(kwh))
    shares = []
    for count in np.clip(kw // KW_PER_HOUSEHOLD, 1, MOST_HOUSEHOLDS).astype(int):
        total = kwh[:, rng.choice(kwh.shape[1], count, replace=False)].sum(axis=1)
        shares.append(total[time] / total[:half].max())
    return np.array(shares)


def set_loads(engine: Any, powers: pd.DataFrame) -> None:
    edits = [f"edit load.{row.Index} kw={row.kw} kvar={row.kvar}" for row in powers.itertuples()]
    engine.Text.Commands(edits)


def coverage(script: Path, shares: Callable[..., np.ndarray], draws: int) -> dict[str, float]:
    """The estimator knows the ratings, and where the controls have put the taps."""
    rng = np.random.default_rng(0)
    engine = compiled(script)
    loads = {load.Name: (load.kW, load.kvar) for load in engine.ActiveCircuit.Loads}
    ratings = pd.DataFrame.from_dict(loads, "index", columns=["kw", "kvar"])
    rows = []
    for draw in range(draws):
        drawn = ratings.mul(shares(ratings.kw.to_numpy(), rng), axis=0)
        set_loads(engine, drawn.assign(kvar=drawn.kvar * rng.normal(1, 0.2, len(drawn))))
        engine.ActiveCircuit.Solution.Solve()
        refine(engine)
        voltage, flow = voltages(engine), flows(engine)
        actual = cvxgsp.Grid(engine)
        readings = cvxgsp.simulate(actual, few_buses(actual, rng), seed=draw)
        set_loads(engine, ratings)
        refine(engine)
        rated = cvxgsp.Grid(engine)
        result = cvxgsp.estimate(rated, readings, prior=cvxgsp.LoadForecast(rated))
        columns = flow.index.unique(1)
        flow_std = pd.DataFrame({column: result.std_of("line", column) for column in columns})
        voltage_error = (at(result.bus, voltage) - voltage).abs()
        flow_error = (at(result.line, flow) - flow).abs()
        # A line to nowhere carries nothing for certain, and would flatter the count.
        is_uncertain = at(flow_std, flow) > 10 * WATT
        rows.append(
            {
                "voltage RMSE, p.u.": np.mean(voltage_error**2),
                "voltages held, %": 100 * np.mean(voltage_error < 1.96 * at(result.std, voltage)),
                "flows held, %": 100
                * np.mean((flow_error < 1.96 * at(flow_std, flow))[is_uncertain]),
                "plausible, %": 100 * result.plausible,
            }
        )
    means = pd.DataFrame(rows).mean()
    means["voltage RMSE, p.u."] **= 0.5
    return {"draws": draws, **means}


def _compile(script: Path) -> None:
    compiled(script)


def _load(script: Path) -> None:
    cvxgsp.load_network(script, trusted=True)


def _estimate(grid: cvxgsp.Grid, readings: pd.DataFrame) -> int:
    return len(cvxgsp.estimate(grid, readings, prior=cvxgsp.LoadForecast(grid)).bus)


def speed(script: Path) -> list[dict[str, Any]]:
    grid = cvxgsp.load_network(script, trusted=True)
    runs = {
        "OpenDSS compiles and solves": measure(_compile, script),
        "load_network, with that": measure(_load, script),
    }
    for seed in range(3):
        readings = cvxgsp.simulate(grid, few_buses(grid, np.random.default_rng(seed)), seed=seed)
        runs[f"estimate, draw {seed + 1}"] = measure(_estimate, grid, readings, repeats=3)
    peer = runs["OpenDSS compiles and solves"].seconds
    return [
        {"call": call, "seconds": run.seconds, "ratio": run.seconds / peer, "MB": run.peak_mb}
        for call, run in runs.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=["exact", "coverage", "speed"])
    parser.add_argument("households", nargs="?")
    parser.add_argument("--feeders", nargs="+", choices=SCRIPTS, default=SCRIPTS)
    parser.add_argument("--draws", type=int, default=100)
    given = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    scripts = {name: given.folder.resolve() / SCRIPTS[name] for name in given.feeders}
    if given.part == "exact":
        show("Exact readings", [{"feeder": name, **exact(path)} for name, path in scripts.items()])
    elif given.part == "speed":
        show("IEEE 8500 with the forecast", speed(scripts["IEEE 8500"]))
    else:
        shares = random_shares
        if given.households:
            shares = partial(household_shares, reported_households(given.households).to_numpy())
        rows = [
            {"feeder": name, **coverage(scripts[name], shares, given.draws)} for name in scripts
        ]
        show("A few meters", rows)


if __name__ == "__main__":
    main()
