"""Estimates for a series of snapshots from the same meters."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp._progress import progress_bar
from cvxgsp.errors import InputError, listing
from cvxgsp.estimation.constraints import Constraints
from cvxgsp.estimation.estimator import Estimator
from cvxgsp.estimation.prior import Prior
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.tables import TABLES, ResultTables
from cvxgsp.measurements.table import check_table
from cvxgsp.series.blocks import Snapshots, can_share_factors, solve_block

# Blocks do not depend on n_jobs and start afresh, so parallel results equal serial ones.
_BLOCK_ALONE = 32  # snapshots
_BLOCK_VALUES = 600_000  # readings, where snapshots share a factorisation


class EstimateSeries:
    """What `estimate_series` returns. A snapshot that failed is NaN in every table.

    Attributes:
        status: A row per snapshot: `ok`, the `reason` if not, `fit`, `mu`, `energy` and
            `iterations`. In AC, mu and energy each have an `_angle` and a `_magnitude` column.
    """

    def __init__(self, grid: Grid, model: str, times: pd.Index, results: Snapshots) -> None:
        self._grid, self._state, self.model = grid, results.state, model
        columns = {"ok": results.reason == "", "reason": results.reason, "fit": results.fit}
        suffixes = [f"_{name}" for name in Pair._fields] if model == "ac" else [""]
        for name in ("mu", "energy"):
            columns |= {name + end: getattr(results, name)[:, k] for k, end in enumerate(suffixes)}
        self.status = pd.DataFrame(columns | {"iterations": results.iterations}, times.copy())

    @cached_property
    def va_degree(self) -> pd.DataFrame:
        """Voltage angles, with a row per snapshot and a column per bus."""
        return self.table("bus", "va_degree")

    @cached_property
    def vm_pu(self) -> pd.DataFrame:
        """Voltage magnitudes, with a row per snapshot and a column per bus."""
        return self.table("bus", "vm_pu")

    def table(self, element: str, column: str) -> pd.DataFrame:
        """One column of a result table over time, as in `table("line", "loading_percent")`."""
        one_of("element", element, TABLES)
        grid, n_nodes = self._grid, self._grid.n_nodes
        cells = np.empty((len(self._state), len(grid.net[element])))
        count = max(_BLOCK_VALUES // (10 * n_nodes), 1)
        for first in range(0, len(cells), count):
            state = self._state[first : first + count]
            magnitude = state[:, n_nodes:] if self.model == "ac" else None
            tables = ResultTables(grid, state[:, :n_nodes], magnitude)
            is_voltage = element == "bus" and column in ("vm_pu", "va_degree")
            columns = tables.bus_voltages() if is_voltage else tables.columns(element)
            one_of("column", column, columns)
            cells[first : first + count] = columns[column]
        cells[~self.status.ok.to_numpy()] = np.nan
        return pd.DataFrame(cells, self.status.index, grid.net[element].index.copy())

    def __repr__(self) -> str:
        failed = self.status.reason[~self.status.ok.to_numpy()]
        count = f"{self.status.ok.sum()} of {len(self.status)}"
        lines = [f"{self.model.upper()} series: {count} snapshots estimated"]
        lines += [f"  {time} failed: {reason}" for time, reason in failed.iloc[:3].items()]
        return "\n".join(lines + [f"  and {len(failed) - 3} more"] * (len(failed) > 3))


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
) -> EstimateSeries:
    """What `estimate` gives for each snapshot, much sooner. A stated mu is by far the fastest.

    A snapshot that cannot be estimated is flagged in the result's `status`, with one warning for
    them all. The arguments not listed here are those of `estimate`.

    Args:
        measurements: The meters, as a measurement table. Its values are not used.
        values: A row per time and a column per measurement; NaN is a missing reading. A table's
            columns are the measurements' index labels or names. An array's are in their order.
        std_dev: Deviations in the shape of `values`, if they change with time.
        n_jobs: The number of joblib workers; −1 is one per core. To use a Dask cluster, call this
            inside `joblib.parallel_config(backend="dask")`.
        progress: Show a progress bar on long runs.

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
    )
    grid = as_grid(net)
    meters, _, fixed_std = check_table(grid, measurements, values=False, weighted=std_dev is None)
    readings = _Columns("values", values, meters.table)
    deviations = None if std_dev is None else _Columns("std_dev", std_dev, meters.table)
    if deviations is not None and len(deviations.times) != len(readings.times):
        raise InputError("std_dev must have a row for each row of values")
    # What is wrong with the meters or the arguments is wrong at every time, so say it once.
    estimator.stated_smoothing(
        estimator.pose(grid, meters, np.full(len(fixed_std), np.inf), fixed_std)
    )

    count = len(readings.times)
    size = max(_BLOCK_VALUES // len(fixed_std), 8) if can_share_factors(estimator) else _BLOCK_ALONE
    starts = range(0, count, size)

    def jobs() -> Iterator[Any]:
        for first in starts:
            std = fixed_std if deviations is None else deviations.block(first, size)
            yield delayed(solve_block)(estimator, grid, meters, readings.block(first, size), std)

    results = Snapshots.blank(count, grid, model)
    with progress_bar("snapshots", progress, total=count) as bar:
        blocks = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(jobs())
        for first, block in zip(starts, blocks, strict=True):
            results.insert(first, block)
            bar.update(len(block.fit))

    for why, rows in results.unused.items():
        labels = listing(meters.table.index[sorted(rows)])
        warnings.warn(f"readings were left out at some times (rows {labels}): {why}", stacklevel=2)
    if failures := np.count_nonzero(results.reason != ""):
        warnings.warn(f"{failures} of {count} snapshots failed; status says why", stacklevel=2)
    return EstimateSeries(grid, model, readings.times, results)


class _Columns:
    """A user's table over time, handed out in blocks whose columns follow the meters."""

    def __init__(self, name: str, given: Any, meters: pd.DataFrame) -> None:
        if not isinstance(given, pd.DataFrame) and np.ndim(given) != 2:
            raise InputError(f"{name} must have a row per time and a column per measurement")
        self._frame = frame = pd.DataFrame(given, copy=False)
        self.times = frame.index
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
        self._order = (
            _column_order(name, frame.columns, meters)
            if isinstance(given, pd.DataFrame)
            else slice(None)
        )

    def block(self, first: int, size: int) -> Array:
        rows = self._frame.iloc[first : first + size].to_numpy(float, na_value=np.nan)
        return np.ascontiguousarray(rows[:, self._order])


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
