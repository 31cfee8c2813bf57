"""The estimates of a series, in pandapower's labels and units."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._checks import one_of, workers
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.diagnostics.assets import (
    UNKNOWN,
    ProvedRanges,
    assets,
    limited_columns,
    tally,
    warn_of_none_safe,
)
from cvxgsp.diagnostics.violations import Limit, limits_of, violations, worst_of
from cvxgsp.errors import warn
from cvxgsp.grid.elements import PHASES
from cvxgsp.grid.operating_point import Pair
from cvxgsp.grid.phases import phase_column
from cvxgsp.grid.tables import COLUMN, ELEMENT, Columns, table_with
from cvxgsp.own.statement import Constraints
from cvxgsp.ranges.asking import PROVED
from cvxgsp.series.durations import hours_of
from cvxgsp.series.error_bars import block_error_bars, reference_jobs
from cvxgsp.series.ranges import first_obstacle, series_ranges
from cvxgsp.series.snapshots import Column, Run, Snapshots
from cvxgsp.series.solving import Workers
from cvxgsp.series.unexplained import unexplained
from cvxgsp.series.unproven import with_unproven_readings

_CELLS_AT_ONCE = 60_000  # nodes × snapshots
_SHOWN = 3
_USUAL = {
    "bus": ("va_degree", "vm_pu"),
    "line": ("p_from_mw", "loading_percent"),
    "trafo": ("p_hv_mw", "loading_percent"),
    "trafo3w": ("p_hv_mw", "loading_percent"),
}


class EstimateSeries:
    """What `estimate_series` returns. A snapshot that failed is NaN in every table.

    Attributes:
        status: A row per snapshot: `ok`, the `reason` if not, `fit`, `mu`, `energy`, `iterations`,
            `plausible` and the `doubt` if not. In AC, mu and energy each have an `_angle` and a
            `_magnitude` column. With `drop_bad_data`, `dropped` has the readings' labels.
    """

    def __init__(
        self, times: pd.Index, runs: list[Run], solved: list[Snapshots], pool: Workers
    ) -> None:
        self._runs, self._solved, self._workers, job = runs, solved, pool, runs[0].job
        self._grid = job.grid
        self.model = "3ph" if job.grid.phases > 1 else job.estimator.model
        self._is_ac, self._std = job.estimator.physics.is_ac, dict[Column, Array]()
        order = np.argsort(np.concatenate([run.rows for run in runs]))

        def joined(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in solved])[order]

        ok, doubt = joined("reason") == "", joined("doubt")
        columns = {"ok": ok, "reason": joined("reason"), "fit": joined("fit")}
        suffixes = [f"_{name}" for name in Pair._fields] if self._is_ac else [""]
        for name in ("mu", "energy"):
            columns |= {name + end: joined(name)[:, k] for k, end in enumerate(suffixes)}
        columns |= {"iterations": joined("iterations"), "plausible": ok & (doubt == "")}
        columns["doubt"] = doubt
        if job.drop_bad_data:
            labels = job.meters.table.index.astype(str)
            dropped = [" ".join(labels[rows]) if rows else "" for rows in joined("dropped")]
            columns["dropped"] = np.array(dropped, object)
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
        cells = np.empty((len(self.status), len(self._grid.net[element])))
        count = max(_CELLS_AT_ONCE // self._grid.n_nodes, 1)
        for part, run in enumerate(self._runs):
            for first in range(0, len(run.rows), count):
                rows = slice(first, first + count)
                cells[run.rows[rows]] = self._columns(element, column, part, rows)[column]
        cells[~self.status.ok.to_numpy()] = np.nan
        return self._frame(element, column, cells)

    @keeps_warning_filters
    def std_of(self, element: str, column: str) -> pd.DataFrame:
        """The standard deviations of `table`.

        The first call works out those of the voltages, active flows and loadings together.
        """
        self._check(element, column)
        if (element, column) not in self._std:
            keys = dict.fromkeys([(element, column), *self._usual_columns()])
            self._std |= self._error_bars([key for key in keys if key not in self._std])
        return self._frame(element, f"std of {column}", self._std[element, column].copy())

    @keeps_warning_filters
    def violations(self, vm_pu: Any = None, loading_percent: Any = None) -> pd.DataFrame:
        """What `Estimate.violations` gives for every snapshot, with its `time`, worst first."""
        limits = limits_of(self._grid, self._is_ac, vm_pu, loading_percent)
        return violations(self._grid.net, limits, self.table, self.std_of, self.status.index)

    @keeps_warning_filters
    def assets(
        self,
        vm_pu: Any = None,
        loading_percent: Any = None,
        *,
        constraints: Constraints | None = None,
    ) -> pd.DataFrame:
        """What `Estimate.assets` gives, for the whole series.

        It also has the `time` of the worst value, the `hours_beyond` the limit by the estimates,
        and a branch's `loss_mwh`. An asset is "safe" only if it is so in every snapshot.
        """
        limits = limits_of(self._grid, self._is_ac, vm_pu, loading_percent)
        if doubted := np.sum(~self.status.plausible):
            warn(
                f"{doubted} of {len(self.status)} snapshots failed or are implausible, and the "
                "verdicts may miss what happened in those; see status"
            )
        return self._assets(limits, self._proved_ranges(limits, constraints))

    @keeps_warning_filters
    def unexplained(self) -> pd.DataFrame:
        """The parts of the grid that draw or give a power which the prior does not know of.

        A part is a set of `buses` whose total the meters show. `mean_mw` is the mean power beyond
        the prior's, positive if drawn, with its `std`, and `mwh` is its energy. The surest part
        comes first, and the table is empty if chance and the season explain them all.
        """
        return unexplained(self._runs, self._solved, self.status.index)

    def _assets(self, limits: list[Limit], ranges: ProvedRanges) -> pd.DataFrame:
        hours = hours_of(self.status.index)
        rival_of = self._rival().table if self._doubts_prior else None
        table = assets(self._grid.net, limits, self.table, self.std_of, ranges, hours, rival_of)
        time = pd.Series(self.status.index[table.pop("snapshot").to_numpy(int)])
        table.insert(table.shape[1] - 1, "time", time.where(table.verdict != UNKNOWN))
        table["loss_mwh"] = np.nan
        branches = table[(table.element_type != "bus") & self._is_ac]
        for element, rows in branches.groupby("element_type"):
            lost = self._losses(element).mul(hours, axis=0).sum(min_count=1)
            table.loc[rows.index, "loss_mwh"] = lost[rows.element].to_numpy()
        return table

    @property
    def _doubts_prior(self) -> bool:
        """Whether a reading was dropped that only the prior contradicts."""
        return any(any(part.unproven) for part in self._solved)

    def _rival(self) -> EstimateSeries:
        """For its `table` alone: the series with such readings taken back."""
        rival = copy.copy(self)
        rival._solved = [copy.copy(part) for part in self._solved]
        for run, part in zip(self._runs, rival._solved, strict=True):
            part.state = with_unproven_readings(run, part)
        return rival

    def _losses(self, element: str) -> pd.DataFrame:
        """In MW, of all conductors together."""
        names = self._columns(element, "loading_percent", 0, slice(1))
        parts = [self.table(element, name) for name in names if re.fullmatch(r"pl_(._)?mw", name)]
        return sum((part.fillna(0) for part in parts[1:]), parts[0].fillna(0))

    def _proved_ranges(
        self, limits: list[Limit], constraints: Any, confidence: float = 0.99
    ) -> ProvedRanges:
        if self._doubts_prior:
            obstacle = "readings were dropped that may be right"
        elif not self.status.ok.all():
            obstacle = "some snapshots failed"
        else:
            obstacle = first_obstacle(self._runs[0], self._solved[0], constraints, confidence)
        if not obstacle:
            ranges = self._ranges(dict.fromkeys(limited_columns(limits)), constraints, confidence)
            if all(ends.attrs[PROVED] for ends in ranges.values()):
                return ranges
            obstacle = "some snapshots have no proved ranges"
        if constraints is not None or self._runs[0].job.estimator.is_constrained:
            warn_of_none_safe(obstacle)
        return {}

    @keeps_warning_filters
    def range_of(
        self,
        element: str,
        column: str,
        *,
        elements: Iterable[int] | int | None = None,
        confidence: float = 0.99,
        n_jobs: int | None = None,
        progress: bool = True,
        constraints: Constraints | None = None,
    ) -> pd.DataFrame:
        """What `Estimate.range_of` gives for every snapshot.

        The table's `["low"]` and `["high"]` each have a row per time and a column per element.
        `confidence` is that of each snapshot. By default, `n_jobs` is the series' own.
        """
        columns = {(element, column): elements}
        return self._ranges(columns, constraints, confidence, n_jobs, progress)[element, column]

    def _ranges(
        self,
        columns: dict[Column, Any],
        constraints: Any,
        confidence: float,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> dict[Column, pd.DataFrame]:
        workers(n_jobs)
        pool = Workers(n_jobs or self._workers.n_jobs, progress and self._workers.progress)
        times = self.status.index
        return series_ranges(
            self._runs, self._solved, times, columns, constraints, confidence, pool
        )

    def _usual_columns(self) -> list[Column]:
        grid = self._grid
        keys = [
            (element, column)
            for element, columns in _USUAL.items()
            if element in grid.tables and len(grid.net[element])
            for column in columns
            if column != "vm_pu" or self._is_ac
        ]
        if grid.phases == 1:
            return keys
        usual = [(element, phase_column(name, phase)) for element, name in keys for phase in PHASES]
        limited = [("bus", phase_column("vm_pu", phase)) for phase in grid.supply_voltages]
        return list(dict.fromkeys(usual + limited))

    def _error_bars(self, keys: list[Column]) -> dict[Column, Array]:
        net, count = self._grid.net, len(self.status)
        std = {key: np.empty((count, len(net[key[0]]))) for key in keys}
        references = reference_jobs(self._runs)

        def arguments(part: int, rows: slice) -> tuple[Any, ...]:
            return self._solved[part][rows], keys, references[part]

        blocks = self._workers.map(block_error_bars, self._runs, "error bars", arguments)
        for part, rows, block in blocks:
            for key in keys:
                std[key][self._runs[part].rows[rows]] = block[key]
        return std

    def _voltages(self, column: str) -> pd.DataFrame:
        if self._grid.phases == 1:
            return self.table("bus", column)
        return pd.concat({p: self.table("bus", phase_column(column, p)) for p in PHASES}, axis=1)

    def _check(self, element: str, column: str) -> None:
        one_of("column", column, self._columns(element, column, 0, slice(1)))

    def _columns(self, element: str, column: str, part: int, rows: slice) -> Columns:
        tables = self._runs[part].job.tables(self._solved[part].state[rows])
        return tables.columns(table_with(self._grid, element, column))

    def _frame(self, element: str, column: str, cells: Array) -> pd.DataFrame:
        frame = pd.DataFrame(cells, self.status.index, self._grid.net[element].index.copy())
        frame.attrs = {ELEMENT: element, COLUMN: column}
        return frame

    def __repr__(self) -> str:
        def known_std(element: str, column: str) -> Array | None:
            return self._std.get((element, column))

        limits = limits_of(self._grid, self._is_ac, None, None)
        violated = violations(self._grid.net, limits, self.table, known_std, self.status.index)
        return self._summary(violated)

    def _summary(self, violated: pd.DataFrame, verdicts: pd.DataFrame | None = None) -> str:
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
        for count, text in enumerate(worst_of(self._grid.net, violated)):
            lines.append(f"  {'' if count else 'violations':<12}{text}")
        if verdicts is not None and len(verdicts):
            lines.append(f"  {'assets':<12}{tally(verdicts)}")
        return "\n".join(lines)
