"""The estimates of a series, in pandapower's labels and units."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.phase_tables import result_tables
from cvxgsp.grid.phases import phase_column
from cvxgsp.grid.tables import Columns, table_with
from cvxgsp.series.snapshots import Column, Snapshots
from cvxgsp.series.solving import Run

_CELLS_AT_ONCE = 60_000  # nodes × snapshots
_SHOWN = 3


class EstimateSeries:
    """What `estimate_series` returns. A snapshot that failed is NaN in every table.

    Attributes:
        status: A row per snapshot: `ok`, the `reason` if not, `fit`, `mu`, `energy`, `iterations`,
            `plausible` and the `doubt` if not. In AC, mu and energy each have an `_angle` and a
            `_magnitude` column. With `drop_bad_data`, `dropped` has the readings' labels.
    """

    def __init__(self, run: Run, times: pd.Index, results: Snapshots) -> None:
        self._run, self._state, estimator = run, results.state, run.job.estimator
        self._grid, self.model, self._is_ac = run.job.grid, estimator.model, estimator.physics.is_ac
        self._std: dict[Column, Array] = {}
        ok = results.reason == ""
        columns = {"ok": ok, "reason": results.reason, "fit": results.fit}
        suffixes = [f"_{name}" for name in Pair._fields] if self._is_ac else [""]
        for name in ("mu", "energy"):
            columns |= {name + end: getattr(results, name)[:, k] for k, end in enumerate(suffixes)}
        columns |= {"iterations": results.iterations, "plausible": ok & (results.doubt == "")}
        columns["doubt"] = results.doubt
        if run.job.drop_bad_data:
            columns["dropped"] = results.dropped
        self.status = pd.DataFrame(columns, times.copy())

    @cached_property
    def va_degree(self) -> pd.DataFrame:
        """Voltage angles, with a row per snapshot and a column per bus."""
        return self._voltages("va_degree")

    @cached_property
    def vm_pu(self) -> pd.DataFrame:
        """Voltage magnitudes, with a row per snapshot and a column per bus, or phase and bus."""
        return self._voltages("vm_pu")

    def table(self, element: str, column: str) -> pd.DataFrame:
        """One column of a result table over time, as in `table("line", "loading_percent")`."""
        self._check(element, column)
        cells = np.empty((len(self._state), len(self._grid.net[element])))
        count = max(_CELLS_AT_ONCE // self._grid.n_nodes, 1)
        for first in range(0, len(cells), count):
            rows = slice(first, first + count)
            cells[rows] = self._columns(element, column, rows)[column]
        cells[~self.status.ok.to_numpy()] = np.nan
        return self._frame(element, cells)

    def std_of(self, element: str, column: str) -> pd.DataFrame:
        """The standard deviations of `table`. They take an estimate of each snapshot on its own."""
        return self._std_of([(element, column)])[0]

    def _voltages(self, column: str) -> pd.DataFrame:
        if self._grid.phases == 1:
            return self.table("bus", column)
        return pd.concat({p: self.table("bus", phase_column(column, p)) for p in PHASES}, axis=1)

    def _std_of(self, keys: list[Column]) -> list[pd.DataFrame]:
        for key in keys:
            self._check(*key)
        if missing := tuple(key for key in keys if key not in self._std):
            job = replace(self._run.job, std_of=missing, shares_factors=False)
            self._std |= replace(self._run, job=job).solve().std
        return [self._frame(key[0], self._std[key].copy()) for key in keys]

    def _check(self, element: str, column: str) -> None:
        one_of("column", column, self._columns(element, column, slice(1)))

    def _columns(self, element: str, column: str, rows: slice) -> Columns:
        angle, magnitude = np.split(self._state[rows], [self._grid.n_nodes], axis=1)
        tables = result_tables(self._grid, angle, magnitude if self._is_ac else None)
        return tables.columns(table_with(self._grid, element, column))

    def _frame(self, element: str, cells: Array) -> pd.DataFrame:
        return pd.DataFrame(cells, self.status.index, self._grid.net[element].index.copy())

    def __repr__(self) -> str:
        status, name = self.status, self.model.upper().replace("3PH", "Three-phase")
        title = f"{name} series: {status.ok.sum()} of {len(status)} snapshots estimated"
        doubted = int(np.sum(status.doubt != ""))
        lines = [title + f", {doubted} of them implausible" * (doubted > 0)]
        for verb, texts in (("failed", status.reason), ("is implausible", status.doubt)):
            texts = texts[(texts != "").to_numpy()]
            lines += [f"  {time} {verb}: {text}" for time, text in texts.iloc[:_SHOWN].items()]
            lines += [f"  and {len(texts) - _SHOWN} more"] * (len(texts) > _SHOWN)
        if "dropped" in status and (count := np.sum(status.dropped != "")):
            lines.append(f"  bad data was dropped from {count} of them")
        return "\n".join(lines)
