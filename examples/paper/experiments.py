"""The paper's Monte Carlo experiments on the IEEE 118-bus system, with its settings."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandapower.networks as pn
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import cvxgsp

BASE_MVA, N_BUSES = 100, 118
VARIANCE = 0.01  # p.u.², unless an experiment varies it
MU = {"dc": 0.1, "ac": (0.045, 10.0)}
PRIOR_VARIANCE, PRIOR_PRECISION = 0.015, {"dc": 0.5, "ac": 1.0}
GAUSS_NEWTON = {"max_iterations": 20, "tolerance": 1e-8}
OBSERVABLE_ABOVE = 72  # the paper keeps only observable random choices beyond this
ESTIMATORS = {
    "random": ["GSP-WLS", "pm-WLS"],
    "E-design": ["GSP-WLS", "pm-WLS"],
    "Algorithm 1": ["GSP-WLS", "pm-WLS", "epsilon form"],
    "relaxed": ["GSP-WLS"],
}
_PLACING: dict[str, dict[str, Any]] = {
    "E-design": {"method": "e-design", "polish": False},
    "Algorithm 1": {"method": "greedy", "criterion": "crb", "meters": "injection", "polish": False},
    "relaxed": {"method": "relaxed"},
}
_TRIALS_PER_JOB = 50


class Point(NamedTuple):
    """One abscissa of an error figure."""

    model: str
    buses: int
    variance: float = VARIANCE


class System:
    """The grid with the first bus as its reference, and exact readings of its AC power flow."""

    def __init__(self) -> None:
        net = pn.case118()
        self.grid = cvxgsp.Grid(net, reference_bus=0)
        self.energy = cvxgsp.smoothness(self.grid)
        exact = cvxgsp.simulate(self.grid, kinds=["p", "q", "v", "va"], noise=False)
        kind = exact.measurement_type
        self.vm_pu, self.va_degree = (exact.value[kind == k].to_numpy() for k in ("v", "va"))
        self.powers = exact[kind.isin(["p", "q"])]
        self.metered_at = np.array(
            [
                row.element if row.side is None else net[row.element_type].at[row.element, end]
                for row, end in zip(
                    self.powers.itertuples(), self.powers.side + "_bus", strict=True
                )
            ]
        )
        self.is_active = (self.powers.measurement_type == "p").to_numpy()

    def is_observable(self, buses: Iterable[int]) -> bool:
        readings = self.powers[np.isin(self.metered_at, buses) & self.is_active]
        return bool(cvxgsp.observability(self.grid, readings).observable.all())

    def place(self, policy: str, buses: int, variance: float = VARIANCE) -> list[int]:
        known = {"mu": MU["dc"], "std_dev": BASE_MVA * variance**0.5, "progress": False}
        return cvxgsp.place(self.grid, buses, **known, **_PLACING[policy]).buses

    def draw(self, buses: int, rng: np.random.Generator) -> np.ndarray:
        while True:
            chosen = rng.choice(N_BUSES, buses, replace=False)
            if buses <= OBSERVABLE_ABOVE or self.is_observable(chosen):
                return chosen

    def errors(self, result: cvxgsp.Estimate, metered: np.ndarray) -> dict[str, float]:
        """Squared errors, summed over the buses, or over the active powers that nobody read."""
        angles = np.radians(result.bus.va_degree.to_numpy() - self.va_degree + self.va_degree[0])
        errors = {"angle": angles @ angles}
        if result.model == "ac":
            return errors | {"magnitude": np.sum((result.bus.vm_pu.to_numpy() - self.vm_pu) ** 2)}
        line, trafo = result.line, result.trafo
        recovered = [result.bus.p_mw, line.p_from_mw, line.p_to_mw, trafo.p_hv_mw, trafo.p_lv_mw]
        missed = np.concatenate(recovered) - self.powers.value.to_numpy()[self.is_active]
        return errors | {"power": np.sum(missed[~metered[self.is_active]] ** 2) / BASE_MVA**2}


@cache
def system() -> System:
    return System()


def mean_errors(
    points: list[Point], trials: dict[str, int], seed: int, n_jobs: int | None
) -> pd.DataFrame:
    """A row per point, policy and estimator: mean errors, and how many runs `failed` to converge.

    `trials` has a count for each model.
    """
    designs = list(dict.fromkeys((p, *point[1:]) for point in points for p in _PLACING))
    placed = dict(zip(designs, _in_parallel("placements", _place, designs, n_jobs), strict=True))
    jobs = [
        (point, {policy: placed[policy, *point[1:]] for policy in _PLACING}, seed, numbers)
        for point in points
        for numbers in _batches(trials[point.model])
    ]
    runs = pd.concat(_in_parallel("trials", _run_trials, jobs, n_jobs))
    grouped = runs.groupby([*Point._fields, "policy", "estimator"], sort=False)
    means = grouped[runs.columns.intersection(["angle", "magnitude", "power"])].mean()
    return means.assign(trials=grouped.size(), failed=grouped.failed.sum()).reset_index()


def observable_share(budgets: list[int], trials: int, seed: int, n_jobs: int | None) -> pd.Series:
    """How often randomly chosen buses make the system observable."""
    jobs = [(buses, trials, seed) for buses in budgets]
    return pd.Series(_in_parallel("observability", _share, jobs, n_jobs), budgets)


def first_observable(policy: str) -> int:
    """How many of a greedy policy's picks it takes to make the system observable."""
    order = system().place(policy, N_BUSES)
    return next(count for count in range(1, N_BUSES + 1) if system().is_observable(order[:count]))


def _in_parallel(title: str, work: Callable[..., Any], jobs: list[Any], n_jobs: int | None) -> Any:
    results = Parallel(n_jobs, return_as="generator")(delayed(work)(*job) for job in jobs)
    return list(tqdm(results, title, total=len(jobs)))


def _batches(count: int) -> list[range]:
    return [range(count)[at : at + _TRIALS_PER_JOB] for at in range(0, count, _TRIALS_PER_JOB)]


def _place(policy: str, buses: int, variance: float) -> list[int]:
    return system().place(policy, buses, variance)


def _share(buses: int, trials: int, seed: int) -> float:
    rng = np.random.default_rng([seed, buses])
    draws = (rng.choice(N_BUSES, buses, replace=False) for _ in range(trials))
    return float(np.mean([system().is_observable(chosen) for chosen in draws]))


def _run_trials(point: Point, placed: dict[str, Any], seed: int, numbers: range) -> pd.DataFrame:
    case, model, rows = system(), point.model, []
    std_dev = BASE_MVA * point.variance**0.5
    for number in numbers:
        # A seed per trial makes results independent of the workers, and all curves share the noise.
        rng = np.random.default_rng([seed, number])
        noisy = case.powers.assign(value=rng.normal(case.powers.value, std_dev), std_dev=std_dev)
        guess = rng.normal(0, PRIOR_VARIANCE**0.5, N_BUSES)
        options: dict[str, dict[str, Any]] = {
            "GSP-WLS": {"mu": MU[model], **GAUSS_NEWTON},
            "pm-WLS": {"prior": cvxgsp.StatePrior(guess, PRIOR_PRECISION[model]), **GAUSS_NEWTON},
            "epsilon form": {"epsilon": case.energy if model == "ac" else case.energy.angle},
        }
        for policy, buses in ({"random": case.draw(point.buses, rng)} | placed).items():
            metered = np.isin(case.metered_at, buses)
            for name in ESTIMATORS[policy]:
                row = point._asdict() | {"policy": policy, "estimator": name, "failed": False}
                try:
                    with warnings.catch_warnings():
                        # With little noise, the DC model's own error makes every fit implausible.
                        warnings.filterwarnings("ignore", "the estimate is implausible")
                        result = cvxgsp.estimate(
                            case.grid, noisy[metered], model=model, solver="direct", **options[name]
                        )
                    rows.append(row | case.errors(result, metered))
                except cvxgsp.SolveError:
                    rows.append(row | {"failed": True})
    return pd.DataFrame(rows)
