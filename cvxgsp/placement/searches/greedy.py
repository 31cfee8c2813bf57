"""Greedy selection, polishing by swaps, and roundings of fractional weights to start those from."""

from __future__ import annotations

from functools import partial
from operator import attrgetter

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement.covariance import Covariance, covariance
from cvxgsp.placement.rules import Rules


def greedy(rules: Rules, criterion: str, progress: bool) -> list[int]:
    """Add the best site until the budget is spent.

    With unequal costs, the best site for its price and the best outright can each be far off,
    so both are tried.
    """
    design = rules.design
    empty = covariance(design, [], criterion)
    ways = (False, True) if np.ptp(design.costs) and criterion != "crb" else (False,)
    plans = (_fill(empty, rules, per_cost, progress).recomputed() for per_cost in ways)
    return min(plans, key=attrgetter("value")).sites


def roundings(
    rules: Rules, criterion: str, guides: list[Array], rng: np.random.Generator
) -> list[list[int]]:
    """Distinct plans near each set of fractional weights in `guides`, the best first.

    A small weight buys nearly all of a precise meter's information, so the largest weights alone
    are a poor choice: they crowd together and leave buses unseen. Random draws are tried as well.
    """
    orders = [np.argsort(-weights, kind="stable") for weights in guides]
    for draw in range(assumptions.ROUNDING_DRAWS):
        weights = np.clip(guides[draw % len(guides)], 1e-9, 1 - 1e-9)
        # Pareto sampling: each site's chance of coming early is close to its weight.
        orders.append(np.argsort(rng.logistic(size=len(weights)) - np.log(weights / (1 - weights))))
    distinct = {tuple(sorted(rules.in_order(order))) for order in orders}
    return sorted(
        map(list, distinct), key=lambda s: (covariance(rules.design, s, criterion).value, s)
    )


def best_polished(
    rules: Rules, criterion: str, starts: list[list[int]], progress: bool
) -> list[int]:
    """From each of the first starts, swap one site for others until no swap helps."""
    design = rules.design
    count = assumptions.POLISHING_EFFORT / (max(len(starts[0]), 1) * design.width**2)
    starts = starts[: int(np.clip(count, *assumptions.POLISHED_ROUNDINGS))]
    settled: dict[frozenset[int], float] = {}
    with progress_bar("swaps tried", progress) as bar:
        for sites in starts:
            plan, unchanged, position = covariance(design, sites, criterion), 0, 0
            while unchanged < len(plan.sites) and frozenset(plan.sites) not in settled:
                if better := _swapped(plan, plan.sites[position % len(plan.sites)], rules):
                    plan, unchanged = better, 0
                else:
                    unchanged, position = unchanged + 1, position + 1
                bar.update()
            settled.setdefault(frozenset(plan.sites), plan.value)
    return sorted(min(settled, key=settled.__getitem__))


def _fill(plan: Covariance, rules: Rules, per_cost: bool, progress: bool = False) -> Covariance:
    """Add sites, the best first, while the rules allow any."""
    design = plan.design
    with progress_bar("greedy", progress, total=round(rules.budget)) as bar:
        while (allowed := rules.additions(plan.sites)).any():
            choose = partial(_best, plan, plan.gains(allowed), per_cost=per_cost)
            if (site := rules.first_possible(plan.sites, allowed, choose)) is None:
                break
            plan = plan.adding(site)
            bar.update(design.costs[site])
    return plan


def _swapped(plan: Covariance, site: int, rules: Rules) -> Covariance | None:
    """A better plan that spends this site's cost elsewhere, if one is found."""
    design, rest, to_beat = plan.design, plan.without(site), plan.value * (1 - tolerances.SWAP_GAIN)
    allowed = rules.additions(rest.sites, final=True)
    allowed[site] = False
    if not allowed.any():
        return None
    gains = rest.gains(allowed)
    if not np.ptp(design.costs) and rest.value - gains[allowed].max() >= to_beat:
        return None
    firsts = dict.fromkeys(_best(rest, gains, allowed, per_cost) for per_cost in (False, True))
    trial = min(
        (_fill(rest.adding(s), rules, per_cost=True) for s in firsts), key=attrgetter("value")
    )
    # Updates only propose. A swap is kept on its exact value.
    is_better = trial.value < to_beat and (trial := trial.recomputed()).value < to_beat
    return trial if is_better else None


def _best(plan: Covariance, gains: Array, allowed: Array, per_cost: bool) -> int:
    """Of sites that tie but for rounding, the first."""
    costs = plan.design.costs
    values = -gains / costs if per_cost and np.ptp(costs) else plan.value - gains
    lowest = values[allowed].min()
    return int(np.argmax(allowed & (values <= lowest + tolerances.PLAN_TIE * abs(lowest))))
