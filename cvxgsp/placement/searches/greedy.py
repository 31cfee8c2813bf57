"""Greedy selection, polishing by swaps, and roundings of fractional weights to start those from."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement import _numbers
from cvxgsp.placement.covariance import Covariance, covariance
from cvxgsp.placement.design import Design


def greedy(design: Design, criterion: str, budget: float, progress: bool) -> Covariance:
    """Add the best site until the budget is spent.

    With unequal costs, the best site for its price and the best outright can each be far off,
    so both are tried.
    """
    empty = covariance(design, [], criterion)
    ways = (False, True) if np.ptp(design.costs) and criterion != "crb" else (False,)
    return _lowest(_fill(empty, budget, per_cost, progress).recomputed() for per_cost in ways)


def roundings(
    design: Design, criterion: str, budget: float, guides: list[Array], rng: np.random.Generator
) -> list[list[int]]:
    """Distinct plans near each set of fractional weights in `guides`, the best first.

    A small weight buys nearly all of a precise meter's information, so the largest weights alone
    are a poor choice: they crowd together and leave buses unseen. Random draws are tried as well.
    """
    orders = [np.argsort(-weights, kind="stable") for weights in guides]
    for draw in range(_numbers.ROUNDING_DRAWS):
        weights = np.clip(guides[draw % len(guides)], 1e-9, 1 - 1e-9)
        # Pareto sampling: each site's chance of coming early is close to its weight.
        orders.append(np.argsort(rng.logistic(size=len(weights)) - np.log(weights / (1 - weights))))
    distinct = {tuple(sorted(design.buy_in_order(order, budget))) for order in orders}
    return sorted(map(list, distinct), key=lambda s: (covariance(design, s, criterion).value, s))


def best_polished(
    design: Design, criterion: str, budget: float, starts: list[list[int]], progress: bool
) -> Covariance:
    count = _numbers.POLISHING_EFFORT / (len(starts[0]) * design.width**2)
    starts = starts[: int(np.clip(count, *_numbers.POLISHED_ROUNDINGS))]
    return _lowest(
        _polish(covariance(design, sites, criterion), budget, progress)
        for sites in progress_bar("roundings", progress, starts)
    )


def _fill(plan: Covariance, budget: float, per_cost: bool, progress: bool = False) -> Covariance:
    """Add sites, the best first, while any is affordable."""
    design = plan.design
    with progress_bar("greedy", progress, total=round(budget)) as bar:
        while (allowed := design.affordable(plan.sites, budget)).any():
            site = _best(plan, plan.gains(allowed), allowed, per_cost)
            plan = plan.adding(site)
            bar.update(design.costs[site])
    return plan


def _polish(plan: Covariance, budget: float, progress: bool) -> Covariance:
    """Swap one site for others until no swap helps."""
    unchanged = position = 0
    with progress_bar("swaps tried", progress) as bar:
        while unchanged < len(plan.sites):
            if better := _swapped(plan, plan.sites[position % len(plan.sites)], budget):
                plan, unchanged = better, 0
            else:
                unchanged, position = unchanged + 1, position + 1
            bar.update()
    return plan


def _swapped(plan: Covariance, site: int, budget: float) -> Covariance | None:
    """A better plan that spends this site's cost elsewhere, if one is found."""
    design, rest, to_beat = plan.design, plan.without(site), plan.value * (1 - _numbers.SWAP_GAIN)
    allowed = design.affordable(rest.sites, budget)
    allowed[site] = False
    if not allowed.any():
        return None
    gains = rest.gains(allowed)
    if not np.ptp(design.costs) and rest.value - gains[allowed].max() >= to_beat:
        return None
    firsts = dict.fromkeys(_best(rest, gains, allowed, per_cost) for per_cost in (False, True))
    trial = _lowest(_fill(rest.adding(first), budget, per_cost=True) for first in firsts)
    # Updates only propose. A swap is kept on its exact value.
    is_better = trial.value < to_beat and (trial := trial.recomputed()).value < to_beat
    return trial if is_better else None


def _best(plan: Covariance, gains: Array, allowed: Array, per_cost: bool) -> int:
    """Of sites that tie but for rounding, the first."""
    costs = plan.design.costs
    values = -gains / costs if per_cost and np.ptp(costs) else plan.value - gains
    lowest = values[allowed].min()
    return int(np.argmax(allowed & (values <= lowest + _numbers.PLAN_TIE * abs(lowest))))


def _lowest(plans: Iterable[Covariance]) -> Covariance:
    return min(plans, key=lambda plan: plan.value)
