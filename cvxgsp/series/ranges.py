"""The ranges of a solved series. Each snapshot has its own, as an estimate of it would."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp.errors import CvxgspError, listing, warn
from cvxgsp.ranges.allowed_states import AllowedStates, Work
from cvxgsp.ranges.asking import PROVED, hard_estimator, warn_of_no_proof
from cvxgsp.ranges.columns import column_ends, wanted_positions
from cvxgsp.ranges.noise import check_confidence
from cvxgsp.series.snapshots import Column, Run, Snapshots
from cvxgsp.series.solving import Workers


def series_ranges(
    runs: list[Run],
    solved: list[Snapshots],
    times: pd.Index,
    columns: dict[Column, Any],
    constraints: Any,
    confidence: float,
    workers: Workers,
) -> dict[Column, pd.DataFrame]:
    """A table for each column. `columns` has the labels wanted of each, or None for all."""
    check_confidence(confidence)
    grid = runs[0].job.grid
    is_ac = runs[0].job.estimator.physics.is_ac
    wanted = {key: wanted_positions(grid, is_ac, *key, labels) for key, labels in columns.items()}
    hard_runs = [_hard(run, constraints) for run in runs]
    ends = {key: np.full((len(times), 2, len(at)), np.nan) for key, at in wanted.items()}
    obstacles = np.full(len(times), "", object)
    failures = np.full(len(times), "", object)

    def arguments(part: int, rows: slice) -> tuple[Any, ...]:
        return solved[part][rows], wanted, confidence

    for part, rows, block in workers.map(_block_ranges, hard_runs, "ranges", arguments):
        at = runs[part].rows[rows]
        cells, obstacles[at], failures[at] = block
        for key in wanted:
            ends[key][at] = cells[key]
    _warn(times, obstacles, failures)
    # A table with gaps is no guarantee, since its worst hour may be among them.
    is_whole = all((part.reason == "").all() for part in solved) and (failures == "").all()
    is_proved = bool(is_whole and (obstacles == "").all())
    tables = {}
    for key, at in wanted.items():
        heads = pd.MultiIndex.from_product([["low", "high"], grid.net[key[0]].index[at]])
        tables[key] = pd.DataFrame(ends[key].reshape(len(times), -1), times.copy(), heads)
        tables[key].attrs[PROVED] = is_proved
    return tables


def first_obstacle(run: Run, solved: Snapshots, constraints: Any, confidence: float) -> str:
    """Why the run's first snapshot has no proof, or "". It is quick, and settles most series."""
    _, obstacles, failures = _block_ranges(_hard(run, constraints)[:1], solved[:1], {}, confidence)
    return obstacles[0] or failures[0]


def _hard(run: Run, constraints: Any) -> Run:
    job = run.job
    estimator = hard_estimator(job.estimator, job.grid, constraints)
    return replace(run, job=replace(job, estimator=estimator, shares_factors=False))


def _block_ranges(
    run: Run, solved: Snapshots, wanted: dict[Column, Array], confidence: float
) -> tuple[dict[Column, Array], Array, Array]:
    """The ends, and for each snapshot why they are not proved, and why there are none."""
    count = len(run.rows)
    cells = {key: np.full((count, 2, len(at)), np.nan) for key, at in wanted.items()}
    obstacles = np.full(count, "", object)
    failures = np.full(count, "", object)
    for row in np.flatnonzero(solved.reason == ""):
        values = run.values[row].copy()
        kept = solved.kept[row]
        values[[] if kept is None else kept.left_out] = np.nan
        # The proof needs Gaussian noise, and a power may stray from a long mean by any amount.
        values[list(run.job.spread)] = np.nan
        try:
            problem = run.job.pose(values, run.std_at(row))
            allowed = AllowedStates(problem, run.job.estimator.own, solved.state[row], confidence)
            ends = {key: column_ends(allowed, *key, at, Work()) for key, at in wanted.items()}
        except CvxgspError as error:
            failures[row] = str(error)
            continue
        obstacles[row] = allowed.obstacle
        for key in wanted:
            cells[key][row] = ends[key]
    return cells, obstacles, failures


def _warn(times: pd.Index, obstacles: Array, failures: Array) -> None:
    failed = np.flatnonzero(failures != "")
    if len(failed):
        warn(
            f"{len(failed)} of {len(times)} snapshots have no ranges, and are NaN: "
            f"{listing(times[failed], 3)}. At the first, {failures[failed[0]]}"
        )
    unproved = np.flatnonzero(obstacles != "")
    if len(unproved):
        when = f" in {len(unproved)} of {len(times)} snapshots, first at {times[unproved[0]]}"
        warn_of_no_proof(obstacles[unproved[0]], when)
