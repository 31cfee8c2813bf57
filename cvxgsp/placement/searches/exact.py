"""The best plan within a budget, with its proof: the strengthened relaxation, then whole meters."""

from __future__ import annotations

import time
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp._progress import progress_bar
from cvxgsp.placement.bounds.cuts import Cuts
from cvxgsp.placement.covariance import covariance
from cvxgsp.placement.rules import Rules, solve_until
from cvxgsp.placement.searches.enumeration import enumerated, seconds_to_enumerate
from cvxgsp.placement.searches.greedy import best_polished, roundings


def best_plan(
    rules: Rules, sites: list[int], bound: float, gap: float, deadline: float, progress: bool
) -> tuple[list[int], float]:
    """Improve a plan and a bound until they differ by the share `gap`, or the time is up.

    Where there is time to score every plan, the cuts first get as long as that would take.
    """
    now, needed = time.monotonic(), seconds_to_enumerate(rules, sites)
    if now + needed > deadline:
        return with_cuts(rules, sites, bound, gap, deadline, progress)
    handover = min(now + needed, (now + deadline - needed) / 2)
    sites, bound = with_cuts(rules, sites, bound, gap, handover, progress)
    if bound >= covariance(rules.design, sites).value * (1 - gap):
        return sites, bound
    return enumerated(rules, sites, bound, deadline, progress)


def with_cuts(
    rules: Rules, sites: list[int], bound: float, gap: float, deadline: float, progress: bool
) -> tuple[list[int], float]:
    search = _Search(rules, sites, bound, deadline)
    with progress_bar("lower bound, s", progress, total=round(search.seconds)) as bar:
        for step in (search.with_fractions, search.with_whole_meters):
            while search.is_open(gap) and not search.is_too_coarse and step():
                bar.set_postfix_str(f"gap {1 - search.bound / search.value:.1%}", refresh=False)
                bar.update(int(min(time.monotonic() - search.began, search.seconds)) - bar.n)
    if search.is_too_coarse:
        return with_cuts(rules, search.sites, search.bound, gap, deadline, progress)
    return search.sites, search.bound


class _Search:
    """Minimise the sum of the variances, which are known only through the cuts made so far."""

    def __init__(self, rules: Rules, sites: list[int], bound: float, deadline: float) -> None:
        self.rules, self.design, self.sites, self.bound = rules, rules.design, sites, bound
        self.value = self._first_value = covariance(self.design, sites).value
        self.began, self.deadline = time.monotonic(), deadline
        self.seconds = max(deadline - self.began, 0)
        self._centre, self._bounds = self.design.even_weights(rules.budget), list[float]()
        self._tried: dict[tuple[int, ...], float] = {}

    @cached_property
    def _cuts(self) -> Cuts:
        return Cuts(self.rules, self._first_value)

    @property
    def is_too_coarse(self) -> bool:
        """The cuts are scaled to the first plan, and cannot tell far better plans apart."""
        return self.value < self._first_value / 2

    def is_open(self, gap: float) -> bool:
        return self.bound < self.value * (1 - gap) and time.monotonic() < self.deadline

    def with_fractions(self) -> bool:
        """One round of the linear program. False once further rounds are not worth their time."""
        ending = self.began + assumptions.LINEAR_TIME_SHARE * self.seconds
        self._cuts.add_at(self._centre, (time.monotonic() + ending) / 2)
        weights, bound, cuts = self._solve(whole=False)
        if weights is None:
            return False
        self._cuts.forget_idle(cuts.dual_value)
        # The program's answers leap about, so cuts are made at a point that trails them.
        self._centre += assumptions.CUT_STEP * (weights - self._centre)
        self._bounds.append(bound)
        rounds, share = assumptions.CUT_STALL
        rise = bound - self._bounds[-rounds] if len(self._bounds) > rounds else np.inf
        if rise > share * (self.value - bound) and time.monotonic() < ending:
            return True
        rng = np.random.default_rng(0)
        self._try(roundings(self.rules, "a-optimal", [self._centre], rng))
        return False

    def with_whole_meters(self) -> bool:
        """One integer program, and cuts at its answer. False if it has no new answer."""
        if (weights := self._solve(whole=True)[0]) is None:
            return False
        sites = np.flatnonzero(weights > 0.5).tolist()
        if tuple(sites) in self._tried:
            return False
        self._tried[tuple(sites)] = covariance(self.design, sites).value
        if self.rules.allow(sites):
            self._try([sites])
        for point in (weights.round(), (weights + self._centre) / 2):
            if time.monotonic() < self.deadline:
                self._cuts.add_at(point, self.deadline)
        return True

    def _solve(self, whole: bool) -> tuple[Array | None, float, cp.Constraint]:
        cuts = self._cuts
        weights = cp.Variable(self.design.n_sites, integer=whole, bounds=[0, 1])
        excess = cp.Variable(cuts.count, nonneg=True)
        constraints = [cuts.on(excess, weights), *self.rules.on(weights)]
        # A plan can only beat one that was tried if it has a meter which that one lacks.
        constraints += [(1 - self.design.indicator(sites)) @ weights >= 1 for sites in self._tried]
        least = solve_until(cp.Problem(cp.Minimize(cp.sum(excess)), constraints), self.deadline)
        untried = cuts.floor + cuts.unit * (least - tolerances.CUT_MARGIN * cuts.count)
        bound = min([untried, *self._tried.values()])
        self.bound = max(self.bound, bound)
        return None if weights.value is None else weights.value.clip(0, 1), bound, constraints[0]

    def _try(self, starts: list[list[int]]) -> None:
        sites = starts[0]
        if time.monotonic() < self.deadline:
            sites = best_polished(self.rules, "a-optimal", starts, progress=False)
        value = covariance(self.design, sites).value
        if value < self.value * (1 - tolerances.PLAN_TIE):
            self.sites, self.value = sites, value
