"""Estimates for a series of snapshots from the same meters."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._checks import one_of
from cvxgsp.diagnostics.cautions import cautions_of_meters
from cvxgsp.diagnostics.hints import find_hints
from cvxgsp.errors import CvxgspError, InputError, listing
from cvxgsp.estimation.constraints import Constraints
from cvxgsp.measurements.table import check_table
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.prior import Prior
from cvxgsp.series.inputs import over_time
from cvxgsp.series.result import EstimateSeries
from cvxgsp.series.snapshots import Job, Snapshots
from cvxgsp.series.solving import Run, can_share_factors
from cvxgsp.series.tune_once import tune_once


def estimate_series(
    net: Any,
    measurements: pd.DataFrame | None,
    values: Any,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | None = None,
    prior: Prior | None = None,
    loss: str = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = "direct",
    std_dev: Any = None,
    tolerance: float = 1e-6,
    max_iterations: int = 50,
    n_jobs: int | None = None,
    progress: bool = True,
    angle_reference: str | None = None,
    drop_bad_data: bool = False,
    tune: str = "each",
    around: Any = None,
) -> EstimateSeries:
    """What `estimate` gives for each snapshot, much sooner.

    Snapshots that fail, or are implausible, are flagged in the result's `status`, with one warning
    for them all. The arguments not listed here are those of `estimate`.

    Args:
        measurements: The meters, as a measurement table. Its values are not used.
        values: A row per time and a column per measurement; NaN is a missing reading. A table's
            columns are the measurements' index labels or names. An array's are in their order.
        std_dev: Deviations in the shape of `values`, if they change with time.
        n_jobs: The number of joblib workers; −1 is one per core. To use a Dask cluster, call this
            inside `joblib.parallel_config(backend="dask")`.
        progress: Show a progress bar on long runs.
        drop_bad_data: Leave out of each snapshot the readings that `find_bad_data` names.
        tune: "each" tunes mu, or a prior's spreads, for each snapshot. "once" tunes them on a
            sample and keeps them. Then, or with a stated mu, snapshots share a factorisation.

    >>> import cvxgsp, pandapower.networks as pn
    >>> meters = cvxgsp.simulate(pn.case14(), model="dc")
    >>> values = np.outer([0.9, 1.0, 1.1], meters.value)
    >>> estimate_series(pn.case14(), meters, values, model="dc", mu=0).va_degree.shape
    (3, 14)
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}")
    estimator = Estimator(
        model,
        epsilon,
        mu,
        prior,
        loss,
        constraints,
        zero_injection,
        solver,
        None,
        tolerance,
        max_iterations,
        angle_reference,
        around,
    )
    one_of("tune", tune, ("each", "once"))
    grid = estimator.physics.grid(net)
    meters, _, fixed_std = check_table(grid, measurements, values=False, weighted=std_dev is None)
    times, values = over_time("values", values, meters.table)
    std_dev = fixed_std if std_dev is None else over_time("std_dev", std_dev, meters.table)[1]
    if std_dev.ndim > 1 and len(std_dev) != len(times):
        raise InputError("std_dev must have a row for each row of values")
    # What is wrong with the meters or the arguments is wrong at every time, so say it once.
    whole = estimator.pose(grid, meters, np.full(len(fixed_std), 1e100), fixed_std)

    run = Run(Job(estimator, grid, meters, drop_bad_data), values, std_dev, n_jobs, progress)
    if tune == "once" and whole.tunable:
        tuning = tune_once(run, [term for term in whole.terms if term.tunable])
        estimator, whole = replace(estimator, tuning=tuning), whole.with_tuning(tuning)
    shares = can_share_factors(estimator, whole)
    job = Job(estimator, grid, meters, drop_bad_data, shares, not whole.smoothness.is_alone)
    run = replace(run, job=job)
    results = run.solve()
    for message in (*cautions_of_meters(estimator, whole), *_warnings(run, times, results)):
        warnings.warn(message, stacklevel=2)
    return EstimateSeries(run, times, results)


def _warnings(run: Run, times: pd.Index, results: Snapshots) -> Iterator[str]:
    def share(rows: Any) -> str:
        return f"{len(rows)} of {len(times)} snapshots"

    for why, rows in results.unused.items():
        labels = listing(run.job.meters.table.index[sorted(rows)])
        yield f"readings were left out at some times (rows {labels}): {why}"
    if len(unsure := np.flatnonzero(results.caution != "")):
        yield f"in {share(unsure)}, {results.caution[unsure[0]]}"
    if len(failed := np.flatnonzero(results.reason != "")):
        hint = "" if len(failed) < len(times) / 2 else _hint(run, failed[0])
        yield f"{share(failed)} failed; status says why" + f". Hint: {hint}" * bool(hint)
    if len(doubted := np.flatnonzero(results.doubt != "")):
        first = doubted[0]
        yield (
            f"{share(doubted)} are implausible, as status shows. At {times[first]}, "
            f"{_hint(run, first) or results.doubt[first]}"
        )


def _hint(run: Run, row: int) -> str:
    if not np.isinf(run.values[row]).any() and (run.std_at(row) > 0).any():
        with suppress(CvxgspError):
            problem = run.job.pose(run.values[row], run.std_at(row))
            return "".join(find_hints(run.job.estimator, problem, None))
    return ""
