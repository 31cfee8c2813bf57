"""How good the placements are, how tight their lower bound is, and how long they take."""

from typing import Any

import numpy as np
import pandas as pd
from measuring import measure, run_parts, show

import cvxgsp
from cvxgsp.placement.bounds.relaxation import relax
from cvxgsp.placement.design import build_design
from cvxgsp.placement.rules import Rules
from cvxgsp.placement.searches.budget import METHODS

PROOF_SECONDS = 20
PAPER = {"mu": 0.1, "std_dev": 10.0}
ALGORITHM_1 = {"method": "greedy", "criterion": "crb", "meters": "injection", "polish": False}


def grid_of(case: str) -> cvxgsp.Grid:
    return cvxgsp.Grid(cvxgsp.load_network(case))


def quality() -> None:
    rows = []
    for case in ("case30", "case57", "case118", "case300", "mv_oberrhein"):
        grid = grid_of(case)
        budgets = [round(len(grid.buses) * tenths / 10) for tenths in (1, 2, 3, 4)]
        table = cvxgsp.compare_placements(
            grid, budgets, methods=METHODS, time_limit=PROOF_SECONDS, progress=False
        )
        for budget, methods in table.set_index("method").groupby("budget"):
            bound = methods.lower_bound.min()
            unpolished = methods.a_optimal_unpolished.drop("exact").add_suffix(", unpolished")
            ratios = pd.concat([methods.a_optimal[["exact", "relaxed", "greedy"]], unpolished])
            rows.append({"case": case, "budget": budget, "bound": bound, **ratios / bound})
    show("The bound on tr(C) in rad², and each plan over it", rows)


def placed(grid: cvxgsp.Grid, budget: int, options: dict[str, Any]) -> float:
    return cvxgsp.place(grid, budget, progress=False, **options).objective


def textbook(grid: cvxgsp.Grid, budget: int) -> float:
    return cvxgsp.formulate_placement(grid, budget, **PAPER).problem.solve(solver="CLARABEL")


def default_relaxation(grid: cvxgsp.Grid, budget: int) -> float:
    design = build_design(grid, **PAPER)
    return relax(Rules(design, budget))[1]


def literal_algorithm_1(h: np.ndarray, prior: np.ndarray, budget: int) -> float:
    """A solve for every candidate, as the paper writes it. `h` has a whitened row per bus."""

    def crb(buses: list[int]) -> float:
        return np.sum(np.linalg.solve(h[buses].T @ h[buses] + prior, h[buses].T) ** 2)

    chosen: list[int] = []
    for _ in range(budget):
        trials = ([*chosen, bus] for bus in range(len(h)) if bus not in chosen)
        chosen = min(trials, key=crb)
    return crb(chosen)


def speed() -> None:
    grid = grid_of("case118")
    runs = {
        "case118, 48": (
            measure(default_relaxation, grid, 48, repeats=20),
            measure(textbook, grid, 48, repeats=3),
        )
    }

    net = cvxgsp.load_network("case300")
    grid, slack = cvxgsp.Grid(net), net.bus.index.get_loc(net.ext_grid.bus.iloc[0])
    laplacian = np.delete(grid.laplacian.toarray(), slack, axis=1)
    h, prior = laplacian * net.sn_mva / PAPER["std_dev"], np.delete(laplacian, slack, axis=0)
    runs["case300, 60"] = (
        measure(placed, grid, 60, ALGORITHM_1 | PAPER),
        measure(literal_algorithm_1, h, PAPER["mu"] * prior, 60, repeats=1),
    )
    rows = [
        {"case, budget": case, "ours s": own.seconds, "peer s": peer.seconds}
        | {"peer/ours": peer.seconds / own.seconds, "our value": own.answer, "peer's": peer.answer}
        for case, (own, peer) in runs.items()
    ]
    show("The relaxation beside the textbook problem, and greedy beside literal Algorithm 1", rows)


def large_grid() -> None:
    runs = [
        ("case1354pegase", 400, m, polish)
        for m in ("greedy", "relaxed")
        for polish in (False, True)
    ]
    rows = []
    for case, budget, method, polish in [*runs, ("case9241pegase", 200, "greedy", False)]:
        run = measure(
            placed, grid_of(case), budget, {"method": method, "polish": polish}, repeats=1
        )
        row = {"case": case, "meters": budget, "method": method, "polish": polish}
        rows.append(row | {"tr(C)": run.answer, "s": run.seconds, "peak MB": run.peak_mb})
    show("Large grids", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"quality": quality, "speed": speed, "large": large_grid})
