"""Long runs: their progress bars, and their workers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from joblib import Parallel
from tqdm.auto import tqdm

from cvxgsp.errors import SolveError


def progress_bar(
    label: str, shown: bool, items: Iterable[Any] | None = None, total: int | None = None
) -> tqdm:
    """A bar on standard error that appears only once the run has taken a while."""
    return tqdm(items, desc=label, total=total, disable=not shown, delay=2, mininterval=0.5)


def in_parallel(tasks: Iterable[Any], n_jobs: int | None) -> Iterator[Any]:
    """The results of joblib's delayed tasks, in order and as they come."""
    try:
        parallel = Parallel(n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # the multiprocessing backend can only return everything at once
        parallel = Parallel(n_jobs, batch_size=1)
    try:
        yield from parallel(tasks)
    except BrokenProcessPool as error:
        raise SolveError(
            "a worker process died, most likely because the machine ran out of memory",
            "use fewer workers with n_jobs (--jobs)",
        ) from error
