"""The best plan within a budget, by scoring every one. Small problems are proved soonest so."""

from __future__ import annotations

import math
import time
import timeit
from itertools import chain, combinations

from cvxgsp import tolerances
from cvxgsp._progress import progress_bar
from cvxgsp.placement.covariance import covariance
from cvxgsp.placement.rules import Rules


def seconds_to_enumerate(rules: Rules, sites: list[int]) -> float:
    """An estimate that errs on the long side, from the time that this plan takes to score."""
    each = min(timeit.repeat(lambda: covariance(rules.design, sites), number=1, repeat=3))
    return each * min(_count(rules), 1e100)


def enumerated(
    rules: Rules, sites: list[int], bound: float, deadline: float, progress: bool
) -> tuple[list[int], float]:
    """The best plan and its value or, if time runs out, the best so far and the given bound."""
    design, best = rules.design, covariance(rules.design, sites)
    sizes = range(rules.most_meters + 1)
    plans = chain.from_iterable(combinations(range(design.n_sites), size) for size in sizes)
    with progress_bar("plans", progress, total=_count(rules)) as bar:
        for plan in map(list, plans):
            if time.monotonic() > deadline:
                return best.sites, bound
            # A plan that has room for one more meter is no better than the plan with it.
            if rules.allow(plan) and not rules.additions(plan, final=True).any():
                scored = covariance(design, plan)
                best = scored if scored.value < best.value * (1 - tolerances.PLAN_TIE) else best
            bar.update()
    return best.sites, best.value


def _count(rules: Rules) -> int:
    return sum(math.comb(rules.design.n_sites, size) for size in range(rules.most_meters + 1))
