"""How reliably the AC epsilon form converges, and what it takes on a large grid."""

from itertools import product
from typing import Any

import numpy as np
from measuring import measure, run_parts, show
from tqdm import tqdm

import cvxgsp

DRAWS = 40


def iterations(grid: cvxgsp.Grid, readings: Any, epsilon: Any, solver: str = "clarabel") -> float:
    try:
        return len(cvxgsp.estimate(grid, readings, epsilon=epsilon, solver=solver).history)
    except cvxgsp.SolveError:
        return np.nan


def random_draws() -> None:
    grid, rows = cvxgsp.Grid(cvxgsp.load_network("case118")), []
    energy = np.array(cvxgsp.smoothness(grid))
    for buses, kinds, share in tqdm(list(product((20, 48), ("vpq", "pq"), (0.5, 0.9, 1.5)))):
        draws = (cvxgsp.simulate(grid, buses, kinds=[*kinds], seed=seed) for seed in range(DRAWS))
        counts = np.array([iterations(grid, readings, share * energy) for readings in draws])
        rows.append(
            {
                "buses": buses,
                "readings": " ".join(kinds),
                "epsilon/energy": share,
                "converged": np.isfinite(counts).sum(),
                "median iterations": np.nanmedian(counts),
                "most": np.nanmax(counts),
            }
        )
    show(f"case118, {DRAWS} draws of the metered buses and the noise, with Clarabel", rows)


def large_grid() -> None:
    net, rows = cvxgsp.load_network("case9241pegase"), []
    readings = cvxgsp.simulate(net, round(0.4 * len(net.bus)))
    energy = np.array(cvxgsp.smoothness(net))
    for share, solver in product((0.5, 0.9, 1.5), ("clarabel", "direct")):
        run = measure(iterations, cvxgsp.Grid(net), readings, share * energy, solver, repeats=1)
        row = {"epsilon/energy": share, "solver": solver, "iterations": run.answer}
        rows.append(row | {"s": run.seconds, "peak MB": run.peak_mb})
    show("case9241pegase, 40% of buses metered", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"draws": random_draws, "large": large_grid})
