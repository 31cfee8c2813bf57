"""What a series' states are if the readings that only the prior contradicts are right."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp.series.snapshots import Run, Snapshots
from cvxgsp.series.solving import solve_block


def with_unproven_readings(run: Run, solved: Snapshots) -> Array:
    """The states, where those readings were dropped as bad data and are taken back."""
    rows = np.flatnonzero([bool(unproven) for unproven in solved.unproven])
    if not len(rows):
        return solved.state
    again = run[rows]
    for values, row in zip(again.values, rows, strict=True):
        values[np.setdiff1d(solved.dropped[row], solved.unproven[row]).astype(int)] = np.nan
    states = solved.state.copy()
    states[rows] = solve_block(replace(again, job=replace(run.job, drop_bad_data=False))).state
    return states
