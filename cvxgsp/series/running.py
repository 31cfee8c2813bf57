"""Handing a series to joblib, in blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from joblib import Parallel, delayed

from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.series.blocks import solve_block
from cvxgsp.series.snapshots import Job, Snapshots

# Blocks do not depend on n_jobs and start afresh, so parallel results equal serial ones.
_BLOCK_ALONE = 32  # snapshots
_BLOCK_VALUES = 600_000  # readings or variables, where snapshots share a factorisation


@dataclass(frozen=True)
class Run:
    """`std_dev` has one row for all snapshots, or a row for each."""

    job: Job
    values: Array
    std_dev: Array
    n_jobs: int | None
    progress: bool

    def std_at(self, rows: Any) -> Array:
        return self.std_dev[rows] if self.std_dev.ndim > 1 else self.std_dev

    def solve(self) -> Snapshots:
        count, width = len(self.values), max(self.values.shape[1], self.job.grid.n_nodes)
        size = max(_BLOCK_VALUES // width, 8) if self.job.shares_factors else _BLOCK_ALONE
        blocks = [slice(first, first + size) for first in range(0, count, size)]
        tasks = (delayed(solve_block)(self.job, self.values[b], self.std_at(b)) for b in blocks)
        results = Snapshots(count, self.job)
        label = "error bars" if self.job.std_of else "snapshots"
        with progress_bar(label, self.progress, total=count) as bar:
            for rows, block in zip(blocks, self._in_parallel(tasks), strict=True):
                results.insert(rows.start, block)
                bar.update(len(block.fit))
        return results

    def _in_parallel(self, tasks: Iterator[Any]) -> Iterator[Snapshots]:
        try:
            parallel = Parallel(self.n_jobs, return_as="generator", batch_size=1)
        except ValueError:  # the multiprocessing backend can only return everything at once
            parallel = Parallel(self.n_jobs, batch_size=1)
        return parallel(tasks)
