"""Cores: sets of sites of which every plan that meets the accuracy must have one.

A meter never raises a variance. So if a quantity still fails with all sites but some, those are a
core. The fewer they are, the more the core says.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from cvxgsp._arrays import Array
from cvxgsp.placement.accuracy import MET, Accuracy


def find_core(accuracy: Accuracy, sites: list[int], quantity: int, usefulness: Array) -> list[int]:
    """A core that has none of these sites, with which the quantity fails.

    Sites are added, the least useful first, for as long as it still fails.
    """
    design, target = accuracy.design, accuracy.targets[accuracy.owner == quantity]
    waiting = np.setdiff1d(np.arange(design.n_sites), sites)
    waiting = waiting[np.argsort(usefulness[waiting], kind="stable")].tolist()
    rows = accuracy.rows[design.rows_of(sites)]
    information = np.eye(rows.shape[1]) + rows.T @ rows
    # Most sites are far away, and go in by halves.
    count = len(waiting) // 2
    while count > 8:
        rows = accuracy.rows[design.rows_of(waiting[:count])]
        if np.sum(_whitened(trial := information + rows.T @ rows, target.T) ** 2) > MET:
            information, waiting = trial, waiting[count:]
        count //= 2
    rooted = _whitened(information, np.vstack([accuracy.rows[design.rows_of(waiting)], target]).T)
    return _one_by_one(rooted.T @ rooted, waiting, np.diff(design.starts)[waiting], len(target))


def _one_by_one(joint: Array, waiting: list[int], sizes: Array, n_target: int) -> list[int]:
    """`joint` is the covariance of the waiting sites' readings, and last of the quantity."""
    core = []
    for site, size in zip(waiting, sizes, strict=True):
        own, cross, joint = joint[:size, :size], joint[:size, size:], joint[size:, size:]
        if size:
            taken = _whitened(np.eye(size) + own, cross)
            if np.trace(joint[-n_target:, -n_target:]) - np.sum(taken[:, -n_target:] ** 2) > MET:
                joint = joint - taken.T @ taken
            else:
                core.append(site)
    return core


def _whitened(matrix: Array, columns: Array) -> Array:
    return lapack.dtrtrs(lapack.dpotrf(matrix, lower=True)[0], columns, lower=True)[0]
