"""`estimate_series`: its tables over time, its tuning on a sample, and its warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp import assumptions
from cvxgsp._arrays import Array, scattered
from cvxgsp._checks import one_of, workers
from cvxgsp.diagnostics.hints import find_hints
from cvxgsp.diagnostics.verdict import cautions_of_meters
from cvxgsp.errors import CvxgspError, InputError, listing
from cvxgsp.estimation.own_model import Constraints, Penalty
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Tuning
from cvxgsp.estimation.term import Term
from cvxgsp.measurements.table import check_table
from cvxgsp.modelling.estimator import Estimator
from cvxgsp.priors.prior import Prior
from cvxgsp.series.result import EstimateSeries
from cvxgsp.series.snapshots import Job, Snapshots, Timetable
from cvxgsp.series.solving import Run, can_share_factors, faulty_readings


class _Preferred(str):
    """A solver's name that the caller did not choose."""


DIRECT_IF_IT_CAN = _Preferred("direct")


def estimate_series(
    net: Any,
    measurements: pd.DataFrame | None,
    values: Any,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | str | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    loss: str = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = DIRECT_IF_IT_CAN,
    std_dev: Any = None,
    tolerance: float = 1e-6,
    max_iterations: int = 50,
    n_jobs: int | None = None,
    progress: bool = True,
    angle_reference: str | None = None,
    drop_bad_data: bool = False,
    tune: str = "each",
    around: Any = None,
    penalty: Penalty | None = None,
) -> EstimateSeries:
    """What `estimate` gives for each snapshot, much sooner.

    Snapshots that fail, or are implausible, are flagged in the result's `status`, with one warning
    for them all. The arguments not listed here are those of `estimate`.

    Args:
        measurements: The meters, as a measurement table. Its values are not used.
        values: A row per time and a column per measurement; NaN is a missing reading. A table's
            columns are the measurements' index labels or names. An array's are in their order.
            If its index holds times, a `LoadHistory` with stamps gives the prior for each.
        solver: By default the direct solver, or Clarabel for a model that needs it.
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
    workers(n_jobs)
    one_of("tune", tune, ("each", "once"))
    estimator, grid = Estimator(
        model=model,
        epsilon=epsilon,
        mu=mu,
        prior=prior,
        loss=loss,
        zero_injection=zero_injection,
        tolerance=tolerance,
        max_iterations=max_iterations,
        angle_reference=angle_reference,
        around=around,
    ).on(net, constraints, penalty)
    if solver is not DIRECT_IF_IT_CAN or not estimator.beyond_squares:
        estimator = replace(estimator, solver=solver and str(solver))
    meters, _, fixed_std = check_table(grid, measurements, values=False, weighted=std_dev is None)
    times, values = over_time("values", values, meters.table)
    std_dev = fixed_std if std_dev is None else over_time("std_dev", std_dev, meters.table)[1]
    if std_dev.ndim > 1 and len(std_dev) != len(times):
        raise InputError("std_dev must have a row for each row of values")
    # What is wrong with the meters or the arguments is wrong at every time, so say it once.
    job, timetable = Job(estimator, grid, meters, drop_bad_data), Timetable.of(estimator, times)
    run = Run(job, timetable, values, std_dev, n_jobs, progress)
    whole = run.job_at(0).pose(np.full(len(fixed_std), 1e100), fixed_std)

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
            job = run.job_at(row)
            return "".join(
                find_hints(job.estimator, job.pose(run.values[row], run.std_at(row)), None)
            )
    return ""


_ROWS_AT_ONCE = 1000


def over_time(name: str, given: Any, meters: pd.DataFrame) -> tuple[pd.Index, Array]:
    """The times, and a copy of the numbers."""
    if not isinstance(given, pd.DataFrame) and np.ndim(given) != 2:
        raise InputError(f"{name} must have a row per time and a column per measurement")
    frame = pd.DataFrame(given, copy=False)
    if frame.empty or frame.shape[1] != len(meters):
        raise InputError(
            f"{name} has shape {frame.shape}; it needs at least one row, and a column for "
            f"each of the {len(meters)} measurements"
        )
    for position in np.flatnonzero(frame.dtypes.map(lambda dtype: dtype.kind not in "fiu")):
        try:
            frame.iloc[:, position].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            column = frame.columns[position]
            raise InputError(f"{name}, column {column}: {error}; give numbers or NaN") from None
    order = (
        _column_order(name, frame.columns, meters)
        if isinstance(given, pd.DataFrame)
        else slice(None)
    )
    numbers = np.empty(frame.shape)
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        numbers[rows] = frame.iloc[rows].to_numpy(float, na_value=np.nan)[:, order]
    return frame.index, numbers


def _column_order(name: str, columns: pd.Index, meters: pd.DataFrame) -> Array | slice:
    for labels in (meters.index, pd.Index(meters.get("name", []))):
        if columns.equals(labels):
            return slice(None)
        if columns.is_unique and labels.is_unique and set(columns) == set(labels):
            return columns.get_indexer(labels)
    if isinstance(columns, pd.RangeIndex):
        return slice(None)
    raise InputError(
        f"the columns of {name} must be the measurements' index labels, or their names, once "
        f"each; got {listing(columns)}"
    )


def tune_once(run: Run, tunable: list[Term]) -> Tuning:
    """The tuning of these terms. It is empty if no snapshot of the sample can be estimated."""
    sample, tuning = _sample(run), {}
    problems, states = [found.problem for found in sample], [found.x for found in sample]
    for kind in [type(term) for term in tunable if sample]:
        term = problems[0].term(kind)
        tuning[kind] = term.tuning
        with suppress(CvxgspError):
            tuning[kind] = term.tune(problems, states)[0]
    return tuning


def _sample(run: Run) -> list[Posterior]:
    """Estimates at scattered times, without those that bad readings have spoilt."""
    estimator, found = run.job.estimator.direct(), []
    for row in np.unique(scattered(len(run.values), assumptions.TUNING_SAMPLE)):
        value, std_dev = run.values[row], run.std_at(row)
        if not faulty_readings(run.job, value, std_dev).any():
            with suppress(CvxgspError):
                found.append(estimator.attempt(run.job_at(row).pose(value, std_dev)))
    solved = [posterior for posterior in found if posterior is not None]
    return [posterior for posterior in solved if posterior.fits()] or solved
