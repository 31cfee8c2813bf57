"""How well bad data is found, on case118."""

import warnings

import numpy as np
import pandas as pd
from measuring import run_parts, show
from tqdm import tqdm

import cvxgsp

BAD_DATA_DRAWS = 400
GROSS_ERROR = 20  # deviations
REDUNDANCY_CLASSES = [-np.inf, 0.05, 0.3, 0.55, np.inf]


def one_gross_error(grid: cvxgsp.Grid, model: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    clean = cvxgsp.simulate(grid, 48, model=model, seed=rng)
    row, spoilt = rng.choice(clean.index), clean.copy()
    error = rng.choice([-1, 1]) * GROSS_ERROR * clean.std_dev[row]
    spoilt.loc[row, "value"] += error

    before = cvxgsp.estimate(grid, clean, model=model, solver="direct")
    after = cvxgsp.estimate(grid, spoilt, model=model, mu=before.mu, solver="direct")
    suspects = cvxgsp.find_bad_data(grid, spoilt, model=model)
    first = suspects.index[:1].tolist()
    return {
        # The share of a reading's error that the others keep in its residual.
        "redundancy": (after.measurements.residual - before.measurements.residual)[row] / error,
        "named first": row in first,
        "first or tied": row in first or any(row in tied for tied in suspects.tied_with[:1]),
        "false alarm": len(cvxgsp.find_bad_data(grid, clean, model=model)) > 0,
    }


def bad_data() -> None:
    warnings.simplefilter("ignore")  # every spoilt estimate is implausible
    grid = cvxgsp.Grid(cvxgsp.load_network("case118"))
    for model in ("dc", "ac"):
        seeds = tqdm(range(BAD_DATA_DRAWS), leave=False)
        draws = pd.DataFrame([one_gross_error(grid, model, seed) for seed in seeds])
        classes = draws.groupby(pd.cut(draws.redundancy, REDUNDANCY_CLASSES), observed=True)
        table = classes[["named first", "first or tied"]].mean().assign(draws=classes.size())
        title = f"{model.upper()}, 48 metered buses, one error of {GROSS_ERROR} deviations"
        show(title, table.reset_index().to_dict("records"))
        print(f"clean data raised an alarm in {draws['false alarm'].mean():.1%}; alpha is 5%")


if __name__ == "__main__":
    run_parts(__doc__, {"bad-data": bad_data})
