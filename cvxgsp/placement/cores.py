"""What every plan that meets the accuracy must have.

A meter never raises a variance. So if a quantity still fails with all sites but some, those are a
core, of which every plan has one. The fewer they are, the more it says.

Cores cannot say "any five voltmeters", but quotas can. By Cauchy and Schwarz, a quantity t whose
variance is at most 1 has xᵀM(w)x ≥ (tᵀx)² in every direction x, and that is linear in w.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from cvxgsp._arrays import Array
from cvxgsp.placement.accuracy import MET, Accuracy

_FRACTIONS = (0.1, 1e-3, 1e-4, 1e-5, 1e-6)
_MARGIN, _VIOLATED = 1 + 1e-7, 1 - 1e-5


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


def find_quotas(accuracy: Accuracy, sites: list[int], quantity: int) -> Iterator[Array]:
    """Shares a such that aᵀw ≥ 1 for every plan w that passes, but not for these sites."""
    design, target = accuracy.design, accuracy.targets[accuracy.owner == quantity]
    rows = accuracy.rows[design.rows_of(sites)]
    information = np.eye(rows.shape[1]) + rows.T @ rows
    # With a fraction of a meter everywhere, x is a direction that the precise readings do not see.
    for fraction in _FRACTIONS:
        factor = lapack.dpotrf(information + fraction * accuracy.gram, lower=True)[0]
        x = lapack.dpotrs(factor, target.T, lower=True)[0]
        needed = np.sum(target.T * x) ** 2 / _MARGIN - np.sum(x**2)
        seen = design.by_site @ np.sum((accuracy.rows @ x) ** 2, axis=1)
        if needed > 0 and (shares := np.minimum(seen / needed, 1.0))[sites].sum() < _VIOLATED:
            yield shares


def with_spare(shares: Array) -> Array:
    """A quota that must hold without the plan's largest share. Raising a share only weakens it."""
    large = shares > 1e-3 * shares.max()
    if shares[~large].sum() >= 1:
        return shares
    least = np.median(shares[large])
    return np.where(large, np.maximum(shares, least), shares) / (1 + least)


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
