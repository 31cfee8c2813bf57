"""`estimate_series`: its tables over time, and its warnings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, workers
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.diagnostics.hints import find_hints
from cvxgsp.diagnostics.verdict import cautions_of_meters, false_outages
from cvxgsp.errors import CvxgspError, InputError, listing, warn
from cvxgsp.files.energy import energies_as_powers, with_units_of_power
from cvxgsp.files.long_intervals import marked_intervals
from cvxgsp.grid.names import named_rows
from cvxgsp.measurements.kinds import Kind
from cvxgsp.measurements.magnitudes import unsigned_marks
from cvxgsp.measurements.readings import as_covariance
from cvxgsp.measurements.table import check_table
from cvxgsp.modelling.arguments import Arguments
from cvxgsp.own.statement import Constraints, Loss, Penalty
from cvxgsp.priors.prior import Prior
from cvxgsp.series.preparing import prepared, with_every_reading
from cvxgsp.series.result import EstimateSeries
from cvxgsp.series.settings import grids_over_time
from cvxgsp.series.snapshots import Job, Run, Snapshots, Timetable
from cvxgsp.series.solving import Workers, solve_runs
from cvxgsp.series.spreading import spread
from cvxgsp.solvers.choice import DIRECT_IF_IT_CAN


@keeps_warning_filters
def estimate_series(
    net: Any,
    measurements: pd.DataFrame | None,
    values: Any,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | str | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    loss: Loss = "squares",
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
    settings: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    covariance: Any = None,
) -> EstimateSeries:
    """What `estimate` gives for each snapshot, much sooner.

    Snapshots that fail, or are implausible, are flagged in the result's `status`, with one warning
    for them all. The arguments not listed here are those of `estimate`.

    Args:
        measurements: The meters, as a measurement table. Its values are not used. A meter whose
            `unit` is an energy, such as kWh, reads the interval that starts at each time, and
            informs every snapshot within it.
        values: A row per time and a column per measurement; NaN is a missing reading. A table's
            columns are the measurements' index labels or names. An array's are in their order.
            If its index holds times, a `LoadHistory` with stamps gives the prior for each.
        solver: By default the direct solver, or Clarabel for a model that needs it.
        std_dev: Deviations in the shape of `values`, if they change with time.
        covariance: As in `estimate`, for all times alike. The times' errors are independent.
        n_jobs: The number of joblib workers; −1 is one per core. To use a Dask cluster, call this
            inside `joblib.parallel_config(backend="dask")`.
        progress: Show a progress bar on long runs.
        drop_bad_data: Leave out of each snapshot the readings that `find_bad_data` names.
        tune: "each" tunes mu, or a prior's spreads, for each snapshot. "once" tunes them on a
            sample and keeps them. Then, or with a stated mu, snapshots share a factorisation.
        settings: The net's taps, switches and so on, where they change with time. Each key is like
            ("trafo", "tap_pos"), ("switch", "closed"), ("line", "in_service") or ("shunt", "step").
            Its table has a row per time and a column per element. A setting holds until the next
            one that is not NaN, and before the first, the net's own holds.

    >>> import cvxgsp, pandapower.networks as pn
    >>> meters = cvxgsp.simulate(pn.case14(), model="dc")
    >>> values = np.outer([0.9, 1.0, 1.1], meters.value)
    >>> estimate_series(pn.case14(), meters, values, model="dc", mu=0).va_degree.shape
    (3, 14)
    """
    workers(n_jobs)
    one_of("tune", tune, ("each", "once"))
    arguments = Arguments.of(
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
        constraints=constraints,
        penalty=penalty,
        solver=solver,
        covariance=covariance,
    )
    plain = arguments.estimator
    grid = plain.physics.grid(net)
    given = grid.net.measurement if measurements is None else measurements
    table = with_units_of_power(given)
    if covariance is not None:
        _require_fixed_noise(std_dev, given, table)
    is_weighted = std_dev is None and covariance is None
    meters, _, fixed_std = check_table(grid, table, values=False, weighted=is_weighted)
    if covariance is not None:
        fixed_std = np.sqrt(as_covariance(covariance, len(table)).diagonal())
    times, values = over_time("values", values, meters.table)
    std_dev = fixed_std if std_dev is None else over_time("std_dev", std_dev, meters.table)[1]
    if std_dev.ndim > 1 and len(std_dev) != len(times):
        raise InputError("std_dev must have a row for each row of values")
    values, std_dev, hours = energies_as_powers(given, times, values, std_dev)
    hours = np.fmax(hours, marked_intervals(meters.table))
    long = tuple(np.flatnonzero(hours > 0).tolist())
    if long and covariance is not None:
        raise InputError(
            "covariance cannot be given for means over several snapshots, whose errors change "
            "with time; give std_dev, or one interval for all meters"
        )
    whole = Job(plain, grid, meters, drop_bad_data)
    finer, values, std_dev = spread(whole, times, values, std_dev, hours)
    if drop_bad_data or loss != "squares":
        values = unsigned_marks(meters.kind == Kind.I, values)

    timetable, runs = Timetable.of(replace(plain, prior=finer), times), []
    for changed, rows in grids_over_time(grid, settings, times):
        estimator = arguments.on(changed, len(meters.table))
        located = (
            meters
            if changed is grid
            else check_table(changed, table, values=False, weighted=False)[0]
        )
        job = Job(estimator, changed, located, drop_bad_data, spread=long)
        run = Run(job, timetable, values, std_dev, np.arange(len(times)))
        runs.append(run if len(rows) == len(times) else run[rows])

    problems, pool = with_every_reading(runs), Workers(n_jobs, progress)
    runs = prepared(runs, problems, tune == "once")
    solved = solve_runs(runs, pool)
    result = EstimateSeries(times, runs, solved, pool)
    of_meters = [
        text
        for run, problem in zip(runs, problems, strict=True)
        if problem is not None
        for text in cautions_of_meters(run.job.estimator, problem)
    ]
    for message in (*dict.fromkeys(of_meters), *_warnings(result.status, runs, solved)):
        warn(message)
    return result


def _require_fixed_noise(std_dev: Any, given: pd.DataFrame, as_powers: pd.DataFrame) -> None:
    if std_dev is not None:
        raise InputError("give covariance or std_dev, not both: each one states the noise")
    if "unit" in given and not given.unit.equals(as_powers.unit):
        raise InputError("covariance cannot be given for energies; convert the readings to powers")


def _warnings(status: pd.DataFrame, runs: list[Run], solved: list[Snapshots]) -> Iterator[str]:
    def share(rows: Any) -> str:
        return f"{len(rows)} of {len(status)} snapshots"

    unused = defaultdict[str, set[int]](set)
    for why, rows in (pair for part in solved for pair in part.unused.items()):
        unused[why] |= rows
    for why, rows in unused.items():
        labels = named_rows(runs[0].job.meters.table, sorted(rows))
        yield f"readings were left out at some times (rows {labels}): {why}"
    outages = (false_outages(r.job.meters, r.values, r.std_dev, status.index[r.rows]) for r in runs)
    yield from next(filter(None, outages), [])
    if cautions := [text for part in solved for text in part.caution if text]:
        yield f"in {share(cautions)}, {cautions[0]}"
    if len(failed := np.flatnonzero(~status.ok)):
        hint = "" if len(failed) < len(status) / 2 else _hint(runs, failed[0])
        yield f"{share(failed)} failed; status says why" + f". Hint: {hint}" * bool(hint)
    if len(doubted := np.flatnonzero(status.doubt != "")):
        first, chance = doubted[0], assumptions.POOR_FIT_CHANCE
        by_chance = f" (noise alone spoils about one fit in {1 / chance:,.0f})"
        by_chance *= bool(bdtrc(len(doubted) - 1, len(status), chance) > 0.01)
        yield (
            f"{share(doubted)} are implausible, as status shows{by_chance}. "
            f"At {status.index[first]}, {_hint(runs, first) or status.doubt.iloc[first]}"
        )


def _hint(runs: list[Run], position: int) -> str:
    run = next(run for run in runs if position in run.rows)
    row = int(run.rows.searchsorted(position))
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
