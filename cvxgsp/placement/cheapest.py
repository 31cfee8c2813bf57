"""The cheapest plan that meets an accuracy: greedily, and exactly by the hitting-set method."""

from __future__ import annotations

import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement.accuracy import MET, Accuracy
from cvxgsp.placement.cores import find_core, find_quotas, with_spare

_CORES_A_ROUND = 40
_WORTH_A_SWAP = 0.999
PROVED = 1 - 1e-6


class Bounded(NamedTuple):
    """Sites, if any were found, and a cost that no plan can undercut."""

    sites: list[int] | None
    lower_bound: float


def hitting_set(members: Any, costs: Array, seconds: float) -> Bounded:
    """The cheapest sites whose shares add up to 1 in every row: a core, or a quota."""
    chosen, unit = cp.Variable(len(costs), boolean=True), costs.min()
    problem = cp.Problem(cp.Minimize(costs / unit @ chosen), [members @ chosen >= 1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # at the time limit
        problem.solve(solver=cp.HIGHS, time_limit=max(seconds, 0.1), mip_rel_gap=0.0)
    bound = max(problem.solver_stats.extra_stats.mip_dual_bound, 0.0)
    if np.allclose(costs / unit, np.round(costs / unit), rtol=1e-12, atol=0):
        bound = np.ceil(bound - 1e-6)
    found = chosen.value is not None and (members @ (chosen.value > 0.5) >= PROVED).all()
    return Bounded(np.flatnonzero(chosen.value > 0.5).tolist() if found else None, unit * bound)


def greedy_plan(accuracy: Accuracy, start: list[int]) -> list[int]:
    """Add the site that removes most of the excess for its cost, and then drop what is spare."""
    sites, costs = list(start), accuracy.design.costs
    while failure := next(accuracy.failures(sites), None):
        working, loads = failure
        failing = np.flatnonzero(loads > MET)
        after = np.maximum(loads[failing] - accuracy.gains(working, failing), 1.0)
        worth = np.log(loads[failing] / after).sum(axis=1) / costs
        worth[sites] = -1
        sites.append(int(np.argmax(worth >= worth.max() * PROVED)))
    for site in sorted(sites, key=lambda site: -costs[site]):
        if accuracy.is_met(rest := [other for other in sites if other != site]):
            sites = rest
    return sites


def cheapest_plan(accuracy: Accuracy, best: list[int], deadline: float, progress: bool) -> Bounded:
    """Hit the cores found so far as cheaply as can be. If that plan fails, it shows new cores."""
    costs, rng = accuracy.design.costs, np.random.default_rng(0)
    cores: list[Array] = []
    sites, bound = list[int](), 0.0
    with progress_bar("cores", progress) as bar:
        while bound < PROVED * costs[best].sum() and time.monotonic() < deadline:
            known = len(cores)
            for _ in range(_CORES_A_ROUND):
                mended = _mend(accuracy, sites, cores, rng, deadline)
                if mended == sites or len(cores) - known >= _CORES_A_ROUND:
                    break
            best = min(best, greedy_plan(accuracy, mended), key=lambda plan: costs[plan].sum())
            bar.update(len(cores) - known)
            if len(cores) == known:
                break
            found = hitting_set(sp.csr_array(np.array(cores)), costs, deadline - time.monotonic())
            sites, bound = found.sites or sites, max(bound, found.lower_bound)
    best = _most_accurate(accuracy, best, deadline)
    return Bounded(best, min(bound, costs[best].sum()))


def _most_accurate(accuracy: Accuracy, sites: list[int], deadline: float) -> list[int]:
    """Many plans are equally cheap. Swap sites, at no cost, while that lowers the sum of loads."""
    costs = accuracy.design.costs
    while True:
        loads, swaps = accuracy.loads(sites), []
        for site in sites:
            if time.monotonic() > deadline:
                return sites
            rest = [other for other in sites if other != site]
            after = accuracy.loads(rest) - accuracy.gains(rest, np.arange(len(loads)))
            share = np.round(after.sum(axis=1) / loads.sum(), 6)
            is_better = (share < _WORTH_A_SWAP) & (after.max(axis=1) <= MET)
            for new in np.setdiff1d(np.flatnonzero(is_better & (costs <= costs[site])), sites):
                swaps.append((share[new], sorted([*rest, int(new)])))
        if not (better := next((plan for _, plan in sorted(swaps) if accuracy.is_met(plan)), [])):
            return sites
        sites = better


def _mend(
    accuracy: Accuracy,
    sites: list[int],
    cores: list[Array],
    rng: np.random.Generator,
    deadline: float,
) -> list[int]:
    """Find a core that the sites miss, take its best site, and so on until they pass."""
    sites, costs = list(sites), accuracy.design.costs
    while time.monotonic() < deadline and (failures := list(accuracy.failures(sites))):
        working, loads = failures[rng.integers(len(failures))]
        excess = np.log(np.where(loads > MET, loads, 1.0))
        quantity = rng.choice(len(loads), p=excess / excess.sum())
        gains = accuracy.gains(working, np.array([quantity]))[:, 0]
        core = find_core(accuracy, working, quantity, gains * rng.lognormal(0, 0.3, len(gains)))
        if not (fresh := [site for site in core if site not in sites]):
            break  # the quantity is at its limit but for rounding
        cores.append(accuracy.design.indicator(core) / (1 + accuracy.spare))
        cores += _quotas(accuracy, working, int(loads.argmax()))
        sites.append(max(fresh, key=lambda site: gains[site] / costs[site]))
    return sites


def _quotas(accuracy: Accuracy, sites: list[int], quantity: int) -> list[Array]:
    # Shares too small for the solver to keep are rounded up, which is safe.
    found = find_quotas(accuracy, sites, quantity)
    return [np.maximum(with_spare(quota) if accuracy.spare else quota, 1e-6) for quota in found]
