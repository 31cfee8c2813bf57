"""The cheapest plan that meets an accuracy: greedily, and exactly by the hitting-set method."""

from __future__ import annotations

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement import _numbers
from cvxgsp.placement.accuracy import MET, Accuracy
from cvxgsp.placement.bounds.cores import find_core, find_quotas
from cvxgsp.placement.covariance import Dense

PROVED = 1 - _numbers.PROOF_TOLERANCE


def hitting_set(members: Any, costs: Array, seconds: float) -> tuple[list[int], float]:
    """The cheapest sites whose shares add up to 1 in every row: a core, or a quota.

    Returns them, or no sites if the time ran out first, and a cost that no plan can undercut.
    """
    chosen, unit = cp.Variable(len(costs), boolean=True), costs.min()
    problem = cp.Problem(cp.Minimize(costs / unit @ chosen), [members @ chosen >= 1])
    with warnings.catch_warnings(action="ignore"):  # of an inaccurate answer at the time limit
        problem.solve(solver=cp.HIGHS, time_limit=max(seconds, 0.1), mip_rel_gap=0.0)
    bound = max(problem.solver_stats.extra_stats.mip_dual_bound, 0.0)
    if np.allclose(costs / unit, np.round(costs / unit), rtol=1e-12, atol=0):
        bound = np.ceil(bound - _numbers.PROOF_TOLERANCE)
    found = chosen.value is not None and (members @ (chosen.value > 0.5) >= PROVED).all()
    return np.flatnonzero(chosen.value > 0.5).tolist() if found else [], unit * bound


def greedy_plan(accuracy: Accuracy, start: list[int]) -> list[int]:
    """Add the site that removes most of the excess for its cost, and then drop what is spare."""
    sites, costs = list(start), accuracy.design.costs
    while failure := next(accuracy.failures(sites), None):
        working, ratios = failure
        after = accuracy.ratios_with_one_more(Dense(accuracy.design, working))[:, ratios > MET]
        worth = np.log(ratios[ratios > MET] / np.maximum(after, 1.0)).sum(axis=1) / costs
        worth[sites] = -1
        sites.append(int(np.argmax(worth >= worth.max() * PROVED)))
    for site in sorted(sites, key=lambda site: -costs[site]):
        if accuracy.is_met(rest := [other for other in sites if other != site]):
            sites = rest
    return sites


def cheapest_plan(
    accuracy: Accuracy, best: list[int], deadline: float, progress: bool
) -> tuple[list[int], float]:
    """Hit the cores found so far as cheaply as can be. If that plan fails, it shows new cores."""
    costs, rng = accuracy.design.costs, np.random.default_rng(0)
    cores: list[Array] = []
    sites, bound = list[int](), 0.0
    with progress_bar("cores", progress) as bar:
        while bound < PROVED * costs[best].sum() and time.monotonic() < deadline:
            known = len(cores)
            for _ in range(_numbers.CORES_PER_ROUND):
                completed = _completed(accuracy, sites, cores, rng, deadline)
                if completed == sites or len(cores) - known >= _numbers.CORES_PER_ROUND:
                    break
            best = min(best, greedy_plan(accuracy, completed), key=lambda plan: costs[plan].sum())
            bar.update(len(cores) - known)
            if len(cores) == known:
                break
            found = hitting_set(sp.csr_array(np.array(cores)), costs, deadline - time.monotonic())
            sites, bound = found[0] or sites, max(bound, found[1])
    return _most_accurate(accuracy, best, deadline), bound


def _most_accurate(accuracy: Accuracy, sites: list[int], deadline: float) -> list[int]:
    """Many plans are equally cheap. Swap sites, at no cost, while that lowers the sum of ratios."""
    costs = accuracy.design.costs
    while True:
        plan, swaps = Dense(accuracy.design, sites), []
        for site in sites:
            if time.monotonic() > deadline:
                return sites
            after = accuracy.ratios_with_one_more(rest := plan.without(site))
            share = np.round(after.sum(axis=1) / plan.value, 6)
            is_better = (share < 1 - _numbers.ACCURACY_SWAP_GAIN) & (after.max(axis=1) <= MET)
            for new in np.setdiff1d(np.flatnonzero(is_better & (costs <= costs[site])), sites):
                swaps.append((share[new], sorted([*rest.sites, int(new)])))
        if not (better := next((new for _, new in sorted(swaps) if accuracy.is_met(new)), [])):
            return sites
        sites = better


def _completed(
    accuracy: Accuracy,
    sites: list[int],
    cores: list[Array],
    rng: np.random.Generator,
    deadline: float,
) -> list[int]:
    """Find a core that the sites miss, take its best site, and so on until they pass."""
    sites, costs = list(sites), accuracy.design.costs
    while time.monotonic() < deadline and (failures := list(accuracy.failures(sites))):
        working, ratios = failures[rng.integers(len(failures))]
        excess = np.log(np.where(ratios > MET, ratios, 1.0))
        quantity = accuracy.of(rng.choice(len(ratios), p=excess / excess.sum()))
        gains = Dense(quantity, working).falls().sum(axis=1)
        core = find_core(quantity, working, gains * rng.lognormal(0, 0.3, len(gains)))
        if not (fresh := [site for site in core if site not in sites]):
            break  # the quantity is at its limit but for rounding
        cores.append(accuracy.design.indicator(core) / (1 + accuracy.spare))
        cores += find_quotas(accuracy.of(int(ratios.argmax())), working, accuracy.spare)
        sites.append(max(fresh, key=lambda site: gains[site] / costs[site]))
    return sites
