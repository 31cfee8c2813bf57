"""From fractional weights to whole meters.

A small weight buys nearly all of a precise meter's information, so the largest weights alone are
a poor choice: they crowd together and leave buses unseen. Several roundings are tried instead.
"""

from __future__ import annotations

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement.criteria import Selection, value_of
from cvxgsp.placement.design import Design
from cvxgsp.placement.greedy import polish
from cvxgsp.placement.tracking import select

_DRAWS = 30
_POLISH_EFFORT = 2e7  # starts × meters × buses²: small grids can afford more starts
_FEWEST_STARTS, _MOST_STARTS = 2, 24


def roundings(
    design: Design, criterion: str, budget: float, guides: list[Array], rng: np.random.Generator
) -> list[list[int]]:
    """Distinct roundings, best first.

    Args:
        guides: Fractional weights. Each gives its largest, and random draws in proportion to it.
    """
    orders = [np.argsort(-weights, kind="stable") for weights in guides]
    for draw in range(_DRAWS):
        weights = np.clip(guides[draw % len(guides)], 1e-9, 1 - 1e-9)
        # Pareto sampling: each site's chance of coming early is close to its weight.
        orders.append(np.argsort(rng.logistic(size=len(weights)) - np.log(weights / (1 - weights))))
    distinct = dict.fromkeys(tuple(sorted(buy_in_order(design, order, budget))) for order in orders)
    return sorted(map(list, distinct), key=lambda s: (Selection(design, criterion, s).value(), s))


def best_polished(
    design: Design, criterion: str, budget: float, starts: list[list[int]], progress: bool
) -> Selection:
    count = _POLISH_EFFORT / (len(starts[0]) * design.width**2)
    starts = starts[: int(np.clip(count, _FEWEST_STARTS, _MOST_STARTS))]
    polished = (
        polish(select(design, criterion, sites), budget, progress)
        for sites in progress_bar("roundings", progress, starts)
    )
    return min(polished, key=value_of)


def buy_in_order(design: Design, order: Array, budget: float) -> list[int]:
    """Take each site in turn if the money left allows."""
    sites, left = [], budget * (1 + 1e-12)
    for site, cost in zip(order.tolist(), design.costs[order].tolist(), strict=True):
        if cost <= left:
            sites.append(site)
            left -= cost
    return sites
