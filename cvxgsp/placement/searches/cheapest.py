"""The cheapest plan that meets an accuracy: greedily, and exactly by the hitting-set method."""

from __future__ import annotations

import time
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement.accuracy import MET, Accuracy
from cvxgsp.placement.bounds.cores import find_core, find_quotas
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.rules import Rules, solve_until
from cvxgsp.placement.targets import Column

_PROVED = 1 - tolerances.PROOF_TOLERANCE


def hitting_set(shares: Any, rules: Rules, deadline: float) -> tuple[list[int] | None, float]:
    """The cheapest allowed sites whose shares add up to 1 in every row: a core, or a quota.

    Returns them, if any were found, and a cost that no plan can undercut.
    """
    costs = rules.design.costs
    chosen, unit = cp.Variable(len(costs), boolean=True), costs.min()
    constraints = [shares @ chosen >= 1, *rules.on(chosen)]
    bound = solve_until(cp.Problem(cp.Minimize(costs / unit @ chosen), constraints), deadline)
    if np.allclose(costs / unit, np.round(costs / unit), rtol=1e-12, atol=0):
        bound = np.ceil(bound - tolerances.PROOF_TOLERANCE)
    if chosen.value is None or (shares @ (chosen.value > 0.5) < _PROVED).any():
        return None, unit * bound
    sites = np.flatnonzero(chosen.value > 0.5).tolist()
    return sites if rules.allow(sites) else None, unit * bound


def cheaper(rules: Rules, *plans: list[int] | None) -> list[int] | None:
    found = (sites for sites in plans if sites is not None)
    return min(found, key=lambda sites: rules.design.costs[sites].sum(), default=None)


class Cheapest:
    """The searches for one accuracy. A plan is None where none was found within the rules."""

    def __init__(self, rules: Rules, limits: dict[Column, float], spare: int) -> None:
        self._rules, self._costs = rules, rules.design.costs
        self._accuracy = Accuracy(rules.design, limits, spare)
        self._accuracy.refuse_if_out_of_reach()
        self._rng, self._cores = np.random.default_rng(0), list[Array]()

    def greedy(self, start: list[int] | None = None) -> list[int] | None:
        """Add the site that removes most of the excess for its cost, then drop what is spare."""
        accuracy, rules = self._accuracy, self._rules
        sites = rules.cheapest() if start is None else list(start)
        while failure := next(accuracy.failures(sites), None):
            working, ratios = failure
            allowed, upgrades = rules.additions(sites, final=True), rules.upgrades(sites)
            allowed[list(upgrades)] = True
            if not allowed.any():
                return None
            after = accuracy.ratios_with_one_more(Dense(accuracy.design, working))[:, ratios > MET]
            worth = np.log(ratios[ratios > MET] / np.maximum(after, 1.0)).sum(axis=1) / self._costs
            worth = np.where(allowed, worth.clip(0), -1)
            new = int(np.argmax(worth >= worth.max() * _PROVED))
            sites = [*(site for site in sites if site != upgrades.get(new)), new]
        for site in sorted(sites, key=lambda site: -self._costs[site]):
            rest = [other for other in sites if other != site]
            if rules.allow(rest) >= rules.allow(sites) and accuracy.is_met(rest):
                sites = rest
        return sites if rules.allow(sites) else None

    def exact(
        self, best: list[int] | None, deadline: float, progress: bool
    ) -> tuple[list[int] | None, float]:
        """Hit the cores found so far as cheaply as can be. A plan that fails shows new cores."""
        sites, cores = self._rules.cheapest(), self._cores
        bound = float(self._costs[sites].sum())
        with progress_bar("cores", progress) as bar:
            while bound < self._cost(best) * _PROVED and time.monotonic() < deadline:
                known = len(cores)
                for _ in range(assumptions.CORES_PER_ROUND):
                    completed = self._completed(sites, deadline)
                    if completed == sites or len(cores) - known >= assumptions.CORES_PER_ROUND:
                        break
                # Greedy keeps to the rules, so under those it can start from the program's answer.
                starts = [completed, sites] if self._rules.has_own else [completed]
                best = cheaper(self._rules, best, *map(self.greedy, starts))
                bar.update(len(cores) - known)
                if len(cores) == known:
                    break
                found, proved = hitting_set(sp.csr_array(np.array(cores)), self._rules, deadline)
                sites, bound = found or sites, max(bound, proved)
        return best and self._most_accurate(best, deadline), bound

    def _cost(self, sites: list[int] | None) -> float:
        return np.inf if sites is None else self._costs[sites].sum()

    def _completed(self, sites: list[int], deadline: float) -> list[int]:
        """Find a core that the sites miss, take its best site, and so on until they pass."""
        accuracy, rng, sites = self._accuracy, self._rng, list(sites)
        while time.monotonic() < deadline and (failures := list(accuracy.failures(sites))):
            working, ratios = failures[rng.integers(len(failures))]
            excess = np.log(np.where(ratios > MET, ratios, 1.0))
            quantity = accuracy.of(rng.choice(len(ratios), p=excess / excess.sum()))
            gains = Dense(quantity, working).falls().sum(axis=1)
            noise = rng.lognormal(0, assumptions.CORE_ORDER_NOISE, len(gains))
            core = find_core(quantity, working, gains * noise)
            if not (fresh := [site for site in core if site not in sites]):
                break  # the quantity is at its limit but for rounding
            self._cores.append(accuracy.design.indicator(core) / (1 + accuracy.spare))
            self._cores += find_quotas(accuracy.of(int(ratios.argmax())), working, accuracy.spare)
            sites.append(max(fresh, key=lambda site: gains[site] / self._costs[site]))
        return sites

    def _most_accurate(self, sites: list[int], deadline: float) -> list[int]:
        """Many plans are equally cheap. Swap sites, at no cost, while the sum of ratios falls."""
        accuracy, costs = self._accuracy, self._costs
        while True:
            plan, swaps = Dense(accuracy.design, sites), []
            for site in sites:
                if time.monotonic() > deadline:
                    return sites
                after = accuracy.ratios_with_one_more(rest := plan.without(site))
                share = np.round(after.sum(axis=1) / plan.value, 6)
                is_better = (share < 1 - assumptions.ACCURACY_SWAP_GAIN) & (
                    after.max(axis=1) <= MET
                )
                is_better &= self._rules.additions(rest.sites, final=True) & (costs <= costs[site])
                for new in np.flatnonzero(is_better).tolist():
                    swaps.append((share[new], sorted([*rest.sites, new])))
            if not (better := next((new for _, new in sorted(swaps) if accuracy.is_met(new)), [])):
                return sites
            sites = better
