"""The best plan within a budget, by each of the methods."""

from __future__ import annotations

import time
from functools import cached_property

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError, warn
from cvxgsp.placement.bounds.coverage import coverage_bound
from cvxgsp.placement.bounds.cuts import can_cut
from cvxgsp.placement.bounds.relaxation import relax
from cvxgsp.placement.covariance import covariance
from cvxgsp.placement.design import MOST_NODES, MOST_NODES_DENSE, MOST_NODES_SPARSE
from cvxgsp.placement.rules import Rules
from cvxgsp.placement.searches.baselines import e_design
from cvxgsp.placement.searches.exact import best_plan
from cvxgsp.placement.searches.greedy import best_polished, greedy, roundings

METHODS = ("relaxed", "greedy", "e-design", "random", "exact")


class BudgetSearch:
    """One design and its rules, and the convex problems that all the methods share.

    The bounds are on the A-optimal criterion, and hold for every plan within the rules.
    """

    def __init__(self, rules: Rules, criterion: str, time_limit: float, progress: bool) -> None:
        self.rules, self.design, self.criterion = rules, rules.design, criterion
        self.time_limit, self.progress = time_limit, progress
        self.proof: tuple[list[int], float] | None = None
        if criterion == "crb" and self.design.target is not None:
            raise InputError(
                "criterion='crb' works only for DC angles without a prior; use 'a-optimal'"
            )

    @cached_property
    def relaxation(self) -> tuple[Array, float] | None:
        """The Boolean relaxation's weights and bound, unless the grid is too large for it."""
        if not self.rules.budget:
            return np.zeros(self.design.n_sites), covariance(self.design, []).value
        is_small = self.design.grid.n_nodes <= MOST_NODES or not self.design.is_sparse
        return relax(self.rules, self.progress, self._is_rough) if is_small else None

    @cached_property
    def relaxation_bound(self) -> float | None:
        """That of the relaxation when it is solved to the end."""
        if self.relaxation is None:
            return None
        if self._is_rough and self.rules.budget:
            return relax(self.rules, self.progress)[1]
        return self.relaxation[1]

    @property
    def _is_rough(self) -> bool:
        """With few meters for many sites, exact weights take long and round no better."""
        least_sites, most_share = tolerances.ROUGH_RELAXATION
        n_sites = self.design.n_sites
        return n_sites >= least_sites and self.rules.most_meters <= most_share * n_sites

    @cached_property
    def relaxations(self) -> list[tuple[Array, float]]:
        """That, and for the angles under smoothness a linear program of what stays unseen."""
        found = [self.relaxation] if self.relaxation else []
        if self.design.target is None and self.rules.budget:
            found.append(coverage_bound(self.rules))
        return found

    @property
    def has_bound(self) -> bool:
        """Whether `known_bound` has been worked out, or needs nothing that has not."""
        return bool(self.proof or "_quick_bound" in vars(self) or vars(self).get("relaxations"))

    def known_bound(self) -> float:
        """The best bound that needs no further search."""
        return self.proof[1] if self.proof else self._quick_bound

    @cached_property
    def _quick_bound(self) -> float:
        if not self.relaxations:
            return covariance(self.design, range(self.design.n_sites)).value
        return max(bound for _, bound in self.relaxations)

    def prove(
        self, sites: list[int], gap: float = assumptions.BOUND_GAP, spent: float = 0.0
    ) -> tuple[list[int], float]:
        """Improve a plan and the bound until they are within `gap`, or the time is up."""
        if self.proof is None:
            deadline = time.monotonic() + self.time_limit - spent
            found = sites, max(self.known_bound(), self.relaxation_bound or 0.0)
            if self.rules.budget and can_cut(self.design):
                found = best_plan(self.rules, *found, gap, deadline, self.progress)
            self.proof = found
        return self.proof

    def starts(self, method: str, rng: np.random.Generator) -> list[list[int]]:
        """The method's answer, and for the relaxed method its other roundings after that."""
        rules, began = self.rules, time.monotonic()
        if not rules.budget:
            return [[]]
        if method == "greedy":
            return [greedy(rules, self.criterion, self.progress)]
        if method == "e-design":
            if self.design.grid.n_nodes > MOST_NODES:
                raise InputError(
                    f"method 'e-design' takes up to {MOST_NODES:,} nodes; choose other methods"
                )
            return [e_design(rules, self.progress)]
        if method == "random":
            return [rules.in_order(rng.permutation(self.design.n_sites))]
        starts = roundings(rules, self.criterion, [w for w, _ in self.relaxations], rng)
        if method == "relaxed":
            return starts
        plans = [self.polished(each) for each in (starts, self.starts("greedy", rng))]
        best = min(plans, key=lambda sites: covariance(self.design, sites).value)
        return [self.prove(best, tolerances.PROOF_TOLERANCE, time.monotonic() - began)[0]]

    def polished(self, starts: list[list[int]]) -> list[int]:
        return best_polished(self.rules, self.criterion, starts, self.progress)


def check_methods(name: str, methods: list[str], criterion: str, meters: object) -> None:
    for method in methods:
        one_of(name, method, METHODS)
    one_of("criterion", criterion, ("a-optimal", "crb"))
    if criterion == "crb" and "exact" in methods:
        raise InputError("method='exact' needs a lower bound, which only criterion='a-optimal' has")
    if criterion == "crb" and meters == "all":
        warn(
            "criterion='crb' counts only variance, so with meters='all' it rewards learning "
            "nothing and can do worse than chance; use 'a-optimal', or meters='injection'"
        )


def most_nodes(methods: list[str], criterion: str, budget: object = None) -> int:
    """The largest grid that these methods take under DC smoothness."""
    if criterion != "crb" and (methods == ["greedy"] or (np.isscalar(budget) and budget == 0)):
        return MOST_NODES_SPARSE
    return MOST_NODES_DENSE if "exact" in methods else MOST_NODES
