"""What every plan that meets an accuracy must have.

A meter never raises a variance. So if a quantity still fails with all sites but some, those are a
core, of which every plan has one. The fewer they are, the more it says.

Cores cannot say "any five voltmeters", but quotas can. By Cauchy and Schwarz, a quantity t whose
variance is at most 1 has xᵀM(w)x ≥ (tᵀx)² in every direction x, and that is linear in w.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp.placement.accuracy import MET
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.design import Design, dense


def find_core(quantity: Design, sites: list[int], usefulness: Array) -> list[int]:
    """A core that has none of these sites, for a design whose target is one failing quantity.

    Sites are added, the least useful first, for as long as it still fails.
    """
    waiting = [site for site in np.argsort(usefulness, kind="stable").tolist() if site not in sites]
    count = len(waiting)
    while (count := count // 2) > 2:  # most sites are far away, and go in by halves
        if Dense(quantity, sites + waiting[:count]).value > MET:
            sites, waiting = sites + waiting[:count], waiting[count:]
    plan = Dense(quantity, sites)
    for site in waiting:
        if plan.variances_after(site).sum() > MET:
            plan = plan.adding(site)
    return [site for site in waiting if site not in plan.sites]


def find_quotas(quantity: Design, sites: list[int], spare: int) -> Iterator[Array]:
    """Shares a such that aᵀw ≥ 1 for every plan w that passes, but not for these sites."""
    target, margin = dense(quantity.target), 1 + tolerances.PROOF_TOLERANCE
    now, everywhere = quantity.information(quantity.indicator(sites)), quantity.gram
    # With a fraction of a meter everywhere, x is a direction that the precise readings do not see.
    for fraction in assumptions.QUOTA_FRACTIONS:
        x = np.linalg.solve(now + fraction * everywhere, target.T)
        needed = np.sum(target.T * x) ** 2 / margin - np.sum(x * (quantity.base @ x))
        seen = quantity.by_site @ np.sum((quantity.rows @ x) ** 2, axis=1)
        if needed > 0 and (shares := np.minimum(seen / needed, 1.0))[sites].sum() * margin < 1:
            # Shares too small for the solver to keep are rounded up, which is safe.
            yield np.maximum(_with_spare(shares) if spare else shares, tolerances.PROOF_TOLERANCE)


def _with_spare(shares: Array) -> Array:
    """A quota that must hold without the plan's largest share. Raising a share only weakens it."""
    large = shares > 1e-3 * shares.max()
    if shares[~large].sum() >= 1:
        return shares
    least = np.median(shares[large])
    return np.where(large, np.maximum(shares, least), shares) / (1 + least)
